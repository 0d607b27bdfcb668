"""The spectral shift: a + σb in the place of a, where a is nearly singular.

A body that only a weak reaction or Robin coefficient holds has an eigenvalue far below the others,
by about its Biot number. Then a⁻¹ magnifies every rounding error along that mode, in the
eigensolver and in the dual norm of a residual. The form a + σb has the same eigenfunctions, and
is well conditioned. Any σ ≥ 0 gives true bounds, so its choice needs no proof.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.coefficients import mass_coefficient
from fd_qi.diffusion.forms.energy import EnergyNorm
from fd_qi.diffusion.forms.null_space import null_space_of
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.pencil import Pencil

_SHIFT = 0.1  # σ over an eigenvalue of the ordinary size, so that their gaps stay wide
_WEAK = 1e-4  # an eigenvalue that is smaller than such a one by this factor needs a shift
_WIDEST_RANGE = 1e6  # of the shifted Ritz values


def shift_for_constants(pencil: Pencil) -> float:
    """Return a σ > 0 if a constant has a tiny Rayleigh quotient on some part, and else zero.

    An eigenvalue of the ordinary size is at least about (min A) |Ω| / (b(1, 1) diam²), on each
    connected part Ω. Collective.
    """
    form, stars = pencil.form, pencil.form.stars
    if form.frozen.enclosed or not form.energy.mass_terms:
        return 0.0
    volumes = form.cells.region.measure
    parts = null_space_of(stars, np.zeros(len(volumes), bool))
    parts = parts.subspace(parts.sums(pencil.cell_weights.upper) > 0)
    weights = parts.sums(pencil.cell_weights.upper)
    axes = stars.points[stars.cells[stars.own_cells]].T  # (d, corners, cells)
    diameters = sum((parts.least(x.min(axis=0)) + parts.least(-x.max(axis=0))) ** 2 for x in axes)
    diffusion = parts.least(form.energy.diffusion.coefficient.least) * parts.sums(volumes)
    ordinary = (diffusion / weights / diameters).min()

    energies = sum(
        parts.sums(domain.gather(term.coefficient.mean * domain.region.measure))
        for domain, term in form.energy.mass_terms.items()
    )
    is_free = parts.sums(form.frozen.dirichlet.sum(axis=1)) == 0
    is_weak = is_free & (energies > 0) & (energies < _WEAK * ordinary * weights)
    return float(_SHIFT * ordinary) if is_weak.any() else 0.0


def shift_for_ritz_values(ritz: FloatArray, shift: float) -> float:
    """Return a larger σ if ``ritz`` + ``shift`` still spans too many digits, and else ``shift``.

    That happens if a good conductor is held through a poor one.
    """
    if len(ritz) and ritz[-1] > _WIDEST_RANGE * (ritz[0] + shift):
        return float(_SHIFT**2 * ritz[-1])
    return shift


def shifted_form(pencil: Pencil, shift: float) -> BilinearForm:
    """Return a + σb, whose mass terms have the coefficients c + σw and α + σβ. Collective."""
    if not shift:
        return pencil.form
    form = copy(pencil.form)
    diffusion, terms = form.energy.diffusion, dict(form.energy.mass_terms)
    for weight in pencil.weights:
        domain, node = weight.domain, shift * weight.coefficient.true.nodes.item()
        if domain in terms:
            node += terms[domain].coefficient.true.nodes.item()
        k = mass_coefficient(weight.coefficient.name, node, form.integrals, domain.region)
        terms[domain] = MassTerm(k, domain, form.integrals, diffusion.coefficient)
        if domain not in (form.cells, form.boundary):  # A flux always balances on inner facets.
            terms[domain].frozen = replace(terms[domain].frozen, relaxed=np.zeros(len(k.mean)))
    form.energy = EnergyNorm(form.mesh, form.frozen.markers, diffusion, terms, pencil.refined)
    form.frozen = form.energy.frozen
    return form
