"""UFL expressions, evaluated and enclosed through their graph."""

from collections.abc import Callable

import numpy as np

from fd_qi.expressions.graph import may_break, polynomial_degree
from fd_qi.expressions.program import Enclosure, Program
from fd_qi.expressions.translation import gradient
from fd_qi.meshes.pieces import Pieces
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target
from fd_qi.targets.inputs import Inputs

_EXACT_DEGREE = 8  # polynomials up to this degree are integrated exactly
_BLOCK = 32  # cells that share one box, in the first attempt to enclose them
_EPS = np.finfo(float).eps


class ExpressionTarget(Target):
    """An array of ``nodes``, whose ``inputs`` may live on any meshes."""

    def __init__(self, nodes: np.ndarray, inputs: Inputs) -> None:
        self.stars, self.shape, self._inputs = inputs.stars, nodes.shape, inputs
        self._values = values = list(nodes.flat)
        self._programs: dict[tuple[int, ...], Program] = {}
        fields = [inputs.source(number)[0] for number in self._program(0).fields]
        self.overlays = list(dict.fromkeys(o for field in fields for o in field.overlays))
        self.has_fields = bool(fields)
        self.continuous = all(field.continuous for field in fields)
        self.may_break = may_break(values)
        degree = polynomial_degree(values, inputs.degree)
        if degree <= max([_EXACT_DEGREE, *(field.degree for field in fields)]):
            self.degree = int(degree)

    def _program(self, *orders: int) -> Program:
        """Return the program for the value, the gradient or both, component by component."""
        if orders not in self._programs:
            values = np.array(self._values, object)
            columns = [gradient(values, self._inputs) if k else values[:, None] for k in orders]
            self._programs[orders] = Program(list(np.hstack(columns).flat), self.stars.dim)
        return self._programs[orders]

    def _gather(
        self, program: Program, pieces: Pieces, width: int, read: Callable[..., FloatArray]
    ) -> FloatArray:
        """Stack ``read(field, pieces)`` for the inputs of a program: (pieces, inputs, width)."""
        rows, known = np.empty((len(pieces), len(program.fields), width)), {}
        for row, (field, component) in enumerate(map(self._inputs.source, program.fields)):
            if field not in known:
                columns = [self.overlays.index(overlay) for overlay in field.overlays]
                hosts = None if pieces.hosts is None else pieces.hosts[:, columns]
                known[field] = read(field, Pieces(pieces.cells, pieces.corners, hosts))
            rows[:, row] = known[field][:, component]
        return rows

    def evaluate(self, pieces: Pieces, points: FloatArray, order: int) -> FloatArray:
        program, stars = self._program(*range(order + 1)), self.stars
        fields = self._gather(
            program, pieces, len(points), lambda f, part: f.evaluate(part, points, 0)[:, :, 0]
        )
        where = pieces.cells, np.ascontiguousarray(pieces.corners), points
        values = program.evaluate((stars.points, stars.cells), *where, fields)
        return values.reshape(len(pieces), self.components, 1 + order * stars.dim, len(points))

    def enclose(self, pieces: Pieces, order: int) -> Enclosure:
        program, stars = self._program(order), self.stars
        if program.fields or len(pieces.corners) > 1 or len(pieces) < 4 * _BLOCK:
            return self._enclose_each(program, pieces)
        # What is tame on a box around many cells is so on each of them.
        x = stars.points.take(stars.cells.take(pieces.cells, axis=0).ravel(), axis=0)
        starts = np.arange(0, len(x), _BLOCK * (stars.dim + 1))
        low, high = (extreme.reduceat(x, starts) for extreme in (np.minimum, np.maximum))
        half, noise = (high - low) / 2, _EPS * np.maximum(-low, high)
        boxes = program.enclose(np.dstack([*[low + half] * (stars.dim + 1), -half, half, noise]))
        result = Enclosure._make(column.repeat(_BLOCK)[: len(pieces)] for column in boxes)
        rows = np.flatnonzero((result.unresolved > 0) | result.breaks | result.singular)
        for column, values in zip(result, self._enclose_each(program, pieces[rows]), strict=True):
            column[rows] = values
        return result

    def _enclose_each(self, program: Program, pieces: Pieces) -> Enclosure:
        stars = self.stars
        last = np.minimum(np.arange(stars.dim + 1), pieces.corners.shape[1] - 1)
        pieces = Pieces(pieces.cells, pieces.corners[:, last], pieces.hosts)
        x = pieces.physical(stars).swapaxes(1, 2)
        noise = _EPS * np.abs(stars.points[stars.cells[pieces.cells]]).max(axis=1)
        coordinates = np.dstack([x, 0 * noise, 0 * noise, noise])
        fields = self._gather(program, pieces, stars.dim + 4, lambda f, part: f.models(part))
        return program.enclose(np.hstack([coordinates, fields]))
