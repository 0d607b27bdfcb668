"""One quadrature rule, applied to whole cells or to pieces of them."""

from functools import cache
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from fd_qi.elements.lagrange import (
    LagrangeElement,
    barycentric,
    facet_points,
    quadrature_rule,
    reference_vertices,
)
from fd_qi.meshes.simplices import Simplices
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.parallel import in_step, slices
from fd_qi.runtime.types import FloatArray, IntArray

_CHUNK_VALUES = 2**17  # samples held at once, few enough to stay in the processor's cache


def default_degree(element: LagrangeElement) -> int:
    """Return the degree of the standard rule: that of the squared error, 2p + 2, and a margin."""
    return 2 * element.degree + {1: 16, 2: 8, 3: 6}[element.dim]


class Pieces(NamedTuple):
    """Simplices within cells."""

    cells: IntArray
    corners: FloatArray  # (pieces or 1, d + 1, d), in the reference coordinates of the cell

    @property
    def edges(self) -> FloatArray:
        return self.corners[:, 1:] - self.corners[:, :1]


def whole_cells(stars: Stars, size: int, symmetric: bool = False) -> list[Pieces]:
    """Return the owned cells in chunks of at most ``size``, as many on each rank.

    Firedrake's vertex order depends on the partition. Unless what will be done to the cells is
    ``symmetric`` in their corners, these get an order that follows from the coordinates.
    """
    dim, count = stars.dim, stars.cell_halo.owned
    vertices = reference_vertices(dim)
    groups: list[tuple[IntArray, FloatArray]] = [(np.arange(count, dtype=np.int32), vertices)]
    if not symmetric:
        key = (stars.points @ np.sqrt([1, 0.2, 0.03])[:dim])[stars.cells[:count].T]
        pairs = list(combinations(range(dim + 1), 2))
        code = sum((key[i] < key[j]) * np.uint8(2**bit) for bit, (i, j) in enumerate(pairs))
        groups = []
        for order in permutations(range(dim + 1)):
            wanted = sum(
                (order.index(i) < order.index(j)) << bit for bit, (i, j) in enumerate(pairs)
            )
            groups.append((np.flatnonzero(code == wanted), vertices[list(order)]))
    chunks = [
        Pieces(cells[part], corners[None])
        for cells, corners in groups
        for part in slices(len(cells), size)
    ]
    return in_step(stars.comm, chunks, Pieces(np.empty(0, np.int32), vertices[None]))


def _times(rows: FloatArray, matrices: FloatArray) -> FloatArray:
    """Multiply (pieces, components, m) by (pieces or 1, m, n), as one product where possible."""
    return along_last(rows, matrices[0]) if len(matrices) == 1 else rows @ matrices


def along_last(array: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return ``array @ matrix`` as a single BLAS call, where NumPy would make many small ones."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])


class Rule:
    """Points and weights on the reference cell, with the basis of ``element`` at the points.

    ``extra`` points are sampled along with the others, and have weight zero.
    """

    def __init__(
        self, element: LagrangeElement, degree: int, extra: FloatArray | None = None
    ) -> None:
        self.element = element
        self.points, self.weights = quadrature_rule(element.dim, degree)
        if extra is not None:
            self.points = np.vstack([self.points, extra])
            self.weights = np.pad(self.weights, (0, len(extra)))
        self.table = element.tabulate(self.points)[0]
        self._weighted = self.weights[:, None] * self.table

    def chunk_size(self, components: int) -> int:
        """Return how many pieces to handle at once."""
        return max(_CHUNK_VALUES // (len(self.points) * components * (1 + self.element.dim)), 16)

    def on(self, pieces: Pieces, simplices: Simplices) -> "PlacedRule":
        """Map the rule to ``pieces``."""
        return PlacedRule(self, pieces, simplices)

    def piece_moments(self, fields: FloatArray, placed: "PlacedRule") -> FloatArray:
        """Return the moments of u and ∇u against the reference basis of each piece."""
        return along_last(fields, self._weighted)


class RuleByParts(Rule):
    """A rule that finds the moments of ∇u from u alone, in the cell and on its facets."""

    def __init__(self, element: LagrangeElement, degree: int) -> None:
        dim = element.dim
        points, weights = quadrature_rule(dim - 1, degree)
        on_facets = facet_points(dim, points)
        super().__init__(element, degree, on_facets.reshape(-1, dim))
        # The outward normal times the measure of the facet opposite a is −d |K| ∇ψ_a.
        normals = -dim * self.weights.sum() * np.vstack([-np.ones(dim), np.eye(dim)])
        boundary = (normals[:, None] * weights[:, None] / weights.sum()).reshape(-1, dim)
        derivatives = -self.weights[:, None] * element.tabulate(self.points)[1:]
        derivatives[:, -len(boundary) :] = boundary.T[:, :, None] * self.table[-len(boundary) :]
        self._by_parts = np.hstack([self._weighted, *derivatives])

    def piece_moments(self, fields: FloatArray, placed: "PlacedRule") -> FloatArray:
        shape = *fields.shape[:2], 1 + self.element.dim, self.element.size
        moments = along_last(fields, self._by_parts).reshape(shape)
        to_physical = placed.inverse_jacobian.swapaxes(2, 3) @ np.linalg.inv(placed.pieces.edges)
        moments[:, :, 1:] = to_physical @ moments[:, :, 1:]
        return moments


@cache
def _whole_cell_basis(element: LagrangeElement, corners: bytes) -> FloatArray:
    return element.tabulate(element.hat @ np.frombuffer(corners).reshape(1, -1, element.dim))


class PlacedRule:
    """A rule on particular pieces.

    A polynomial of the cell, and each of its derivatives, is expanded in the nodal basis of the
    piece. So one table serves all pieces, and nothing is differentiated on a tiny piece.

    Attributes
    ----------
    points : (pieces or 1, points, d)
        In the reference coordinates of the cell.
    scale : (pieces,)
        The factor on the rule's weights.
    """

    def __init__(self, rule: Rule, pieces: Pieces, simplices: Simplices) -> None:
        element, corners = rule.element, pieces.corners
        self.rule, self.pieces = rule, pieces
        self.points = barycentric(rule.points) @ corners
        self.scale = np.abs(simplices.determinant[pieces.cells] * np.linalg.det(pieces.edges))
        self.inverse_jacobian = simplices.inverse_jacobian[pieces.cells, None]
        # Its shape is (pieces or 1, 1 + d, nodes of the piece, nodes of the cell).
        if len(corners) == 1 and np.array_equal(corners, corners.round()):
            self._basis = _whole_cell_basis(element, corners.tobytes())
        else:
            self._basis = element.tabulate(element.hat @ corners)

    def moments(self, fields: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return (u, φ_i) and (∇u, ∇φ_i) on the pieces, with shape (pieces, components, nodes)."""
        element = self.rule.element
        moments, width = self.rule.piece_moments(fields, self), element.dim * element.size
        gradients = (self.inverse_jacobian @ moments[:, :, 1:]).reshape(*fields.shape[:2], width)
        scale = self.scale[:, None, None]
        return (
            scale * _times(moments[:, :, 0], self._basis[:, 0]),
            scale * _times(gradients, self._basis[:, 1:].reshape(-1, width, element.size)),
        )

    def evaluate(self, coefficients: FloatArray) -> FloatArray:
        """Return the fields of the cells' polynomials with (pieces, components, nodes) values."""
        element = self.rule.element
        offset = coefficients[..., :1]
        basis = self._basis.reshape(-1, (1 + element.dim) * element.size, element.size)
        nodal = _times(coefficients - offset, basis.swapaxes(1, 2))
        nodal = nodal.reshape(*coefficients.shape[:2], 1 + element.dim, element.size)
        nodal[:, :, 0] += offset
        nodal[:, :, 1:] = self.inverse_jacobian.swapaxes(2, 3) @ nodal[:, :, 1:]
        return along_last(nodal, self.rule.table.T)

    def squared_norms(self, fields: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ‖u‖² and ‖∇u‖² on each piece."""
        squares = along_last(fields**2, self.rule.weights[:, None])[..., 0].sum(axis=1)
        return self.scale * squares[:, 0], self.scale * squares[:, 1:].sum(axis=1)


@cache
def plain_rule(element: LagrangeElement, degree: int, by_parts: bool = False) -> Rule:
    """Return the rule of ``degree``, with no error estimate."""
    return (RuleByParts if by_parts else Rule)(element, degree)
