"""Continuous functions of higher degree, among which the worst cases for J are sought."""

from typing import NamedTuple

import numpy as np
from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from scipy.linalg import block_diag, cho_solve, cholesky, eigh, solve_triangular

from fd_qi.elements import reference
from fd_qi.elements.cell_problems import solve_neumann, stiffness_matrices
from fd_qi.elements.layout import StarSpace
from fd_qi.runtime.types import FloatArray, IntArray


class Attained(NamedTuple):
    """A function u on a patch, and the ratio of a norm of D_a πu to E_a that it attains."""

    ratio: float
    values: FloatArray  # (cells of the patch, nodes of the enriched element)


class Enrichment:
    """The Lagrange space of degree p + ``extra`` above a StarSpace of degree p."""

    def __init__(self, V: WithGeometry, low: StarSpace, extra: int = 4) -> None:
        element = low.element.with_degree(low.element.degree + extra)
        self.V = FunctionSpace(V.mesh(), element.ufl)
        self.low, self.high = low, StarSpace(self.V, element, low.markers)
        self._embed = low.element.at_nodes_of(element).T
        self._restrict = element.at_nodes_of(low.element).T

    def cell_matrices(self, cells: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the matrices of π, (cells, low nodes, high nodes), and of a definite e_K².

        e_K² vanishes on P_p. The second matrix adds a penalty on the interpolant I^p u, which
        makes it definite. Subtracting I^p u from u changes neither e_K nor any jump of πu, so the
        penalty changes none of the maxima that are sought.
        """
        stars, high = self.low.stars, self.high.element
        stiffness = stiffness_matrices(high, stars.metric[cells])
        moments = stiffness @ self._embed
        means = np.broadcast_to(high.means, moments.shape[:2])
        projection = solve_neumann(self.low.element, stars.metric, cells, moments, means).swapaxes(
            1, 2
        )
        remainder = np.eye(high.size) - self._embed @ projection
        weight = np.trace(stiffness, axis1=1, axis2=2)[:, None, None] / high.size
        energy = remainder.swapaxes(1, 2) @ stiffness @ remainder
        return projection, energy + weight * (self._restrict.T @ self._restrict)

    def attain(self, vertex: int) -> tuple[Attained, Attained]:
        """Maximize ‖∇D_a πu‖ / E_a and ‖D_a πu‖ / E_a on the patch of a local vertex."""
        low, stars, element = self.low, self.low.stars, self.low.element
        cells, corners = np.divmod(stars.corners_at(np.array([vertex])), element.dim + 1)
        numbers, free = self._unknowns(cells, corners)
        if len(cells) == 1 and free.all():  # no active facet, so D_a vanishes
            return (Attained(0.0, np.zeros(numbers.shape)),) * 2
        projection, cell_energy = self.cell_matrices(cells)
        energy = np.zeros((len(free), len(free)))
        np.add.at(energy, (numbers[:, :, None], numbers[:, None]), cell_energy)
        factor = cholesky(energy[np.ix_(free, free)], lower=True)

        # The rows of these matrices are the inner slots, on which D_a πu lives.
        k, inner = np.arange(len(cells))[:, None], element.inner_nodes[corners]
        block = k[:, :, None], inner[:, :, None], inner[:, None]
        stiffness = block_diag(*stiffness_matrices(element, stars.metric[cells])[block])
        volumes = np.abs(stars.determinant[cells])[:, None, None]
        mass = block_diag(*(volumes * reference.mass(element))[block])
        localized = np.zeros((*inner.shape, len(free)))
        weighted = element.hat[inner, corners[:, None], None] * projection[k, inner]
        np.put_along_axis(localized, numbers[:, None], weighted, axis=2)
        defect = localized.reshape(inner.size, -1)[:, free]
        nodes = low.nodes[cells[:, None], inner].ravel()
        conforming = (nodes[:, None] == np.unique(nodes[~low.fixed[nodes]])).astype(float)
        if conforming.size:
            load = conforming.T @ stiffness
            defect -= conforming @ cho_solve((cholesky(load @ conforming), False), load @ defect)

        whitened = solve_triangular(factor, defect.T, lower=True)

        def maximize(norm: FloatArray) -> Attained:
            image = whitened @ cholesky(norm, lower=True)
            squares, directions = eigh(image.T @ image, subset_by_index=[inner.size - 1] * 2)
            ratio = float(np.sqrt(max(squares[0], 0.0)))
            u = np.zeros(len(free))
            u[free] = solve_triangular(factor, image @ directions[:, 0], lower=True, trans="T")
            return Attained(ratio, u[numbers] / (ratio or 1.0))

        return maximize(stiffness), maximize(mass)

    def _unknowns(self, cells: IntArray, corners: IntArray) -> tuple[IntArray, np.ndarray]:
        """Number the high nodes of a patch, and flag those off its active Dirichlet facets."""
        nodes, numbers = np.unique(self.high.nodes[cells], return_inverse=True)
        numbers = numbers.reshape(len(cells), -1)
        active = np.arange(self.low.element.dim + 1) != corners[:, None]
        k, facet = np.nonzero(self.low.dirichlet[cells] & active)
        free = np.ones(len(nodes), bool)
        free[numbers[k[:, None], self.high.element.facet_nodes[facet]]] = False
        return numbers, free
