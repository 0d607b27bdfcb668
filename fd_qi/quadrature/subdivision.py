"""Adaptive quadrature: cells are subdivided where u has kinks, singularities or fine detail."""

from dataclasses import dataclass
from functools import reduce
from math import factorial

import numpy as np

from fd_qi.elements.cell_problems import solve_neumann
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.errors import TargetError, place
from fd_qi.meshes.stars import Stars
from fd_qi.quadrature.estimator import EstimatingRule, estimating_rule
from fd_qi.quadrature.rule import Pieces, PlacedRule, Rule, plain_rule, whole_cells
from fd_qi.runtime.parallel import collective, global_max, global_sum, in_step, slices
from fd_qi.runtime.progress import progress
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray
from fd_qi.targets.base import Samples, Target

DEFAULT_TOLERANCE = 5e-3

_FINEST = 2.0**36  # the most that the coordinates may exceed the height of a piece that is split
_MAX_ROUNDS = 80
_SHALLOW_ROUNDS = 12
_MOST_CAUTION = 10.0
_EVIDENCE = 5  # depths over which the energy must keep growing to count as infinite
_PIECES_PER_CELL, _FEWEST_PIECES, _MOST_PIECES = 200, 2**18, 2**21
_POINTS_PER_FOREIGN_CELL = 3
_EPS = np.finfo(float).eps

# The corners of the 2^d children of a simplex, each the midpoint of two of its corners. On
# tetrahedra, this order keeps the descendants to three shapes.
_CHILDREN = {
    1: "00 01, 01 11",
    2: "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


def _children(corners: FloatArray) -> FloatArray:
    dim = corners.shape[2]
    ends = [[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[dim].split(",")]
    return corners[:, np.array(ends)].mean(axis=3).reshape(-1, dim + 1, dim)


@dataclass
class Sums:
    """Integrals of the remainder r = u − guess, with a row of ``table`` for each cell or piece."""

    table: FloatArray
    components: int

    h1 = property(lambda self: self.table[:, 0], doc="‖∇r‖².")
    l2 = property(lambda self: self.table[:, 1], doc="‖r‖².")
    roughness = property(lambda self: self.table[:, 2])
    defect = property(lambda self: self.table[:, 3])
    unseen = property(lambda self: self.table[:, 4], doc="Pieces that may miss foreign cells.")
    values = property(lambda self: self._moments(0), doc="(r, φ_i).")
    gradients = property(lambda self: self._moments(1), doc="(∇r, ∇φ_i).")

    @classmethod
    def zeros(cls, count: int, components: int, nodes: int) -> "Sums":
        return cls(np.zeros((count, 5 + 2 * components * nodes)), components)

    def __getitem__(self, rows: slice) -> "Sums":
        return Sums(self.table[rows], self.components)

    @property
    def doubt(self) -> FloatArray:
        """The estimated error of ‖∇r‖²."""
        return self.roughness + self.defect + self.h1 * (self.unseen > 0)

    def _moments(self, which: int) -> FloatArray:
        nodes = (self.table.shape[1] - 5) // (2 * self.components)
        return self.table[:, 5:].reshape(-1, 2, self.components, nodes)[:, which]


def project(fields: FloatArray, placed: PlacedRule, stars: Stars) -> FloatArray:
    """Return the nodal values of πu, by a rule that is placed on whole cells."""
    values, gradients = placed.moments(fields)
    means = values.sum(axis=2) * (factorial(stars.dim) / placed.scale)[:, None]
    return solve_neumann(placed.rule.element, stars, placed.pieces.cells, gradients, means)


def check_finite(values: FloatArray, stars: Stars) -> None:
    """Refuse u if the ``values`` that it gave, one row for each owned cell, are not all finite."""
    with collective(stars.comm):
        if not np.isfinite(values).all():
            cell = np.nonzero(~np.isfinite(values))[0][0]
            raise TargetError(
                f"u or its gradient is NaN or infinite in the cell at {stars.cell_place(cell)}. "
                "Define it on the whole domain."
            )


@dataclass
class _Leaves:
    """The finest pieces of the cells that are still open, sorted by cell."""

    cells: IntArray
    corners: FloatArray
    depth: IntArray
    table: FloatArray

    def __getitem__(self, index: np.ndarray) -> "_Leaves":
        return _Leaves(*(array[index] for array in vars(self).values()))

    def merged(self, other: "_Leaves") -> "_Leaves":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        both = _Leaves(*map(np.concatenate, pairs))
        return both[np.argsort(both.cells, kind="stable")]


class Integrator:
    """The integrals over each owned cell of u less a first guess at πu.

    Subtracting the guess keeps the integrals as small as the error, so no digits cancel later.
    Every decision depends on one cell and on global sums, and thus not on the partition.

    Attributes
    ----------
    guess : (cells, components, nodes)
    sums : Sums
    noise : (cells,)
        The level of rounding in ‖∇r‖².
    """

    def __init__(
        self, target: Target, element: LagrangeElement, stars: Stars, degree: int | None
    ) -> None:
        self._target, self._element, self._stars = target, element, stars
        if degree is None and target.degree is not None:
            degree = 2 * max(target.degree, element.degree)
        rule = estimating_rule(element, False) if degree is None else plain_rule(element, degree)

        count = stars.cell_halo.owned
        self.guess = np.empty((count, target.components, element.size))
        self.sums = Sums.zeros(count, target.components, element.size)
        self.noise = np.empty(count)
        self._chunks = whole_cells(stars, rule.chunk_size(target.components))
        self._spread = np.empty(count)  # the size of the coordinates over the least height
        # Equispaced basis functions of high degree are large between their nodes.
        overshoot = max(np.abs(rule.table).max(), 1)
        rounding = 32 * _EPS * ((element.degree + 3) * overshoot) ** 2
        with np.errstate(all="ignore"):
            for pieces in progress(self._chunks, "quadrature", stars.comm):
                cells, placed = pieces.cells, rule.on(pieces, stars)
                samples = self._sample(placed)
                l2, h1 = placed.squared_norms(samples.fields)
                height = reduce(np.minimum, stars.height[cells].T)
                origin = reduce(np.maximum, np.abs(stars.points[stars.cells[cells, 0]]).T)
                self._spread[cells] = (origin + stars.diameter[cells]) / height
                self.noise[cells] = rounding**2 * (l2 / height**2 + self._spread[cells] ** 2 * h1)
                self.guess[cells] = project(samples.fields, placed, stars)
                self.sums.table[cells] = self._integrate(samples, placed)
        check_finite(self.sums.table, stars)

    def _sample(self, placed: PlacedRule) -> Samples:
        samples = self._target.sample(placed.pieces.cells, placed.points)
        if isinstance(placed.rule, EstimatingRule):
            # Rounding can put a probe on a singular point. It has no weight, so any value will do.
            probes = samples.fields[..., placed.rule.probes]
            if not np.isfinite(probes).all():
                np.copyto(probes, samples.fields[..., :1], where=~np.isfinite(probes))
        return samples

    def _integrate(self, samples: Samples, placed: PlacedRule) -> FloatArray:
        rule, cells = placed.rule, placed.pieces.cells
        sums = Sums.zeros(len(cells), self._target.components, self._element.size)
        remainder = samples.fields - placed.evaluate(self.guess[cells])
        sums.l2[:], sums.h1[:] = placed.squared_norms(remainder)
        sums.values[:], sums.gradients[:] = placed.moments(remainder)
        if isinstance(rule, EstimatingRule):
            misfit = rule.misfit(samples.fields, remainder, placed, self._stars)
            sums.roughness[:], sums.defect[:] = misfit
        if samples.grain is not None:
            spanned = placed.scale * rule.weights.sum() / samples.grain
            sums.unseen[:] = spanned * _POINTS_PER_FOREIGN_CELL > len(rule.points)
        return sums.table

    def subdivide(self, tolerance: float, strict: bool) -> None:
        """Subdivide until the relative doubt is within ``tolerance``, or the budget is spent."""
        comm, dim, totals = self._stars.comm, self._stars.dim, self.sums
        count = comm.allreduce(len(self.noise))
        budget = np.clip(_PIECES_PER_CELL * count, _FEWEST_PIECES, _MOST_PIECES)
        leaves, caution = None, 1.0
        gains: dict[float, float] = {}  # what reaching each new depth added to the energy

        for round_ in range(_MAX_ROUNDS):
            # These allowances add up to at most twice the tolerance, times the squared error.
            mean = global_sum(comm, totals.h1) / count
            allowed = tolerance * np.maximum(totals.h1, mean) + self.noise
            unresolved = (totals.doubt > allowed) | (totals.unseen > 0)
            leaves = self._roots(unresolved) if leaves is None else leaves[unresolved[leaves.cells]]
            wanted = self._worst(leaves, allowed / caution)
            # Pieces stay large enough for their points to be told apart.
            split = wanted & (2.0**leaves.depth * self._spread[leaves.cells] < _FINEST)
            splits = global_sum(comm, split)
            if splits == 0 or comm.allreduce(len(split)) + (2**dim - 1) * splits > budget:
                break
            rule = estimating_rule(self._element, round_ >= _SHALLOW_ROUNDS)
            parents = leaves[split]
            children = self._split(parents, rule)
            (before, expected), (after, _) = self._doubts(parents), self._doubts(children)
            gain = global_sum(comm, after.h1.sum() - before.h1.sum())
            gains.setdefault(global_max(comm, children.depth), gain)
            # Errors along a kink mostly cancel. If it cuts all cells alike they add up, and the
            # gain outgrows the doubt.
            surprise = 2 * abs(gain) / (global_sum(comm, expected) or np.inf)
            caution = min(max(caution, surprise), _MOST_CAUTION)
            leaves = leaves[~split].merged(children)
            cells, starts = np.unique(leaves.cells, return_index=True)
            totals.table[cells] = np.add.reduceat(leaves.table, starts)
            totals.roughness[cells] *= caution
            totals.defect[cells] *= caution
            check_finite(totals.h1, self._stars)
        if strict and leaves is not None:
            with collective(comm):
                self._check_jumps(leaves)
            self._check_energy(leaves, np.array([*gains.values()][-_EVIDENCE:]))

    def _roots(self, unresolved: BoolArray) -> _Leaves:
        cells = np.flatnonzero(unresolved)
        corners = np.empty((len(cells), self._stars.dim + 1, self._stars.dim))
        for pieces in self._chunks:
            corners[np.searchsorted(cells, pieces.cells[unresolved[pieces.cells]])] = pieces.corners
        return _Leaves(cells, corners, 0 * cells, self.sums.table[cells])

    def _doubts(self, leaves: _Leaves) -> tuple[Sums, FloatArray]:
        sums = Sums(leaves.table, self._target.components)
        return sums, sums.roughness + sums.defect

    def _worst(self, leaves: _Leaves, allowed: FloatArray) -> BoolArray:
        """Flag the leaves that hold more than their share of their cell's doubt."""
        sums, doubt = self._doubts(leaves)
        cells, starts, counts = np.unique(leaves.cells, return_index=True, return_counts=True)
        share = np.maximum(allowed[cells] / counts, 0.05 * np.maximum.reduceat(doubt, starts))
        return (doubt > np.repeat(share, counts)) | (sums.unseen > 0)

    def _split(self, parents: _Leaves, rule: Rule) -> _Leaves:
        children = parents[np.arange(len(parents.cells)).repeat(2**self._stars.dim)]
        children.corners = _children(parents.corners)
        children.depth += 1
        parts = slices(len(children.cells), rule.chunk_size(self._target.components))
        comm = self._stars.comm
        with np.errstate(all="ignore"):
            for part in progress(in_step(comm, parts, slice(0)), "subdividing", comm):
                placed = rule.on(Pieces(children.cells[part], children.corners[part]), self._stars)
                children.table[part] = self._integrate(self._sample(placed), placed)
        return children

    def _check_jumps(self, leaves: _Leaves) -> None:
        """Refuse u if what remains unresolved are its values, and not its gradient."""
        sums, doubt = self._doubts(leaves)
        significant = doubt > 1e-4 * self.sums.h1[leaves.cells] + self.noise[leaves.cells]
        # By Poincaré's inequality, the values of an H¹ function are no rougher than its gradient.
        jumping = significant & (sums.defect > 1e4 * sums.roughness) & (leaves.depth > 0)
        broken = (self.sums.defect > 100 * self.sums.roughness)[leaves.cells]
        for leaf in np.flatnonzero(jumping & broken)[:1]:
            raise TargetError(
                f"u jumps near {self._place(leaves, leaf)}, or changes there by more than its "
                "gradient accounts for, so no bound would hold. Pass a continuous function, with "
                "its true gradient."
            )

    def _check_energy(self, leaves: _Leaves, gains: FloatArray) -> None:
        """Refuse u if it is unresolved, and each new depth found as much energy as the last."""
        if len(gains) < _EVIDENCE or gains[0] <= 0 or (gains[1:] < 0.95 * gains[:-1]).any():
            return
        doubt = self._doubts(leaves)[1]
        worst = (doubt.max(), self._place(leaves, int(doubt.argmax()))) if len(doubt) else (0, "")
        remaining, where = max(self._stars.comm.allgather(worst))
        if remaining:
            raise TargetError(
                f"The integral of |∇u|² diverges near {where}, or all but does, so u is not in H¹ "
                "as far as quadrature can tell. Pass a function with a weaker singularity."
            )

    def _place(self, leaves: _Leaves, leaf: int) -> str:
        centre = leaves.corners[[leaf]].mean(axis=1, keepdims=True)
        return place(self._stars.to_physical(leaves.cells[[leaf]], centre)[0, 0].round(6))
