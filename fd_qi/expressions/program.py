"""A graph as a list of instructions, which kernels run on points and on whole simplices."""

from typing import NamedTuple

import numpy as np

from fd_qi.expressions.graph import Node, Op, ancestry
from fd_qi.runtime import native
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_FLAGS = {"BREAKS": 1, "SINGULAR": 2, "CANCELLED": 4}
_MACROS = {op.name: op.value for op in Op} | _FLAGS
_ENCLOSING = ["models", "functions", "conditionals", "enclose", "rounding"]
CLOSE = 4  # an error bound is close if it exceeds that at one inner point by at most this factor


class Enclosure(NamedTuple):
    """What a function may do between the samples of each simplex. Sizes are Euclidean norms."""

    unresolved: FloatArray  # its distance from a function that samples can be trusted on
    sliver: FloatArray  # the L² mean of what a conditional does in a corner too small to sample
    noise: FloatArray  # the rounding error of a sample
    low: FloatArray  # a lower bound on all components
    sliver_share: FloatArray  # the part of the simplex that the sliver fills, at most
    breaks: BoolArray  # whether it may jump, or be undefined
    singular: BoolArray  # whether it may be unbounded
    cancelled: BoolArray  # whether the argument of a root is lost to rounding


class ErrorBounds(NamedTuple):
    """What rounding may do to the values of a function, in each of some regions."""

    low: FloatArray  # no component is smaller, neither computed nor exact
    high: FloatArray  # and none is larger
    error: FloatArray  # bounds the Euclidean distance of the two, but for the shift of a jump
    typical: FloatArray  # that bound at one inner point
    shift: FloatArray  # the part of the region by which a jump may move; positive if there is one
    underflow: FloatArray  # 1 if a term or a factor may be flushed to zero in the whole region

    @property
    def is_close(self) -> BoolArray:
        """Whether smaller regions would gain little."""
        return self.error <= CLOSE * self.typical

    def updated(self, rows: IntArray, other: "ErrorBounds") -> "ErrorBounds":
        """Overwrite some ``rows`` by ``other``, and return the result."""
        for column, values in zip(self, other, strict=True):
            column[rows] = values
        return self


class Program:
    """The instructions for some ``outputs``.

    Attributes
    ----------
    fields
        The inputs that are needed beyond the d coordinates, in the order that the kernels take.
    """

    def __init__(self, outputs: list[Node], dim: int) -> None:
        nodes = ancestry(outputs)
        place = {node: index for index, node in enumerate(nodes)}
        inputs = [int(node.number) for node in nodes if node.op is Op.INPUT]
        self.fields = [number for number in inputs if number >= dim]
        rows = np.zeros((len(nodes), 4), np.int32)
        for row, node in zip(rows, nodes, strict=True):
            arguments = [place[argument] for argument in node.arguments]
            if node.op is Op.INPUT:
                arguments = [[*range(dim), *self.fields].index(int(node.number))]
            row[: 1 + len(arguments)] = node.op, *arguments
        self._dim, self._outputs = dim, len(outputs)
        self._errors = np.array([node.error for node in nodes])
        self._struct = (
            np.array([len(nodes), len(outputs), len(self.fields)], np.int32),
            rows,
            np.array([node.number for node in nodes]),
            np.array([place[node] for node in outputs], np.int32),
        )

    def _run(self, name: str, paths: list[str], *arguments: native.Argument) -> None:
        files = [f"expressions/kernels/{path}.c" for path in ("program", *paths)]
        library = native.load(*files, exact=True, DIM=self._dim, **_MACROS)
        native.run_kernel(library, name, self._struct, *arguments)

    def evaluate(
        self,
        mesh: tuple[FloatArray, IntArray],
        cells: IntArray,
        corners: FloatArray,
        points: FloatArray,
        fields: FloatArray,
    ) -> FloatArray:
        """Return the outputs at points of simplices, with shape (simplices, outputs, points).

        ``mesh`` holds the vertices and the cells. ``corners`` (simplices or 1, m, d + 1) are
        barycentric in ``cells``, and ``points`` (points, m) are so in the simplices. ``fields`` has
        shape (simplices, fields, points).
        """
        values = np.empty((len(cells), self._outputs, len(points)))
        weights = np.zeros((self._dim + 1, len(points)))
        weights[: points.shape[1]] = points.T
        where = len(cells), cells.astype(np.int32, copy=False), len(corners) > 1, corners
        self._run("evaluate", ["evaluate"], *mesh, *where, *points.shape, weights, fields, values)
        return values

    def enclose(self, inputs: FloatArray) -> Enclosure:
        """Enclose the outputs, from ``inputs`` of shape (simplices, d + fields, d + 4).

        Each input has its d + 1 values at the corners, the least and the greatest distance from
        their linear interpolant, and its rounding error.
        """
        sizes, flags = np.empty((len(inputs), 5)), np.empty(len(inputs), np.int32)
        self._run("enclose", _ENCLOSING, len(inputs), np.ascontiguousarray(inputs), sizes, flags)
        return Enclosure._make([*sizes.T, *(flags & flag > 0 for flag in _FLAGS.values())])

    def coordinate_ranges(
        self, mesh: tuple[FloatArray, IntArray], cells: IntArray, corners: FloatArray, share: float
    ) -> FloatArray:
        """Return the inputs of ``bound_errors`` on simplices, with the fields left unset.

        The error of a coordinate is a ``share`` of its terms' size. See ``evaluate`` for the rest.
        """
        inputs = np.empty((len(cells), self._dim + len(self.fields), 4))
        where = len(cells), cells.astype(np.int32, copy=False), len(corners) > 1, corners.shape[1]
        arrays = np.ascontiguousarray(corners, float), np.array([share]), inputs
        self._run("coordinate_ranges", _ENCLOSING, *mesh, *where, *arrays)
        return inputs

    def bound_errors(
        self, inputs: FloatArray, models: FloatArray | None = None, probed: bool = True
    ) -> ErrorBounds:
        """Bound the rounding errors of ``evaluate``, from ``inputs`` (regions, d + fields, 4).

        Each input has its least value, its greatest, one in between, and a bound on its error. The
        inputs of ``enclose``, as ``models``, make the bounds closer. Unless the values in between
        are ``probed``, the typical error is zero.
        """
        results = np.empty((len(inputs), len(ErrorBounds._fields)))
        models = None if models is None else np.ascontiguousarray(models)
        regions = len(inputs), np.ascontiguousarray(inputs), probed, models
        self._run("bound_errors", _ENCLOSING, self._errors, *regions, results)
        return ErrorBounds._make(results.T)
