"""Lower bounds on an expression, on each item of a region."""

from typing import NamedTuple

import numpy as np

from fd_qi.meshes.pieces import Pieces, chunked, joined
from fd_qi.quadrature.jumps import INSET
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.expression import ExpressionTarget

_FOLLOWED = 2**14  # pieces at each scale
_NARROWEST = 2.0**-30  # of a cell
_POLE_WIDTH = 2.0**-20  # of a cell: a piece this small that may still hold a pole is given up


class LowerBound(NamedTuple):
    """What is known of the least value on each item."""

    bound: FloatArray  # no value is smaller
    sample: FloatArray  # the least value that was seen, plus its rounding error


def lower_bound_of(target: ExpressionTarget, region: Cells) -> LowerBound:
    """Subdivide until each bound is at least half the least sample, or a sample is negative."""
    floor = LowerBound(*np.full((2, len(region)), np.inf))
    with collective(region.stars.comm):
        roots = [joined([group]) for group in region.roots(target)]
        for pieces in chunked(roots, _FOLLOWED):
            if target.may_break:
                pieces = pieces.inset(INSET * region.stars.blur[region.cells[pieces.cells]])
            _descend(target, region, pieces, floor)
    return floor


def lower_bound_with_poles(target: ExpressionTarget, region: Cells) -> FloatArray:
    """Return a lower bound that allows for poles: it is −∞ on an item that may hold one.

    ``floor_of`` follows a pole only part of the way, which suits one that points upwards.
    """
    bound = np.full(len(region), np.inf)
    with collective(region.stars.comm):
        roots = [joined([group]) for group in region.roots(target)]
        for pieces in chunked(roots, _FOLLOWED):
            while len(pieces):
                between = target.enclose(region.lift(pieces), 0)
                finite = np.isfinite(between.low) & ~between.singular
                np.minimum.at(bound, pieces.cells[finite], between.low[finite])
                pieces = pieces[~finite]
                given_up = (pieces.size < _POLE_WIDTH) | (len(pieces) > 2 * _FOLLOWED)
                bound[pieces.cells[given_up]] = -np.inf
                pieces = pieces[~given_up].children()
    return np.where(bound > -np.inf, np.fmax(bound, lower_bound_of(target, region).bound), bound)


def _descend(target: ExpressionTarget, region: Cells, pieces: Pieces, floor: LowerBound) -> None:
    count, blur = region.dim + 1, region.stars.blur[region.cells]
    points = np.vstack([np.eye(count), np.full(count, 1 / count)])
    while len(pieces):
        placed = region.lift(pieces)
        between = target.enclose(placed, 0)
        samples = np.fmin.reduce(target.sample(placed, points, 0)[:, 0, 0], axis=1)
        np.fmin.at(floor.sample, pieces.cells, samples + 4 * between.noise)
        seen = floor.sample[pieces.cells]
        large = pieces.size > np.maximum(_NARROWEST, INSET * blur[pieces.cells])
        split = (between.low + 4 * between.noise < seen / 2) & (seen >= 0) & large
        rows = np.flatnonzero(split)
        split[rows[np.argsort(between.low[rows], kind="stable")[_FOLLOWED:]]] = False
        np.minimum.at(floor.bound, pieces.cells[~split], between.low[~split])
        pieces = pieces[split].children()
