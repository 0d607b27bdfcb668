"""The Lagrange element of a space, and its nodes as seen from each corner."""

from functools import cache, cached_property, reduce
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from FIAT import create_quadrature, ufc_simplex
from finat.element_factory import create_element
from finat.ufl import FiniteElement
from scipy.spatial.distance import cdist
from scipy.special import factorial
from ufl.cell import simplex

from fd_qi.runtime.types import FloatArray

_WELL_CONDITIONED = 3  # the highest degree at which the Bernstein basis costs no digit


@cache
def quadrature_rule(dim: int, degree: int) -> tuple[FloatArray, FloatArray]:
    """Return interior points (points, dim) and positive weights on the reference simplex."""
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    # FIAT's cubic rule on the tetrahedron has a negative weight.
    rule = create_quadrature(ufc_simplex(dim), 4 if (dim, degree) == (3, 3) else degree)
    return np.array(rule.get_points()), np.array(rule.get_weights())


def reference_vertices(dim: int) -> FloatArray:
    """Return the vertices of the reference simplex, with shape (dim + 1, dim)."""
    return np.eye(dim + 1, dim, -1)


def barycentric(points: FloatArray) -> FloatArray:
    """Convert reference points (..., d) to barycentric coordinates (..., d + 1)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def facet_points(dim: int, points: FloatArray) -> FloatArray:
    """Place ``points`` (points, dim - 1) on the facet opposite each corner, on a new axis."""
    vertices = reference_vertices(dim)
    return np.array([barycentric(points) @ np.delete(vertices, i, 0) for i in range(dim + 1)])


@cache
def _monomials(dim: int, degree: int) -> tuple[np.ndarray, FloatArray]:
    """Return the barycentric factors of each Bernstein polynomial, and its multinomial."""
    factors = np.array([*combinations_with_replacement(range(dim + 1), degree)], int)
    powers = (factors[..., None] == np.arange(dim + 1)).sum(axis=1)
    return factors, factorial(degree) / factorial(powers).prod(axis=1)


class LagrangeElement:
    """P_p on the reference simplex, with the nodes of a given scalar UFL element.

    Attributes
    ----------
    size
        The number of nodes.
    hat : (size, d + 1)
        The value at each node of the hat function of each corner.
    inner_nodes : (d + 1, dim P_{p-1})
        For each corner, the nodes at which its hat function does not vanish.
    facet_nodes : (d + 1, dim P_p(facet))
        For each corner, the other nodes: those on the opposite facet.
    """

    def __init__(self, ufl_element: FiniteElement) -> None:
        self.ufl = ufl_element
        self.dim = ufl_element.cell.topological_dimension
        self.degree = ufl_element.degree()
        self.size = comb(self.degree + self.dim, self.dim)
        self._fiat = create_element(ufl_element).fiat_equivalent

    def is_nodal(self) -> bool:
        """Tell whether the element is plain P_p with point values as degrees of freedom."""
        duals = self._fiat.dual_basis()
        return len(duals) == self.size and all(
            not dual.deriv_dict and list(dual.pt_dict.values()) == [[(1.0, ())]] for dual in duals
        )

    @cached_property
    def hat(self) -> FloatArray:
        return barycentric(np.array([[*dual.pt_dict][0] for dual in self._fiat.dual_basis()]))

    @cached_property
    def facet_nodes(self) -> np.ndarray:
        return np.array([np.flatnonzero(hat < 1e-12) for hat in self.hat.T], np.int32)

    @cached_property
    def facet_order(self) -> np.ndarray:
        """Where each node of the element on a facet stands among that facet's ``facet_nodes``.

        The shape is (d + 1, facet nodes). The two cells at a facet list its vertices in the same
        order, so they agree on this order of its nodes.
        """
        if self.dim == 1:
            return np.zeros((2, 1), int)
        side = lagrange_element(self.ufl.reconstruct(cell=simplex(self.dim - 1))).hat
        on_facets = (np.delete(self.hat[n], i, 1) for i, n in enumerate(self.facet_nodes))
        distances = np.array([cdist(side, nodes) for nodes in on_facets])
        assert np.allclose(distances.min(axis=2), 0)
        return distances.argmin(axis=2)

    @cached_property
    def inner_nodes(self) -> np.ndarray:
        return np.array([np.flatnonzero(hat >= 1e-12) for hat in self.hat.T], np.int32)

    @cached_property
    def means(self) -> FloatArray:
        """The mean value of each basis function."""
        points, weights = quadrature_rule(self.dim, self.degree)
        return weights @ self.tabulate(points)[0] / weights.sum()

    def tabulate(self, points: FloatArray) -> FloatArray:
        """Return values and derivatives at (..., points, d): (..., 1 + d, points, size)."""
        if points.size == 0:
            return np.empty((*points.shape[:-2], 1 + self.dim, points.shape[-2], self.size))
        table = self._fiat.tabulate(1, points.reshape(-1, self.dim))
        orders = np.eye(self.dim + 1, self.dim, -1, dtype=int).tolist()
        layers = [table[tuple(order)].T.reshape(*points.shape[:-1], self.size) for order in orders]
        return np.stack(layers, axis=-3)

    def values(self, points: FloatArray) -> FloatArray:
        """Return the values at barycentric (..., d + 1), with shape (..., size)."""
        if self.degree == 1 and self.hat.max() == 1:
            return points @ self.hat.T
        if points.size == 0 or self.degree == 0:
            return np.ones((*points.shape[:-1], self.size))
        if self.degree <= _WELL_CONDITIONED:  # several times quicker than FIAT
            table = along_last(self._bernstein(points), self.to_bernstein)
        else:
            table = self._fiat.tabulate(0, points[..., 1:].reshape(-1, self.dim))[(0,) * self.dim]
            table = table.T.reshape(*points.shape[:-1], self.size)
        # What is zero on a facet must be exactly so, or a flat side of a curved cell would waver.
        if self.ufl.family() == "Lagrange" and not points.all():
            rows = ~points.all(axis=-1)
            table[rows] *= 1.0 * (points[rows] == 0) @ (1.0 * (self.hat.T >= 1e-12)) == 0
        return table

    def _bernstein(self, points: FloatArray) -> FloatArray:
        factors, counts = _monomials(self.dim, self.degree)
        return reduce(np.multiply, (points[..., factor] for factor in factors.T), counts)

    @cached_property
    def derivatives(self) -> FloatArray:
        """The matrices that differentiate nodal values along each reference axis."""
        return self.tabulate(self.hat[:, 1:])[1:]

    @cached_property
    def to_bernstein(self) -> FloatArray:
        """The matrix from nodal values to Bernstein coefficients, which enclose a polynomial."""
        return np.linalg.inv(self._bernstein(self.hat).reshape(self.size, -1)).astype(float)

    def at_nodes_of(self, other: "LagrangeElement") -> FloatArray:
        """Return the matrix (size, other.size) that takes rows of nodal values to ``other``."""
        return self.values(other.hat).T

    def with_degree(self, degree: int) -> "LagrangeElement":
        """Return the element of another degree on the same cell, with Firedrake's default nodes."""
        return polynomials(self.dim, degree)


@cache
def lagrange_element(ufl_element: FiniteElement) -> LagrangeElement:
    """Return the one LagrangeElement of ``ufl_element``, which other caches use as their key."""
    return LagrangeElement(ufl_element)


@cache
def polynomials(dim: int, degree: int) -> LagrangeElement:
    """Return the element of any ``degree`` from zero on, with the default nodes of "CG"."""
    family = "Lagrange" if degree else "Discontinuous Lagrange"
    return lagrange_element(FiniteElement(family, simplex(dim), degree))


def along_last(array: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return ``array @ matrix`` as a single BLAS call, where NumPy would make many small ones."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])


def times(rows: FloatArray, matrices: FloatArray) -> FloatArray:
    """Multiply (pieces, components, m) by (pieces or 1, m, n), as one product where possible."""
    return along_last(rows, matrices[0]) if len(matrices) == 1 else rows @ matrices
