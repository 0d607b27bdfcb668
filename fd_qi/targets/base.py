"""What the quadrature asks of a function."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import prod

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.expressions.program import Enclosure
from fd_qi.meshes.overlay import Overlay
from fd_qi.meshes.pieces import Pieces
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import BoolArray, FloatArray

_NUDGE = 1e-2


def nudged(points: FloatArray, nudge: float = _NUDGE) -> FloatArray:
    """Move barycentric ``points`` a part of the way to an inner point that is in no way special."""
    anchor = np.sqrt([2, 3, 5, 7])[: points.shape[1]]
    return points + nudge * (anchor / anchor.sum() - points)


class Target(ABC):
    """A function that can be evaluated anywhere in the owned cells. No method is collective.

    Attributes
    ----------
    name
        What messages call it.
    shape
        The shape of a value.
    overlays
        The other meshes that parts of it live on. Its *roots* are the cells, cut along theirs.
    meshes
        Those of all the user's Functions in it.
    degree
        Its degree, if it is known to be a polynomial on each root.
    straight_degree, straight_cells
        If it is a polynomial but for the smooth map of curved cells: its degree on the cells that
        are straight, and their flags.
    even
        Whether it is a polynomial, or one times factors of that map. Then nothing hides between
        its samples, and its rounding errors are alike all over a root.
    continuous
        Whether its ingredients are continuous from one root to the next.
    may_break
        Whether it could jump, or be undefined, within a root.
    has_gradient
        If not, it can give its values alone.
    sampled
        Whether nothing is known of it but samples.
    finite
        Whether its energy is known to be finite, so that nobody need check.
    """

    stars: Stars
    name = "u"
    shape: tuple[int, ...] = ()
    overlays: Sequence[Overlay] = ()
    meshes: Sequence[MeshGeometry] = ()
    degree: int | None = None
    straight_degree: int | None = None
    straight_cells: BoolArray
    even = False
    continuous = False
    may_break = False
    has_gradient = True
    sampled = False
    finite = False

    @property
    def components(self) -> int:
        return prod(self.shape)

    def roots(self, cells: Pieces) -> Pieces:
        """Return the pieces that quadrature starts from. They may be the ``cells`` themselves."""
        for overlay in self.overlays:
            cells = overlay.cut(cells)
        return cells

    def sample(
        self, pieces: Pieces, points: FloatArray, order: int = 1, nudge: float = _NUDGE
    ) -> FloatArray:
        """Evaluate at the barycentric ``points`` (points, m) of each piece.

        The result has shape (pieces, components, 1 + d * order, points): the value, then the
        gradient. One point has no weight in an integral. So where u has no value, it is taken a
        ``nudge`` further into the piece.
        """
        with np.errstate(all="ignore"):
            fields = self.evaluate(pieces, points, order)
            if not np.isfinite(np.vdot(fields, fields)):
                finite = np.isfinite(fields.sum(axis=(1, 2), keepdims=True))
                rows = np.flatnonzero(~finite.all(axis=(1, 2, 3)))
                again = self.evaluate(pieces[rows], nudged(points, nudge), order)
                fields[rows] = np.where(finite[rows], fields[rows], again)
        return fields

    @abstractmethod
    def evaluate(self, pieces: Pieces, points: FloatArray, order: int) -> FloatArray:
        """Return what ``sample`` does, with no regard for values that are not finite."""

    def rounding(self, pieces: Pieces) -> FloatArray:
        """Bound the rounding error of a value on each piece or point, in the Euclidean norm.

        That is its distance from the exact value at the exact point. Of a callable, nothing is
        known, and the result is zero.
        """
        return np.zeros(len(pieces))

    def enclose(self, pieces: Pieces, order: int) -> Enclosure:
        """Tell what the value, or for ``order`` 1 the gradient, may do between the samples."""
        zero = np.zeros(len(pieces))
        return Enclosure(zero, zero, zero, zero - np.inf, zero, zero > 0, zero > 0, zero > 0)
