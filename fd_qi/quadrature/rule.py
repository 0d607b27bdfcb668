"""One quadrature rule, applied to whole cells or to pieces of them."""

from functools import cache
from itertools import combinations_with_replacement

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

    def moments(self, fields: FloatArray, placed: "PlacedRule") -> list[FloatArray]:
        """Return (u, φ_i) and perhaps (∇u, ∇φ_i), each with shape (pieces, components, nodes)."""
        element, scale = self.element, placed.scale[:, None, None]
        on_piece, width = along_last(fields, self._weighted), element.dim * element.size
        results = [scale * times(on_piece[:, :, 0], placed.basis[:, 0])]
        if self.order:
            slopes = (placed.inverse_jacobian @ on_piece[:, :, 1:]).reshape(
                *fields.shape[:2], width
            )
            results.append(
                scale * times(slopes, placed.basis[:, 1:].reshape(-1, width, element.size))
            )
        return results


class RuleByParts(Rule):
    """A rule that finds the moments of ∇u from u alone, in a piece and on its sides.

    It sees the jumps of u within a cell. For that, the sides that lie inside the cell are left out.
    """

    def __init__(self, element: LagrangeElement, degree: int) -> None:
        dim = element.dim
        points, weights = quadrature_rule(dim - 1, degree)
        # Inside, u meets second derivatives, which are of lower degree.
        inner = max(degree - 2, min(degree, 2 * element.degree))
        super().__init__(element, inner, 0, barycentric(facet_points(dim, points).reshape(-1, dim)))
        # The outward normal times the measure of the facet opposite a is −d |K| ∇ψ_a.
        normals = -dim * self.weights.sum() * np.vstack([-np.ones(dim), np.eye(dim)])
        boundary = (normals[:, None] * weights[:, None] / weights.sum()).reshape(-1, dim)
        derivatives = -self.weights[:, None] * element.tabulate(self.points[:, 1:])[1:]
        self._sides = slice(-len(boundary), None)
        derivatives[:, self._sides] = boundary.T[:, :, None] * self.table[self._sides]
        self._by_parts = np.hstack([self._weighted, *derivatives])

    def moments(self, fields: FloatArray, placed: "PlacedRule") -> list[FloatArray]:
        pieces, dim, size = placed.pieces, self.element.dim, self.element.size
        if pieces.hosts is not None or len(pieces.corners) > 1:
            outer = pieces.sides().facets().reshape(-1, 1, 1, dim + 1) >= 0
            fields[..., self._sides] *= outer.repeat(-self._sides.start // (dim + 1), axis=3)
        on_piece = along_last(fields[:, :, 0], self._by_parts)
        values = placed.scale[:, None, None] * times(on_piece[..., :size], placed.basis[:, 0])

        terms = dim * (dim + 1) // 2
        moments = times(on_piece[..., size:], placed.to_terms())
        moments = moments.reshape(*fields.shape[:2], terms, size)
        metric = placed.region.stars.metric.take(pieces.cells, axis=0)[:, :terms]
        return [values, np.einsum("kt,kctn->kcn", metric, moments)]


def _to_terms(corners: FloatArray, basis: FloatArray) -> FloatArray:
    """Map moments of derivatives along a piece's axes to one moment for each term of the metric."""
    dim, size = basis.shape[1] - 1, basis.shape[2]
    edges = corners[:, 1:, 1:] - corners[:, :1, 1:]
    share, to_cell = np.abs(np.linalg.det(edges)), np.linalg.inv(edges)
    pairs = np.einsum("k,kia,kjmn->kamijn", share, to_cell, basis[:, 1:])
    i, j = np.transpose([*combinations_with_replacement(range(dim), 2)])
    terms = pairs[:, :, :, i, j] + (i != j)[:, None] * pairs[:, :, :, j, i]
    return terms.reshape(-1, dim * size, len(i) * size)


@cache
def _on_whole_cell(element: LagrangeElement, key: bytes) -> tuple[FloatArray, FloatArray]:
    corners = np.frombuffer(key).reshape(1, element.dim + 1, -1)
    return (basis := _basis(element, corners)), _to_terms(corners, basis)


def _basis(element: LagrangeElement, corners: FloatArray) -> FloatArray:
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
    basis : (pieces or 1, 1 + d, nodes of the piece, nodes of the cell)
        The cell's basis functions, then their derivatives.
    """

    def __init__(self, rule: Rule, pieces: Pieces, region: Cells) -> None:
        element, corners = rule.element, pieces.corners
        self.rule, self.pieces, self.region = rule, pieces, region
        self.scale = region.determinant[pieces.cells] * pieces.share
        if rule.order:
            self.inverse_jacobian = region.stars.inverse_jacobian[region.cells[pieces.cells], None]
        self._terms: FloatArray | None = None
        if len(corners) == 1 and np.array_equal(corners, corners.round()):
            self.basis, self._terms = _on_whole_cell(element, corners.tobytes())
        else:
            self.basis = _basis(element, corners)

    def to_terms(self) -> FloatArray:
        """Return the map from moments of derivatives to those of the metric's terms."""
        return _to_terms(self.pieces.corners, self.basis) if self._terms is None else self._terms

    def moments(self, fields: FloatArray) -> list[FloatArray]:
        """Return those of the rule."""
        return self.rule.moments(fields, self)

    def evaluate(self, coefficients: FloatArray) -> FloatArray:
        """Return the fields of the cells' polynomials with (pieces, components, nodes) values."""
        element, count = self.rule.element, 1 + self.rule.order * self.rule.element.dim
        offset = coefficients[..., :1]
        basis = self.basis[:, :count].reshape(-1, count * element.size, element.size)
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
