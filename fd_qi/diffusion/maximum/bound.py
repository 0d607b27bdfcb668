"""The theorem of docs/extremes.md, for Green's function Γ and δ = A∇u_h + F + σ:

    |u − u_h| ≤ max(sup |g − u_h|, sup |ρ/c|, sup |τ/α|) + ∫ |δ| |∇Γ| + terms of the data.

The residual is split as in estimator/terms.py. Each function here bounds one part of it, tested
with Γ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.terms import flux_oscillation_term, flux_term
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.maximum.green import GreenBounds, green_bounds
from fd_qi.diffusion.maximum.levels import against_gradient
from fd_qi.diffusion.maximum.suprema import (
    SHARPEST,
    boundary_gaps,
    largest_flux_gap,
    source_oscillation,
)
from fd_qi.errors import BoundaryError, FdQiError, MeshError, OptionError, keyword
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray

_BOUNDARY_SHARE = 0.05  # of the rest of the bound: how sharply |g − u_h| is enclosed
_PEAK = 5  # about the largest value of an oscillation, over its root mean square


@dataclass(frozen=True)
class MaxError:
    """The bound on the largest |u − u_h|."""

    value: float
    shares: FloatArray  # (cells,): where it comes from; they add up to it
    rounding: float  # the part of ``value`` that allows for rounding


class _Densities(NamedTuple):
    """The terms (ρ, Γ), (τ, Γ) and (o, Γ) of the residual, sorted by how they are bounded."""

    absorbed: FloatArray  # (cells,): sup |ρ/c| and sup |τ/α|, for the maximum principle
    oscillation: dict[IntegrationDomain, FloatArray]  # (items,): the L² norm of a factor of Γ − Γ̄
    imbalances: FloatArray  # (cells,): |∫ρ| + Σ |∫τ| where c or α varies much, a factor of Γ̄


def check_covered(form: BilinearForm) -> None:
    """Refuse a problem for which the theorem is not proved. The caller adds the way out."""
    if form.stars.dim > 2:
        raise MeshError("The largest error is bounded in 1D and 2D only, and this mesh is in 3D.")
    if form.convection is not None:
        raise OptionError(f"The largest error is not bounded with a {keyword('velocity')}.")
    if form.frozen.null_space.dim:
        where = form.stars.place_of_largest((form.frozen.null_space.part >= 0).astype(float))
        raise BoundaryError(
            f"The values of u depend on a free constant: the part of the domain at {where} has no "
            "Dirichlet facet, no reaction and no Robin facet. Give it one."
        )


def _densities(fields: Reconstruction) -> _Densities:
    """Sort ρ, τ and o. Where c or α varies too much to divide by it, write Γ = (Γ − Γ̄) + Γ̄."""
    residual, degree = fields.residual, fields.residual.element.degree
    absorbed, imbalances = np.zeros((2, len(fields.noise)))
    norms = {d: np.sqrt(p.oscillation.upper) for d, p in residual.projected.projections.items()}
    for domain, values in fields.flux.absorbed.items():
        term = fields.form.energy.mass_terms[domain]
        # Divide first: ρ/c has the size of u, but the square of ρ may underflow.
        sizes = domain.largest(values * term.over_least(np.ones(len(values)))[:, None], degree)
        np.maximum.at(absorbed, domain.region.cells, sizes)
        rest = values * ~term.nearly_constant[:, None]
        means = domain.means(rest, degree)
        if not isinstance(domain, FacetDomain):  # Γ − Γ̄ has the mean zero on K, but not on a facet.
            rest = rest - means[:, None]
        norms[domain] = norms.get(domain, 0) + np.sqrt(np.abs(domain.squares(rest, degree)))
        imbalances += domain.gather(np.abs(means) * domain.region.measure)
    return _Densities(absorbed, norms, imbalances)


def _cell_terms(
    fields: Reconstruction, green: GreenBounds, oscillation: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Bound (δ, ∇Γ), with the ``oscillation`` on the cells as a δ of the constant size S_K ‖o‖.

    The first result has the cells' shares of that bound. Where the reaction is strong, o joins ρ
    instead, if that promises to halve the bound. The second result then has sizes whose largest
    bounds |o/c|, and else it is zero. All arrays have the shape (cells,).
    """
    comm, measure = fields.form.comm, fields.form.cells.region.measure
    norms = flux_term(fields).gradient + flux_oscillation_term(fields).gradient
    peaks = np.sqrt(measure) * largest_flux_gap(fields)

    def with_oscillation(kept: FloatArray) -> FloatArray:
        constant = green.sobolev * kept * np.sqrt(measure)
        return against_gradient(comm, green, norms + constant, peaks + constant)

    shares, strong = with_oscillation(oscillation), (oscillation > 0) & (green.absorption > 0)
    if global_any(comm, strong):
        over_c = np.divide(measure, green.absorption, np.zeros(len(measure)), where=strong)
        rest, typical = with_oscillation(oscillation * ~strong), oscillation / np.sqrt(measure)
        hoped = global_sum(comm, rest) + _PEAK * global_max(comm, typical * over_c)
        variation = np.ptp(fields.residual.projected.projections[fields.form.cells].values, axis=2)
        hoped += SHARPEST * global_max(comm, variation[:, 0] * over_c)
        if 2 * hoped < global_sum(comm, shares):
            sizes = source_oscillation(fields, over_c, hoped)
            if global_sum(comm, rest) + global_max(comm, sizes) < global_sum(comm, shares):
                return rest, sizes
    return shares, np.zeros(len(measure))


def _mean_term(fields: Reconstruction, green: GreenBounds) -> FloatArray:
    """Return the cells' shares of a bound on Σ m_K Γ̄_K.

    It is the smaller of Σ m_K (t_K + 1 / (2κ_K)) and M √T + Σ m_K / (2κ_K), for T = max t_K. The
    second holds since min(Γ, T) has an energy of at most T.
    """
    comm, imbalances = fields.form.comm, fields.flux.imbalances
    imbalances = imbalances + fields.residual.projected.integral_error
    by_cells = imbalances * green.mean
    M = root_of_sum(comm, fields.flux.mean_term) + root_of_sum(comm, fields.quadrature_term)
    by_energy = M * np.sqrt(global_max(comm, green.level))
    by_energy += global_sum(comm, imbalances * green.excess)
    return by_cells * min(by_energy / (global_sum(comm, by_cells) or 1), 1)


def _rounding_term(fields: Reconstruction, green: GreenBounds) -> FloatArray:
    """Return the cells' shares of a bound on the rounding error of the residual, tested with Γ.

    On each cell that error is at most ``fields.noise`` times |||Γ|||_K. Its term with ∇Γ is bounded
    like a polynomial δ, whose peak is at most its root mean square times the number of nodes. The
    noise is doubled, since it has Poincaré's constant h_K / π where Lemma 4 has up to h_K / 2. Its
    term with a strong c or α is bounded like a polynomial ρ or τ, by the maximum principle.
    """
    form, noise = fields.form, 2 * fields.noise
    peaks = fields.flux.basis.higher.size * noise
    shares = against_gradient(form.comm, green, noise, peaks)
    for domain, term in form.energy.mass_terms.items():
        measure, least = domain.region.measure, term.frozen.relaxed  # zero unless it is strong
        root_mass = np.sqrt(term.coefficient.mean * measure)
        shares += noise * domain.gather(root_mass * green.root_mean_square(domain) * (least == 0))
        over_c = np.divide(root_mass, least * measure, np.zeros(len(least)), where=least > 0)
        shares += _shares_of_largest(form.comm, peaks * domain.gather(over_c))
    return shares


def _shares_of_largest(comm: MPI.Comm, sizes: FloatArray) -> FloatArray:
    """Share the largest of ``sizes`` (cells,) out, in proportion to their squares."""
    largest = global_max(comm, sizes)
    squares = (sizes / (largest or 1)) ** 2
    return largest * squares / (global_sum(comm, squares) or 1)


def max_error(fields: Reconstruction) -> MaxError:
    """Return the bound for the ``fields`` of a continuous u_h. Collective."""
    form, comm = fields.form, fields.form.comm
    check_covered(form)
    with np.errstate(all="ignore"):
        green = green_bounds(form.energy)
    if global_any(comm, ~np.isfinite(green.level + green.rate + green.on_facets)):
        raise form.frozen.breakdown("The largest error cannot be bounded")

    densities, noise = _densities(fields), _rounding_term(fields, green)
    shares, beside_rho = _cell_terms(
        fields, green, densities.oscillation.get(form.cells, 0 * noise)
    )
    for domain, norms in densities.oscillation.items():
        if isinstance(domain, FacetDomain):
            shares += green.on_facets * domain.gather(norms * np.sqrt(domain.region.measure))
    shares += _mean_term(fields, green) + densities.imbalances * green.mean + noise

    shares += _shares_of_largest(comm, beside_rho)
    gaps, allowance = boundary_gaps(fields, _BOUNDARY_SHARE * global_sum(comm, shares))
    shares += _shares_of_largest(comm, np.maximum(gaps, densities.absorbed))

    total = global_sum(comm, shares)
    value = total * (1 + 4 * rounding.margin(comm, fields.relative_rounding)) + allowance
    if not np.isfinite(value):
        raise form.frozen.breakdown("The largest error cannot be bounded")
    allowance = value - total + global_sum(comm, noise)
    allowance += fields.flux.rounding * np.sqrt(global_max(comm, green.level))
    return MaxError(value, shares * (value / (total or 1)), min(allowance, value))


def max_error_of_any(fields: Reconstruction) -> float:
    """Return the bound for any u_h. Collective.

    One with jumps gets the bound of its continuous potential s_h, plus sup |u_h − s_h|.
    """
    form, given = fields.form, fields.residual
    try:
        check_covered(form)
        continuous = fields.conforming
        bound = max_error(continuous).value
    except FdQiError as error:
        if not form.frozen.null_space.dim:
            error.reword(
                f"{error.marked} A PointValue encloses u at one point, such as a peak of u_h."
            )
        raise
    if continuous is fields:
        return bound
    element, values = continuous.residual.element, continuous.residual.values
    gaps = given.values @ given.element.at_nodes_of(element) - values
    errors = element.size * rounding.growth(element.degree) * np.abs(given.values).max(axis=1)
    distance = global_max(form.comm, form.cells.largest(gaps, element.degree) + errors)
    return (bound + distance) * (1 + rounding.RELATIVE)
