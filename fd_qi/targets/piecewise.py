"""Piecewise polynomials, as arrays of nodal values."""

from copy import copy
from functools import cached_property, lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.elements.lagrange import LagrangeElement, along_last, times
from fd_qi.meshes.overlay import Overlay
from fd_qi.meshes.pieces import Pieces
from fd_qi.meshes.simplices import Simplices
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target
from fd_qi.targets.rounding import POINT_ROUNDINGS

_LARGEST_TABLE = 2**15  # that is kept
_FACTORS: WeakKeyDictionary[Simplices, FloatArray] = WeakKeyDictionary()


def _slope_factors(cells: Simplices) -> FloatArray:
    """Return the column sums (cells, d) of |J⁻¹| |J| |J⁻¹|, which bound J⁻¹ and scale its error."""
    if cells not in _FACTORS:
        inverse, corners = np.abs(cells.inverse_jacobian), cells.points[cells.cells]
        edges = np.abs(corners[:, 1:] - corners[:, :1])
        sums = np.einsum("kji,ki->kj", edges, np.einsum("kji->ki", inverse))
        _FACTORS[cells] = np.einsum("kj,kji->ki", sums, inverse)
    return _FACTORS[cells]


@lru_cache(maxsize=256)
def _table(element: LagrangeElement, points: bytes) -> FloatArray:
    """Return the basis (1, nodes, points) at barycentric points, which recur with each rule."""
    return element.values(np.frombuffer(points).reshape(1, -1, element.dim + 1)).swapaxes(1, 2)


class Piecewise(Target):
    """A polynomial on each owned cell, or on each host of an ``overlay``.

    Attributes
    ----------
    values : (cells, components, nodes)
    of_map
        Whether it comes from the map of curved cells, and so is constant on straight ones.
    has_range
        Whether it is no polynomial after all, but smooth, and within a narrow range on each cell.
    """

    degree: int
    of_map = has_range = False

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
        self._potential: Piecewise | None = None  # of which this is the gradient
        self.shifts: FloatArray | None = None  # (cells, d): how far off its values were read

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
        result.degree, result.of_map = max(self.degree - 1, 0), self.of_map
        result._potential = copy(self)  # with no way back to the result, which would be a cycle
        result.shifts = self.shifts
        return result

    @cached_property
    def _extremes(self) -> FloatArray:
        """The least, the greatest and the mean Bernstein coefficient: (3, cells, components)."""
        nodal = np.ascontiguousarray(self.values.reshape(-1, self.element.size).T)
        # Differences leave a constant exact.
        rises = self.element.to_bernstein @ (nodal - nodal[0])
        extremes = nodal[0] + np.array([rises.min(axis=0), rises.max(axis=0), rises.mean(axis=0)])
        return extremes.reshape(3, *self.values.shape[:2])

    @cached_property
    def _nodal_errors(self) -> FloatArray | float:
        """Bound the errors in ``values`` (cells, components). Only a gradient has any."""
        if self._potential is None:
            return 0.0
        potential = self._potential
        low, high, _ = potential._extremes
        norm = np.abs(self.element.derivatives).sum(axis=2).max()
        errors = norm * (2 * EPS * (high - low) + potential._nodal_errors)
        factors = _slope_factors(self._cells)[: len(self.values)]
        return (errors[:, :, None] * factors[:, None]).reshape(self.values.shape[:2])

    @cached_property
    def _ranges(self) -> FloatArray:
        """What ``ranges`` returns, for each cell on which this is a polynomial."""
        low, high, mean = self._extremes
        spread, degree = high - low, self.element.degree
        errors = (1 + degree) * (2 * (1 + degree) * EPS * spread + self._nodal_errors)
        errors += (spread > 0) * EPS * np.maximum(-low, high)
        shifts = self.shifts
        if self.overlays and self.degree:
            # A point is found in its host by its rounded coordinates.
            hosts, own = self._cells, slice(len(self.values))
            reach = np.abs(hosts.points[hosts.cells[own]]).max(axis=1) + hosts.diameter[own, None]
            shifts = 2 * POINT_ROUNDINGS * EPS * reach
        if shifts is not None and self.degree:
            slopes = np.abs(self.gradient._extremes[:2]).max(axis=0)
            slopes = slopes.reshape(*spread.shape, self.stars.dim)
            errors += np.einsum("kci,ki->kc", slopes, shifts)
        return np.stack([low, high, mean, errors], axis=2)

    def ranges(self, pieces: Pieces) -> FloatArray:
        """Return each component as ``Program.bound_errors`` takes it: (pieces, components, 4).

        The ranges and the errors are those on the whole cell, or host, of each piece.
        """
        return self._ranges.take(self._at_home(pieces).cells, axis=0)

    def rounding(self, pieces: Pieces) -> FloatArray:
        return np.linalg.norm(self.ranges(pieces)[..., 3], axis=1)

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
        if len(pieces.corners) == 1 and len(points) * element.size <= _LARGEST_TABLE:
            where = np.asarray(points @ pieces.corners, float)
            return times(values, _table(element, where.tobytes()))
        if len(pieces.corners) == 1 or len(points) <= element.size:
            return times(values, element.values(points @ pieces.corners).swapaxes(1, 2))
        # Going through the nodal basis of each piece tabulates fewer points.
        last = np.minimum(np.arange(element.dim + 1), count - 1)
        nodal = self._at(values, pieces, element.hat @ np.eye(count)[last])
        padded = np.zeros((len(points), len(last)))
        padded[:, :count] = points
        return along_last(nodal, element.values(padded).T)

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
        noise = (1 + self.degree) * EPS * np.abs(values).max(axis=2)
        return np.dstack([corners, rest.min(axis=2), rest.max(axis=2), noise])
