"""The rounding errors of an expression's values, on pieces of cells and at points.

They have two sources: the coordinates of a point are rounded, and so is each operation. A kernel
carries both through the graph. This module prepares its inputs.
"""

from collections.abc import Callable

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.expressions.program import ErrorBounds, Program
from fd_qi.meshes.pieces import Pieces
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import FloatArray

BLOCK = 32  # cells that share one box, in the first attempt to enclose them
POINT_ROUNDINGS = (
    4  # in units of EPS |x|: a point is a mean of corners, which are means of vertices
)
_INNER = 0.382  # of a box: a place that no symmetry makes special

# Takes pieces, a width and read(field, pieces), and returns an array (pieces, fields, width).
Gather = Callable[[Pieces, int, Callable[..., FloatArray]], FloatArray]


def boxes_around(stars: Stars, pieces: Pieces) -> tuple[FloatArray, FloatArray]:
    """Return the least and the greatest coordinates (boxes, d) of each BLOCK pieces' cells."""
    x = stars.points.take(stars.cells.take(pieces.cells, axis=0).ravel(), axis=0)
    starts = np.arange(0, len(x), BLOCK * (stars.dim + 1))
    return np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)


class RoundingErrors:
    """Bounds on the errors of a ``program``, from the cheapest and widest to the closest.

    If they are ``even``, as those of a polynomial are, a bound on a piece always counts as close.
    """

    def __init__(
        self,
        program: Program,
        stars: Stars,
        gather: Gather,
        models: Callable[[Pieces], FloatArray],
        even: bool,
    ) -> None:
        self._program, self._stars, self._gather, self._models = program, stars, gather, models
        self._even = even

    def _inputs(self, pieces: Pieces, margin: FloatArray | None = None) -> FloatArray:
        """Return the inputs as ``Program.bound_errors`` takes them: (pieces, d + fields, 4)."""
        stars = self._stars
        inputs = self._program.coordinate_ranges(
            (stars.points, stars.cells), pieces.cells, pieces.corners, POINT_ROUNDINGS * EPS
        )
        inputs[:, stars.dim :] = self._gather(pieces, 4, lambda field, part: field.ranges(part))
        if margin is not None and margin.any():
            inputs[..., 3] += margin[:, None] * self._variations(pieces)
        return inputs

    def on_boxes(self, pieces: Pieces) -> ErrorBounds:
        """Bound the errors on boxes around many cells if that loses little, or else on each."""
        if self._program.fields or len(pieces.corners) > 1 or len(pieces) < 4 * BLOCK:
            return self.on_pieces(pieces)
        low, high = boxes_around(self._stars, pieces)
        error = POINT_ROUNDINGS * EPS * np.maximum(-low, high)
        boxes = self._program.bound_errors(
            np.dstack([low, high, low + _INNER * (high - low), error])
        )
        found = ErrorBounds._make(column.repeat(BLOCK)[: len(pieces)] for column in boxes)
        rows = np.flatnonzero(~found.is_close | (found.shift > 0))
        return found.updated(rows, self.on_pieces(pieces[rows])) if len(rows) else found

    def on_pieces(self, pieces: Pieces, margin: FloatArray | None = None) -> ErrorBounds:
        """Bound the errors by interval arithmetic on each piece.

        With a ``margin`` (pieces,), a point may also be off by that part of its cell.
        """
        found = self._program.bound_errors(self._inputs(pieces, margin), probed=not self._even)
        return found._replace(typical=found.error.copy()) if self._even else found

    def by_models(self, pieces: Pieces, margin: FloatArray | None = None) -> ErrorBounds:
        """Bound the errors with the closer ranges of the enclosures."""
        return self._program.bound_errors(self._inputs(pieces, margin), self._models(pieces))

    def _variations(self, pieces: Pieces) -> FloatArray:
        """Bound the slope of each input, in units of its cell, by Markov's inequality."""

        def of_field(field, part: Pieces) -> FloatArray:  # type: ignore[no-untyped-def]
            return 2 * field.degree**2 * np.diff(field.ranges(part)[..., :2])

        widths = np.ptp(self._stars.points[self._stars.cells[pieces.cells]], axis=1)
        return np.hstack([widths, self._gather(pieces, 1, of_field)[..., 0]])

    def at_points(self, pieces: Pieces, points: FloatArray) -> ErrorBounds:
        """Bound the errors at the barycentric ``points`` of each piece, one piece after another."""
        x = (points @ pieces.physical(self._stars)).swapaxes(1, 2)
        fields = self._gather(pieces, len(points), lambda f, p: f.evaluate(p, points, 0)[:, :, 0])
        inputs = self._inputs(pieces)[:, None].repeat(len(points), axis=1)
        inputs[..., :3] = np.hstack([x, fields]).swapaxes(1, 2)[..., None]
        return self._program.bound_errors(inputs.reshape(-1, *inputs.shape[2:]), probed=False)
