"""Deciding the conditionals in a datum on each facet.

A *conditional* is a node whose value jumps where its first argument changes sign: a choice between
two branches, or atan2 at its cut. A facet may lie exactly in that zero set, as y = 1 does for
``y >= 1``. That is a *tie*. The datum's value there is then not its limit from inside, and rounding
must not choose between the two. So before any quadrature, ``on_facets`` replaces each conditional
by the branch that it takes on the facet.
"""

from collections.abc import Callable
from enum import Enum, IntEnum, auto
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.rounding import growth
from fd_qi.diffusion.data.geometry import Geometry
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node, Op, ancestry, replaced
from fd_qi.meshes.pieces import Pieces, joined, whole
from fd_qi.quadrature.jumps import INSET
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.narrowing import narrowed

_ROUNDINGS = 4  # a value within this many of its rounding errors counts as zero


class Sign(IntEnum):
    """Of the first argument of a conditional on a facet: a condition, or the y of atan2(y, x)."""

    NEGATIVE = -1
    VARYING = 0
    POSITIVE = 1


class Ties(Enum):
    """What a conditional does on a facet that lies in its zero set."""

    AS_WRITTEN = auto()  # as DirichletBC reads it; only theta takes its limit from inside
    ANGLES_FROM_INSIDE = auto()
    FROM_INSIDE = auto()


def _decided(conditional: Node, sign: Sign) -> Node:
    """Return the branch that a ``conditional`` takes where its first argument has a ``sign``."""
    first, second, *third = conditional.arguments
    if conditional.op is Op.PICK:
        return second if sign is Sign.POSITIVE else third[0]
    return float(sign) * abs(first).apply(Op.ATAN2, second)


def _split(
    node: Node, rows: IntArray, signs: Callable[[Node, IntArray], IntArray], inputs: Geometry
) -> list[tuple[IntArray, Node]]:
    """Group ``rows`` by the signs of all conditionals, and give each group its own branches."""
    groups, comm = [], inputs.stars.comm
    pending: list[tuple[IntArray, Node, set[Node]]] = [(rows, node, set())]
    while pending:
        rows, node, kept = pending.pop()
        conditionals = (
            n for n in ancestry([node]) if n.op in (Op.PICK, Op.ATAN2) and n not in kept
        )
        if (conditional := next(conditionals, None)) is None:
            groups.append((rows, node))
            continue
        found = signs(conditional, rows)
        for sign in Sign:
            if global_any(comm, found == sign):
                new = conditional if sign is Sign.VARYING else _decided(conditional, sign)
                settled = (
                    kept | {*ancestry([new])}
                    if conditional.op is Op.ATAN2
                    else kept | {conditional}
                )
                pending.append((rows[found == sign], replaced(node, conditional, new), settled))
    return groups


def _target(node: Node, inputs: Geometry) -> ExpressionTarget:
    return ExpressionTarget(np.asarray(node, object), inputs)


def _is_theta(conditional: Node, inputs: Geometry) -> bool:
    """Tell the angle behind a formula's theta, which is 2π below its cut and 0 above."""
    return conditional.op is Op.ATAN2 and conditional.arguments == (*-inputs.coordinates[1::-1],)


def _signs_of(conditional: Node, values: FloatArray) -> IntArray:
    """Return the sign for ``values`` (rows, samples). Unless they agree, they count as zero."""
    positive = (values > 0).all(axis=1) if conditional.op is Op.PICK else ~(values < 0).all(axis=1)
    return np.where(positive, Sign.POSITIVE, Sign.NEGATIVE)


class _Range(NamedTuple):
    """Bounds (items,) on the values of a node, and the size below which they count as zero."""

    low: FloatArray
    high: FloatArray
    noise: FloatArray

    @property
    def is_zero(self) -> BoolArray:
        return (self.low >= -self.noise) & (self.high <= self.noise)


def _range_of(node: Node, facets: Cells, inputs: Geometry) -> _Range:
    target, opposite = (_target(sign * node, inputs) for sign in (1.0, -1.0))
    roots = joined(facets.roots(target))
    above, below = (each.enclose(facets.lift(roots), 0) for each in (target, opposite))
    low, minus_high, noise = np.full((3, len(facets)), [[np.inf], [np.inf], [0]])
    np.minimum.at(low, roots.cells, above.low)
    np.minimum.at(minus_high, roots.cells, below.low)
    np.maximum.at(noise, roots.cells, _ROUNDINGS * above.noise)
    return _Range(low, -minus_high, noise)


def _plain_signs(node: Node, facets: Cells, inputs: Geometry) -> tuple[IntArray, IntArray]:
    """Return the signs that hold whatever the rounding, and the items that are tied."""
    target, found = _target(node, inputs), _range_of(node, facets, inputs)
    # A linear function that only touches zero does so in a set of measure zero.
    linear = target.degree is not None and target.degree <= 1 and not target.overlays
    margin, tied = -found.noise if linear else found.noise, found.is_zero
    signs = np.select([found.low > margin, found.high < -margin], [Sign.POSITIVE, Sign.NEGATIVE], 0)
    if not linear:  # Intervals alone cannot see that y / x is constant along a ray.
        items = np.flatnonzero((signs == Sign.VARYING) & ~tied)
        tied[items] = _range_of(narrowed(node, inputs), facets.subset(items), inputs).is_zero
    return signs, np.flatnonzero(tied).astype(np.int32)


def _signs_on(conditional: Node, facets: Cells, ties: Ties, inputs: Geometry) -> IntArray:
    """Return the Sign of a ``conditional`` on each of the ``facets``, with their ties broken."""
    stars, by_angle = facets.stars, conditional.op is Op.ATAN2 and ties is Ties.ANGLES_FROM_INSIDE
    from_inside = ties is Ties.FROM_INSIDE or by_angle or _is_theta(conditional, inputs)
    with collective(stars.comm), np.errstate(all="ignore"):
        signs, tied = _plain_signs(conditional.arguments[0], facets, inputs)
        pieces = facets.lift(whole(tied, facets.dim))
        if from_inside:
            pieces = pieces.inset(INSET**2 * stars.blur[pieces.cells])
        target = _target(conditional.arguments[0], inputs)
        values = target.evaluate(pieces, np.eye(facets.dim + 1), 0)[:, 0, 0]
    if inputs.curved and not from_inside:  # D is zero on a flat side, but its values are rounded.
        sizes = np.abs(inputs.curved.displacement[pieces.cells]).max(axis=(1, 2))
        values *= np.abs(values) > growth(inputs.curved.element.degree) * sizes[:, None]
    signs[tied] = _signs_of(conditional, values)
    if conditional.op is Op.PICK and not from_inside:
        # The corners of a slanted side are rounded both ways. Then no facet's own can be trusted.
        positive = values > 0
        if global_any(stars.comm, positive.any(axis=1) & ~positive.all(axis=1)):
            _check_tie(conditional, facets.subset(tied), positive, inputs)
            signs[tied] = Sign.NEGATIVE
    return signs


def _check_tie(conditional: Node, facets: Cells, positive: BoolArray, inputs: Geometry) -> None:
    """Refuse to read a condition as an equality against most corners, unless that is harmless."""
    stars, (_, yes, no) = facets.stars, conditional.arguments
    if global_sum(stars.comm, positive) <= global_sum(stars.comm, ~positive):
        return
    with collective(stars.comm), np.errstate(all="ignore"):
        _, alike = _plain_signs(yes - no, facets, inputs)
        for item in np.setdiff1d(np.arange(len(facets)), alike)[:1]:
            where = facets.lift(whole(item[None], facets.dim)).place(stars)
            raise TargetError(
                f"Rounding decides a condition on the facet at {where}. Give the datum by marker, "
                "or move the condition clear of that side, say by 1e-10 of the coordinates."
            )


def on_facets(
    node: Node, facets: Cells, inputs: Geometry, ties: Ties = Ties.AS_WRITTEN
) -> list[tuple[IntArray, Node]]:
    """Split the items of ``facets`` into groups, each with what ``node`` is on them. Collective.

    The conditionals that are left change their sign within a facet.
    """

    def signs(conditional: Node, items: IntArray) -> IntArray:
        return _signs_on(conditional, facets.subset(items), ties, inputs)

    return _split(node, np.arange(len(facets)), signs, inputs)


def limits(node: Node, points: Pieces, nearby: Pieces, inputs: Geometry) -> FloatArray:
    """Return the values at ``points``, with each conditional as it is ``nearby``. Collective."""

    def evaluated(node: Node, where: Pieces) -> FloatArray:
        with collective(inputs.stars.comm), np.errstate(all="ignore"):
            return _target(node, inputs).evaluate(where, np.ones((1, 1)), 0).reshape(-1, 1)

    def signs(conditional: Node, rows: IntArray) -> IntArray:
        return _signs_of(conditional, evaluated(conditional.arguments[0], nearby[rows]))

    values = np.empty(len(points))
    for rows, decided in _split(node, np.arange(len(points)), signs, inputs):
        values[rows] = evaluated(decided, points[rows])[:, 0]
    return values
