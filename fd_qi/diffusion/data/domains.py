"""Integration domains: the cells, or some facets, on which terms without derivatives live.

The source f and the reaction c act on cells, and h and α on facets, but the estimator treats the
two kinds alike. So both get one interface here, and an *item* is a cell or a facet.

A polynomial on the items is given by its values (items, nodes) at the nodes of the Lagrange element
of their dimension. Its *moments* are its integrals against their basis functions.
"""

from functools import cache, cached_property, reduce
from math import factorial

import numpy as np

from fd_qi.diffusion.data.projections import Projection
from fd_qi.elements import reference
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.meshes.stars import Stars
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.runtime.types import FloatArray, IntArray

_LOW_DEGREE = 4  # up to which the Bernstein coefficients are a close bound


@cache
def _mass(dim: int, rows: int, columns: int) -> FloatArray:
    """Return the reference mass matrix between the elements of two degrees."""
    if dim == 0:
        return np.ones((1, 1))
    first, second, richer = (polynomials(dim, p) for p in (rows, columns, max(rows, columns)))
    return first.at_nodes_of(richer) @ reference.mass(richer) @ second.at_nodes_of(richer).T


@cache
def facet_inverse_mass(element: LagrangeElement) -> FloatArray:
    """Return the inverse reference mass matrix of each facet, in the order of ``facet_nodes``."""
    inverse = np.linalg.inv(_mass(element.dim - 1, element.degree, element.degree))
    return np.array([inverse[np.ix_(o, o)] for o in np.argsort(element.facet_order)])


class IntegrationDomain:
    """The cells of a ``region``. ``FacetDomain`` has the same methods for facets.

    Attributes
    ----------
    cells
        The index of each item's cell.
    """

    def __init__(self, region: Cells) -> None:
        self.region, self.stars = region, region.stars
        self.cells: IntArray | slice = self.stars.own_cells

    @cached_property
    def poincare(self) -> FloatArray:
        """The C with ‖v − v̄‖ ≤ C ‖∇v‖_K on each item, where v̄ is the mean over its cell K.

        On a cell that is h_K / π, by Payne and Weinberger's inequality for convex sets.
        """
        return self.stars.diameter[self.cells] / np.pi

    @cached_property
    def depth(self) -> FloatArray:
        """L = h_K² on cells and h_K on facets, so that k L / a_K is the strength of k = c or α."""
        return self.stars.diameter[self.cells] ** (2 - self.stars.dim + self.region.dim)

    def gather(self, values: FloatArray) -> FloatArray:
        """Add up ``values`` (items,) for each owned cell. The result has the shape (cells,)."""
        return values

    def trace(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Restrict the nodal ``values`` (cells, nodes) to the items."""
        return values

    def add_to_nodes(
        self, element: LagrangeElement, loads: FloatArray, moments: FloatArray
    ) -> None:
        """Add the items' ``moments`` to the ``loads`` (cells, nodes)."""
        loads += moments

    def add_to_matrices(
        self, element: LagrangeElement, matrices: FloatArray, blocks: FloatArray
    ) -> None:
        """Add the items' ``blocks`` to the cell ``matrices``."""
        matrices += blocks

    def add_load(self, basis: FluxMoments, residual: FloatArray, moments: FloatArray) -> None:
        """Add the ``moments`` (items, nodes) of a density to a ``residual`` (cells, FluxMoments).

        On cells they join its divergence. On facets they are taken from its normal moments.
        """
        residual[:, basis.divergence] += moments

    def load_in(self, basis: FluxMoments, residual: FloatArray) -> FloatArray:
        """Return the moments of the load that a ``residual`` (cells, FluxMoments) has here."""
        return residual[:, basis.divergence]

    def mass(self, degree: int) -> FloatArray:
        """Return the mass matrix of the reference item."""
        return _mass(self.region.dim, degree, degree)

    def moments(self, values: FloatArray, degree: int, test_degree: int) -> FloatArray:
        """Return the moments against P_``test_degree`` of polynomials of ``degree``."""
        mass = _mass(self.region.dim, degree, test_degree)
        return self.region.determinant[:, None] * (values @ mass)

    def moments_of(self, found: Projection, test_degree: int) -> FloatArray:
        """Return the moments of a scalar's projection."""
        return self.moments(found.values[:, 0], found.element.degree, test_degree)

    def values(self, moments: FloatArray, degree: int) -> FloatArray:
        """Return the polynomials of ``degree`` that have ``moments``."""
        return moments @ np.linalg.inv(self.mass(degree)) / self.region.determinant[:, None]

    def means(self, values: FloatArray, degree: int) -> FloatArray:
        """Return the mean values of polynomials of ``degree``."""
        return values @ self.mass(degree).sum(axis=1) * factorial(self.region.dim)

    def largest(self, values: FloatArray, degree: int) -> FloatArray:
        """Bound the size of polynomials of ``degree`` on their items, between the nodes too."""
        if not self.region.dim or degree <= 1:
            return reduce(np.maximum, np.abs(values).T)
        # Their Bernstein coefficients enclose them, but are far too large if they oscillate.
        element = polynomials(self.region.dim, degree)
        largest = reduce(np.maximum, np.abs(values @ element.to_bernstein.T).T)
        if degree <= _LOW_DEGREE:
            return largest
        # On a simplex, a polynomial is at most dim P_p times its root mean square.
        scale = np.where(largest > 0, largest, 1.0)  # so that no square underflows
        mean_squares = np.abs(self.squares(values / scale[:, None], degree)) / self.region.measure
        return np.minimum(largest, element.size * scale * np.sqrt(mean_squares))

    def squares(self, values: FloatArray, degree: int) -> FloatArray:
        """Return the squared L² norms of polynomials of ``degree``."""
        return np.einsum("kn,kn->k", values, self.moments(values, degree, degree))


class FacetDomain(IntegrationDomain):
    """Some facets of the owned cells. An inner facet may be there once for each side."""

    region: Facets

    def __init__(self, stars: Stars, facets: IntArray) -> None:
        super().__init__(Facets(stars, facets))
        self.cells = self.region.cells

    @cached_property
    def poincare(self) -> FloatArray:
        """The trace constant C, with C² = (1/π² + 2/(dπ)) h_K² |F| / |K|."""
        dim = self.stars.dim
        ratio = dim / self.stars.height.flat[self.region.sides]  # |F| / |K|
        return np.sqrt((1 / np.pi**2 + 2 / (dim * np.pi)) * ratio) * self.stars.diameter[self.cells]

    def gather(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.region.cells, values, self.stars.cell_halo.owned).astype(float)

    def _nodes(self, element: LagrangeElement) -> IntArray:
        """Return the nodes of each facet in its cell, with shape (facets, facet nodes)."""
        nodes = np.take_along_axis(element.facet_nodes, element.facet_order, axis=1)
        return nodes[self.region.local]

    def _normal_moments(self, element: LagrangeElement) -> tuple[IntArray, IntArray]:
        """Return the index of the facets' normal moments in an array (cells, FluxMoments)."""
        local, places = self.region.local, element.facet_order
        return self.region.cells[:, None], local[:, None] * places.shape[1] + places[local]

    def trace(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        return values[self.region.cells[:, None], self._nodes(element)]

    def add_to_nodes(
        self, element: LagrangeElement, loads: FloatArray, moments: FloatArray
    ) -> None:
        np.add.at(loads, (self.region.cells[:, None], self._nodes(element)), moments)

    def add_to_matrices(
        self, element: LagrangeElement, matrices: FloatArray, blocks: FloatArray
    ) -> None:
        cells, nodes = self.region.cells, self._nodes(element)
        np.add.at(matrices, (cells[:, None, None], nodes[:, :, None], nodes[:, None]), blocks)

    def add_load(self, basis: FluxMoments, residual: FloatArray, moments: FloatArray) -> None:
        residual[self._normal_moments(basis.element)] -= moments

    def load_in(self, basis: FluxMoments, residual: FloatArray) -> FloatArray:
        return -residual[self._normal_moments(basis.element)]
