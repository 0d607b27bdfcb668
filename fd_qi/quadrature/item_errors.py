"""Bounds on the rounding errors of a function's values, on each whole item of a region."""

from typing import NamedTuple

import numpy as np

from fd_qi.meshes.pieces import Pieces, chunked
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target
from fd_qi.targets.expression import ExpressionTarget

_CHUNK = 2**13  # roots


class ItemErrors(NamedTuple):
    """The largest of some ``ErrorBounds`` among the roots of each item."""

    error: FloatArray
    shift: FloatArray
    loose: FloatArray  # the largest error that is not close, or infinity if a jump may move there


def item_errors(target: Target, region: Cells, roots: Pieces) -> ItemErrors:
    """Bound the errors of ``target`` on the ``roots``, which tile the items of ``region``."""
    found = ItemErrors(*np.zeros((3, len(region))))
    for pieces in chunked([roots], _CHUNK):
        if not isinstance(target, ExpressionTarget):
            np.maximum.at(found.error, pieces.cells, target.rounding(region.lift(pieces)))
            continue
        bounds = target.errors.on_boxes(region.lift(pieces))
        loose = np.where(bounds.is_close, 0, np.where(bounds.shift == 0, bounds.error, np.inf))
        for column, values in zip(found, (bounds.error, bounds.shift, loose), strict=True):
            if values.any():
                np.maximum.at(column, pieces.cells, values)
    return found
