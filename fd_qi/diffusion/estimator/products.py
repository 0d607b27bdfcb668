"""Bounds on combinations of residuals, which outputs and eigenvalues need.

The flux turns a residual into three polynomial fields X = (A^-½ (A∇u_h + σ), c^-½ ρ, α^-½ τ), and
a rest with the dual norm o. The fields are linear in the residual. So for residuals of one form,

    |||Σ c_i R_i|||_* ≤ ‖Σ c_i X_i‖ + Σ |c_i| o_i,

which keeps the cancellation between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.norms import sum_of_norms
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.terms import LocalBound, local_terms, mean_terms
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.elements.lagrange import along_last
from fd_qi.elements.reference import mass
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import FloatArray

_CHUNK_VALUES = 2**18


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


class Coordinates(NamedTuple):
    """The fields X of one reconstruction, and nothing else of it, so that many can be kept."""

    moments: FloatArray | None  # (cells, FluxMoments): those of the first field, unless A varies
    orthonormal: FloatArray  # (n,): all the others, in an orthonormal basis of L²


def coordinates_of(fields: Reconstruction) -> Coordinates:
    """Return the X of ``field_product`` in the form that ``field_products`` takes."""
    form, basis, found = fields.form, fields.residual.basis, fields.scaled_flux
    parts = [np.empty(0)]
    if found:
        root = found.element.at_nodes_of(basis.higher) @ np.linalg.cholesky(mass(basis.higher))
        sizes = np.sqrt(form.frozen.determinant)[:, None, None]
        parts.append((sizes * along_last(found.values, root)).ravel())
    for domain, term in form.energy.mass_terms.items():
        root = np.linalg.cholesky(domain.mass(basis.element.degree))
        values = fields.flux.absorbed.get(domain, np.zeros((len(domain.region), len(root))))
        sizes = np.sqrt(term.over_least(domain.region.determinant))[:, None]
        parts.append((sizes * (values @ root)).ravel())
    return Coordinates(None if found else fields.flux.moments, np.concatenate(parts))


def field_products(
    form: BilinearForm, basis: FluxMoments, fields: Sequence[Coordinates]
) -> FloatArray:
    """Return the matrix of all (X_i, X_j) over the domain, by dense products. Collective."""
    count = len(fields)
    products = np.zeros((count, count))
    for part in slices(len(fields[0].orthonormal), _CHUNK_VALUES // count):
        x = np.array([each.orthonormal[part] for each in fields])
        products += x @ x.T
    if moments := [each.moments for each in fields if each.moments is not None]:
        cells = np.arange(len(moments[0]))
        for part in slices(len(cells), _CHUNK_VALUES // (basis.size * (basis.size + count))):
            energies = basis.energy(form.frozen.metric, cells[part], 0 * cells[part])[:, :-1, :-1]
            x = np.stack([each[part] for each in moments], axis=2)
            products += x.reshape(-1, count).T @ (energies @ x).reshape(-1, count)
    return form.comm.allreduce((products + products.T) / 2)


def rest_term(fields: Reconstruction) -> FloatArray:
    """Return the cell contributions to o²: the oscillation, the means and rounding. Collective."""
    beyond = LocalBound()
    if found := fields.scaled_flux:  # X has the projection of this field, which is no polynomial.
        beyond = LocalBound(np.sqrt(found.oscillation.upper) + found.rounding)
    eta = local_terms(fields, beyond)
    return sum_of_norms(fields.form.comm, eta.squares(), *mean_terms(fields))
