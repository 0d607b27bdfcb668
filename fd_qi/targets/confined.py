"""A Function of another mesh that is needed, and need be defined, on some cells alone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fd_qi.meshes.overlay import Overlay
from fd_qi.meshes.pieces import Pieces, joined
from fd_qi.runtime.types import BoolArray, FloatArray
from fd_qi.targets.piecewise import Piecewise


class _PartialOverlay(Overlay):
    """An overlay that leaves all but the flagged ``cells`` whole, with a host of no meaning."""

    def __init__(self, overlay: Overlay, cells: BoolArray) -> None:
        vars(self).update(vars(overlay))
        self._whole, self._cells = overlay, cells

    def cut(self, pieces: Pieces) -> Pieces:
        needed = self._cells[pieces.cells]
        rest = pieces[~needed]
        hosts = np.empty((len(rest), 0), int) if rest.hosts is None else rest.hosts
        rest = Pieces(rest.cells, rest.corners, np.pad(hosts, [(0, 0), (0, 1)]))
        return joined([self._whole.cut(pieces[needed]), rest])

    def on_boundary(self, x: FloatArray, hosts: np.ndarray) -> BoolArray:
        return np.ones(len(x), bool)


class Confined(Piecewise):
    """A ``field`` on the flagged ``cells``, and zero on the others."""

    def __init__(self, field: Piecewise, cells: BoolArray, overlay: Overlay | None = None) -> None:
        overlay = overlay or _PartialOverlay(field.overlays[0], cells)
        super().__init__(field.stars, field.element, field.values, field.shape, False, overlay)
        self.degree, self._field, self._needed = field.degree, field, cells

    @cached_property
    def gradient(self) -> "Confined":
        return Confined(self._field.gradient, self._needed, self.overlays[0])

    def _padded(self, pieces: Pieces, read: Callable[[Pieces], FloatArray]) -> FloatArray:
        needed = self._needed[pieces.cells]
        found = read(joined([pieces[needed]]))
        values = np.zeros((len(pieces), *found.shape[1:]))
        values[needed] = found
        return values

    def evaluate(self, pieces: Pieces, points: FloatArray, order: int) -> FloatArray:
        return self._padded(pieces, lambda part: self._field.evaluate(part, points, order))

    def models(self, pieces: Pieces) -> FloatArray:
        return self._padded(pieces, self._field.models)

    def ranges(self, pieces: Pieces) -> FloatArray:
        return self._padded(pieces, self._field.ranges)
