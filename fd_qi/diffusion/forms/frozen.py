"""The *frozen form*: the energy with the means Ā, c̄ and ᾱ in the place of its coefficients.

It needs no quadrature. The patch problems and the preconditioners use it, which any bound may do,
since the theorems hold for every flux and potential. Where no coefficient varies within a cell or
a facet, it is the energy itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.forms.breakdown import likely_cause
from fd_qi.diffusion.forms.null_space import NullSpace, null_space_of
from fd_qi.diffusion.forms.system import System
from fd_qi.elements import reference
from fd_qi.elements.cell_problems import squared_gradients, stiffness_matrices
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.elements.layout import StarSpace, lay_out
from fd_qi.errors import LimitError
from fd_qi.meshes.markers import WHOLE_BOUNDARY, Markers, marked_facets
from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import FloatArray, IntArray

_LEAST_WEIGHT = 1e-60  # keeps the weights from underflowing at any contrast


class Metric(NamedTuple):
    """Views of the columns of a metric, for cells x = B x̂ + b. Cell matrices are linear in them."""

    stiffness: FloatArray  # (cells, d (d + 1) / 2): the upper triangle of |det B| B⁻¹ĀB⁻ᵀ
    flux_mass: FloatArray  # the same of its inverse, BᵀĀ⁻¹B / |det B|
    reaction: FloatArray  # (cells,): one, or 1 / (c |det B|) for a relaxed equilibration

    @classmethod
    def of(cls, numbers: FloatArray) -> "Metric":
        """Name the columns of an array (cells, d (d + 1) + 1)."""
        half = numbers.shape[1] // 2
        return cls(numbers[:, :half], numbers[:, half:-1], numbers[:, -1])


def edges_of(stars: Stars, cells: IntArray | None = None) -> FloatArray:
    """Return Bᵀ for some ``cells``, or all owned ones. Its rows are the edges from corner 0."""
    corners = stars.points[stars.cells[stars.own_cells if cells is None else cells]]
    return corners[:, 1:] - corners[:, :1]


def _trace_of_sizes(maps: FloatArray, tensors: FloatArray) -> FloatArray:
    """Return tr |M| |T| |M|ᵀ on each cell, with the absolute values taken entry by entry."""
    return ((np.abs(maps) @ np.abs(tensors)) * np.abs(maps)).sum(axis=(1, 2))


class FrozenStiffness:
    """The term (Ā∇u, ∇v), for a ``tensor`` or a scalar Ā on each owned cell.

    Attributes
    ----------
    metric : (local cells, d (d + 1) + 1)
        The geometry of the cells, weighted by Ā. ``Metric`` names its columns.
    """

    def __init__(self, stars: Stars, tensor: FloatArray) -> None:
        self._stars, self.tensor, self.metric = stars, tensor, stars.metric
        if global_any(stars.comm, tensor != 1) or tensor.ndim > 1:
            self.metric = stars.cell_halo.extend(self._weighted_metric())
        self._own = self.metric[stars.own_cells]

    def _weighted_metric(self) -> FloatArray:
        stars, tensor, (i, j) = self._stars, self.tensor, np.triu_indices(self._stars.dim)
        numbers = stars.metric[stars.own_cells].copy()
        metric = Metric.of(numbers)
        if tensor.ndim == 1:
            metric.stiffness[:] *= tensor[:, None]
            metric.flux_mass[:] /= tensor[:, None]
            return numbers
        inverse, edges = stars.inverse_jacobian[stars.own_cells], edges_of(stars)
        size = np.abs(stars.determinant[stars.own_cells, None])
        metric.stiffness[:] = (inverse @ tensor @ inverse.swapaxes(1, 2))[:, i, j] * size
        metric.flux_mass[:] = (edges @ np.linalg.inv(tensor) @ edges.swapaxes(1, 2))[:, i, j] / size
        return numbers

    def _trace(self, triangles: FloatArray) -> FloatArray:
        """Return the traces of symmetric matrices, from their upper ``triangles``."""
        return triangles @ np.eye(self._stars.dim)[np.triu_indices(self._stars.dim)]

    def energies(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Return (Ā∇v, ∇v) on each cell, for the nodal ``values`` (cells, nodes)."""
        return squared_gradients(element, self._own, values[:, None])

    def diagonal(self) -> FloatArray:
        """Return about the energy of a basis function on each cell: tr |det B| B⁻¹ĀB⁻ᵀ."""
        return self._trace(Metric.of(self._own).stiffness)

    @cached_property
    def eigenvalues(self) -> FloatArray:
        """Those of Ā in ascending order, with shape (cells, d), or (cells, 1) for a scalar."""
        return np.linalg.eigvalsh(self.tensor) if self.tensor.ndim > 1 else self.tensor[:, None]

    @cached_property
    def weights(self) -> FloatArray:
        """|K| times Ā's least eigenvalue on the local cells, up to a common factor. Collective."""
        stars, least = self._stars, self.eigenvalues[:, 0]
        relative = np.maximum(least / global_max(stars.comm, least), _LEAST_WEIGHT)
        return stars.cell_halo.extend(stars.volume[stars.own_cells] * relative)

    @cached_property
    def term_size(self) -> FloatArray:
        """The ``diagonal`` as it would be if none of its terms cancelled."""
        if self.tensor.ndim == 1:
            return self.diagonal()
        stars = self._stars
        size = _trace_of_sizes(stars.inverse_jacobian[stars.own_cells], self.tensor)
        return size * np.abs(stars.determinant[stars.own_cells])

    @cached_property
    def condition(self) -> FloatArray:
        """About the ratio of Ā's eigenvalues on the reference cell, which magnifies rounding."""
        stars = self._stars
        if self.tensor.ndim == 1:
            return self.term_size * self._trace(Metric.of(self._own).flux_mass)
        inverse = _trace_of_sizes(edges_of(stars), np.linalg.inv(self.tensor))
        return self.term_size * inverse / np.abs(stars.determinant[stars.own_cells])

    def add_action(self, element: LagrangeElement, values: FloatArray, loads: FloatArray) -> None:
        """Add the products of the cell matrices with ``values`` (cells, nodes) to ``loads``."""
        rises, weights = values - values[:, :1], Metric.of(self._own).stiffness.T
        for weight, matrix in zip(weights, reference.stiffness(element), strict=True):
            loads += weight[:, None] * (rises @ matrix)

    def matrices(self, element: LagrangeElement) -> FloatArray:
        """Return the cell matrices, with shape (cells, nodes, nodes)."""
        return stiffness_matrices(element, self._own)

    def residual(
        self, basis: FluxMoments, element: LagrangeElement, values: FloatArray
    ) -> FloatArray:
        """Return the moments (cells, FluxMoments) of Ā∇v."""
        return basis.gradients(self.metric, element, values)


@dataclass(frozen=True, eq=False)
class FrozenMass:
    """The term (k̄ u, v) on a ``domain``, for k̄ = c̄ on the cells or k̄ = ᾱ on facets."""

    domain: IntegrationDomain
    weight: FloatArray  # (items,): k̄
    relaxed: FloatArray  # (items,): a lower bound on k where the equilibration is relaxed, or 0

    def energies(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Return (k̄ v, v) on each cell or its facets, for the nodal ``values`` (cells, nodes)."""
        squares = self.domain.squares(self.domain.trace(element, values), element.degree)
        return self.domain.gather(self.weight * squares)

    def dual_squares(self, values: FloatArray, degree: int) -> FloatArray:
        """Return ‖ρ‖² / k̄ on each cell, for a ρ with nodal ``values`` that is zero where k̄ is."""
        weights = np.where(self.weight > 0, self.weight, 1)
        return self.domain.gather(self.domain.squares(values, degree) / weights)

    def diagonal(self) -> FloatArray:
        """Return about the energy of a basis function on each cell."""
        return self.domain.gather(self.weight * self.domain.region.determinant)

    def moments(self, element: LagrangeElement, values: FloatArray, degree: int) -> FloatArray:
        """Return those of k̄ v against P_``degree``, for the nodal ``values`` (cells, nodes)."""
        trace = self.domain.trace(element, values)
        return self.weight[:, None] * self.domain.moments(trace, element.degree, degree)

    def add_action(self, element: LagrangeElement, values: FloatArray, loads: FloatArray) -> None:
        """Add the products of the cell matrices with ``values`` (cells, nodes) to ``loads``."""
        self.domain.add_to_nodes(element, loads, self.moments(element, values, element.degree))

    def add_matrices(self, element: LagrangeElement, matrices: FloatArray) -> None:
        """Add the mass matrices to the cell ``matrices`` (cells, nodes, nodes)."""
        weights = (self.weight * self.domain.region.determinant)[:, None, None]
        self.domain.add_to_matrices(element, matrices, weights * self.domain.mass(element.degree))

    def add_residual(
        self, basis: FluxMoments, element: LagrangeElement, values: FloatArray, residual: FloatArray
    ) -> None:
        """Add the load −k̄ v to a ``residual`` (cells, FluxMoments)."""
        self.domain.add_load(basis, residual, -self.moments(element, values, basis.element.degree))


class FrozenForm:
    """The sum of a ``stiffness`` and some ``masses``, with a Dirichlet condition on ``markers``.

    Attributes
    ----------
    dirichlet : (owned cells, d + 1)
        Flags the Dirichlet facets.
    own, determinant
        The owned cells among the local ones, and their |det B|.
    enclosed
        Whether the whole boundary is Dirichlet.
    """

    def __init__(
        self,
        mesh: MeshGeometry,
        markers: Markers,
        stiffness: FrozenStiffness,
        masses: Sequence[FrozenMass],
    ) -> None:
        self.mesh, self.markers, self.stiffness, self.masses = mesh, markers, stiffness, masses
        self.stars = stars = stars_of(mesh)
        self.own, self.determinant = stars.own_cells, np.abs(stars.determinant[stars.own_cells])
        self.metric, self.dirichlet = stiffness.metric, marked_facets(mesh, markers)
        self.enclosed = WHOLE_BOUNDARY in markers or not global_any(
            stars.comm, marked_facets(mesh, (WHOLE_BOUNDARY,)) & ~self.dirichlet
        )
        self._terms: list[FrozenStiffness | FrozenMass] = [stiffness, *masses]
        self._spaces: dict[int, StarSpace] = {}

    def space(self, degree: int) -> StarSpace:
        """Return the Lagrange space of ``degree``."""
        if degree not in self._spaces:
            element = polynomials(self.stars.dim, degree)
            self._spaces[degree] = lay_out(self.mesh, element, self.markers)
        return self._spaces[degree]

    @cached_property
    def null_space(self) -> NullSpace:
        """The constants on the floating parts. The first use is collective."""
        if self.enclosed:
            return null_space_of(self.stars, None)
        absorbing = sum(mass.diagonal() for mass in self.masses) > 0
        return null_space_of(self.stars, self.dirichlet.any(axis=1) | absorbing)

    def energies(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Return the squared norm on each cell, for nodal ``values`` (cells, nodes)."""
        return reduce(np.add, (term.energies(element, values) for term in self._terms))

    def diagonal(self) -> FloatArray:
        """Return about the energy of a basis function on each cell."""
        return reduce(np.add, (term.diagonal() for term in self._terms))

    def action(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Return the products of the cell matrices with ``values`` (cells, nodes)."""
        loads = np.zeros(values.shape)
        for term in self._terms:
            term.add_action(element, values, loads)
        return loads

    def matrices(self, element: LagrangeElement) -> FloatArray:
        """Return the cell matrices, with shape (cells, nodes, nodes)."""
        matrices = self.stiffness.matrices(element)
        for mass in self.masses:
            mass.add_matrices(element, matrices)
        return matrices

    def residual(
        self, basis: FluxMoments, element: LagrangeElement, values: FloatArray
    ) -> FloatArray:
        """Return the moments (cells, FluxMoments) of the residual that v has for no load."""
        residual = self.stiffness.residual(basis, element, values)
        for mass in self.masses:
            mass.add_residual(basis, element, values, residual)
        return residual

    @cached_property
    def linear_system(self) -> System:
        """The Galerkin system of degree one."""
        space = self.space(1)
        return System(space, self.matrices(space.element), self.null_space, self.breakdown)

    def system(self, degree: int, matrices: FloatArray | None = None) -> System:
        """Return the Galerkin system of ``degree``, or one with similar cell ``matrices``."""
        space = self.space(degree)
        if matrices is None and degree == 1:
            return self.linear_system
        matrices = self.matrices(space.element) if matrices is None else matrices
        return System(space, matrices, self.null_space, self.breakdown, lambda: self.linear_system)

    def breakdown(self, what: str) -> LimitError:
        """Return the refusal for ``what`` rounding has done, with its likely cause. Collective."""
        stiffness, held = self.stiffness, self.dirichlet.any(axis=1)
        mass = sum((term.diagonal() for term in self.masses), np.zeros(len(held)))
        cause = likely_cause(self.stars, stiffness.eigenvalues, stiffness.diagonal(), mass, held)
        return LimitError(f"{what} in double precision. {cause}")
