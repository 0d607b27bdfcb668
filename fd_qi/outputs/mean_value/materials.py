"""The coefficient at a point, written as a_K A₀ with one tensor A₀ of determinant one."""

from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.errors import TargetError
from fd_qi.outputs.location import Location
from fd_qi.outputs.mean_value.limits import SAME, WAY_OUT, Neighbourhood
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import BoolArray, FloatArray

_REACH = 2.0**-24  # of the cells at the point: there A must be Lipschitz


class Materials(NamedTuple):
    """The constant a_K A₀ that stands for A on each owned cell. At the point, it is the limit."""

    a: FloatArray
    to_round: FloatArray  # (d, d): T with T Tᵀ = A₀⁻¹
    differs: BoolArray  # whether A is anything else in the cell


def scalars_of(tensors: FloatArray) -> FloatArray:
    """Return the d-th root of the determinant of each matrix, and each scalar as it is."""
    if tensors.ndim == 1:
        return tensors
    return np.exp(np.linalg.slogdet(tensors)[1] / tensors.shape[1])


def root_of(tensor: FloatArray, dim: int) -> FloatArray:
    """Return T for one scalar or matrix."""
    if not tensor.ndim:
        return np.eye(dim)
    return np.linalg.inv(np.linalg.cholesky(tensor / scalars_of(tensor[None])[0])).T


def varying_cells(form: BilinearForm) -> BoolArray:
    """Flag the owned cells in which the true coefficient is not constant."""
    A = form.energy.diffusion.coefficient.true
    if not A.varies:
        return np.zeros(len(A.mean), bool)
    return A.spread > SAME * A.largest_of_mean * np.sqrt(form.cells.region.measure)


def materials_at(form: BilinearForm, location: Location) -> Materials:
    """Read A at a ``location``, or refuse one that has no such limits there. Collective."""
    A, comm, dim = form.energy.diffusion.coefficient.true, form.comm, form.stars.dim
    varying, tensors = varying_cells(form), A.mean.copy()
    if global_any(comm, varying[location.cells]):
        size = global_max(comm, form.stars.diameter[np.flatnonzero(location.cells)])
        around = Neighbourhood(form, location, _REACH * size)
        around.slope(A.name, A.nodes)
        found = around.limits(A.name, A.nodes)
        tensors[found.cells] = found.values.reshape(-1, *A.nodes.shape)
        gaps = np.abs(tensors[found.cells].reshape(found.values.shape) - found.values).sum(axis=1)
        if global_any(comm, ~(gaps <= 8 * found.errors)):
            raise TargetError(f"{A.name} jumps within a cell at {location.name}. {WAY_OUT}")
    limits = np.concatenate(comm.allgather(tensors[location.cells]))
    a, at_point, root = scalars_of(tensors), scalars_of(limits), root_of(limits[0], dim)
    differs = varying
    if A.nodes.shape:
        misfit = np.abs(root.T @ tensors @ root / a[:, None, None] - np.eye(dim)).max(axis=(1, 2))
        other = misfit > 8 * SAME * np.linalg.cond(limits[0])
        if global_any(comm, other[location.cells]):
            raise TargetError(
                f"Tensors that are no multiples of each other meet at {location.name}, so its "
                f"value there has no formula. {WAY_OUT}"
            )
        differs = varying | other
    # Any number serves in the other cells. The nearest limit leaves the fewest jumps.
    free = np.flatnonzero(varying & ~location.cells)
    levels = np.unique(at_point)
    a[free] = levels[np.abs(np.log(a[free, None] / levels)).argmin(axis=1)]
    return Materials(a, root, differs)
