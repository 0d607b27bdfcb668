"""The energy that the patches minimize, when the flux need not balance its residual everywhere.

Where c or α is strong, what the divergence or the trace of σ lacks *leaks*, at the cost of its
square over c or α. Elsewhere it must be zero.
"""

from math import factorial

import numpy as np

from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain, facet_inverse_mass
from fd_qi.diffusion.forms.frozen import FrozenForm, FrozenMass
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.patches.batched import BatchedEngine, Relaxation
from fd_qi.runtime.parallel import collective, global_any, slices
from fd_qi.runtime.types import FloatArray

_SHUT = 1e30  # the resistance of a cell that does not leak, over that of its conduction
_CHUNK_VALUES = 2**20


class FluxEnergy:
    """‖Ā^-½ w‖² + ‖c^-½ ρ‖² + ‖α^-½ τ‖², for a flux w that leaves ρ and τ of a residual.

    A flux is given by its ports and by the residual's divergence. Each cell takes its best ρ.
    """

    def __init__(self, frozen: FrozenForm, basis: FluxMoments) -> None:
        self._frozen, self._basis, stars = frozen, basis, frozen.stars
        self._totals = basis.to_nodes.sum(axis=1)
        leaky = [mass for mass in frozen.masses if global_any(stars.comm, mass.relaxed)]
        self._robin = next((m for m in leaky if isinstance(m.domain, FacetDomain)), None)
        self._reaction = next((m for m in leaky if m is not self._robin), None)
        self.is_relaxed, self._form, self._metric = bool(leaky), basis.energy, frozen.metric
        if leaky:
            self._resistance = stars.cell_halo.extend(self._resistances())
        if self._reaction:
            self._form, self._metric = basis.reacting_energy, frozen.metric.copy()
            shut = _SHUT * self._metric[:, self._metric.shape[1] // 2 : -1].max(axis=1)
            self._metric[:, -1] = np.where(self._resistance[:, -1], self._resistance[:, -1], shut)
        self._engine = BatchedEngine(frozen.space(basis.element.degree), self._metric, self._form)

    def _resistances(self) -> FloatArray:
        resistance = np.zeros((len(self._frozen.determinant), self._frozen.stars.dim + 2))
        if self._reaction:
            resistance[:, -1] = _over(self._reaction, 1 / self._frozen.determinant)
        if self._robin and isinstance(domain := self._robin.domain, FacetDomain):
            facets = domain.region
            resistance[facets.cells, facets.local] = _over(self._robin, 1 / facets.determinant)
        return resistance

    def patch_sum(self, given: FloatArray, residual: FloatArray, localize: bool) -> FloatArray:
        """Return the ports of ``BatchedEngine.sum_fluxes``, on the owned cells."""
        halo, relaxation = self._frozen.stars.cell_halo, None
        if self.is_relaxed:
            wanted = halo.extend(np.ascontiguousarray(residual[:, self._basis.normal_moments]))
            relaxation = Relaxation(
                self._resistance, facet_inverse_mass(self._basis.element), wanted
            )
        given = halo.extend(given)
        with collective(self._frozen.stars.comm):
            total = self._engine.sum_fluxes(given, localize, relaxation)
        return halo.reduce(total)

    def products(
        self, flux: FloatArray, step: FloatArray | None, residual: FloatArray
    ) -> FloatArray:
        """Return flux·flux, flux·step and step·step in this energy, with shape (3, cells)."""
        basis, degree, step = (
            self._basis,
            self._basis.element.degree,
            flux if step is None else step,
        )
        products = self._form.products(self._metric, flux, step)
        if self._reaction:
            x, y = flux @ self._totals, step @ self._totals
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

    def settle(self, flux: FloatArray, residual: FloatArray) -> dict[IntegrationDomain, FloatArray]:
        """Give ``flux`` its true divergence, in place. Return the moments of ρ and τ."""
        basis, leaked = self._basis, {}
        if self._robin:
            facets = self._robin.domain
            imbalances = facets.load_in(basis, residual) - facets.load_in(basis, flux)
            leaked[facets] = imbalances * (self._robin.relaxed > 0)[:, None]
        if self._reaction:
            cells, modes = np.flatnonzero(self._reaction.relaxed), basis.mean_free
            imbalances = np.zeros((len(flux), basis.element.size))
            for rows in (
                cells[part] for part in slices(len(cells), _CHUNK_VALUES // basis.size**2)
            ):
                form = (
                    modes
                    @ basis.energy(self._frozen.metric, rows, 0 * rows)[
                        :, -1 - basis.element.size : -1, :-1
                    ]
                )
                own = form[:, :, basis.divergence] @ modes.T
                own += self._resistance[rows, -1, None, None] * np.eye(len(modes))
                imbalances[rows] = np.linalg.solve(own, form @ flux[rows, :, None])[..., 0] @ modes
                imbalances[rows] += np.outer(flux[rows] @ self._totals, basis.element.means)
            flux[:, basis.divergence] -= imbalances
            leaked[self._reaction.domain] = imbalances
        return leaked


def _over(mass: FrozenMass, values: FloatArray) -> FloatArray:
    """Divide by c or α where it leaks, and return zero elsewhere."""
    return np.divide(values, mass.relaxed, np.zeros(len(values)), where=mass.relaxed > 0)
