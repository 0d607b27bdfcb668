"""UFL expressions, evaluated and enclosed through their graph."""

from collections.abc import Callable
from functools import partial
from math import hypot
from operator import attrgetter

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.expressions.graph import Node, Op, ancestry, may_break, polynomial_degree
from fd_qi.expressions.program import Enclosure, Program
from fd_qi.expressions.translation import gradient
from fd_qi.meshes.pieces import Pieces
from fd_qi.runtime.types import BoolArray, FloatArray
from fd_qi.targets.base import Target
from fd_qi.targets.inputs import Inputs
from fd_qi.targets.piecewise import Piecewise
from fd_qi.targets.rounding import BLOCK, RoundingErrors, boxes_around

_EXACT_DEGREE = 8  # polynomials up to this degree are integrated exactly


class ExpressionTarget(Target):
    """An array of ``nodes``, whose ``inputs`` may live on any meshes."""

    def __init__(self, nodes: np.ndarray, inputs: Inputs) -> None:
        self.stars, self.shape, self._inputs = inputs.stars, nodes.shape, inputs
        self.nodes = values = list(nodes.flat)
        self._programs: dict[tuple[int, ...], Program] = {}
        fields = [inputs.source(number)[0] for number in self._program(0).fields]
        self.overlays = list(dict.fromkeys(o for field in fields for o in field.overlays))
        self.has_fields = bool(fields)
        self.continuous = all(field.continuous for field in fields)
        self.may_break = may_break(values)
        most = max([_EXACT_DEGREE, *(field.degree for field in fields)])

        def degree_but_for(is_constant: Callable[[Piecewise], bool]) -> int | None:
            def of_input(number: int) -> float:
                constant = number >= inputs.dim and is_constant(inputs.source(number)[0])
                return 0 if constant else inputs.degree(number)

            degree = polynomial_degree(values, of_input)
            return int(degree) if degree <= most else None

        self.degree = degree_but_for(lambda field: False)
        self.even = self.degree is not None and not self.may_break
        if self.degree is None and any(field.of_map for field in fields):
            self.even = degree_but_for(attrgetter("has_range")) is not None
            self.straight_degree = degree_but_for(attrgetter("of_map"))
            self.straight_cells = inputs.straight_cells

    def with_nodes(self, nodes: list[Node]) -> "ExpressionTarget":
        """Return a target for some of the nodes behind this one, which takes the same pieces."""
        target = ExpressionTarget(np.array(nodes, object), self._inputs)
        target.overlays = self.overlays
        return target

    def _program(self, *orders: int) -> Program:
        """Return the program for the value, the gradient or both, component by component."""
        if orders not in self._programs:
            values = np.array(self.nodes, object)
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
        if program.fields or len(pieces.corners) > 1 or len(pieces) < 4 * BLOCK:
            return program.enclose(self._models(program, pieces))
        # What is tame on a box around many cells is so on each of them.
        low, high = boxes_around(stars, pieces)
        half, noise = (high - low) / 2, EPS * np.maximum(-low, high)
        boxes = program.enclose(np.dstack([*[low + half] * (stars.dim + 1), -half, half, noise]))
        result = Enclosure._make(column.repeat(BLOCK)[: len(pieces)] for column in boxes)
        rows = np.flatnonzero((result.unresolved > 0) | result.breaks | result.singular)
        each = program.enclose(self._models(program, pieces[rows]))
        for column, values in zip(result, each, strict=True):
            column[rows] = values
        return result

    @property
    def errors(self) -> RoundingErrors:
        """Bounds on the rounding errors of the values."""
        program = self._program(0)
        gather, models = partial(self._gather, program), partial(self._models, program)
        return RoundingErrors(program, self.stars, gather, models, self.even)

    @property
    def conditional_axes(self) -> BoolArray:
        """Flag the coordinates on which a condition or an angle depends."""
        conditions = [n.arguments[0] for n in ancestry(self.nodes) if n.op in (Op.PICK, Op.ATAN2)]
        inputs = [node.number for node in ancestry(conditions) if node.op is Op.INPUT]
        return np.isin(np.arange(self.stars.dim), inputs)

    def rounding(self, pieces: Pieces) -> FloatArray:
        if all(node.op is Op.CONSTANT for node in self.nodes):
            return np.full(len(pieces), hypot(*(node.error for node in self.nodes)))
        if pieces.corners.shape[1] == 1:
            return self.errors.at_points(pieces, np.ones((1, 1))).error
        found = self.errors.on_boxes(pieces)
        rows = np.flatnonzero(~found.is_close | (found.shift > 0))
        found.updated(rows, self.errors.by_models(pieces[rows]))
        sizes = np.sqrt(self.components) * np.maximum(-found.low, found.high)
        return found.error + found.shift * np.where(found.shift > 0, sizes, 0)

    def _models(self, program: Program, pieces: Pieces) -> FloatArray:
        """Return the inputs of ``program.enclose``."""
        stars = self.stars
        last = np.minimum(np.arange(stars.dim + 1), pieces.corners.shape[1] - 1)
        pieces = Pieces(pieces.cells, pieces.corners[:, last], pieces.hosts)
        x = pieces.physical(stars).swapaxes(1, 2)
        noise = EPS * np.abs(stars.points[stars.cells[pieces.cells]]).max(axis=1)
        coordinates = np.dstack([x, 0 * noise, 0 * noise, noise])
        fields = self._gather(program, pieces, stars.dim + 4, lambda f, part: f.models(part))
        return np.hstack([coordinates, fields])
