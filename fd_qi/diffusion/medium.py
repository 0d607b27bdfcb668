"""The operator with A and c frozen on each cell, in which all discrete problems are posed."""

from functools import cached_property

import numpy as np
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from fd_qi.diffusion.system import System
from fd_qi.elements import reference
from fd_qi.elements.cell_problems import squared_gradients, squared_values, stiffness_matrices
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.elements.layout import StarSpace, lay_out
from fd_qi.meshes.components import components
from fd_qi.meshes.markers import WHOLE_BOUNDARY, Markers, marked_facets
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import FloatArray, IntArray


class Medium:
    """−∇·(Ā∇u) + c̄u, with a ``tensor`` or a scalar Ā and a ``reaction`` c̄ on each owned cell.

    Attributes
    ----------
    metric : (local cells, d (d + 1) + 1)
        That of the stars, with Ā in its first half and the inverse of Ā in its second.
    dirichlet, neumann : (owned cells, d + 1)
        Flags for the facets.
    """

    def __init__(
        self, mesh: MeshGeometry, markers: Markers, tensor: FloatArray, reaction: FloatArray
    ) -> None:
        self.mesh, self.markers, self.reaction = mesh, markers, reaction
        self.stars = stars = stars_of(mesh)
        self.own, self.determinant = stars.own_cells, np.abs(stars.determinant[stars.own_cells])
        self.dirichlet = marked_facets(mesh, markers)
        self.neumann = np.zeros_like(self.dirichlet)
        if WHOLE_BOUNDARY not in markers:
            self.neumann = marked_facets(mesh, (WHOLE_BOUNDARY,)) & ~self.dirichlet
        self.enclosed = not global_any(stars.comm, self.neumann)
        self.reacts = global_any(stars.comm, reaction)
        self.metric = stars.metric
        if global_any(stars.comm, tensor != 1) or tensor.ndim > 1:
            self.metric = stars.cell_halo.extend(self._weighted_metric(tensor))
        self._spaces: dict[int, StarSpace] = {}

    def _weighted_metric(self, tensor: FloatArray) -> FloatArray:
        stars, (i, j) = self.stars, np.triu_indices(self.stars.dim)
        metric = stars.metric[self.own].copy()
        if tensor.ndim == 1:
            metric[:, : len(i)] *= tensor[:, None]
            metric[:, len(i) : -1] /= tensor[:, None]
            return metric
        inverse, edges, size = stars.inverse_jacobian[self.own], self.edges, self.determinant
        first = inverse @ tensor @ inverse.swapaxes(1, 2)
        second = edges @ np.linalg.inv(tensor) @ edges.swapaxes(1, 2)
        metric[:, :-1] = np.hstack(
            [first[:, i, j] * size[:, None], second[:, i, j] / size[:, None]]
        )
        return metric

    @property
    def edges(self) -> FloatArray:
        """Bᵀ, whose rows are the edges from the first corner."""
        corners = self.stars.points[self.stars.cells[self.own]]
        return corners[:, 1:] - corners[:, :1]

    def space(self, degree: int) -> StarSpace:
        """Return the Lagrange space of ``degree``."""
        if degree not in self._spaces:
            element = polynomials(self.stars.dim, degree)
            self._spaces[degree] = lay_out(self.mesh, element, self.markers)
        return self._spaces[degree]

    @cached_property
    def floating(self) -> tuple[int, IntArray]:
        """The number of parts on which constants have no energy, and each cell's part or −1."""
        if self.enclosed:
            return 0, np.broadcast_to(-1, len(self.reaction))
        count, parts = components(self.stars)
        held = np.bincount(parts[self.dirichlet.any(axis=1) | (self.reaction > 0)], minlength=count)
        self.stars.comm.Allreduce(MPI.IN_PLACE, held)
        return int((held == 0).sum()), np.where(held, -1, np.cumsum(held == 0) - 1)[parts]

    def over_floating(self, values: FloatArray) -> FloatArray:
        """Sum ``values`` over each floating part, and return each cell's sum, or zero."""
        count, parts = self.floating
        sums = self.stars.comm.allreduce(np.bincount(parts + 1, values, count + 1))
        return np.append(sums[1:], 0)[parts]

    def floating_means(self, integrals: FloatArray) -> FloatArray:
        """Return the mean of a function over each cell's floating part, from its ``integrals``."""
        volumes = self.over_floating(self.stars.volume[self.own])
        return self.over_floating(integrals) / np.where(volumes > 0, volumes, 1)

    def energies(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Return the squared norm on each cell, for nodal ``values`` (cells, nodes)."""
        squares = squared_gradients(element, self.metric[self.own], values[:, None])
        if self.reacts:
            squares += self.reaction * squared_values(element, self.determinant, values[:, None])
        return squares

    def action(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Return the products of the cell matrices with ``values`` (cells, nodes)."""
        loads = (self.reaction * self.determinant)[:, None] * (values @ reference.mass(element))
        for weight, matrix in zip(
            self.metric[self.own].T, reference.stiffness(element), strict=False
        ):
            loads += weight[:, None] * (values @ matrix)
        return loads

    def matrices(self, element: LagrangeElement) -> FloatArray:
        """Return the cell matrices, with shape (cells, nodes, nodes)."""
        matrices = stiffness_matrices(element, self.metric[self.own])
        if self.reacts:
            matrices += (self.reaction * self.determinant)[:, None, None] * reference.mass(element)
        return matrices

    @cached_property
    def linear_system(self) -> System:
        """The Galerkin system of degree one."""
        return System(self.space(1), self.matrices(self.space(1).element), self.floating)

    def system(self, degree: int, matrices: FloatArray | None = None) -> System:
        """Return the Galerkin system of ``degree``, or one with similar cell ``matrices``."""
        space = self.space(degree)
        if matrices is None and degree == 1:
            return self.linear_system
        matrices = self.matrices(space.element) if matrices is None else matrices
        return System(space, matrices, self.floating, lambda: self.linear_system)
