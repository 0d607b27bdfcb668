"""Bounds on the Jacobian J = I + ∇D of the map from a straight cell to its curved one.

A polynomial lies in the convex hull of its Bernstein coefficients. That bounds det J, which has
degree d(k − 1), and any convex function of J, such as its largest singular value. Where the bounds
on det J are far from its values at the nodes, the cell is subdivided (as in Johnen, Remacle and
Geuzaine, 2013).
"""

from functools import cache
from math import factorial
from typing import NamedTuple

import numpy as np

from fd_qi.elements.lagrange import LagrangeElement, along_last, polynomials
from fd_qi.meshes.pieces import Pieces, whole
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import FloatArray, IntArray

FOLDED = 1e-3  # a cell is nearly folded if the least det J is below this part of the largest
_TIGHT = 0.02  # how far a bound on det J may be from a value that it takes, relative to that
_LEVELS = {1: 12, 2: 8, 3: 5}  # of subdivision, at most
_ENTRIES = 2**17  # of the arrays that are worked on at once, so that they stay in the cache
_ROUNDING = 2.0**-47


class Distortion(NamedTuple):
    """What is known of J on each cell. The bounds have shape (2, cells), the lower one first."""

    determinant: FloatArray
    stretch: FloatArray  # of the eigenvalues of det J · J⁻¹J⁻ᵀ, if the cell is not folded
    mean: FloatArray  # of det J
    weakest: FloatArray  # (cells, d + 1): the barycentric point with the least det J that was seen


def distortion(
    element: LagrangeElement, displacement: FloatArray, inverse_jacobian: FloatArray
) -> Distortion:
    """Bound J, given D (cells, d, nodes) and the inverse Jacobians of the straight cells."""
    count, dim = len(displacement), element.dim
    determinant, stretch = np.empty((2, 2, count))
    result = Distortion(determinant, stretch, np.empty(count), np.empty((count, dim + 1)))
    size = dim**2 * polynomials(dim, dim * (element.degree - 1)).size
    for part in slices(count, max(_ENTRIES // size, 16)):
        found = _Subdivision(element, displacement[part], inverse_jacobian[part]).run()
        result.determinant[:, part], result.stretch[:, part] = found.determinant, found.stretch
        result.mean[part], result.weakest[part] = found.mean, found.weakest
    return result


class _Tables:
    """The matrices for D in ``element``. Each acts on rows of nodal values.

    Attributes
    ----------
    slopes, products
        The elements that hold ∇D and det J.
    """

    def __init__(self, element: LagrangeElement) -> None:
        dim, degree = element.dim, element.degree
        self.slopes = slopes = polynomials(dim, degree - 1)
        self.products = polynomials(dim, dim * (degree - 1))
        self.differentiate = element.tabulate(slopes.hat[:, 1:])[1:].reshape(-1, element.size).T
        self.elevate = slopes.at_nodes_of(self.products)
        children = whole(np.zeros(1, int), dim).children().corners
        self.restrict = slopes.values(slopes.hat @ children).reshape(-1, slopes.size).T
        self.condition = np.abs(self.products.to_bernstein).sum(axis=1).max()


_tables = cache(_Tables)


class _Subdivision:
    """The search for tight bounds on some cells. A gradient has shape (d, d, pieces, nodes)."""

    def __init__(
        self, element: LagrangeElement, displacement: FloatArray, inverse_jacobian: FloatArray
    ) -> None:
        self._tables, self._dim = tables, dim = _tables(element), element.dim
        count = len(displacement)
        slopes = along_last(displacement, tables.differentiate).reshape(count, dim, dim, -1)
        gradient = inverse_jacobian.swapaxes(1, 2)[:, None] @ slopes
        self._gradient = np.ascontiguousarray(gradient.transpose(1, 2, 0, 3))

        # The terms of ∇D have the size that Markov's inequality gives. Their rounding grows by
        # the condition of the Bernstein basis, and that of the inverse Jacobian by its own.
        inverse = np.abs(inverse_jacobian).sum(axis=(1, 2))
        terms = element.degree**2 * np.abs(displacement).max(axis=(1, 2)) * inverse
        aspect = inverse * np.abs(np.linalg.inv(inverse_jacobian)).max(axis=(1, 2))
        self._error = _ROUNDING * (terms * (tables.condition + aspect) + 1)
        entries = 1 + np.abs(gradient).max(axis=(1, 2, 3))
        self._determinant_error = self._error * factorial(dim) * entries ** (dim - 1)

        self._seen, self._determinant, self._stretch = np.full((3, 2, count), [[np.inf], [-np.inf]])
        self._weakest = np.zeros((count, dim + 1))

    def run(self) -> Distortion:
        count = len(self._error)
        excess = self._visit(whole(np.arange(count), self._dim), self._gradient, 0)
        mean = 1 + excess @ self._tables.products.means
        return Distortion(self._determinant, self._stretch, mean, self._weakest)

    def _visit(self, pieces: Pieces, gradient: FloatArray, level: int) -> FloatArray:
        """Bound J on ``pieces``, or on their children. Return det J − 1 at their nodes."""
        tables, cells, dim = self._tables, pieces.cells, self._dim
        excess = _determinant_less_one(along_last(gradient, tables.elevate))
        self._note_values(pieces, 1 + excess)
        bernstein = excess @ tables.products.to_bernstein.T
        lower, upper = 1 + bernstein.min(axis=1), 1 + bernstein.max(axis=1)
        least, largest = self._seen[:, cells]
        loose = (lower < (1 - _TIGHT) * least) | (upper > (1 + _TIGHT) * largest)
        loose &= (least > FOLDED * largest) & (level < _LEVELS[dim])

        error = self._determinant_error[cells]
        determinant = np.array([lower - error, upper + error])
        control = along_last(gradient, tables.slopes.to_bernstein.T)
        stretch = _stretch(control, dim * self._error[cells], determinant)
        _widen(self._determinant, cells[~loose], determinant[:, ~loose])
        _widen(self._stretch, cells[~loose], stretch[:, ~loose])

        again = np.flatnonzero(loose)
        for part in slices(len(again), 64):
            finer = along_last(gradient[:, :, again[part]], tables.restrict)
            finer = finer.reshape(dim, dim, -1, tables.slopes.size)
            self._visit(pieces[again[part]].children(), finer, level + 1)
        return excess

    def _note_values(self, pieces: Pieces, values: FloatArray) -> None:
        least = values.min(axis=1)
        _widen(self._seen, pieces.cells, np.array([least, values.max(axis=1)]))
        record = np.flatnonzero(least == self._seen[0, pieces.cells])
        nodes = self._tables.products.hat[values[record].argmin(axis=1)]
        self._weakest[pieces.cells[record]] = np.einsum("ki,kij->kj", nodes, pieces.each[record])


def _widen(bounds: FloatArray, cells: IntArray, more: FloatArray) -> None:
    np.minimum.at(bounds[0], cells, more[0])
    np.maximum.at(bounds[1], cells, more[1])


def _determinant_less_one(G: FloatArray) -> FloatArray:
    """Return det(I + G) − 1 for G (d, d, ...), as the sum of the principal minors of G."""
    if len(G) == 1:
        return G[0, 0]
    minor = G[0, 0] * G[1, 1] - G[0, 1] * G[1, 0]
    leading = G[0, 0] + G[1, 1] + minor
    if len(G) == 2:
        return leading
    first = G[0, 1] * G[1, 2] - G[0, 2] * (1 + G[1, 1])
    second = G[1, 0] * G[0, 2] - G[1, 2] * (1 + G[0, 0])
    return leading + G[2, 2] * (1 + leading) + G[2, 0] * first + G[2, 1] * second


def _stretch(control: FloatArray, error: FloatArray, determinant: FloatArray) -> FloatArray:
    """Bound det J / σ² for the singular values σ of J, with shape (2, pieces).

    ``control`` holds the Bernstein coefficients of ∇D, whose norms are off by at most ``error``.
    Write J = mI + S + W, where S is symmetric with trace zero and W is skew. Then
    m − |S| ≤ σ ≤ √(m² + |W|²) + |S|. The left side is concave in J, and the right one convex.
    """
    dim = len(control)
    mean = np.trace(control) / dim
    symmetric = sum((control[i, i] - mean) ** 2 for i in range(dim))
    skew = np.zeros_like(mean)
    for i, j in zip(*np.triu_indices(dim, 1), strict=True):
        symmetric += (control[i, j] + control[j, i]) ** 2 / 2
        skew += (control[i, j] - control[j, i]) ** 2 / 4
    # With trace zero, the spectral norm is at most √(1 − 1/d) times that of Frobenius.
    spread = np.sqrt((1 - 1 / dim) * symmetric) + 2 * error[:, None]
    below, above = 1 + mean - spread, np.sqrt((1 + mean) ** 2 + skew) + spread
    largest = above.max(axis=1)
    with np.errstate(all="ignore"):  # on folded cells, which the caller refuses
        if dim == 1:
            lower, upper = 1 / determinant[::-1]
        elif dim == 2:  # the eigenvalues are σ₂/σ₁ and its inverse
            lower = np.maximum(determinant[0] / largest**2, (below / above).min(axis=1))
            upper = 1 / lower
        else:
            least = np.maximum(below.min(axis=1), determinant[0] / largest**2)
            lower = determinant[0] / largest**2
            upper = np.minimum(determinant[1] / least**2, largest**2 / least)
    return np.array([lower * (1 - _ROUNDING), upper * (1 + _ROUNDING)])
