"""The coefficient A and the reaction c: their checks, their means and their lower bounds."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fd_qi.diffusion.integrals import Integrals
from fd_qi.errors import TargetError
from fd_qi.quadrature.floors import Floor, floor_of
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import BoolArray, FloatArray

_ROUNDING = 1e-13  # a relative change this small is none


class Coefficient(NamedTuple):
    """A scalar or a symmetric matrix, on the owned cells."""

    nodes: np.ndarray
    mean: FloatArray  # (cells, *shape)
    least: FloatArray  # (cells,): a lower bound on its eigenvalues
    spread: FloatArray | None  # (cells,): its L² distance from the mean, unless all are zero

    @property
    def varies(self) -> bool:
        """Whether it varies within a cell, on any rank."""
        return self.spread is not None


def _means(name: str, nodes: np.ndarray, integrals: Integrals) -> tuple[FloatArray, Any]:
    cells = Cells(integrals.inputs.stars)
    element, values, rest = integrals.project(name, nodes, 1, cells)
    if element.degree == 0:
        return values.reshape(len(cells), *nodes.shape), None
    mean, volume = values @ element.means, cells.stars.volume[cells.cells]
    spread = np.sqrt(rest[1] + volume * ((values - mean[..., None]) ** 2).mean(axis=2).sum(axis=1))
    flat = spread <= _ROUNDING * np.sqrt(volume * (mean**2).sum(axis=1))
    varies = global_any(cells.stars.comm, ~flat)
    return mean.reshape(len(cells), *nodes.shape), spread if varies else None


def _refuse(integrals: Integrals, bad: BoolArray, problem: str, way_out: str) -> None:
    stars = integrals.inputs.stars
    with collective(stars.comm):
        for cell in np.flatnonzero(bad)[:1]:
            raise TargetError(
                f"{problem} in the cell at {stars.cell_place(cell)}, so no bound would hold. "
                + way_out
            )


def _determinant(a: np.ndarray) -> Any:
    if len(a) == 0:
        return 1.0
    minors = (_determinant(np.delete(a[1:], j, 1)) for j in range(len(a)))
    return sum(a[0, j] * minor * (-1.0) ** j for j, minor in enumerate(minors))


def diffusivity(nodes: np.ndarray, integrals: Integrals) -> Coefficient:
    """Return A, or refuse one that is not symmetric and uniformly positive definite."""
    name, dim = "coefficient", len(nodes) if nodes.shape else 0
    mean, spread = _means(name, nodes, integrals)
    if dim and not np.array_equal(nodes, nodes.T):
        cells = Cells(integrals.inputs.stars)
        skew = integrals.squared_norms(name, nodes - nodes.T, 1, cells)[0] / cells.determinant
        bad = skew > _ROUNDING**2 * (mean**2).sum(axis=(1, 2))
        _refuse(integrals, bad, "coefficient is not symmetric", "Pass a symmetric matrix.")

    if spread is None:
        least = np.asarray(np.linalg.eigvalsh(mean)[:, 0] if dim else mean, float)
        floors = [Floor(least, least)]
    else:
        tests = [_determinant(nodes[:k, :k]) for k in range(1, dim)]
        # This is 1 / tr A⁻¹, which lies between the least eigenvalue and a d-th of it.
        rows = combinations(range(dim), max(dim - 1, 0))
        minors = sum(_determinant(nodes[np.ix_(r, r)]) for r in rows) if dim else 1.0
        tests.append(_determinant(nodes) / minors if dim else nodes)
        floors = [floor_of(integrals.target(name, test)) for test in tests]
    way_out = "Pass one whose eigenvalues stay above a positive number."
    for floor in floors:
        _refuse(integrals, ~(floor.sample > 0), "coefficient is not positive definite", way_out)
        problem = "coefficient cannot be shown to be positive definite"
        _refuse(integrals, ~(floor.bound > 0), problem, way_out)
    return Coefficient(nodes, mean, floors[-1].bound, spread)


def reaction(nodes: np.ndarray, integrals: Integrals) -> Coefficient:
    """Return c, or refuse one that is negative somewhere."""
    mean, spread = _means("reaction", nodes, integrals)
    floor = Floor(mean, mean) if spread is None else floor_of(integrals.target("reaction", nodes))
    _refuse(integrals, floor.sample < 0, "reaction is negative", "Pass one that is 0 or more.")
    return Coefficient(nodes, np.maximum(mean, 0), np.maximum(floor.bound, 0), spread)


def cholesky(a: np.ndarray) -> np.ndarray:
    """Return the nodes of the lower triangular L with L Lᵀ = ``a``."""
    factor = np.full(a.shape, a.flat[0].graph.lift(0.0))
    for i, j in np.transpose(np.tril_indices(len(a))):
        rest = a[i, j] - sum(factor[i, :j] * factor[j, :j])
        factor[i, j] = rest**0.5 if i == j else rest / factor[j, j]
    return factor
