"""Refusing a layer that is as thin as the rounding of its coordinates.

No sample falls into such a layer, and the enclosures take it for a surface, as they must take a
step at a mesh line. It can only lie where some node of the expression vanishes. So those zeros are
found on segments through the cells, and the expression is magnified around each.
"""

from collections.abc import Callable

import numpy as np

from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node, Op, ancestry
from fd_qi.expressions.magnified import MAY_VANISH, PROBES, magnified
from fd_qi.meshes.pieces import Pieces, chunked, joined
from fd_qi.meshes.stars import Stars
from fd_qi.quadrature.jumps import TOLERANCE
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.underflow import at_centres
from fd_qi.runtime.parallel import collective, global_max, slices
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray
from fd_qi.targets.expression import ExpressionTarget

_THIN = 256  # roundings of the coordinates: the half-width of the thickest layer that is looked for
_HARMLESS = 16  # roundings: a layer may hold as much as a strip of this width beside it
_STEEP = 1e4  # a piece is searched if its error bound exceeds the usual error by this factor
_CONTRAST = 1e3  # by which a layer along the boundary must exceed all other values
_FEWEST_PIECES, _CHUNK = 64, 2**11
_HALVINGS = 4
_MOST_VALUES = 2**22  # of all nodes, that are magnified at once
_SECTIONS = 16  # into which a segment is cut, in each step towards a zero
# Distances from a zero, in units of _THIN roundings. The last two show whether there is a limit.
_DISTANCES = np.append(2.0 ** -np.arange(0.5, 64, 2), [1e-30, 1e-45, 1e-60, 1e-90, 1e-120])
_OFFSETS = np.concatenate([-_DISTANCES, _DISTANCES])

# Flags the lines with a layer, from the values (lines, places, components) beside and within it.
Criterion = Callable[[FloatArray, FloatArray], BoolArray]


def _outweighs(beside: FloatArray, within: FloatArray) -> BoolArray:
    """Flag the lines on which a size (lines, places) has an integral beyond that of rounding."""
    outer = np.fmax.reduce(beside, axis=1)[:, None]
    return (np.abs(_OFFSETS) * (within - 2 * outer) > _HARMLESS / _THIN * outer).any(axis=1)


def holds_mass(beside: FloatArray, within: FloatArray) -> BoolArray:
    """Flag layers that add to an integral."""
    return _outweighs(np.abs(beside).max(axis=2), np.abs(within).max(axis=2))


def conducts_or_insulates(beside: FloatArray, within: FloatArray) -> BoolArray:
    """Flag layers that add to the integral of a coefficient, or to that of its inverse."""

    def resistance(values: FloatArray) -> FloatArray:
        dim, finite = round(values.shape[2] ** 0.5), np.isfinite(values).all(axis=2)
        matrices = np.where(finite[..., None], values, 0).reshape(*finite.shape, dim, dim)
        least = np.linalg.eigvalsh(matrices)[..., 0] if dim > 1 else values[..., 0]
        return np.where(finite, 1 / np.maximum(least, 0), np.nan)

    return holds_mass(beside, within) | _outweighs(resistance(beside), resistance(within))


def holds_energy(beside: FloatArray, within: FloatArray) -> BoolArray:
    """Flag layers in which a function leaves the range of its values on both sides."""
    low, high = (extreme.reduce(beside, axis=1)[:, None] for extreme in (np.fmin, np.fmax))
    allowed = 1e3 * (high - low) + TOLERANCE * np.maximum(-low, high)
    return (np.maximum(within - high, low - within) > allowed).any(axis=(1, 2))


def check_layers(target: ExpressionTarget, region: Cells, matters: Criterion) -> None:
    """Raise a TargetError if ``target`` has a thin layer that ``matters``. Collective."""
    if target.degree is not None or region.dim == 0:
        return
    comm = region.stars.comm
    with collective(comm), np.errstate(all="ignore"):
        roots = region.lift(region.unordered_roots(target))
        found = target.errors.on_boxes(roots)
    steep, conditional = _STEEP * global_max(comm, found.typical), found.shift > 0
    with collective(comm), np.errstate(all="ignore"):
        others = _still_steep(target, joined([roots[(found.error > steep) & ~conditional]]), steep)
        pieces = joined([roots[conditional], others])
    if not comm.allreduce(len(pieces)):
        return
    extremes = _extreme_values(target, roots)
    with collective(comm), np.errstate(all="ignore"):
        while 0 < len(pieces) < _FEWEST_PIECES:
            pieces = pieces.children()
        on_facets, at_once = region.dim < region.stars.dim, _MOST_VALUES // len(_OFFSETS)
        for chunk in chunked([pieces], _CHUNK):
            lines, centres, at_boundary = _lines_across(target, _spokes(chunk), on_facets)
            for part in slices(len(lines), at_once // len(ancestry(target.nodes))):
                given = lines[part], centres[part], at_boundary[part]
                _search(target, *given, matters, extremes, on_facets)


def _still_steep(target: ExpressionTarget, pieces: Pieces, steep: float) -> Pieces:
    """Return the parts of ``pieces`` on which the error bound stays above ``steep``.

    On a large piece, interval arithmetic overestimates a long expression, and smaller pieces cure
    that. They do not cure a layer.
    """
    for _ in range(_HALVINGS):
        if not 0 < len(pieces) <= _CHUNK:
            break
        pieces = pieces.children()
        pieces = pieces[~(target.errors.by_models(pieces).error <= steep)]
    return pieces


def _extreme_values(target: ExpressionTarget, roots: Pieces) -> FloatArray:
    """Return the smallest and the largest value at a centre, as (2, components). Collective."""

    def extremes(values: FloatArray) -> FloatArray:
        values = values[np.isfinite(values).all(axis=1)]
        sizes = np.abs(values).max(axis=1)
        return values[[sizes.argmin(), sizes.argmax()]] if len(values) else values

    with collective(target.stars.comm):
        own = extremes(at_centres(target, roots))
    found = extremes(np.concatenate(target.stars.comm.allgather(own)))
    return found if len(found) else np.full((2, target.components), np.nan)


def _spokes(pieces: Pieces) -> Pieces:
    """Return the segments from an inner point of each piece to its corners and to its sides."""
    count = pieces.corners.shape[1]
    weights = np.sqrt([2, 3, 5, 7])[:count]
    ends = np.vstack([np.eye(count), (1 - np.eye(count)) * weights][: 1 + (count > 2)])
    spokes = np.stack([np.broadcast_to(weights, ends.shape), ends], axis=1)
    return pieces.parts(spokes / spokes.sum(axis=2, keepdims=True))


def _along(segments: Pieces, places: FloatArray) -> Pieces:
    """Return the points at ``places`` (segments, m) of each, where 0 and 1 are its ends."""
    first, last = segments.corners[:, :1], segments.corners[:, 1:]
    return Pieces(segments.cells, first + places[..., None] * (last - first), segments.hosts)


def _zeros(
    levels: ExpressionTarget, segments: Pieces, units: FloatArray
) -> tuple[IntArray, IntArray, FloatArray]:
    """Find where the components of ``levels`` change sign, to a small part of the ``units``.

    Returns the segment, the component and the place of each zero.
    """
    # Reach past the ends, for a zero on a side of the cell.
    ends = np.column_stack([-units, 1 + units])
    values = levels.evaluate(_along(segments, ends), np.eye(2), 0)[:, :, 0]
    rows, which = np.nonzero(np.sign(values[..., 0]) * np.sign(values[..., 1]) < 0)
    segments, ends, units, each = segments[rows], ends[rows], units[rows], np.arange(len(rows))
    ticks = np.linspace(0, 1, _SECTIONS + 1)
    points, active = np.column_stack([1 - ticks, ticks]), each
    while len(active):
        parts = _along(segments[active], ends[active])
        values = levels.evaluate(parts, points, 0)[each[: len(active)], which[active], 0]
        after = np.maximum((np.sign(values) != np.sign(values[:, :1])).argmax(axis=1), 1)
        step = np.diff(ends[active]) / _SECTIONS
        ends[active] = ends[active, :1] + step * np.column_stack([after - 1, after])
        active = active[step[:, 0] > units[active] / _THIN]
    return rows, which, ends.mean(axis=1)


def _ends_on_boundary(stars: Stars, segments: Pieces) -> BoolArray:
    """Flag the segments that end at a vertex of a boundary facet of their cell."""
    ends, exposed = segments.corners[:, 1], stars.across[segments.cells] < 0
    return (ends.max(axis=1) == 1) & (exposed & (ends == 0)).any(axis=1)


def _lines_across(
    target: ExpressionTarget, segments: Pieces, on_facets: bool
) -> tuple[Pieces, list[Node], BoolArray]:
    """Return short lines through the zeros on ``segments``, whose corners are the PROBES.

    With them come the node that vanishes on each, and flags for those that cross the boundary.
    Such a line comes a second time, centred exactly on the boundary, and only that one is flagged.
    """
    levels = [node for node in ancestry(target.nodes) if node.op in MAY_VANISH]
    # The length of _THIN roundings, as a part of each segment.
    units = np.minimum(_THIN * target.stars.blur[segments.cells] / segments.size, 0.25)
    rows, which, places = _zeros(target.with_nodes(levels), segments, units)
    at_end = (np.abs(places - 1) < units[rows] / 2) & (not on_facets)
    again = np.flatnonzero(at_end & _ends_on_boundary(target.stars, segments[rows]))
    rows, which = np.append(rows, rows[again]), np.append(which, which[again])
    places = np.append(places, np.ones(len(again)))
    lines = _along(segments[rows], places[:, None] + units[rows, None] * PROBES)
    return lines, [levels[k] for k in which], np.arange(len(rows)) >= len(rows) - len(again)


def _is_regular(
    target: ExpressionTarget, lines: Pieces, beside: FloatArray, within: FloatArray
) -> BoolArray:
    """Flag the lines that meet no singularity, which is the quadrature's to follow and to judge."""
    last = within.reshape(len(lines), 2, len(_DISTANCES), -1)[:, :, -2:]
    tiny = np.abs(last).max(axis=2) < 1e-60
    has_limit = (np.isclose(last[:, :, 0], last[:, :, 1], 1e-6, 0) | tiny).all(axis=(1, 2))
    # A line that just misses a pole or a zero shows a power law, and an interval to match.
    short, long = (lines.parts(np.eye(len(PROBES))[None, ends]) for ends in ([1, 3], [0, 4]))
    around = target.errors.on_pieces(short)
    varies = ~np.isclose(beside[:, [0, 4]], beside[:, [1, 3]], 1e-3, 0).all(axis=(1, 2))
    power = varies & (np.isinf(around.high - around.low) | (around.low * around.high <= 0))
    # A line within the surface of a condition crosses no layer. Rounding picks its branches.
    tied = target.errors.at_points(long, np.eye(2)).shift.reshape(-1, 2).any(axis=1)
    return has_limit & ~power & ~tied


def _search(
    target: ExpressionTarget,
    lines: Pieces,
    centres: list[Node],
    at_boundary: BoolArray,
    matters: Criterion,
    extremes: FloatArray,
    on_facets: bool,
) -> None:
    """Refuse a layer that one of the ``lines`` crosses. See ``_lines_across`` for the arguments."""
    inputs = [node for node in ancestry(target.nodes) if node.op is Op.INPUT]
    probes = lines.parts(np.eye(len(PROBES))[:, None])
    values = target.with_nodes(inputs).evaluate(probes, np.ones((1, 1)), 0)
    values = values.reshape(len(lines), len(PROBES), -1).transpose(2, 0, 1)
    given = dict(zip(inputs, values, strict=True))
    beside, within, zeros = magnified(target.nodes, given, centres, _OFFSETS)
    regular = _is_regular(target, lines, beside, within)

    # Beyond the boundary nothing counts. A layer there has to stand out from the whole function.
    within[at_boundary[:, None] & (zeros[:, None] + _OFFSETS > 0)] = np.nan
    beside[at_boundary, -2:] = extremes * [[1 / _CONTRAST], [_CONTRAST]]
    beside = beside[:, PROBES != 0]
    if on_facets:
        # A condition such as |x − 1| < 10⁻¹⁴ picks one side, and a hair of those that meet it.
        beside = np.hstack([beside, np.broadcast_to(extremes[1], beside[:, :1].shape)])
    for row in np.flatnonzero(regular & matters(beside, within))[:1]:
        raise TargetError(
            f"{target.name} has a layer at {lines.place(target.stars, row)} that is as thin as the "
            "rounding of its coordinates, so no quadrature can see it. Widen it, move the mesh "
            "closer to the origin, or model it as a surface."
        )
