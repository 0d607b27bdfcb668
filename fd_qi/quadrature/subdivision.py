"""Adaptive quadrature: cells are subdivided where u has kinks, singularities or fine detail."""

from collections.abc import Callable
from numbers import Real

import numpy as np

from fd_qi.errors import OptionError
from fd_qi.meshes.pieces import Pieces, chunked, joined
from fd_qi.quadrature.integrand import FINEST, Integrand, Sums
from fd_qi.runtime.parallel import collective, global_any, global_max, global_sum
from fd_qi.runtime.progress import progress
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

DEFAULT_TOLERANCE = 5e-3

_CHUNKS = 16  # at once, so that each kind of rule gets many cells
_MAX_ROUNDS = 120
_MOST_CAUTION = 10.0
_STRETCHED = 8
_THIN = 1e-7  # of a datum's mean square: a sliver that holds less is counted, but not pursued
_STALLED_ROUNDS, _STALLED_SPLITS = 8, 2000
_PIECES_PER_CELL, _FEWEST_PIECES, _MOST_PIECES = 200, 2**18, 2**21


def check_tolerance(tolerance: float) -> None:
    """Raise an OptionError unless ``tolerance`` is a relative accuracy."""
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise OptionError(f"quadrature_tolerance={tolerance!r} must lie between 0 and 1.")


class Subdivision:
    """The integrals of an ``integrand`` over each item of its region.

    Every decision depends on one item and on global sums, and thus not on the partition.
    Pieces keep the shape of their cell, or if ``isotropic`` tend to lose its stretching.

    Attributes
    ----------
    totals : Sums
        With a row for each item.
    roots, leaves : Pieces
        The first and the finest pieces of the items that are open.
    sums : Sums
        Those of the leaves.
    """

    def __init__(self, integrand: Integrand, isotropic: bool = False) -> None:
        self.integrand, region = integrand, integrand.region
        self._comm, self.totals = region.stars.comm, integrand.zeros(len(region))
        self._caution, self._isotropic = 1.0, isotropic
        self._sharpened = 0  # the pieces that all calls of ``sharpen`` have added
        with collective(self._comm):
            self._groups = integrand.roots
            cut = len(self._groups[0].corners) != 1 or self._groups[0].hosts is not None
            self._open = np.full(len(region), cut)
            self.roots = self.leaves = self._groups[0] if cut else joined([self._groups[0][:0]])
            self.sums = integrand.sums(self.leaves)
            if cut:
                self._add_up(np.arange(len(region)), afresh=True)
            chunks = [] if cut else chunked(self._groups, _CHUNKS * integrand.chunk_size)
            for pieces in progress(chunks, "quadrature", self._comm):
                self.totals.table[pieces.cells] = integrand.sums(pieces, guessing=True).table

    def _add_up(self, items: IntArray, afresh: bool = False) -> None:
        """Total the leaves of the sorted ``items``, with a better guess where the last was poor.

        A sample that hits a narrow peak spoils a guess, and would inflate what is allowed.
        """
        self._total(items)
        step, least = self.integrand.step(items, self.totals[items])
        poor = afresh | (self.totals.energy[items] > 2 * least + self.totals.noise[items])
        if poor.any():
            self.integrand.guess[items[poor]] += step[poor]
            rows = np.flatnonzero(np.isin(self.leaves.cells, items[poor]))
            self.sums.table[rows] = self.integrand.sums(self.leaves[rows]).table
            self._total(items[poor])

    def _total(self, items: IntArray) -> None:
        rows = np.flatnonzero(np.isin(self.leaves.cells, items))
        rows = rows[np.argsort(self.leaves.cells[rows], kind="stable")]
        starts = np.searchsorted(self.leaves.cells[rows], items)
        self.totals.table[items] = (
            np.add.reduceat(self.sums.table[rows], starts) if len(rows) else 0
        )
        for column in self.totals.roughness, self.totals.defect, self.totals.hidden:
            column[items] *= self._caution

    def open(self, wanted: BoolArray) -> None:
        """Make leaves of the ``wanted`` items that have none."""
        new, self._open = wanted & ~self._open, self._open | wanted
        if new.any():
            roots = joined([group[new[group.cells]] for group in self._groups])
            self.roots, self.leaves = joined([self.roots, roots]), joined([self.leaves, roots])
            self.sums.table = np.vstack([self.sums.table, self.totals.table[roots.cells]])

    def leaves_of(self, wanted: BoolArray) -> Pieces:
        """Return the finest pieces of the ``wanted`` items, whether those are open or not."""
        closed = [group[(wanted & ~self._open)[group.cells]] for group in self._groups]
        return joined([self.leaves[wanted[self.leaves.cells]], *closed])

    def refine(self, tolerance: float, context: float) -> bool:
        """Subdivide until the error estimate is within ``tolerance``; tell if the budget sufficed.

        The tolerance is relative to the energy, plus a ``context`` that it will be added to.
        """
        comm, totals, children = self._comm, self.totals, 2**self.integrand.region.dim
        count, budget = comm.allreduce(len(self._open)), self._budget()
        for _ in range(_MAX_ROUNDS if count else 0):
            # These allowances add up to at most twice the tolerance, times the squared error.
            mean = (global_sum(comm, totals.energy) + context) / count
            allowed = tolerance * np.maximum(totals.energy, mean) + totals.noise + self.excused()
            unresolved = totals.error_estimate > allowed
            self.open(unresolved)
            split = self._worst(unresolved, allowed / self._caution)
            splits = global_sum(comm, split)
            budget -= int((children - 1) * splits)
            if splits == 0 or budget < 0:
                break
            self._split(split)
        return budget >= 0

    def _budget(self) -> int:
        count = self._comm.allreduce(len(self._open))
        return int(np.clip(_PIECES_PER_CELL * count, _FEWEST_PIECES, _MOST_PIECES))

    def excused(self) -> FloatArray | float:
        """Return the error in thin slivers, such as x ≤ 0.5 + 1e-14 leaves beside a mesh line."""
        if self.integrand.order:
            return 0.0
        measures = self.integrand.region.measure
        mean = global_sum(self._comm, self.totals.size) / (global_sum(self._comm, measures) or 1)
        return np.minimum(self._caution * self.totals.sliver, _THIN * mean**2 * measures)

    def sharpen(self, allowed: float) -> None:
        """Subdivide until the errors of the items' integrals add up to ``allowed``, if possible."""
        comm, children = self._comm, 2**self.integrand.region.dim
        budget = self._budget() - self._sharpened
        history: list[float] = []
        for _ in range(_MAX_ROUNDS):
            history.append(global_sum(comm, self.totals.integral_error))
            if history[-1] <= allowed:
                return
            if self.integrand.enrich():
                self._integrate_again(allowed / 2)
                continue
            closed = self.totals.integral_error * ~self._open
            count = global_sum(comm, self.sums.integral_error > 0) + global_sum(comm, closed > 0)
            largest = global_max(
                comm, np.append(self.sums.integral_error * self._divisible(), closed)
            )
            least = max(allowed / count, 0.02 * largest)
            self.open(closed > least)
            split = (self.sums.integral_error > least) & self._divisible()
            splits = global_sum(comm, split)
            budget -= int((children - 1) * splits)
            stalled = len(history) > _STALLED_ROUNDS and history[-1] > history[-_STALLED_ROUNDS] / 2
            if splits == 0 or budget < 0 or (stalled and splits > _STALLED_SPLITS):
                return
            self._sharpened += int((children - 1) * splits)
            self._split(split)

    def _integrate_again(self, spared: float) -> None:
        """Apply the newest rule, but for items whose errors add up to at most ``spared``."""
        errors, integrand = self.totals.integral_error, self.integrand
        wanted = errors > spared / global_sum(self._comm, errors > 0)
        with collective(self._comm):
            for group in self._groups:
                if len(closed := group[(wanted & ~self._open)[group.cells]]):
                    self.totals.table[closed.cells] = integrand.sums(closed).table
            rows = np.flatnonzero(wanted[self.leaves.cells])
            self.sums.table[rows] = integrand.sums(self.leaves[rows]).table
            self._total(np.flatnonzero(wanted & self._open))

    def _divisible(self) -> BoolArray:
        return self.integrand.roundings(self.leaves) > FINEST

    def _worst(self, unresolved: BoolArray, allowed: FloatArray) -> BoolArray:
        """Flag the leaves that hold more than their share of their item's error estimate."""
        items, errors = self.leaves.cells, self.sums.error_estimate
        # Pieces stay large enough for their points, and for their values, to be told apart.
        able = unresolved[items] & (errors > self.sums.noise)
        able[able] = self.integrand.roundings(self.leaves[able]) > FINEST
        largest = np.zeros(len(allowed))
        # What may hide is only bounded, often by far too much, so it does not hold the rest up.
        seen = self.sums.roughness + self.sums.defect
        settled = np.bincount(items, seen, len(allowed)) < allowed / 2
        np.maximum.at(largest, items[able], np.where(settled[items], errors, seen)[able])
        counts = np.bincount(items, minlength=len(allowed))
        return able & (errors > np.maximum(allowed[items] / counts[items], 0.05 * largest[items]))

    def _split(self, split: BoolArray) -> None:
        comm, before, children = self._comm, self.sums[split], self._children(self.leaves[split])
        with collective(comm):
            after = self.integrand.sums(children)
        # Errors along a kink mostly cancel. If it cuts all cells alike they add up, and the gain
        # outgrows the estimate.
        gain = global_sum(comm, after.energy.sum() - before.energy.sum())
        surprise = 2 * abs(gain) / (global_sum(comm, before.error_estimate) or np.inf)
        self._caution = min(max(self._caution, surprise), _MOST_CAUTION)
        self.leaves = joined([self.leaves[~split], children])
        self.sums = Sums(np.vstack([self.sums.table[~split], after.table]), after.shape)
        with collective(comm):
            self._add_up(np.unique(children.cells))

    def _children(self, pieces: Pieces) -> Pieces:
        region = self.integrand.region
        if not self._isotropic:
            return pieces.children()
        for _ in range(region.dim):
            pieces = pieces.halves(region.lift(pieces).physical(region.stars))
        return pieces

    def error_estimate(self) -> FloatArray:
        """Return the error estimate of each item, beyond what rounding accounts for."""
        return np.maximum(self.totals.error_estimate - self.totals.noise, 0)

    def worst_place(self) -> str:
        """Name the place with the largest error estimate, on any rank. Collective."""
        errors, worst = self.sums.error_estimate - self.sums.noise, (0.0, "")
        if len(errors):
            worst = errors.max(), self.integrand.place(self.leaves[errors.argmax()[None]])
        return max(self._comm.allgather(worst))[1]


def subdivide(make: Callable[[], Integrand], tolerance: float, context: float) -> Subdivision:
    """Integrate what ``make`` returns, adaptively unless it has one rule."""
    tree = Subdivision(make())
    if not tree.integrand.adaptive or tree.refine(tolerance, context):
        return tree
    # Stretched pieces suit a layer along them, but a round feature needs very many.
    stars, cells = tree.integrand.region.stars, tree.integrand.region.cells[tree.roots.cells]
    if not global_any(stars.comm, stars.diameter[cells] > _STRETCHED * stars.least_height[cells]):
        return tree
    other = Subdivision(make(), isotropic=True)
    other.refine(tolerance, context)
    return min(
        tree, other, key=lambda candidate: global_sum(stars.comm, candidate.error_estimate())
    )
