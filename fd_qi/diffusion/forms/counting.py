"""How many eigenvalues can lie below a number ρ, by the enriched Crouzeix–Raviart element.

They are those of the energy a(u, v) against b(u, v) = (w u, v) + (β u, v)_facets. A count proves
that an eigensolver has skipped none, and a count of zero proves Friedrichs' inequality ρ b ≤ a.

a(v, v) − ρ b(v, v) is at least a quadratic form Q in the means v̄_F on the facets. So no more
eigenvalues lie below ρ than the matrix of Q has pivots that are not positive. With constants
k_K ≥ ρw − c and k_F ≥ ρβ − α, the part of Q on a cell is

    θ ‖A_K^½ ∇Πv‖² − k_K |K| θγ / (θγ − k_K |K|) m² − Σ_F k_F |F| v̄_F².

cell_constants.py has the other symbols.
"""

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.forms import cell_constants
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.energy import Weights
from fd_qi.diffusion.forms.frozen import FrozenStiffness
from fd_qi.elements.lagrange import polynomials
from fd_qi.meshes.facets import number_facets
from fd_qi.runtime.eigenvalues import count_nonpositive
from fd_qi.runtime.matrices import assembled
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import BoolArray, FloatArray

_LEAST_THETA = 0.01  # a cell with a smaller θ is too large to have a matrix

Excess = dict[IntegrationDomain, FloatArray]  # k_K and k_F, on the items of each domain


class EigenvalueCount:
    """The form Q for the energy of a ``form``, and for any ρ. All methods are collective.

    ``weights`` are upper bounds on w and β that allow for rounding. They may be negative. The
    flagged cells that are ``left_out`` take no part.

    Rounding enters in three places. The bounds on w, β, c and α allow for it. The diffusion loses
    the share by which the cell's geometry, A and the cell's constants may be wrong. And the
    diagonal is lowered, for the errors of the entries and of their factorization.
    """

    def __init__(self, form: BilinearForm, weights: Weights, left_out: BoolArray) -> None:
        self._form, self.weights, self._below = form, weights, form.energy.mass_coefficients_below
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
        for domain in *self._below, *self.weights:
            if isinstance(domain, FacetDomain):
                self._squared_constants[domain] = cell_constants.trace_squared(domain, least)

        self._halo, self._facets = number_facets(stars)
        self._left_out = form.frozen.dirichlet | left_out[:, None]
        flags = np.bincount(self._facets[self._left_out], minlength=self._halo.size)
        self._fixed = self._halo.combine(flags) > 0

    @property
    def poincare_squared(self) -> FloatArray:
        """C_K², with ‖v − v̄_K‖² ≤ C_K² ‖A^½ ∇v‖²_K on each cell."""
        return self._squared_constants[self._form.cells] * (1 + 2 * self._relative_error)

    def _excess(self, rho: float) -> Excess:
        """Return k_K ≥ ρw − c, and k_F ≥ ρβ − α."""
        above, below = self.weights, self._below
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

    def _matrices(self, rho: float, lost: FloatArray | float = 0.0) -> tuple[FloatArray, BoolArray]:
        """Return the cell matrices of Q, and flag the cells that are too large to have one."""
        excess, cells, corners = self._excess(rho), self._form.cells, self._facets.shape[1]
        theta = self._theta(excess) - lost
        pivot = self._bubble_pivot(excess, theta)
        too_large = ~(np.minimum(theta, pivot) > _LEAST_THETA)
        on_mean = excess[cells] * cells.region.measure * theta / np.where(too_large, 1, pivot)
        on_facets = self._facet_term(excess)
        allowance = self._diagonal_allowance(np.abs(on_mean)[:, None] + np.abs(on_facets))

        matrices = theta[:, None, None] * self._stiffness - on_mean[:, None, None] / corners**2
        matrices[:, range(corners), range(corners)] -= on_facets + allowance
        return matrices, too_large

    def at_most(self, rho: float, lost: FloatArray | float = 0.0) -> float:
        """Bound the number of eigenvalues below ρ. It is infinite if some cell is too large.

        A share ``lost`` of the diffusion on each cell is first taken from the energy. So a result
        of zero proves ρ b(v, v) + Σ_K lost_K ‖A^½ ∇v‖²_K ≤ a(v, v) for all test functions.
        """
        matrices, too_large = self._matrices(rho, lost)
        if global_any(self._form.comm, too_large):
            return np.inf
        cell, corner = np.nonzero(self._left_out)
        matrices[cell, corner, corner] = self._stiffness[cell, corner, corner]
        matrix = assembled(matrices, self._facets, self._halo, self._fixed, self._form.comm)
        try:
            return count_nonpositive(matrix)
        finally:
            matrix.destroy()
