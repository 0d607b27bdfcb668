"""Lower bounds on the exact values of an expression, on each item of a region."""

from typing import NamedTuple

import numpy as np

from fd_qi.meshes.pieces import Pieces, chunked, joined
from fd_qi.quadrature.jumps import INSET
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.expression import ExpressionTarget

_FOLLOWED = 2**14  # pieces at each scale
_BUDGET = 2**19  # pieces in all, for each _FOLLOWED cells
_NARROWEST = 2.0**-30  # of a cell
_POLE_WIDTH = 2.0**-20  # of a cell: a piece this small that may still hold a pole is given up
_SMALL_LOSS = 1e-6  # of a bound: to lose less to rounding is not worth a closer look


class LowerBound(NamedTuple):
    """What is known of the least value on each item."""

    bound: FloatArray  # no value is smaller
    sample: FloatArray  # the least value that was seen, plus its rounding error


def lower_bound_of(target: ExpressionTarget, region: Cells) -> LowerBound:
    """Subdivide until each bound is at least half the least sample, or a sample is negative.

    It also stops where only rounding keeps the two apart, and when its budget is spent. The bound
    holds in any case. Collective.
    """
    found = LowerBound(*np.full((2, len(region)), np.inf))
    with collective(region.stars.comm), np.errstate(all="ignore"):
        # Just inside its cell, a conditional knows its side.
        insets = INSET * region.stars.blur[region.cells] * target.may_break
        for pieces in chunked([joined([group]) for group in region.roots(target)], _FOLLOWED):
            inside = pieces.inset(insets[pieces.cells]) if target.may_break else pieces
            _descend(target, region, inside, insets, found)
    return found


def lower_bound_with_poles(target: ExpressionTarget, region: Cells) -> FloatArray:
    """Return a lower bound that allows for poles: it is −∞ on an item that may hold one.

    ``lower_bound_of`` follows a pole only part of the way, which suits one that points upwards.
    """
    bound = np.full(len(region), np.inf)
    with collective(region.stars.comm), np.errstate(all="ignore"):
        roots = [joined([group]) for group in region.roots(target)]
        for pieces in chunked(roots, _FOLLOWED):
            while len(pieces):
                placed = region.lift(pieces)
                between = target.enclose(placed, 0)
                low, _ = _allow_for_rounding(target, placed, between.low, np.zeros(len(pieces)))
                finite = np.isfinite(low) & ~between.singular
                np.minimum.at(bound, pieces.cells[finite], low[finite])
                pieces = pieces[~finite]
                given_up = (pieces.size < _POLE_WIDTH) | (len(pieces) > 2 * _FOLLOWED)
                bound[pieces.cells[given_up]] = -np.inf
                pieces = pieces[~given_up].children()
    return np.where(bound > -np.inf, np.fmax(bound, lower_bound_of(target, region).bound), bound)


def _allow_for_rounding(
    target: ExpressionTarget, pieces: Pieces, low: FloatArray, insets: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Turn the ``low`` end of each enclosure into a lower bound on the exact values.

    It also holds on the strip that the ``insets`` have left out. The second result is the rounding
    error at an inner point of each piece.
    """
    found = target.errors.on_pieces(pieces, insets)
    bound = np.fmax(found.low, low - 2 * found.error)
    rows = np.flatnonzero(~(found.error <= _SMALL_LOSS * np.abs(low)) & ~found.is_close)
    if len(rows):
        bound[rows] = np.fmax(bound[rows], target.errors.by_models(pieces[rows], insets[rows]).low)
    return bound, found.typical


def _least_samples(target: ExpressionTarget, pieces: Pieces, noise: FloatArray) -> FloatArray:
    """Return the least value at the corners and the centre of each piece, plus its error."""
    count = pieces.corners.shape[1]
    points = np.vstack([np.eye(count), np.full(count, 1 / count)])
    samples = target.sample(pieces, points, 0)[:, 0, 0] + 4 * noise[:, None]
    # A value counts as negative only if the exact one certainly is.
    if len(rows := np.flatnonzero((samples < 0).any(axis=1))):
        highest = target.errors.at_points(pieces[rows], points).high.reshape(-1, len(points))
        samples[rows] = np.where(samples[rows] < 0, np.fmax(samples[rows], highest), samples[rows])
    return np.fmin.reduce(samples, axis=1)


def _descend(
    target: ExpressionTarget, region: Cells, pieces: Pieces, insets: FloatArray, found: LowerBound
) -> None:
    """Lower what has been ``found`` on each item, so that it holds on ``pieces`` too."""
    blur, budget = region.stars.blur[region.cells], _BUDGET
    while len(pieces):
        placed = region.lift(pieces)
        between = target.enclose(placed, 0)
        low, error = _allow_for_rounding(target, placed, between.low, insets[pieces.cells])
        np.fmin.at(found.sample, pieces.cells, _least_samples(target, placed, between.noise))
        seen = found.sample[pieces.cells]
        large = pieces.size > np.maximum(_NARROWEST, INSET * blur[pieces.cells])
        # Smaller pieces have closer enclosures, but no smaller rounding errors.
        split = (low + 4 * np.maximum(between.noise, 4 * error) < seen / 2) & (seen >= 0) & large
        rows, followed = np.flatnonzero(split), min(_FOLLOWED, budget // 2**region.dim)
        split[rows[np.argsort(low[rows], kind="stable")[followed:]]] = False
        np.minimum.at(found.bound, pieces.cells[~split], low[~split])
        pieces = pieces[split].children()
        budget -= len(pieces)
