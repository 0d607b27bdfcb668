"""The terms of the theorem in docs/estimates.md, one function for each. upper.py adds them up.

By Green's formula, the flux σ splits the residual into

    R(v) = −(A∇u_h + σ, ∇v) + (ρ, v) + (τ, v)_∂ + (o, v) + (o, v)_∂ + (e, v),

with polynomials ρ and τ, the oscillation o of the data, and a constant e on each cell. Each local
term is bounded partly against ‖A^½ ∇v‖_K and partly against (c v² + α v²)^½. What has a mean
acts on the mean of v, which no local norm bounds; that is the term M.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.intervals import Interval
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.runtime.types import FloatArray

# Takes a squared norm with the quadrature's error, as a bound must, or as it was computed.
End = Callable[[Interval[FloatArray]], FloatArray]
UPPER: End = attrgetter("upper")
MIDPOINT: End = attrgetter("midpoint")


@dataclass(frozen=True)
class LocalBound:
    """On each cell, a term of R(v) is at most ``gradient`` ‖A^½ ∇v‖_K + √``mass`` |||v|||_c,α.

    The last is the part of the energy norm with c and α. Terms with c and with α add up in squares.
    """

    gradient: FloatArray | float = 0.0
    mass: FloatArray | float = 0.0

    def __add__(self, other: "LocalBound") -> "LocalBound":
        return LocalBound(self.gradient + other.gradient, self.mass + other.mass)

    def squares(self) -> FloatArray:
        """Return the square of its bound against |||v|||_K, by Cauchy and Schwarz."""
        return np.asarray(self.gradient**2 + self.mass)


def flux_term(fields: Reconstruction, end: End = UPPER) -> LocalBound:
    """Return ‖A^-½ (A∇u_h + σ)‖_K."""
    return LocalBound(gradient=np.sqrt(end(fields.flux_squares)))


def absorbed_term(fields: Reconstruction) -> LocalBound:
    """Return ‖ρ‖²_K / c_K + Σ_F ‖τ‖²_F / α_F, over the items on which c or α is nearly constant.

    ρ and τ are what the flux leaves out of balance, for the terms with c and α to *absorb*.
    """
    mass_terms, degree = fields.form.energy.mass_terms, fields.residual.element.degree
    squares = (
        domain.gather(mass_terms[domain].over_least(domain.squares(values, degree)))
        for domain, values in fields.flux.absorbed.items()
    )
    return LocalBound(mass=sum(squares, 0.0))


def varying_mass_term(fields: Reconstruction) -> tuple[LocalBound, FloatArray]:
    """Bound ρ and τ on the other items, where k = c or α may fall to zero.

    There ρ = k m + (ρ − k m), with m = mean(ρ) / mean(k). The first part has the weight m² ∫k. The
    second has mean zero but for the quadrature's error in ∫k, and takes the Poincaré constant.
    That error times |m| is returned too, as an imbalance of each cell.
    """
    energy, degree = fields.form.energy, fields.residual.element.degree
    bound, imbalances = LocalBound(), np.zeros(len(fields.noise))
    for domain, values in fields.flux.absorbed.items():
        if not (term := energy.mass_terms[domain]).varies:
            continue
        k, rough = term.coefficient, ~term.nearly_constant & (term.coefficient.mean > 0)
        means = domain.means(values, degree) * rough
        m = np.abs(means) / np.where(rough, k.mean, 1)
        rest = np.sqrt(domain.squares(values - means[:, None], degree)) * rough + m * k.spread
        bound += LocalBound(
            gradient=domain.gather(poincare_weight(fields, domain) * rest),
            mass=domain.gather(m**2 * (k.mean * domain.region.measure + k.integral_error)),
        )
        imbalances += domain.gather(m * k.integral_error)
    return bound, imbalances


def poincare_weight(fields: Reconstruction, domain: IntegrationDomain) -> FloatArray:
    """Return C_K on cells, and C_F on facets: ‖v − v̄_K‖ ≤ C ‖A^½ ∇v‖_K on each item."""
    return domain.poincare / np.sqrt(fields.form.energy.diffusion.coefficient.least[domain.cells])


def optimal_share(g: FloatArray, b: FloatArray, s: FloatArray) -> FloatArray:
    """Return the θ in [0, 1] that minimizes (g + (1 − θ) b)² + θ² s."""
    total = b**2 + s
    return np.minimum(b * (g + b), total) / np.where(total > 0, total, 1)


def oscillation_term(
    fields: Reconstruction, domain: IntegrationDomain, others: LocalBound, end: End = UPPER
) -> LocalBound:
    """Bound the oscillation o of the density on one ``domain``.

    A share θ of it goes against c or α, which turns ‖ρ‖² into ‖ρ + θo‖². The rest gives
    (1 − θ) C ‖o‖. θ is the best one beside the ``others``, which are the terms so far.
    """
    found = fields.residual.projected.projections[domain]
    term = fields.form.energy.mass_terms.get(domain)
    norm = np.sqrt(end(found.oscillation))
    by_gradient = poincare_weight(fields, domain) * norm
    if term is None:
        return LocalBound(gradient=domain.gather(by_gradient))
    so_far = np.broadcast_to(others.gradient, fields.noise.shape)[domain.cells]
    by_mass = term.over_least(norm**2)
    theta = optimal_share(so_far, by_gradient, by_mass) * term.nearly_constant
    mass = theta**2 * by_mass
    if domain in fields.flux.absorbed:  # Quadrature leaves o not quite orthogonal to ρ.
        rho = np.sqrt(domain.squares(fields.flux.absorbed[domain], fields.residual.element.degree))
        mass += theta * term.over_least(2 * rho * np.minimum(found.projection_error, norm))
    return LocalBound(domain.gather((1 - theta) * by_gradient), domain.gather(mass))


def flux_oscillation_term(fields: Reconstruction, end: End = UPPER) -> LocalBound:
    """Return ‖F − ΠF‖_K / √a_K for a flux source F, unless the flux term has F itself."""
    A, F = fields.form.energy.diffusion.coefficient, fields.residual.weighted_gradient
    if F is None or A.varies:
        return LocalBound()
    return LocalBound(gradient=np.sqrt(end(F.oscillation) / A.least))


class LocalTerms(NamedTuple):
    """The terms of η_K."""

    polynomial: LocalBound  # of A∇u_h + σ, ρ and τ
    varying_mass: LocalBound
    source_oscillation: LocalBound
    facet_oscillation: LocalBound
    noise: FloatArray  # the allowance for rounding

    def squares(self) -> FloatArray:
        """Return η_K²."""
        data = self.varying_mass + self.source_oscillation + self.facet_oscillation
        return (np.sqrt((self.polynomial + data).squares()) + self.noise) ** 2


def local_terms(fields: Reconstruction, polynomial: LocalBound, end: End = UPPER) -> LocalTerms:
    """Return the terms of η_K, for a bound on the ``polynomial`` fields."""
    varying, on_facets = varying_mass_term(fields)[0], LocalBound()
    in_cells = flux_oscillation_term(fields, end)
    for domain in fields.residual.projected.projections:
        term = oscillation_term(fields, domain, polynomial + varying + in_cells + on_facets, end)
        if domain is fields.form.cells:
            in_cells += term
        else:
            on_facets += term
    return LocalTerms(polynomial, varying, in_cells, on_facets, fields.noise)


def estimator(fields: Reconstruction, end: End = UPPER) -> LocalTerms:
    """Return the terms of the theorem's η_K."""
    return local_terms(fields, flux_term(fields, end) + absorbed_term(fields), end)


def cell_imbalances(fields: Reconstruction) -> FloatArray:
    """Return m_K: what the solver and rounding, and the quadrature of the data, leave on a cell."""
    by_quadrature = fields.residual.projected.integral_error + varying_mass_term(fields)[1]
    return fields.flux.imbalances + by_quadrature


class MeanTerms(NamedTuple):
    """The cell contributions to the squares of the three parts of M, one for each part of m_K."""

    solver: FloatArray  # and rounding
    load: FloatArray  # the quadrature of f and h
    coefficients: FloatArray  # that of c and α


def mean_terms(fields: Reconstruction) -> MeanTerms:
    """Return the parts of M, where Σ m_K |v̄_K| ≤ M |||v||| for the ``cell_imbalances``."""
    coefficients = mean_bounds(fields.form.energy).bound(varying_mass_term(fields)[1])
    return MeanTerms(fields.flux.mean_term, fields.quadrature_term, coefficients)


def nonconformity_term(fields: Reconstruction, end: End = UPPER) -> FloatArray:
    """Return |||u_h − s|||² on each cell, with the rounding of the boundary values of s."""
    return (np.sqrt(np.abs(end(fields.potential.energies))) + fields.potential.noise) ** 2
