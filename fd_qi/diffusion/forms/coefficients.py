"""The coefficients A, c and α: their checks, their means and their lower bounds.

The theorem needs A symmetric with a_K > 0, and c and α nowhere negative. This file refuses any
others. The lower bounds a_K, c_K and α_F come from enclosures of the exact values, and enter the
bound. The means make up the frozen form.
"""

from dataclasses import dataclass, replace

import numpy as np

from fd_qi.arithmetic.intervals import Interval
from fd_qi.arithmetic.rounding import FEW_OPERATIONS
from fd_qi.diffusion.data.binding import called
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.elements.curved import CurvedCells
from fd_qi.elements.lagrange import barycentric, quadrature_rule
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node
from fd_qi.meshes.pieces import chunked, whole
from fd_qi.quadrature.lower_bounds import LowerBound, lower_bound_of, lower_bound_with_poles
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import BoolArray, FloatArray
from fd_qi.targets.narrowing import narrowed

_FLAT = 1e-13  # a coefficient that varies by this share counts as a constant, with that error
_UNCERTAIN = 1e-9  # a constant that rounding leaves uncertain by this share counts as varying


@dataclass(frozen=True)
class Coefficient:
    """A scalar or a symmetric matrix, on the items of a region."""

    name: str
    nodes: np.ndarray
    varies: bool  # within an item, on any rank
    mean: FloatArray  # (items, *shape)
    least: FloatArray  # a lower bound on its eigenvalues
    spread: FloatArray  # its L² distance from the mean
    integral_error: FloatArray  # how far its integral may be from that of the mean
    relative_error: FloatArray  # unless it varies: the share by which it may differ from the mean
    # If it is pulled back from curved cells: the user's own, and the most by which that multiplies.
    pulled_from: "tuple[Coefficient, FloatArray] | None" = None

    @property
    def true(self) -> "Coefficient":
        """The coefficient as the user gave it, on the true cells."""
        return self.pulled_from[0] if self.pulled_from else self

    def most(self, integrals: Integrals, region: Cells) -> FloatArray:
        """Return an upper bound on its eigenvalues, which may be infinite."""
        if not self.varies:
            return self.largest_of_mean
        if self.pulled_from:
            return self.true.most(integrals, region) * self.pulled_from[1]
        size = np.trace(self.nodes) if self.nodes.shape else self.nodes.item()
        return -lower_bound_with_poles(integrals.target(self.name, -size), region)

    @property
    def largest_of_mean(self) -> FloatArray:
        """The largest eigenvalue of the mean."""
        return np.linalg.eigvalsh(self.mean)[:, -1] if self.nodes.shape else self.mean


@dataclass(frozen=True)
class Factors:
    """The nodes of A = Q L D Lᵀ Qᵀ, with Q orthogonal, L unit lower triangular and D diagonal."""

    rotation: np.ndarray
    lower: np.ndarray
    pivots: list[Node]

    def times_root(self, vector: np.ndarray) -> list[Node]:
        """Return a vector with the length of A^½ ``vector``."""
        turned = self.lower.T @ (self.rotation.T @ vector)
        return [pivot**0.5 * part for pivot, part in zip(self.pivots, turned, strict=True)]

    def over_root(self, vector: np.ndarray) -> list[Node]:
        """Return a vector with the length of A^-½ ``vector``."""
        solved = self.forward(self.rotation.T @ vector)
        return [part * pivot**-0.5 for pivot, part in zip(self.pivots, solved, strict=True)]

    def forward(self, vector: np.ndarray) -> list[Node]:
        """Return L⁻¹ ``vector``."""
        solved: list[Node] = []
        for row, part in zip(self.lower, vector, strict=True):
            solved.append(part - sum(entry * x for entry, x in zip(row, solved, strict=False)))
        return solved


def _identity(integrals: Integrals) -> np.ndarray:
    return np.asarray(np.frompyfunc(integrals.inputs.graph.lift, 1, 1)(np.eye(integrals.stars.dim)))


def factors_of(nodes: np.ndarray, mean: FloatArray, integrals: Integrals) -> Factors:
    """Factorize A in the axes of its mean, the strongest first. There its pivots vary least."""
    lower, dim = _identity(integrals), integrals.stars.dim
    if not nodes.shape:
        return Factors(lower, lower, [nodes.item()] * dim)
    rotation = integrals.constants(np.linalg.eigh(mean)[1][:, :, ::-1])
    rest, pivots = rotation.T @ nodes @ rotation, []
    for k in range(dim):
        pivots.append(narrowed(rest[k, k], integrals.inputs))
        for i in range(k + 1, dim):
            lower[i, k] = rest[i, k] / pivots[k]
            for j in range(k + 1, i + 1):
                rest[i, j] = rest[i, j] - lower[i, k] * rest[j, k]
    return Factors(rotation, lower, pivots)


def _weakest(mean: FloatArray) -> FloatArray:
    """Return the size of each scalar, or of each matrix in its weakest direction."""
    return np.abs(np.linalg.eigvalsh(mean)[:, 0] if mean.ndim > 1 else mean)


def _averaged(name: str, nodes: np.ndarray, integrals: Integrals, region: Cells) -> Coefficient:
    """Return the coefficient with its mean in the place of its lower bound."""
    found = integrals.project(name, nodes, 1, region)
    mean, measure = found.means, region.measure
    mean = mean.reshape(len(region), *nodes.shape)
    spread, varies, norm = (
        np.broadcast_to(0.0, len(region)),
        False,
        np.sqrt(measure) * _weakest(mean),
    )
    if found.element.degree:
        linear = measure * ((found.values - found.means[..., None]) ** 2).mean(axis=2).sum(axis=1)
        spread = np.sqrt(found.oscillation.upper + linear)
        varies = global_any(region.stars.comm, ~(spread <= _FLAT * norm))
    error = np.divide(spread + found.rounding, norm, np.zeros(len(norm)), where=norm > 0)
    varies = varies or (not nodes.shape and global_any(region.stars.comm, error > _UNCERTAIN))
    integral_error = found.integral_error + found.integral_rounding * varies
    return Coefficient(
        name, nodes, varies, mean, mean, spread, integral_error, error * (not varies)
    )


def _refuse(region: Cells, bad: BoolArray, problem: str, way_out: str) -> None:
    where = "in the cell" if region.dim == region.stars.dim else "on the facet"
    with collective(region.stars.comm):
        for item in np.flatnonzero(bad)[:1]:
            centre = region.lift(whole(item[None], region.dim)).place(region.stars)
            raise TargetError(f"{problem} {where} at {centre}, so no bound would hold. {way_out}")


def _lower_bound(name: str, node: Node, integrals: Integrals, region: Cells) -> LowerBound:
    with called(name):
        return lower_bound_of(integrals.target(name, node), region)


def _check_positive(lowest: LowerBound, cells: Cells) -> FloatArray:
    """Return the lower bound (cells,), unless it or a sample fails to be positive."""
    way_out = "Pass one whose eigenvalues stay above a positive number."
    _refuse(cells, ~(lowest.sample > 0), "coefficient is not positive definite", way_out)
    _refuse(
        cells, ~(lowest.bound > 0), "coefficient cannot be shown to be positive definite", way_out
    )
    return lowest.bound


def _least_of_constant(mean: FloatArray, cells: Cells) -> FloatArray:
    """Return a_K > 0 for an A that equals its ``mean`` on each cell, or refuse it."""
    if mean.ndim == 1:
        return _check_positive(LowerBound(mean, mean), cells)
    # An eigenvalue is computed to the rounding of the largest, unless the matrix is diagonal.
    values, coupled = np.linalg.eigvalsh(mean), np.triu(mean, 1).any(axis=(1, 2))
    rounding = FEW_OPERATIONS / 2 * coupled * np.abs(values).max(axis=1)
    return _check_positive(LowerBound(values[:, 0] - rounding, values[:, 0] + rounding), cells)


def _least_of_varying(A: Coefficient, integrals: Integrals, cells: Cells) -> FloatArray:
    """Return a_K > 0 for an A that varies, or refuse it. A matrix must have positive pivots."""
    if not A.nodes.shape:
        return _check_positive(_lower_bound(A.name, A.nodes.item(), integrals, cells), cells)
    factors = factors_of(A.nodes, A.mean, integrals)
    for pivot in factors.pivots:
        _check_positive(_lower_bound(A.name, pivot, integrals, cells), cells)
    # 1 / tr A⁻¹ lies between the least eigenvalue and a d-th of it.
    columns = [factors.forward(axis) for axis in _identity(integrals)]
    terms = [x * x / d for column in columns for x, d in zip(column, factors.pivots, strict=True)]
    trace = narrowed(sum(terms[1:], terms[0]), integrals.inputs)
    return _check_positive(_lower_bound(A.name, trace**-1, integrals, cells), cells)


def diffusion_coefficient(nodes: np.ndarray, integrals: Integrals, cells: Cells) -> Coefficient:
    """Return A, or refuse one that is not symmetric and uniformly positive definite."""
    A = _averaged("coefficient", nodes, integrals, cells)
    if nodes.shape and not np.array_equal(nodes, nodes.T):
        sizes = _FLAT**2 * cells.determinant * (A.mean**2).sum(axis=(1, 2))
        skew = integrals.project(A.name, nodes - nodes.T, 1, cells).squares().midpoint
        _refuse(cells, skew > sizes, "coefficient is not symmetric", "Pass a symmetric matrix.")
    least = (
        _least_of_varying(A, integrals, cells) if A.varies else _least_of_constant(A.mean, cells)
    )
    A, geometry = replace(A, least=least), integrals.inputs
    if not geometry.curved:
        return A
    return _pulled_back_tensor(A, geometry.curved, integrals, cells)


def _pulled_back_tensor(
    A: Coefficient, curved: CurvedCells, integrals: Integrals, cells: Cells
) -> Coefficient:
    """Return Â. The bounds hold with any matrix for its mean, so a few samples give that."""
    geometry, dim, stretch = integrals.inputs, cells.dim, curved.stretch
    mean = A.mean.copy() if A.nodes.shape else A.mean[:, None, None] * np.eye(dim)
    reach = np.sqrt(dim) * A.spread + 2 * np.linalg.norm(mean, axis=(1, 2)) * np.sqrt(cells.measure)
    target = integrals.target(A.name, geometry.tensor(integrals.constants(A.mean)))
    points, weights = quadrature_rule(dim, 2)
    for pieces in chunked([group[curved.is_curved[group.cells]] for group in cells.whole()], 2**12):
        samples = target.sample(pieces, barycentric(points), 0)
        mean[pieces.cells] = (samples @ weights / weights.sum()).reshape(-1, dim, dim)
    spread = np.where(curved.is_curved, stretch.upper * reach, np.sqrt(dim) * A.spread)
    return Coefficient(
        name=A.name,
        nodes=geometry.tensor(A.nodes),
        varies=True,
        mean=mean,
        least=A.least * stretch.lower,
        spread=spread,
        integral_error=spread * np.sqrt(cells.measure),
        relative_error=np.zeros(len(cells)),
        pulled_from=(A, stretch.upper),
    )


def mass_coefficient(name: str, node: Node, integrals: Integrals, region: Cells) -> Coefficient:
    """Return c or α, or refuse one that is negative somewhere."""
    found = _averaged(name, np.asarray(node, object), integrals, region)
    lowest = (
        _lower_bound(name, node, integrals, region)
        if found.varies
        else LowerBound(found.mean, found.mean)
    )
    _refuse(region, lowest.sample < 0, f"{name} is negative", "Pass one that is 0 or more.")
    k = replace(found, mean=np.maximum(found.mean, 0), least=np.maximum(lowest.bound, 0))
    geometry = integrals.inputs
    if not geometry.curved:
        return k
    nodes, factors = np.asarray(geometry.density(node, region)), geometry.density_factors(region)
    k = _pulled_back(k, nodes, factors, integrals, region)
    return replace(k, mean=np.maximum(k.mean, k.least))


def _pulled_back(
    true: Coefficient,
    nodes: np.ndarray,
    factors: Interval[FloatArray],
    integrals: Integrals,
    region: Cells,
) -> Coefficient:
    """Return the ``true`` c or α on the straight cells, where it has these ``nodes``.

    The map multiplies it by at least and at most the ``factors``.
    """
    found = _averaged(true.name, nodes, integrals, region)
    if not found.varies:
        return replace(found, pulled_from=(true, factors.upper))
    return replace(
        found,
        varies=True,
        least=true.least * factors.lower,
        relative_error=np.zeros(len(region)),
        pulled_from=(true, factors.upper),
    )
