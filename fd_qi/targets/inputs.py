"""What the terminals of UFL expressions stand for, on one mesh."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from firedrake import Constant, Function
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr, FacetNormal, GeometricCellQuantity, SpatialCoordinate
from ufl.domain import extract_unique_domain

from fd_qi.arithmetic.rounding import EPS
from fd_qi.elements.lagrange import polynomials
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Graph, Node, Op
from fd_qi.meshes.pieces import Pieces
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray
from fd_qi.targets.confined import Confined
from fd_qi.targets.functions import as_piecewise
from fd_qi.targets.piecewise import Piecewise


class FacetField(Piecewise):
    """A constant on each facet of each owned cell, for pieces that lie in a facet.

    ``of`` takes cells and their facets, and returns values of shape (pieces, components).
    """

    def __init__(
        self,
        stars: Stars,
        of: Callable[[IntArray, IntArray], FloatArray],
        shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(stars, polynomials(stars.dim, 0), np.empty(0), shape)
        self._on_facets = of

    def _of(self, pieces: Pieces) -> FloatArray:
        return self._on_facets(pieces.cells, np.abs(pieces.each).max(axis=1).argmin(axis=1))

    def evaluate(self, pieces: Pieces, points: FloatArray, order: int) -> FloatArray:
        return self._of(pieces)[:, :, None, None].repeat(len(points), axis=3)

    def models(self, pieces: Pieces) -> FloatArray:
        return self._of(pieces)[:, :, None] * ([1] * (self.stars.dim + 1) + [0, 0, 0])

    def ranges(self, pieces: Pieces) -> FloatArray:
        return self._of(pieces)[:, :, None] * [1, 1, 1, 0]


class _Normal(FacetField):
    """The outward unit normal, which is computed from the inverse of a cell's Jacobian."""

    def __init__(self, stars: Stars) -> None:
        super().__init__(stars, partial(_normals, stars), (stars.dim,))

    def ranges(self, pieces: Pieces) -> FloatArray:
        ranges, stars, cells = super().ranges(pieces), self.stars, pieces.cells
        stretching = stars.diameter[cells] / stars.least_height[cells]
        # A normal along an axis keeps its zeros.
        ranges[..., 3] = 4 * EPS * stretching[:, None] * (ranges[..., 0] != 0)
        return ranges


def _normals(stars: Stars, cells: IntArray, facets: IntArray) -> FloatArray:
    inverse = stars.inverse_jacobian[cells]
    outward = np.hstack([inverse.sum(axis=1, keepdims=True), -inverse])
    return outward[np.arange(len(cells)), facets] * stars.height[cells, facets, None]


class Inputs:
    """The inputs of a graph: the d coordinates, then the components of piecewise polynomials.

    The values of Constants are read once. The normal is known only while ``reading`` on facets.
    ``meshes`` lists those that the Functions live on. If some cells are curved, ``straight_cells``
    flags the others.
    """

    straight_cells: BoolArray

    def __init__(self, stars: Stars) -> None:
        self.stars, self.dim, self.graph = stars, stars.dim, Graph()
        self.normal = _Normal(stars)
        self._on_facets = False
        self._needed: BoolArray | None = None
        self._sources: list[tuple[Piecewise, int] | None] = []
        self._nodes: dict[Piecewise, np.ndarray] = {}
        self._fields: dict[Expr, Piecewise] = {}
        self.meshes: list[MeshGeometry] = []

    @contextmanager
    def reading(self, cells: BoolArray | None = None, on_facets: bool = False) -> Iterator[None]:
        """Take terminals for use in the flagged ``cells`` alone, or ``on_facets`` of them."""
        self._needed, self._on_facets = cells, on_facets
        try:
            yield
        finally:
            self._needed, self._on_facets = None, False

    def source(self, number: int) -> tuple[Piecewise, int]:
        """Return the polynomial and the component behind an input."""
        source = self._sources[number - self.dim]
        assert source is not None, "the field has been released"
        return source

    def degree(self, number: int) -> float:
        """Return the degree of an input, which is infinite if it is no polynomial."""
        if number < self.dim:
            return 1
        field = self.source(number)[0]
        return np.inf if field.has_range else field.degree

    def _inputs(self, first: int, shape: tuple[int, ...]) -> np.ndarray:
        numbers = first + np.arange(int(np.prod(shape)))
        return np.array([self.graph.node(Op.INPUT, (), float(n)) for n in numbers]).reshape(shape)

    def field(self, field: Piecewise) -> np.ndarray:
        """Return the nodes of a piecewise polynomial, in its shape."""
        if field not in self._nodes:
            self._nodes[field] = self._inputs(self.dim + len(self._sources), field.shape)
            self._sources += [(field, component) for component in range(field.components)]
        return self._nodes[field]

    def release(self, field: Piecewise) -> None:
        """Let go of a field and its gradient. No expression with their nodes may be used again."""
        if "gradient" in vars(field):
            self.release(field.gradient)
        for node in self._nodes.pop(field, np.empty(0)).flat:
            self._sources[int(node.number) - self.dim] = None

    def derivative(self, node: Node, axis: int) -> Node:
        """Return a partial derivative of an input."""
        number = int(node.number)
        if number < self.dim or self.degree(number) == 0:
            return self.graph.lift(float(number == axis))
        field, component = self.source(number)
        return self.field(field.gradient).flat[component * self.dim + axis]

    def terminal(self, terminal: Expr) -> np.ndarray:
        """Return the nodes of a terminal that is not a literal, in its shape. Collective."""
        is_field = isinstance(terminal, Function | GeometricCellQuantity)
        if not is_field or isinstance(terminal, SpatialCoordinate) or is_parameter(terminal):
            return self._convert(terminal)
        if isinstance(terminal, Function) and len(terminal.subfunctions) > 1:
            return np.concatenate([self.terminal(part).ravel() for part in terminal.subfunctions])
        if terminal not in self._fields:
            self.meshes.append(extract_unique_domain(terminal))
            self._fields[terminal] = as_piecewise(terminal, self.meshes[-1], self.stars)
        field = self._fields[terminal]
        if field.overlays and self._needed is not None:
            field = Confined(field, self._needed)
        return self.field(field)

    def _convert(self, terminal: Any) -> np.ndarray:
        shape = terminal.ufl_shape
        if isinstance(terminal, SpatialCoordinate | FacetNormal) and shape != (self.dim,):
            raise TargetError(f"u lives in {shape[0]}D, and the mesh in {self.dim}D.")
        if isinstance(terminal, SpatialCoordinate):
            return self._inputs(0, shape)
        if isinstance(terminal, FacetNormal) and self._on_facets:
            return self.field(self.normal)
        if is_parameter(terminal):
            return np.array([*map(self.graph.lift, terminal.dat.data_ro.ravel())]).reshape(shape)
        raise TargetError(
            f"{type(terminal).__name__} has no value inside a cell. Pass an expression of the "
            "coordinates, Constants and Functions."
        )


def is_parameter(terminal: object) -> bool:
    """Tell whether ``terminal`` is the same everywhere: a Constant, or a Function in "R"."""
    real = isinstance(terminal, Function) and terminal.ufl_element().family() == "Real"
    return real or isinstance(terminal, Constant)
