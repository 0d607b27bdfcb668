"""The integrals of u less a guess at its projection, on any pieces."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.elements import reference
from fd_qi.elements.cell_problems import solve_neumann
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.errors import TargetError
from fd_qi.meshes.pieces import Pieces
from fd_qi.quadrature.estimator import EstimatingRule, estimating_rule
from fd_qi.quadrature.item_errors import ItemErrors, item_errors
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.rule import PlacedRule, Rule, plain_rule
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Target

_COLUMNS = 10
# The probes keep to the first of these offsets that rounding leaves inside a piece.
_OFFSETS = np.array([1e-8, 1e-6, 1e-4, 1e-3, 1e-2])
_SLIVER_SHARE = 0.25  # a sliver is sampled about as often as it is missed
_RICHER = {1: 4, 2: 4, 3: 3}  # by dimension: the further degrees that a richer rule fits
_EXACT = -1  # the kind of rule for straight cells, where the target is a polynomial
FINEST = 2.0**12  # a piece is split only if it spans this many roundings of its coordinates


@dataclass
class Sums:
    """Integrals of the remainder r = u − guess, with a row of ``table`` for each cell or piece."""

    table: FloatArray
    shape: tuple[int, int, int]  # of the moments: 1 + order, components, nodes

    energy = property(lambda self: self.table[:, 0], doc="‖∇r‖² for order 1, and else ‖r‖².")
    l2 = property(lambda self: self.table[:, 1], doc="‖r‖².")
    roughness = property(lambda self: self.table[:, 2])
    defect = property(lambda self: self.table[:, 3])
    hidden = property(lambda self: self.table[:, 4], doc="The energy that samples may miss.")
    noise = property(lambda self: self.table[:, 5], doc="The energy of their rounding errors.")
    singular = property(lambda self: self.table[:, 6], doc="Pieces where u may be unbounded.")
    sliver = property(lambda self: self.table[:, 7], doc="The part of ``hidden`` in slivers.")
    integral_error = property(lambda self: self.table[:, 8], doc="The error of ∫u, for order 0.")
    size = property(lambda self: self.table[:, 9], doc="∫|u|, for order 0.")

    def __getitem__(self, rows: slice | np.ndarray) -> "Sums":
        return Sums(self.table[rows], self.shape)

    @property
    def error_estimate(self) -> FloatArray:
        """The estimated error of the energy."""
        return self.roughness + self.defect + self.hidden

    @property
    def moments(self) -> FloatArray:
        """(r, φ_i), and for order 1 (∇r, ∇φ_i), on the first axis."""
        return self.table[:, _COLUMNS:].reshape(-1, *self.shape).swapaxes(0, 1)


def project(
    element: LagrangeElement, region: Cells, items: IntArray, *moments: FloatArray
) -> FloatArray:
    """Return the nodal values of the L² projection, or given two kinds of ``moments``, of πu."""
    values = moments[0] / region.determinant[items, None, None]
    if len(moments) == 1:
        return along_last(values, reference.inverse_mass(element))
    means = along_last(values, np.full((element.size, 1), float(factorial(element.dim))))[..., 0]
    return solve_neumann(element, region.stars.metric, region.cells[items], moments[1], means)


def inner(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the products of two arrays of shape (cells, components, nodes), cell by cell."""
    return np.einsum("kcn,kcn->k", a, b)


def not_finite(target: Target, where: str, gradient: bool) -> TargetError:
    """Return the refusal for a function that has no value in some place."""
    return TargetError(
        f"{target.name}{' or its gradient' * gradient} is NaN or infinite in the cell at {where}. "
        "Define it on the whole domain."
    )


class Integrand:
    """A target less a polynomial on each item of a region. No method is collective.

    Subtracting that guess keeps the integrals as small as the error, so no digits cancel later.
    ``order`` 1 is for πu, and 0 for the L² projection. A ``degree`` selects one rule, with no
    estimate.

    Attributes
    ----------
    guess : (items, components, nodes)
    rule
        The rule on a piece. Only the probes, which have no weight, differ on the smallest.
    amplification
        By how much the basis may magnify a rounding error.
    """

    def __init__(
        self,
        target: Target,
        element: LagrangeElement,
        region: Cells,
        order: int,
        degree: int | None,
    ) -> None:
        self.target, self.element, self.region, self.order = target, element, region, order
        if degree is None and target.degree is not None:
            degree = 2 * max(target.degree, element.degree)
        self.adaptive, self._degree = degree is None, degree
        self.guess = np.zeros((len(region), target.components, element.size))
        self._more = 0
        self.rule = self._rule(0)
        self.chunk_size = self.rule.chunk_size(target.components)
        # Equispaced basis functions of high degree are large between their nodes.
        overshoot = max(np.abs(self.rule.table).max(), 1)
        self.amplification = ((element.degree + 1) * overshoot) ** 2

    def _rule(self, kind: int) -> Rule:
        degree = self._degree
        if kind == _EXACT:
            degree = 2 * max(self.target.straight_degree or 0, self.element.degree)
        if degree is None:
            return estimating_rule(self.element, self.order, _OFFSETS[kind], self._more)
        return plain_rule(self.element, degree, self.order)

    def enrich(self) -> bool:
        """Turn to a richer rule, and tell whether there was one.

        There is, if nothing but the map of curved cells keeps the target from being a polynomial.
        That is analytic, so degrees gain more than pieces do.
        """
        target = self.target
        if self._more or target.straight_degree is None or (target.may_break and not target.even):
            return False
        self._more = _RICHER[self.element.dim]
        return True

    @cached_property
    def roots(self) -> list[Pieces]:
        """The pieces to start from. Those that are cut come as one group."""
        return self.region.roots(self.target)

    @cached_property
    def item_errors(self) -> ItemErrors:
        """Bound the rounding errors of the values on each whole item."""
        target, region = self.target, self.region
        roots = self.roots[0] if target.overlays else region.unordered_roots(target)
        return item_errors(target, region, roots)

    def zeros(self, count: int) -> Sums:
        """Return the sums of so many empty pieces."""
        shape = 1 + self.order, self.target.components, self.element.size
        return Sums(np.zeros((count, _COLUMNS + np.prod(shape))), shape)

    def roundings(self, pieces: Pieces) -> FloatArray:
        """Return how many roundings of its coordinates each piece spans."""
        return pieces.size / self.region.stars.blur[self.region.cells[pieces.cells]]

    def sample_noise(self, pieces: Pieces) -> FloatArray:
        """Return the energy of the rounding errors, point by point. Near a zero it is uneven."""
        rule = self.rule
        inner, noise = rule.weights > 0, np.zeros(len(pieces))
        for part in slices(len(pieces), self.chunk_size):
            placed = PlacedRule(rule, pieces[part], self.region)
            points = self.region.lift(placed.pieces).parts(rule.points[inner, None])
            between = self.target.enclose(points, self.order)
            squares = (between.noise + between.unresolved).reshape(-1, inner.sum()) ** 2
            noise[part] = placed.scale * (squares @ rule.weights[inner])
        return noise

    def place(self, piece: Pieces) -> str:
        """Format the centre of one piece for a message."""
        return self.region.lift(piece).place(self.region.stars)

    def sums(self, pieces: Pieces, guessing: bool = False) -> Sums:
        """Integrate over ``pieces``. If ``guessing``, they are whole items, and get a guess."""
        sums = self.zeros(len(pieces))
        kinds = np.searchsorted(_OFFSETS[:-1], 64 / self.roundings(pieces))
        if self.adaptive and self.target.straight_degree is not None:
            kinds[self.target.straight_cells[self.region.cells[pieces.cells]]] = _EXACT
        with np.errstate(all="ignore"):
            for kind in np.flatnonzero(np.bincount(kinds - _EXACT)) + _EXACT:
                rows, rule = np.flatnonzero(kinds == kind), self._rule(int(kind))
                for part in slices(len(rows), rule.chunk_size(self.target.components)):
                    placed = PlacedRule(rule, pieces[rows[part]], self.region)
                    sums.table[rows[part]] = self._integrate(placed, guessing)
        for row in np.flatnonzero(~np.isfinite(sums.energy + sums.l2))[:1]:
            raise not_finite(self.target, self.place(pieces[row : row + 1]), self.order > 0)
        return sums

    def _integrate(self, placed: PlacedRule, guessing: bool) -> FloatArray:
        rule, items, stars = placed.rule, placed.pieces.cells, self.region.stars
        pieces, sums = self.region.lift(placed.pieces), self.zeros(len(items))
        fields = self.target.sample(pieces, rule.points, self.order)
        if guessing:
            self.guess[items] = project(self.element, self.region, items, *placed.moments(fields))
        remainder = fields - placed.evaluate(self.guess[items])
        sums.l2[:], sums.energy[:] = placed.squared_norms(remainder)
        sums.moments[:] = placed.moments(remainder)

        l2, energy = placed.squared_norms(fields)
        of_values = EPS**2 * l2 / stars.least_height[pieces.cells] ** (2 * self.order)
        sums.noise[:] = self.amplification**2 * (of_values + stars.blur[pieces.cells] ** 2 * energy)
        if self.order == 0:
            sums.size[:] = placed.scale * (
                np.einsum("kcq,q->k", np.abs(fields[:, :, 0]), rule.weights)
            )
        if isinstance(rule, EstimatingRule):
            self._estimate(rule, placed, fields, remainder, sums)
        return sums.table

    def _estimate(
        self,
        rule: EstimatingRule,
        placed: PlacedRule,
        fields: FloatArray,
        remainder: FloatArray,
        sums: Sums,
    ) -> None:
        pieces, measure = self.region.lift(placed.pieces), placed.scale * rule.weights.sum()
        if self.target.even and self.order == 0:
            noise = self.item_errors.error[placed.pieces.cells]
            between = Target.enclose(self.target, pieces, 0)._replace(noise=noise)
        else:
            between = self.target.enclose(pieces, self.order)
        unresolved = between.unresolved
        if len(rows := np.flatnonzero(between.singular)):
            # So close to a removable singularity, a probe may hold nothing but rounding.
            probes = pieces[rows].parts(rule.points[rule.probes, None])
            there = self.target.enclose(probes, self.order)
            noise = (there.noise + there.unresolved).reshape(len(rows), 1, 1, -1)
            sizes = np.abs(fields[rows, :, self.order :, rule.probes]).max(
                axis=(1, 2), keepdims=True
            )
            remainder[rows, :, :, rule.probes] *= noise < sizes
            # At the finest size, nothing is left between a singular point and the samples.
            unresolved[rows] *= self.roundings(placed.pieces[rows]) > FINEST
        misfit = rule.misfit(fields, remainder, placed, self.target.sampled)
        sums.roughness[:], sums.defect[:], sums.hidden[:] = misfit
        sums.hidden[:] += measure * unresolved**2
        sums.noise[:] += measure * between.noise**2
        if self.order == 0:
            # The rule errs only on what a polynomial does not fit, and on what it does not see.
            sums.integral_error[:] = np.sqrt(
                measure * np.maximum(sums.error_estimate - sums.noise, 0)
            )
            sums.integral_error[:] += measure * between.sliver * np.sqrt(between.sliver_share)
        sums.sliver[:] = measure * _SLIVER_SHARE * between.sliver**2
        sums.hidden[:] += sums.sliver
        sums.singular[:] = between.singular | between.cancelled

    def step(self, items: IntArray, sums: Sums) -> tuple[FloatArray, FloatArray]:
        """Return the projection of the remainder, and the energy of what it leaves."""
        moments = sums.moments
        step = project(self.element, self.region, items, *moments)
        gain = inner(step - self.order * step[..., :1], moments[-1])
        return step, np.maximum(sums.energy - gain, 0)
