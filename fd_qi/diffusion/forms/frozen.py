"""The *frozen form*: the energy with the means Ā, c̄ and ᾱ in the place of its coefficients.

It needs no quadrature. The patch problems and the preconditioners use it, which any bound may do,
since the theorems hold for every flux and potential. Where no coefficient varies within a cell or
a facet, it is the energy itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.diffusion.data.domains import IntegrationDomain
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
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray, IntArray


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
        That of the stars, with Ā in its first half and the inverse of Ā in its second.
    """

    def __init__(self, stars: Stars, tensor: FloatArray) -> None:
        self._stars, self.tensor, self.metric = stars, tensor, stars.metric
        if global_any(stars.comm, tensor != 1) or tensor.ndim > 1:
            self.metric = stars.cell_halo.extend(self._weighted_metric())
        self._own = self.metric[stars.own_cells]

    def _weighted_metric(self) -> FloatArray:
        stars, tensor, (i, j) = self._stars, self.tensor, np.triu_indices(self._stars.dim)
        metric = stars.metric[stars.own_cells].copy()
        if tensor.ndim == 1:
            metric[:, : len(i)] *= tensor[:, None]
            metric[:, len(i) : -1] /= tensor[:, None]
            return metric
        inverse, edges = stars.inverse_jacobian[stars.own_cells], edges_of(stars)
        size = np.abs(stars.determinant[stars.own_cells, None])
        metric[:, : len(i)] = (inverse @ tensor @ inverse.swapaxes(1, 2))[:, i, j] * size
        metric[:, len(i) : -1] = (edges @ np.linalg.inv(tensor) @ edges.swapaxes(1, 2))[
            :, i, j
        ] / size
        return metric

    def energies(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Return (Ā∇v, ∇v) on each cell, for the nodal ``values`` (cells, nodes)."""
        return squared_gradients(element, self._own, values[:, None])

    def diagonal(self) -> FloatArray:
        """Return about the energy of a basis function on each cell: tr |det B| B⁻¹ĀB⁻ᵀ."""
        dim = self._stars.dim
        return self._own @ np.pad(np.eye(dim)[np.triu_indices(dim)], (0, dim * (dim + 1) // 2 + 1))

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
        stars, mask = self._stars, np.eye(self._stars.dim)[np.triu_indices(self._stars.dim)]
        if self.tensor.ndim == 1:
            return self.term_size * (self._own @ np.pad(mask, (len(mask), 1)))
        inverse = _trace_of_sizes(edges_of(stars), np.linalg.inv(self.tensor))
        return self.term_size * inverse / np.abs(stars.determinant[stars.own_cells])

    def add_action(self, element: LagrangeElement, values: FloatArray, loads: FloatArray) -> None:
        """Add the products of the cell matrices with ``values`` (cells, nodes) to ``loads``."""
        rises = values - values[:, :1]
        for weight, matrix in zip(self._own.T, reference.stiffness(element), strict=False):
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
    weight: FloatArray  # k̄
    relaxed: FloatArray  # a lower bound on k where the flux need not balance, and else zero

    def energies(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        squares = self.domain.squares(self.domain.trace(element, values), element.degree)
        return self.domain.gather(self.weight * squares)

    def dual_squares(self, values: FloatArray, degree: int) -> FloatArray:
        """Return ‖ρ‖² / k̄ on each cell, for a ρ with nodal ``values`` that is zero where k̄ is."""
        weights = np.where(self.weight > 0, self.weight, 1)
        return self.domain.gather(self.domain.squares(values, degree) / weights)

    def diagonal(self) -> FloatArray:
        return self.domain.gather(self.weight * self.domain.region.determinant)

    def moments(self, element: LagrangeElement, values: FloatArray, degree: int) -> FloatArray:
        """Return those of k̄ v against P_``degree``, for the nodal ``values`` (cells, nodes)."""
        trace = self.domain.trace(element, values)
        return self.weight[:, None] * self.domain.moments(trace, element.degree, degree)

    def add_action(self, element: LagrangeElement, values: FloatArray, loads: FloatArray) -> None:
        self.domain.add_to_nodes(element, loads, self.moments(element, values, element.degree))

    def add_matrices(self, element: LagrangeElement, matrices: FloatArray) -> None:
        weights = (self.weight * self.domain.region.determinant)[:, None, None]
        self.domain.add_to_matrices(element, matrices, weights * self.domain.mass(element.degree))

    def add_residual(
        self, basis: FluxMoments, element: LagrangeElement, values: FloatArray, residual: FloatArray
    ) -> None:
        self.domain.add_load(basis, residual, -self.moments(element, values, basis.element.degree))


class FrozenForm:
    """The sum of a ``stiffness`` and some ``masses``, with a Dirichlet condition on ``markers``.

    Attributes
    ----------
    dirichlet : (owned cells, d + 1)
        Flags for the facets.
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
        stars, comm, tensor = self.stars, self.stars.comm, self.stiffness.tensor
        sizes = np.linalg.eigvalsh(tensor) if tensor.ndim > 1 else tensor
        contrast = global_max(comm, sizes) * global_max(comm, 1 / sizes)
        stretch = global_max(comm, (stars.diameter / stars.least_height)[self.own])
        causes = {
            f"The coefficient has a contrast of {contrast:.1e}. Lower it, or give each stiff part "
            "Dirichlet facets.": contrast,
            f"Some cells are stretched {stretch:.1e} times. Remesh.": stretch**2,
        }
        if self.masses and not global_any(comm, self.dirichlet):
            hold = sum(global_sum(comm, mass.diagonal()) for mass in self.masses)
            weakness = global_sum(comm, self.stiffness.diagonal()) / (hold or np.inf)
            causes[
                f"Only reaction or robin holds the solution, and is {weakness:.1e} times weaker "
                "than the diffusion. Raise it, or leave it out."
            ] = weakness
        cause = max(causes, key=causes.__getitem__)
        if causes[cause] < 1e6:
            cause = "The sizes of the data, of u_h or of the mesh are extreme. Change the units."
        return LimitError(f"{what} in double precision. {cause}")
