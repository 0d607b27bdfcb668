"""The one model of rounding, which every bound uses. docs/rounding.md explains it.

The bounds are computed in floating point, and then widened by an allowance for five sources:

1. *Arithmetic on a cell*: eps times the size of the terms, before they cancel.
2. *Reading a datum at a rounded point*: eps |x| times the gradient of that datum.
3. *Evaluating a datum*: a running error bound through its expression.
4. *A new vertex that is rounded off a slanted side*, which changes the domain.
5. *The noise in the nodes of a mesh of higher order*, which elements/deviation.py measures.

The second and the third come with each integral of the data, as ``Projection.rounding``. The first
and the fourth are here. All constants are generous: a factor of a hundred costs nothing at 10⁻¹³.
"""

import numpy as np
from mpi4py import MPI

from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import FloatArray

EPS = float(np.finfo(float).eps)
# Each bound is moved outwards by at least this share of itself, for its last sums and roots.
RELATIVE = 1e-12
# Up to this condition of a cell, the allowance for any cell covers what its shape adds.
WELL_SHAPED = 1e2
# The rounding of a few operations, relative to their result.
FEW_OPERATIONS = 8 * EPS

_FLOOR = 20  # a size within this factor of its allowance cannot be told from rounding


def growth(degree: int) -> float:
    """Return the relative error of one product with a reference matrix of ``degree``.

    It is relative to the size of the terms, and includes the error of the matrix itself.
    """
    return (degree + 1) ** 2 * EPS


def of_sum(size: FloatArray | float, degree: int) -> FloatArray:
    """Bound the error in an integral of polynomials of ``degree``, whose terms have ``size``."""
    return np.asarray(4 * growth(degree) * size)


def of_energy(condition: FloatArray, degree: int) -> FloatArray:
    """Bound the relative error of an energy norm on cells of some ``condition``.

    That is the ratio of A's eigenvalues on the reference cell: its anisotropy, times about the
    square of the cell's stretching.
    """
    return 4 * growth(degree) * condition


def of_function(
    values: FloatArray, degree: int, basis_energy: FloatArray, spill: FloatArray
) -> FloatArray:
    """Bound the energy norm on each cell of the rounding in a function and in its flux A∇u.

    Each of the nodal ``values`` (cells, nodes) is off by a rounding of its own size, so an offset
    such as 300 K counts, with the ``basis_energy`` of one basis function. The flux is computed
    from differences. Its rounding in the strong direction of a cell counts in the weak one, by
    the ``spill``: the energy of a basis function times the cell's condition, or zero.
    """
    errors = np.sqrt(np.einsum("kn,kn->k", values, values) / values.shape[1] * basis_energy)
    if len(cells := np.flatnonzero(spill)):
        errors[cells] += np.sqrt(spill[cells]) * np.ptp(values[cells], axis=1)
    return growth(degree) * errors


def of_stiffness(values: FloatArray, degree: int, term_size: FloatArray) -> FloatArray:
    """Return s(u) on each cell, such that (A∇u, ∇v)_K is computed to within s(u) s(v).

    ``values`` (..., cells, nodes) are nodal, and ``term_size`` bounds the norm of the cell matrix
    if none of its terms cancelled. Along a stretched cell that is far above the energy.
    """
    rises = values - values[..., :1]
    return np.sqrt((degree + 1) * EPS * term_size * np.einsum("...n,...n->...", rises, rises))


def of_mass(distortion: FloatArray, degree: int) -> FloatArray:
    """Bound the relative error of (k u, v) on a cell with some ``distortion``, or on its facets.

    It is relative to ∫k times the largest values of u and v, which have ``degree``.
    """
    return 4 * (distortion + growth(degree))


def of_long_sum(count: int) -> float:
    """Return the relative error of a sum of ``count`` terms, such as one over all cells."""
    return EPS * count**0.5


def of_pivots(diagonal: FloatArray) -> FloatArray:
    """Return by how much to lower a ``diagonal``, to outweigh the rounding of a factorization."""
    return 256 * EPS * diagonal


def of_dense_eigenvalue(order: int, least: float) -> float:
    """Bound the relative error of the largest eigenvalue of a definite pencil of some ``order``.

    Its second matrix has ones on its diagonal, and the ``least`` eigenvalue. The result is
    infinite if rounding leaves open whether that is positive.
    """
    error = order * FEW_OPERATIONS
    return error / least if least > 100 * order * error else np.inf


def of_geometry(edges: FloatArray, determinant: FloatArray) -> FloatArray:
    """Bound the relative error in the volumes and Jacobians of cells with ``edges`` (cells, d, d).

    The terms of a determinant cancel only if a stretched cell lies askew to the axes.
    """
    return FEW_OPERATIONS * np.abs(edges).sum(axis=1).prod(axis=1) / np.abs(determinant)


def of_new_vertices(points: FloatArray, halvings: FloatArray) -> FloatArray:
    """Bound, along each axis, how far ``points`` (vertices, d) are from where they belong.

    Each of the ``halvings`` that led to a vertex rounded a midpoint by half a unit in the last
    place, and passed on the mean of the errors at the two ends.
    """
    return EPS / 2 * np.abs(points) * halvings[:, None]


def margin(comm: MPI.Comm, relative: FloatArray) -> float:
    """Return the share by which to move a bound whose cells have these ``relative`` errors."""
    return max(global_max(comm, relative), RELATIVE)


def at_floor(size: float, allowance: float) -> bool:
    """Tell whether a bound or a width is so near its ``allowance`` that it cannot fall further."""
    return bool(size <= _FLOOR * allowance)
