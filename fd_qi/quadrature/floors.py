"""Lower bounds on an expression, on each cell."""

from typing import NamedTuple

import numpy as np

from fd_qi.meshes.pieces import Pieces, chunked, joined
from fd_qi.quadrature.jumps import INSET, inside
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.expression import ExpressionTarget

_FOLLOWED = 2**14  # pieces at each scale
_NARROWEST = 2.0**-30  # of a cell


class Floor(NamedTuple):
    """What is known of the least value on each owned cell."""

    bound: FloatArray  # no value is smaller
    sample: FloatArray  # the least value that was seen, plus its rounding error


def floor_of(target: ExpressionTarget) -> Floor:
    """Subdivide until each bound is at least half the least sample, or a sample is negative."""
    stars = target.stars
    floor = Floor(*np.full((2, stars.cell_halo.owned), np.inf))
    with collective(stars.comm):
        roots = [joined([group]) for group in Cells(stars).roots(target)]
        for pieces in chunked(roots, _FOLLOWED):
            _descend(target, inside(target, pieces), floor)
    return floor


def _descend(target: ExpressionTarget, pieces: Pieces, floor: Floor) -> None:
    count = target.stars.dim + 1
    points = np.vstack([np.eye(count), np.full(count, 1 / count)])
    while len(pieces):
        between = target.enclose(pieces, 0)
        samples = np.fmin.reduce(target.sample(pieces, points, 0)[:, 0, 0], axis=1)
        np.fmin.at(floor.sample, pieces.cells, samples + 4 * between.noise)
        seen = floor.sample[pieces.cells]
        large = pieces.size > np.maximum(_NARROWEST, INSET * target.stars.blur[pieces.cells])
        split = (between.low + 4 * between.noise < seen / 2) & (seen >= 0) & large
        rows = np.flatnonzero(split)
        split[rows[np.argsort(between.low[rows], kind="stable")[_FOLLOWED:]]] = False
        np.minimum.at(floor.bound, pieces.cells[~split], between.low[~split])
        pieces = pieces[split].children()
