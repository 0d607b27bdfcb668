"""What rounding does to a residual, by the model of arithmetic/rounding.py.

The computed residual differs from the true one by a functional E with

    |E(v)| ≤ Σ_K noise_K |||v|||_K + Σ_K imbalance_K |v̄_K|,

so the first joins the indicators of the estimate, and the second its cell imbalances m_K.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.runtime.types import FloatArray


class Perturbation(NamedTuple):
    """The two weights of the bound on E, each with shape (cells,)."""

    noise: FloatArray
    imbalance: FloatArray


def density_errors(residual: Residual) -> dict[IntegrationDomain, FloatArray]:
    """Bound the L¹ norm of the rounding error in each density of a residual, on each item.

    It is that of the samples and of their sums, even if u_h cancels the load, and that of the
    cell's geometry. Where c or α is constant, the error in c u_h or α u_h is not included.
    """
    form, errors = residual.form, {}
    for domain, found in residual.projected.projections.items():
        errors[domain] = found.integral_rounding + rounding.FEW_OPERATIONS * found.size
    if form.energy.distortion.any():
        for domain, moments in residual.densities().items():
            size = np.abs(moments).sum(axis=1)
            if datum := residual.projected.projections.get(domain):  # It is read elsewhere too.
                size += np.ptp(datum.values[:, 0], axis=1) * domain.region.measure
            errors[domain] = errors.get(domain, 0) + form.energy.distortion[domain.cells] * size
    return residual.projected.with_removed_mean(errors)


def perturbation_of(residual: Residual) -> Perturbation:
    """Return the weights for a ``residual``. Collective.

    The noise has the rounding in a(u_h, ·), in the coefficients and in G. An error in a density
    goes into the noise by Poincaré's inequality, and into the imbalance with its mean.
    """
    energy, element, values = residual.form.energy, residual.element, residual.values
    stiffness, root = energy.frozen.stiffness, np.sqrt(energy.diffusion.coefficient.least)
    # On a stretched or anisotropic cell, rounding in the strong direction counts in the weak one.
    spill = stiffness.term_size * stiffness.condition * (stiffness.condition > rounding.WELL_SHAPED)
    noise = rounding.of_function(values, element.degree, energy.frozen.diagonal(), spill)
    for term in energy.terms:
        share = term.domain.gather(term.relative_error)
        share = share + energy.distortion if term is energy.diffusion else share
        if (share > rounding.growth(element.degree)).any():  # or else it is within the above
            noise += share * np.sqrt(np.abs(term.frozen.energies(element, values)))
    if residual.weighted_gradient is not None:
        noise += residual.weighted_gradient.rounding / root

    imbalance = np.zeros(len(values))
    for domain, error in density_errors(residual).items():
        weight, strong = domain.poincare / root[domain.cells], np.zeros(len(error), bool)
        if mass := energy.mass_terms.get(domain):  # A strong c or α takes the error by itself.
            strong = mass.frozen.relaxed > 0
            weight[strong] = mass.frozen.relaxed[strong] ** -0.5
        noise += domain.gather(weight * error / np.sqrt(domain.region.measure))
        imbalance += domain.gather(error * ~strong)
    return Perturbation(noise, imbalance)
