"""Relaxed equilibration: the energy that the flux minimizes where c or α is strong.

An exact balance costs ‖A^-½ (A∇u_h + σ)‖, which grows without bound with c h² / a or α h / a. So
there the flux may leave the imbalances

    ρ = f − c u_h − div σ  in a cell,      τ = h − α u_h + σ·n  on a Robin facet,

at the cost of ‖ρ‖² / c and ‖τ‖² / α. That keeps the bound tight for any c and α. Elsewhere ρ and τ
must be zero.
"""

from math import factorial

import numpy as np

from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain, facet_inverse_mass
from fd_qi.diffusion.forms.frozen import FrozenForm, FrozenMass, Metric
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.patches.batched import BatchedEngine, Relaxation
from fd_qi.runtime.parallel import collective, global_any, slices
from fd_qi.runtime.types import FloatArray, IntArray

# The weight of ρ in a cell that must balance, over that of the flux. It is as good as infinite.
_PENALTY = 1e30
_CHUNK_VALUES = 2**20


class FluxEnergy:
    """‖Ā^-½ w‖² + ‖c^-½ ρ‖² + ‖α^-½ τ‖², for w = G + σ and the imbalances that it leaves.

    A flux is an array (cells, FluxMoments), with the normal moments of w and the divergence of the
    residual. The rest of w, and with it ρ, follows by minimizing on each cell.

    Attributes
    ----------
    is_relaxed
        Whether any cell or facet, on any rank, may have an imbalance.
    """

    def __init__(self, frozen: FrozenForm, basis: FluxMoments) -> None:
        self._frozen, self._basis, stars = frozen, basis, frozen.stars
        self._to_integral = basis.to_nodes.sum(axis=1)  # from a flux to ∫_K ρ
        relaxed = [mass for mass in frozen.masses if global_any(stars.comm, mass.relaxed)]
        self._robin = next((m for m in relaxed if isinstance(m.domain, FacetDomain)), None)
        self._reaction = next((m for m in relaxed if m is not self._robin), None)
        self.is_relaxed, self._form, self._metric = bool(relaxed), basis.energy, frozen.metric
        if relaxed:
            self._resistance = stars.cell_halo.extend(self._resistances())
        if self._reaction:
            self._form, self._metric = basis.reacting_energy, frozen.metric.copy()
            metric, in_cells = Metric.of(self._metric), self._resistance[:, -1]
            penalty = _PENALTY * metric.flux_mass.max(axis=1)
            metric.reaction[:] = np.where(in_cells, in_cells, penalty)
        self._engine = BatchedEngine(frozen.space(basis.element.degree), self._metric, self._form)

    def _resistances(self) -> FloatArray:
        """Return the weights of τ and of ρ on the owned cells, as in ``Relaxation``."""
        resistance = np.zeros((len(self._frozen.determinant), self._frozen.stars.dim + 2))
        if self._reaction:
            resistance[:, -1] = _over(self._reaction, 1 / self._frozen.determinant)
        if self._robin and isinstance(domain := self._robin.domain, FacetDomain):
            facets = domain.region
            resistance[facets.cells, facets.local] = _over(self._robin, 1 / facets.determinant)
        return resistance

    def patch_sum(self, given: FloatArray, residual: FloatArray, localize: bool) -> FloatArray:
        """Return ``BatchedEngine.sum_fluxes`` for this energy, on the owned cells. Collective."""
        halo, relaxation = self._frozen.stars.cell_halo, None
        if self.is_relaxed:
            wanted = halo.extend(np.ascontiguousarray(residual[:, self._basis.normal_moments]))
            relaxation = Relaxation(
                self._resistance, facet_inverse_mass(self._basis.element), wanted
            )
        given, weights = halo.extend(given), self._frozen.stiffness.weights
        with collective(self._frozen.stars.comm):
            total = self._engine.sum_fluxes(given, localize, weights, relaxation)
        return halo.reduce(total)

    def products(
        self, flux: FloatArray, step: FloatArray | None, residual: FloatArray
    ) -> FloatArray:
        """Return flux·flux, flux·step and step·step in this energy, with shape (3, cells).

        A ``step`` is the difference of two fluxes. Without one, only the first row has a meaning.
        """
        basis, degree = self._basis, self._basis.element.degree
        step = flux if step is None else step
        products = self._form.products(self._metric, flux, step)
        if self._reaction:  # The form has ρ less its mean, and the mean adds (∫ρ)² / (c |K|).
            x, y = flux @ self._to_integral, step @ self._to_integral
            cost = self._resistance[self._frozen.own, -1] * factorial(basis.element.dim)
            products += cost * np.array([x * x, x * y, y * y])
        if self._robin:
            facets = self._robin.domain
            x = facets.load_in(basis, flux) - facets.load_in(basis, residual)
            y = facets.load_in(basis, step)
            for row, (a, b) in zip(products, ((x, x), (x, y), (y, y)), strict=True):
                row += facets.gather(_over(self._robin, (facets.values(a, degree) * b).sum(axis=1)))
        np.maximum(products[0], 0, out=products[0])
        return products

    def split_off_imbalances(
        self, flux: FloatArray, residual: FloatArray
    ) -> dict[IntegrationDomain, FloatArray]:
        """Return the moments (items, nodes) of ρ and τ, and take ρ from ``flux`` in place.

        After that, ``flux`` has the true divergence of w.
        """
        basis, imbalances = self._basis, {}
        if self._robin:
            facets = self._robin.domain
            tau = facets.load_in(basis, residual) - facets.load_in(basis, flux)
            imbalances[facets] = tau * (self._robin.relaxed > 0)[:, None]
        if self._reaction:
            cells = np.flatnonzero(self._reaction.relaxed)
            rho = np.zeros((len(flux), basis.element.size))
            for part in slices(len(cells), _CHUNK_VALUES // basis.size**2):
                rho[cells[part]] = self._best_imbalance(flux, cells[part])
            flux[:, basis.divergence] -= rho
            imbalances[self._reaction.domain] = rho
        return imbalances

    def _best_imbalance(self, flux: FloatArray, cells: IntArray) -> FloatArray:
        """Return the moments (cells, nodes) of the ρ that minimizes the energy on some ``cells``.

        The normal moments fix its mean. With the flux's mass matrix E and the orthonormal modes P
        of mean zero, the rest is Pᵀy, where (P E Pᵀ + I / (c |det B|)) y = P E w.
        """
        basis, modes = self._basis, self._basis.mean_free
        mass = basis.energy(self._frozen.metric, cells, 0 * cells)[:, :-1, :-1]
        coupling = modes @ mass[:, -basis.element.size :]
        matrix = coupling[:, :, basis.divergence] @ modes.T
        matrix += self._resistance[cells, -1, None, None] * np.eye(len(modes))
        mean_free = np.linalg.solve(matrix, coupling @ flux[cells, :, None])[..., 0] @ modes
        return mean_free + np.outer(flux[cells] @ self._to_integral, basis.element.means)


def _over(mass: FrozenMass, values: FloatArray) -> FloatArray:
    """Divide by c or α where the equilibration is relaxed, and return zero elsewhere."""
    return np.divide(values, mass.relaxed, np.zeros(len(values)), where=mass.relaxed > 0)
