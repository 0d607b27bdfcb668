"""How many eigenvalues can lie below a number ρ, by the enriched Crouzeix–Raviart element.

This proves that the eigensolver has skipped none. a(v, v) − ρ b(v, v) is at least a quadratic form
Q in the means v̄_F on the facets. So no more eigenvalues lie below ρ than the matrix of Q has pivots
that are not positive. With constants k_K ≥ ρw − c and k_F ≥ ρβ − α, the part of Q on a cell is

    θ ‖A_K^½ ∇Πv‖² − k_K |K| θγ / (θγ − k_K |K|) m² − Σ_F k_F |F| v̄_F².

cell_constants.py has the other symbols.
"""

from functools import cache

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.forms.frozen import FrozenStiffness
from fd_qi.elements.lagrange import LagrangeElement, facet_points, polynomials, quadrature_rule
from fd_qi.meshes.facets import number_facets
from fd_qi.runtime.eigenvalues import count_nonpositive
from fd_qi.runtime.matrices import assembled
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray
from fd_qi.spectra import cell_constants
from fd_qi.spectra.modes import Modes
from fd_qi.spectra.pencil import Pencil

_LEAST_THETA = 0.01  # a cell with a smaller θ is too large to have a matrix
_COARSE_THETA = 0.5  # one with a smaller θ than this is refined before all others
_UNIFORM_SHARE = 0.3  # the part of the indicators that ignores the modes, in case one is missing

Excess = dict[IntegrationDomain, FloatArray]  # k_K and k_F, on the items of each domain


@cache
def _facet_means(element: LagrangeElement) -> FloatArray:
    """Return the matrix (nodes, d + 1) from nodal values to the means on the facets."""
    points, weights = quadrature_rule(element.dim - 1, element.degree)
    return (weights @ element.tabulate(facet_points(element.dim, points))[:, 0]).T / weights.sum()


class Counter:
    """The form Q of a ``pencil``, for any ρ. All methods are collective.

    Rounding enters in three places. The bounds on w, β, c and α allow for it. The diffusion loses
    the share by which the cell's geometry, A and the cell's constants may be wrong. And the
    diagonal is lowered, for the errors of the entries and of their factorization.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._form, form = pencil, pencil.form, pencil.form
        stars, dim = form.stars, form.stars.dim
        tensor, least = cell_constants.diffusion_below(form)
        diffusion = FrozenStiffness(stars, tensor)
        # The basis function of the facet opposite a corner is 1 − d times that corner's hat.
        self._stiffness = dim**2 * diffusion.matrices(polynomials(dim, 1))
        self._entry_error = rounding.of_sum(dim**2 * diffusion.term_size, 1)
        self._relative_error = np.maximum(
            form.energy.distortion
            + form.energy.diffusion.relative_error
            + rounding.of_energy(diffusion.condition, 1),
            rounding.RELATIVE,
        )

        moments = cell_constants.second_moments(stars, tensor)
        self._gamma = cell_constants.bubble_energy(moments, form.cells.region.measure)
        self._squared_constants = {form.cells: cell_constants.poincare_squared(moments)}
        for domain in *pencil.masses_below, *pencil.weights_above:
            if isinstance(domain, FacetDomain):
                self._squared_constants[domain] = cell_constants.trace_squared(domain, least)

        self._halo, self._facets = number_facets(stars)
        self._left_out = form.frozen.dirichlet | (pencil.weightless.part >= 0)[:, None]
        flags = np.bincount(self._facets[self._left_out], minlength=self._halo.size)
        self._fixed = self._halo.combine(flags) > 0

    def _excess(self, rho: float) -> Excess:
        """Return k_K ≥ ρw − c, and k_F ≥ ρβ − α."""
        above, below = self._pencil.weights_above, self._pencil.masses_below
        return {
            domain: np.zeros(len(domain.region)) + rho * above.get(domain, 0) - below.get(domain, 0)
            for domain in self._squared_constants
        }

    def _theta(self, excess: Excess) -> FloatArray:
        """Return θ = 1 − max(k_K, 0) C_K² − Σ_F max(k_F, 0) C_F², less its allowance."""
        theta = 1 - self._relative_error
        for domain, constant in self._squared_constants.items():
            theta -= domain.gather(np.maximum(excess[domain], 0) * constant)
        return theta

    def _bubble_pivot(self, excess: Excess, theta: FloatArray) -> FloatArray:
        """Return θ − k_K |K| / γ. Only if that is positive can the mean v̄_K be eliminated."""
        cells = self._form.cells
        return theta - excess[cells] * cells.region.measure / self._gamma

    def _facet_term(self, excess: Excess) -> FloatArray:
        """Return k_F |F|, with shape (cells, d + 1)."""
        term = np.zeros(self._facets.shape)
        for domain, k in excess.items():
            if isinstance(domain, FacetDomain):
                term.flat[domain.region.sides] += k * domain.region.measure
        return term

    def _diagonal_allowance(self, mass: FloatArray | float = 0.0) -> FloatArray:
        """Return by how much to lower the diagonals (cells, d + 1), beside a ``mass`` on them."""
        diagonal = np.einsum("kii->ki", self._stiffness)
        return rounding.of_pivots(diagonal + mass) + self._entry_error[:, None]

    def _matrices(self, rho: float) -> tuple[FloatArray, BoolArray]:
        """Return the cell matrices of Q, and flag the cells that are too large to have one."""
        excess, cells, corners = self._excess(rho), self._form.cells, self._facets.shape[1]
        theta = self._theta(excess)
        pivot = self._bubble_pivot(excess, theta)
        too_large = ~(np.minimum(theta, pivot) > _LEAST_THETA)
        on_mean = excess[cells] * cells.region.measure * theta / np.where(too_large, 1, pivot)
        on_facets = self._facet_term(excess)
        allowance = self._diagonal_allowance(np.abs(on_mean)[:, None] + np.abs(on_facets))

        matrices = theta[:, None, None] * self._stiffness - on_mean[:, None, None] / corners**2
        matrices[:, range(corners), range(corners)] -= on_facets + allowance
        return matrices, too_large

    def at_most(self, rho: float) -> float:
        """Bound the number of eigenvalues below ρ. It is infinite if some cell is too large."""
        matrices, too_large = self._matrices(rho)
        if global_any(self._pencil.comm, too_large):
            return np.inf
        cell, corner = np.nonzero(self._left_out)
        matrices[cell, corner, corner] = self._stiffness[cell, corner, corner]
        matrix = assembled(matrices, self._facets, self._halo, self._fixed, self._pencil.comm)
        try:
            return count_nonpositive(matrix)
        finally:
            matrix.destroy()

    def rounding(self, modes: Modes) -> float:
        """Return about the share of an eigenvalue that the allowances take from the count.

        It is that of the last of the ``modes``, or that of the worst cell if this is more.
        """
        comm, share = self._pencil.comm, 0.0
        if len(modes.ritz):
            means = modes.values[-1] @ _facet_means(modes.element)
            lowered = global_sum(comm, (self._diagonal_allowance() * means**2).sum(axis=1))
            share = lowered / (modes.ritz[-1] + modes.shift)
        return float(max(share, global_max(comm, self._relative_error)))

    def squared_indicators(self, rho: float, modes: Modes) -> FloatArray:
        """Return where the count at ρ needs smaller cells, with shape (cells,).

        Cells with a small θ come first. Otherwise it is what Q loses against a − ρb on the modes.
        """
        form, comm, element = self._form, self._pencil.comm, modes.element
        theta = self._theta(excess := self._excess(rho))
        least = np.minimum(theta, self._bubble_pivot(excess, theta))
        if global_any(comm, coarse := least < _COARSE_THETA * (1 - self._relative_error)):
            return coarse.astype(float)
        matrices, loss = self._matrices(rho)[0], np.zeros(len(theta))
        for mode in modes.values:
            means = mode @ _facet_means(element)
            loss += form.frozen.energies(element, mode)
            loss -= rho * sum(term.frozen.energies(element, mode) for term in self._pencil.weights)
            loss -= np.einsum("ki,kij,kj->k", means, matrices, means)
        loss, uniform = np.abs(loss), form.cells.region.measure * form.cells.depth
        uniform *= _UNIFORM_SHARE / global_sum(comm, uniform)
        return loss / (global_sum(comm, loss) or 1) + uniform
