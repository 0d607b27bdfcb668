"""One quadrature rule, applied to whole cells or to pieces of them."""

from functools import cache

import numpy as np

from fd_qi.elements.lagrange import (
    LagrangeElement,
    along_last,
    barycentric,
    facet_points,
    quadrature_rule,
    times,
)
from fd_qi.meshes.pieces import Pieces
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.types import FloatArray

_CHUNK_VALUES = 2**17  # samples held at once, few enough to stay in the processor's cache


def default_degree(element: LagrangeElement) -> int:
    """Return the degree of the standard rule: that of the squared error, 2p + 2, and a margin."""
    return 2 * element.degree + {1: 16, 2: 8, 3: 6}[element.dim]


class Rule:
    """Barycentric points and weights, with the basis of ``element`` at the points.

    It takes samples of the value and, for ``order`` 1, of the gradient. ``extra`` points are
    sampled along with the others, and have weight zero.
    """

    def __init__(
        self, element: LagrangeElement, degree: int, order: int, extra: FloatArray | None = None
    ) -> None:
        self.element, self.order = element, order
        points, self.weights = quadrature_rule(element.dim, degree)
        self.points = barycentric(points)
        if extra is not None:
            self.points = np.vstack([self.points, extra])
            self.weights = np.pad(self.weights, (0, len(extra)))
        self.table = element.values(self.points)
        self._weighted = self.weights[:, None] * self.table

    def chunk_size(self, components: int) -> int:
        """Return how many pieces to handle at once."""
        fields = components * (1 + self.order * self.element.dim)
        return max(_CHUNK_VALUES // (len(self.points) * fields), 16)

    def piece_moments(self, fields: FloatArray, placed: "PlacedRule") -> FloatArray:
        """Return the moments of u, and of the gradient along the cell's reference axes, if any.

        They are taken against the reference basis of each piece.
        """
        moments = along_last(fields, self._weighted)
        if self.order:
            moments[:, :, 1:] = placed.inverse_jacobian @ moments[:, :, 1:]
        return moments


class RuleByParts(Rule):
    """A rule that finds the moments of ∇u from u alone, in a piece and on its sides.

    It sees the jumps of u within a cell. For that, the sides that lie inside the cell are left out.
    """

    def __init__(self, element: LagrangeElement, degree: int) -> None:
        dim = element.dim
        points, weights = quadrature_rule(dim - 1, degree)
        super().__init__(
            element, degree, 0, barycentric(facet_points(dim, points).reshape(-1, dim))
        )
        # The outward normal times the measure of the facet opposite a is −d |K| ∇ψ_a.
        normals = -dim * self.weights.sum() * np.vstack([-np.ones(dim), np.eye(dim)])
        boundary = (normals[:, None] * weights[:, None] / weights.sum()).reshape(-1, dim)
        derivatives = -self.weights[:, None] * element.tabulate(self.points[:, 1:])[1:]
        self._sides = slice(-len(boundary), None)
        derivatives[:, self._sides] = boundary.T[:, :, None] * self.table[self._sides]
        self._by_parts = np.hstack([self._weighted, *derivatives])

    def piece_moments(self, fields: FloatArray, placed: "PlacedRule") -> FloatArray:
        pieces, dim = placed.pieces, self.element.dim
        if pieces.hosts is not None or len(pieces.corners) > 1:
            outer = pieces.sides().facets().reshape(-1, 1, 1, dim + 1) >= 0
            fields[..., self._sides] *= outer.repeat(-self._sides.start // (dim + 1), axis=3)
        shape = *fields.shape[:2], 1 + dim, self.element.size
        moments = along_last(fields, self._by_parts).reshape(shape)
        edges = pieces.corners[:, 1:, 1:] - pieces.corners[:, :1, 1:]
        metric = placed.region.stars.metric[pieces.cells] / placed.determinant[:, None]
        moments[:, :, 1:] = (metric[:, pair_numbers(dim)] @ np.linalg.inv(edges))[
            :, None
        ] @ moments[:, :, 1:]
        return moments


def pair_numbers(dim: int) -> np.ndarray:
    """Return the place of each entry of a symmetric matrix within its upper triangle."""
    numbers = np.zeros((dim, dim), int)
    numbers[np.triu_indices(dim)] = np.arange(dim * (dim + 1) // 2)
    return np.maximum(numbers, numbers.T)


@cache
def _whole_cell_basis(element: LagrangeElement, corners: bytes) -> FloatArray:
    return _basis(element, np.frombuffer(corners).reshape(1, element.dim + 1, -1))


def _basis(element: LagrangeElement, corners: FloatArray) -> FloatArray:
    """Return (pieces, 1 + d, nodes of the piece, nodes of the cell): values, then derivatives."""
    values = element.values(element.hat @ corners)
    return np.stack([values, *(along_last(values, matrix) for matrix in element.derivatives)], 1)


class PlacedRule:
    """A rule on particular pieces of a region.

    A polynomial of the cell, and each of its derivatives, is expanded in the nodal basis of the
    piece. So one table serves all pieces, and nothing is differentiated on a tiny piece.

    Attributes
    ----------
    scale : (pieces,)
        The factor on the rule's weights.
    """

    def __init__(self, rule: Rule, pieces: Pieces, region: Cells) -> None:
        element, corners = rule.element, pieces.corners
        self.rule, self.pieces, self.region = rule, pieces, region
        self.determinant = region.determinant[pieces.cells]
        self.scale = self.determinant * pieces.share
        if rule.order:
            self.inverse_jacobian = region.stars.inverse_jacobian[region.cells[pieces.cells], None]
        if len(corners) == 1 and np.array_equal(corners, corners.round()):
            self._basis = _whole_cell_basis(element, corners.tobytes())
        else:
            self._basis = _basis(element, corners)

    def moments(self, fields: FloatArray) -> list[FloatArray]:
        """Return (u, φ_i) and perhaps (∇u, ∇φ_i), each with shape (pieces, components, nodes)."""
        element, scale = self.rule.element, self.scale[:, None, None]
        moments, width = self.rule.piece_moments(fields, self), element.dim * element.size
        results = [scale * times(moments[:, :, 0], self._basis[:, 0])]
        if moments.shape[2] > 1:
            gradients = moments[:, :, 1:].reshape(*fields.shape[:2], width)
            basis = self._basis[:, 1:].reshape(-1, width, element.size)
            results.append(scale * times(gradients, basis))
        return results

    def evaluate(self, coefficients: FloatArray) -> FloatArray:
        """Return the fields of the cells' polynomials with (pieces, components, nodes) values."""
        element, count = self.rule.element, 1 + self.rule.order * self.rule.element.dim
        offset = coefficients[..., :1]
        basis = self._basis[:, :count].reshape(-1, count * element.size, element.size)
        nodal = times(coefficients - offset, basis.swapaxes(1, 2))
        nodal = nodal.reshape(*coefficients.shape[:2], count, element.size)
        nodal[:, :, 0] += offset
        if self.rule.order:
            nodal[:, :, 1:] = self.inverse_jacobian.swapaxes(2, 3) @ nodal[:, :, 1:]
        return along_last(nodal, self.rule.table.T)

    def squared_norms(self, fields: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ‖u‖² and the energy on each piece, which is ‖∇u‖² for order 1 and else ‖u‖²."""
        squares = along_last(fields**2, self.rule.weights[:, None])[..., 0].sum(axis=1)
        return self.scale * squares[:, 0], self.scale * squares[:, self.rule.order :].sum(axis=1)


@cache
def plain_rule(element: LagrangeElement, degree: int, order: int) -> Rule:
    """Return the rule of ``degree``, with no error estimate."""
    return Rule(element, degree, order)


rule_by_parts = cache(RuleByParts)
