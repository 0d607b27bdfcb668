"""The upper bound on the error, from the fields of a reconstruction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.doubt import Doubted, root_of_sum
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.elements.lagrange import along_last
from fd_qi.elements.reference import mass
from fd_qi.quadrature.hypotheses import SMALLEST, check_underflow
from fd_qi.quadrature.resolved import Miss
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import FloatArray

RELATIVE_ROUNDING = 1e-12
_SERIOUS_SLIP = 0.2  # of the bound: the slips get a warning if they cannot be brought below this

# Chooses between a number as it was computed, and with its doubt.
End = Callable[[Doubted[FloatArray]], FloatArray]
_COMPUTED: End = attrgetter("computed")
_WITH_DOUBT: End = attrgetter("high")


class Weights(NamedTuple):
    """A term of R(v) is at most ``on_gradient`` ‖A^½ ∇v‖_K + √``on_value`` (c v² + α v²)^½."""

    on_gradient: FloatArray
    on_value: FloatArray

    def squares(self) -> FloatArray:
        return self.on_gradient**2 + self.on_value


class ResidualBound(NamedTuple):
    """The squares on each cell of a bound on R, and of its parts."""

    local: FloatArray  # η_K²
    oscillation: FloatArray  # of the source
    boundary: FloatArray  # of the data on facets
    indirect: FloatArray  # of the ρ and τ that cannot be set against c and α directly
    masses: FloatArray  # not squared: what the doubt about the means of c and α adds to the slips


@dataclass(frozen=True)
class UpperBound:
    """The bound for one u_h."""

    fields: Reconstruction
    value: float  # it includes the doubt of the quadrature
    squares: FloatArray  # (cells,): the squared indicators
    parts: dict[str, float]
    quadrature_error: float  # the share of ``value`` that is that doubt
    miss: Miss | None

    @property
    def noise(self) -> float:
        """The part of ``value`` that allows for rounding."""
        return self.fields.flux.rounding


def _over_least(term: MassTerm, squares: FloatArray) -> FloatArray:
    """Divide by the least value of c or α where that is ``direct``, and return zero elsewhere."""
    least = term.coefficient.least
    return np.divide(squares, least, np.zeros(len(least)), where=term.direct)


def _indirect(fields: Reconstruction, term: MassTerm) -> tuple[Weights, FloatArray]:
    """Bound ρ as k m plus a function of mean zero, where k varies. Also return the masses."""
    domain, k, degree = term.domain, term.coefficient, fields.residual.element.degree
    values, rough = fields.flux.absorbed[domain], ~term.direct & (k.mean > 0)
    means = domain.means(values, degree) * rough
    m = np.abs(means) / np.where(rough, k.mean, 1)
    rest = np.sqrt(domain.squares(values - means[:, None], degree)) * rough + m * k.spread
    least = fields.form.diffusion.coefficient.least[domain.cells]
    weights = Weights(
        on_gradient=domain.gather(domain.poincare / np.sqrt(least) * rest),
        on_value=domain.gather(m**2 * (k.mean * domain.region.measure + k.integral_error)),
    )
    return weights, domain.gather(m * k.integral_error)


def residual_bound(fields: Reconstruction, end: End, polynomials: bool = True) -> ResidualBound:
    """Bound R on each cell, but for its masses, and perhaps for the ``polynomials`` of X."""
    form, residual, flux = fields.form, fields.residual, fields.flux
    least, degree = form.diffusion.coefficient.least, residual.element.degree
    zero = np.broadcast_to(0.0, len(least))
    if polynomials:
        on_gradient = np.sqrt(end(fields.flux_squares)) + residual.noise
    else:
        beyond = end(fields.scaled_flux.rest) if fields.scaled_flux else zero
        on_gradient = np.sqrt(beyond) + residual.noise

    on_value, masses, indirect, direct = zero, zero, Weights(zero, zero), {}
    for domain, term in form.mass_terms.items():
        if domain in flux.absorbed:
            direct[domain] = domain.squares(flux.absorbed[domain], degree) * polynomials
            on_value = on_value + domain.gather(_over_least(term, direct[domain]))
            if term.varies:
                more, slips = _indirect(fields, term)
                indirect, masses = Weights(*np.add(indirect, more)), masses + slips
    on_gradient, on_value = on_gradient + indirect.on_gradient, on_value + indirect.on_value

    oscillation = {True: Weights(zero, zero), False: Weights(zero, zero)}
    for domain, found in residual.projected.projections.items():
        norm = np.sqrt(end(found.rest))
        by_gradient, by_value = domain.poincare / np.sqrt(least[domain.cells]) * norm, zero
        if domain in form.mass_terms:
            term = form.mass_terms[domain]
            # The share θ goes against c or α, and the rest by the Poincaré or the trace constant.
            squares = _over_least(term, norm**2)
            best = by_gradient * (on_gradient[domain.cells] + by_gradient)
            total = by_gradient**2 + squares
            theta = np.minimum(best, total) / np.where(total > 0, total, 1) * term.direct
            # Quadrature leaves the rest of a projection not quite orthogonal to ρ.
            mixed = _over_least(
                term, 2 * np.sqrt(direct.get(domain, 0.0)) * np.minimum(found.shift, norm)
            )
            by_gradient = (1 - theta) * by_gradient
            on_value = on_value + domain.gather(theta * mixed)
            by_value = domain.gather(theta**2 * squares)
        own = Weights(domain.gather(by_gradient), by_value)
        on_gradient, on_value = on_gradient + own.on_gradient, on_value + own.on_value
        in_cells = domain is form.cells
        oscillation[in_cells] = Weights(*np.add(oscillation[in_cells], own))
    return ResidualBound(
        local=Weights(on_gradient, on_value).squares(),
        oscillation=oscillation[True].squares(),
        boundary=oscillation[False].squares(),
        indirect=indirect.squares(),
        masses=masses,
    )


def added(fields: Reconstruction, *terms: FloatArray) -> FloatArray:
    """Add the norms of ``terms``, given by their squares, and share out the sum's square."""
    norms = [root_of_sum(fields.form.comm, term) for term in terms]
    shares = [term / norm for term, norm in zip(terms, norms, strict=True) if norm != 0]
    return sum(norms) * sum(shares[1:], shares[0]) if shares else terms[0]


def beyond_product(fields: Reconstruction) -> FloatArray:
    """Return shares of a squared bound on R less the three polynomial fields of ``product``."""
    bound = residual_bound(fields, _WITH_DOUBT, polynomials=False)
    weights = fields.form.means.bound(bound.masses)
    return added(fields, bound.local, fields.flux.remainder, fields.integral_error, weights)


def bound_on_all(fields: Reconstruction) -> tuple[float, FloatArray]:
    """Return η and the masses m_K, for a v that need not vanish on the Dirichlet facets.

    There R(v) is within η |||v||| + Σ m_K |v̄_K| of ⟨σ·n, v⟩.
    """
    bound = residual_bound(fields, _WITH_DOUBT)
    masses = bound.masses + fields.flux.imbalances + fields.residual.projected.integral_error
    return root_of_sum(fields.form.comm, bound.local), masses


def product(first: Reconstruction, second: Reconstruction) -> FloatArray:
    """Return (X, X*) on each cell, for two reconstructions of one operator and one degree.

    X stands for the polynomial fields A^-½ (A∇u_h + σ), c^-½ ρ and α^-½ τ. So each R(v) is at most
    ‖X‖ |||v|||, but for ``beyond_product``; and so is any combination of residuals.
    """
    form, basis, frozen = first.form, first.residual.basis, first.form.frozen
    if first.scaled_flux and second.scaled_flux:
        x, y = (
            along_last(found.values, found.element.at_nodes_of(basis.higher))
            for found in (first.scaled_flux, second.scaled_flux)
        )
        values = frozen.determinant * np.einsum("kcn,kcn->k", x, along_last(y, mass(basis.higher)))
    else:
        values = basis.energy.products(frozen.metric, first.flux.moments, second.flux.moments)[1]
    for domain, term in form.mass_terms.items():
        if domain in first.flux.absorbed and domain in second.flux.absorbed:
            degree = basis.element.degree
            moments = domain.moments(first.flux.absorbed[domain], degree, degree)
            own = np.einsum("kn,kn->k", moments, second.flux.absorbed[domain])
            values += domain.gather(_over_least(term, own))
    return values


def upper_bound(fields: Reconstruction) -> UpperBound:
    """Return the bound on |||u − u_h|||."""
    form, comm, flux = fields.form, fields.form.comm, fields.flux
    bound, distance = residual_bound(fields, _WITH_DOUBT), fields.potential.energies
    weights = form.means.bound(bound.masses)
    squares = (
        added(fields, bound.local, flux.remainder, fields.integral_error, weights) + distance.high
    )
    margin = (1 + np.maximum(fields.residual.relative_rounding, RELATIVE_ROUNDING)) ** 2
    squares *= margin
    value = root_of_sum(comm, squares)
    if not np.isfinite(value):
        raise form.frozen.breakdown("The bound cannot be computed")
    if value < SMALLEST:
        terms = fields.residual.values, fields.residual.projected.moments, fields.potential.gap
        sizes = [np.abs(term).max(initial=0) for term in terms]
        check_underflow("u_h and the data", global_max(comm, sizes))

    plain = added(fields, residual_bound(fields, _COMPUTED).local, flux.remainder)
    plain_value = root_of_sum(comm, (plain + distance.computed) * margin)
    share = max(1 - plain_value / value, 0.0) if value else 0.0
    parts = _parts(fields, bound, root_of_sum(comm, weights))
    parts["solver"] += value - root_of_sum(comm, squares / margin)
    return UpperBound(fields, value, squares, parts, share, _miss(fields, value, share))


def _parts(fields: Reconstruction, bound: ResidualBound, by_weights: float) -> dict[str, float]:
    form, flux, potential = fields.form, fields.flux, fields.potential

    def norm(squares: FloatArray) -> float:
        return root_of_sum(form.comm, squares)

    whole, correction = fields.flux_squares.high, 0.0
    for domain, values in flux.absorbed.items():
        squares = domain.squares(values, fields.residual.element.degree)
        whole = whole + domain.gather(_over_least(form.mass_terms[domain], squares))
    if flux.correction is not None:
        correction = norm(form.frozen.energies(form.frozen.space(1).element, flux.correction))
    solver = norm(fields.residual.noise**2), norm(flux.remainder), norm(bound.indirect), by_weights
    distance = norm(potential.energies.high)
    parts = {
        "flux": float(
            np.clip(norm(flux.corrected), norm(whole) - correction, norm(whole) + correction)
        ),
        "oscillation": norm(bound.oscillation) + norm(fields.integral_error),
        "boundary": norm(bound.boundary)
        + (distance if potential.continuous else potential.lifting_norm),
        "nonconformity": 0.0 if potential.continuous else distance,
        "solver": correction + sum(solver),
    }
    return parts


def _miss(fields: Reconstruction, value: float, share: float) -> Miss | None:
    """Return the shortfall of the quadrature, if it shows in the bound."""
    integrals, load = fields.form.integrals, fields.residual.projected
    integral_error = root_of_sum(fields.form.comm, fields.integral_error) / (value or 1)
    if integrals.misses and share - integral_error > integrals.tolerance:
        return replace(max(integrals.misses, key=lambda miss: miss.error), error=share)
    if integral_error <= _SERIOUS_SLIP:
        return None
    where = fields.form.stars.place_of_largest(load.integral_error)
    return Miss("the means of the data", share, integrals.tolerance, where)
