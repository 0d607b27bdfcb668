"""Finding a function whose values are all too small for a double, so that it passes for zero."""

import numpy as np

from fd_qi.expressions.graph import Op
from fd_qi.meshes.pieces import Pieces
from fd_qi.quadrature.hypotheses import SMALLEST
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.expression import ExpressionTarget

_FEW, _FOLLOWED, _LEVELS = 16, 2**10, 12


def at_centres(target: ExpressionTarget, pieces: Pieces) -> FloatArray:
    """Return the values (pieces, components) at the centres of ``pieces``."""
    count = pieces.corners.shape[1]
    return target.sample(pieces, np.full((1, count), 1 / count), 0)[:, :, 0, 0]


def _is_sizable(target: ExpressionTarget, pieces: Pieces) -> bool:
    return not (np.abs(at_centres(target, pieces)) < SMALLEST).all()


def underflows(target: ExpressionTarget, region: Cells) -> bool:
    """Tell whether ``target`` is flushed to zero in places, and of no size elsewhere. Collective.

    A narrow peak is not, since the interval of some piece holds its height.
    """
    if all(node.op is Op.CONSTANT and not node.error for node in target.nodes):
        return False
    with collective(region.stars.comm), np.errstate(all="ignore"):
        # Most functions show their size in the first few items.
        few = region.subset(np.arange(min(len(region), _FEW), dtype=np.int32))
        flushed, sizable = False, _is_sizable(target, few.lift(few.unordered_roots(target)))
        if not sizable:
            flushed, sizable = _search(target, region.lift(region.unordered_roots(target)))
    answers = np.array(region.stars.comm.allgather((flushed, sizable))).any(axis=0)
    return bool(answers[0] and not answers[1])


def _search(target: ExpressionTarget, pieces: Pieces) -> tuple[bool, bool]:
    """Tell whether ``target`` is flushed to zero somewhere, and whether it may be sizable."""
    flushed = False
    for _ in range(_LEVELS):
        if _is_sizable(target, pieces):
            break
        found = target.errors.on_pieces(pieces)
        sizes = np.maximum(-found.low, found.high)
        lost = (found.underflow > 0) & (found.error >= sizes / 2) & (sizes < 1)
        flushed, pieces = flushed or bool(lost.any()), pieces[~lost & (sizes >= SMALLEST)]
        if not 0 < len(pieces) <= _FOLLOWED:
            break
        pieces = pieces.children()
    return flushed, len(pieces) > 0
