"""Piecewise polynomials, as arrays of nodal values."""

from functools import cached_property

import numpy as np

from fd_qi.elements.lagrange import LagrangeElement, along_last, times
from fd_qi.meshes.overlay import Overlay
from fd_qi.meshes.pieces import Pieces
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target

_EPS = np.finfo(float).eps


class Piecewise(Target):
    """A polynomial on each owned cell, or on each host of an ``overlay``.

    Attributes
    ----------
    values : (cells, components, nodes)
    """

    degree: int

    def __init__(
        self,
        stars: Stars,
        element: LagrangeElement,
        values: FloatArray,
        shape: tuple[int, ...] = (),
        continuous: bool = False,
        overlay: Overlay | None = None,
    ) -> None:
        self.stars, self.element, self.values, self.shape = stars, element, values, shape
        self.degree, self.continuous = element.degree, continuous
        self.overlays = [overlay] if overlay else []
        self._cells = overlay.hosts if overlay else stars

    def _slopes(self, values: FloatArray, cells: np.ndarray | slice) -> FloatArray:
        """Return the nodal values of the gradient, with shape (cells, components, d, nodes)."""
        matrices = self.element.derivatives
        # Differences keep a large constant from polluting the gradient.
        slopes = along_last(values - values[..., :1], matrices.reshape(-1, self.element.size).T)
        slopes = slopes.reshape(*values.shape[:2], *matrices.shape[:2])
        return self._cells.inverse_jacobian[cells, None].swapaxes(2, 3) @ slopes

    @cached_property
    def gradient(self) -> "Piecewise":
        """The gradient on each cell, in the same element."""
        slopes = self._slopes(self.values, slice(len(self.values)))
        values = slopes.reshape(len(slopes), self.components * self.stars.dim, self.element.size)
        shape = *self.shape, self.stars.dim
        result = Piecewise(self.stars, self.element, values, shape, False, *self.overlays)
        result.degree = max(self.degree - 1, 0)
        return result

    def _at_home(self, pieces: Pieces) -> Pieces:
        """Express ``pieces`` in the cells on which this is a polynomial."""
        if not self.overlays:
            return pieces
        x = pieces.physical(self.stars)
        known = pieces.hosts is not None
        hosts = pieces.hosts[:, 0] if known else self.overlays[0].locate(x.mean(axis=1))  # type: ignore[index]
        return Pieces(hosts, self._cells.barycentric(hosts, x))

    def _at(self, values: FloatArray, pieces: Pieces, points: FloatArray) -> FloatArray:
        """Evaluate (pieces, rows, nodes) at barycentric ``points`` of ``pieces``."""
        element, count = self.element, pieces.corners.shape[1]
        if len(pieces.corners) == 1 or len(points) <= element.size:
            return times(values, element.values(points @ pieces.corners).swapaxes(1, 2))
        # Going through the nodal basis of each piece tabulates fewer points.
        last = np.minimum(np.arange(element.dim + 1), count - 1)
        nodal = self._at(values, pieces, element.hat @ np.eye(count)[last])
        return along_last(nodal, element.values(np.pad(points, [(0, 0), (0, len(last) - count)])).T)

    def evaluate(self, pieces: Pieces, points: FloatArray, order: int) -> FloatArray:
        if self.overlays and pieces.hosts is None and len(points) > 1:
            fields = self.evaluate(pieces.parts(points[:, None]), np.ones((1, 1)), order)
            fields = fields.reshape(len(pieces), len(points), *fields.shape[1:3])
            return np.ascontiguousarray(fields.transpose(0, 2, 3, 1))
        pieces = self._at_home(pieces)
        values = self.values[pieces.cells]
        nodal = (values - values[..., :1])[:, :, None]
        if order:
            nodal = np.concatenate([nodal, self._slopes(values, pieces.cells)], axis=2)
        rows = nodal.reshape(len(nodal), self.components * nodal.shape[2], self.element.size)
        fields = self._at(rows, pieces, points).reshape(*nodal.shape[:3], len(points))
        fields[:, :, 0] += values[..., :1]
        return fields

    def models(self, pieces: Pieces) -> FloatArray:
        """Return each component as ``Program.enclose`` takes it, for pieces of d + 1 corners."""
        element, pieces = self.element, self._at_home(pieces)
        values = self.values[pieces.cells]
        corners = self._at(values, pieces, np.eye(element.dim + 1))
        rest = np.zeros((*corners.shape[:2], 1))
        if self.degree > 1:
            gap = self._at(values, pieces, element.hat) - along_last(corners, element.hat.T)
            rest = along_last(gap, element.to_bernstein.T)
        noise = (1 + self.degree) * _EPS * np.abs(values).max(axis=2)
        return np.dstack([corners, rest.min(axis=2), rest.max(axis=2), noise])
