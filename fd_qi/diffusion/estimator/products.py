"""Bounds on combinations of residuals, which outputs and eigenvalues need.

The flux turns a residual into three polynomial fields X = (A^-½ (A∇u_h + σ), c^-½ ρ, α^-½ τ), and
a rest with the dual norm o. The fields are linear in the residual. So for residuals of one form,

    |||Σ c_i R_i|||_* ≤ ‖Σ c_i X_i‖ + Σ |c_i| o_i,

which keeps the cancellation between them.
"""

import numpy as np

from fd_qi.arithmetic.norms import sum_of_norms
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.terms import LocalBound, local_terms, mean_terms
from fd_qi.elements.lagrange import along_last
from fd_qi.elements.reference import mass
from fd_qi.runtime.types import FloatArray


def field_product(first: Reconstruction, second: Reconstruction) -> FloatArray:
    """Return (X, X*) on each cell, for two reconstructions of one form and one degree."""
    form, basis, frozen = first.form, first.residual.basis, first.form.frozen
    if first.scaled_flux and second.scaled_flux:
        x, y = (
            along_last(found.values, found.element.at_nodes_of(basis.higher))
            for found in (first.scaled_flux, second.scaled_flux)
        )
        values = frozen.determinant * np.einsum("kcn,kcn->k", x, along_last(y, mass(basis.higher)))
    else:
        values = basis.energy.products(frozen.metric, first.flux.moments, second.flux.moments)[1]
    for domain, term in form.energy.mass_terms.items():
        if domain in first.flux.absorbed and domain in second.flux.absorbed:
            degree = basis.element.degree
            moments = domain.moments(first.flux.absorbed[domain], degree, degree)
            own = np.einsum("kn,kn->k", moments, second.flux.absorbed[domain])
            values += domain.gather(term.over_least(own))
    return values


def rest_term(fields: Reconstruction) -> FloatArray:
    """Return the cell contributions to o²: the oscillation, the means and rounding. Collective."""
    beyond = LocalBound()
    if found := fields.scaled_flux:  # X has the projection of this field, which is no polynomial.
        beyond = LocalBound(np.sqrt(found.oscillation.upper) + found.rounding)
    eta = local_terms(fields, beyond)
    return sum_of_norms(fields.form.comm, eta.squares(), *mean_terms(fields))
