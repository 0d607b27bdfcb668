"""The theorem of docs/estimates.md:  |||u − u_h|||² ≤ ((Σ η_K²)^½ + M)² + |||u_h − s|||².

``squared_indicators`` is that formula. The rest says where the bound comes from.
"""

from dataclasses import dataclass, replace

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.norms import root_of_sum, sum_of_norms
from fd_qi.diffusion.estimator.coercivity import stability_of
from fd_qi.diffusion.estimator.convective import LiftingTerms, lifting_terms
from fd_qi.diffusion.estimator.friedrichs import weighted_squares
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.terms import (
    MIDPOINT,
    LocalTerms,
    MeanTerms,
    estimator,
    mean_terms,
    nonconformity_term,
)
from fd_qi.quadrature.hypotheses import SMALLEST, check_underflow
from fd_qi.quadrature.resolved import Miss
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import FloatArray

_SERIOUS = 0.2  # of the bound: a quadrature term that cannot be brought below this gets a warning


@dataclass(frozen=True)
class UpperBound:
    """The bound for one u_h."""

    fields: Reconstruction
    value: float
    squares: FloatArray  # (cells,): the squared indicators, which add up to its square
    parts: dict[str, float]  # as in ``Estimate``
    rounding: float  # the part of ``value`` that allows for rounding
    quadrature_error: float  # the share of ``value`` that allows for the quadrature
    miss: Miss | None  # a shortfall of the quadrature that shows in ``value``


def squared_indicators(
    fields: Reconstruction,
    eta: LocalTerms,
    M: MeanTerms,
    distance: FloatArray,
    lifting: LiftingTerms,
) -> FloatArray:
    """Share ((Σ η_K²)^½ + M)² + |||u_h − s|||² out among the cells, with a margin for rounding.

    ``distance`` has the last term on each cell. With a velocity, the first bracket becomes S ((Σ
    η_K²)^½ + M + ζ) + (q d, d)^½, with the terms of the ``lifting`` d. That is the theorem of
    docs/convection.md.
    """
    comm = fields.form.comm
    squares = sum_of_norms(comm, eta.squares(), *M)
    if fields.form.convection:
        squares = (
            sum_of_norms(comm, squares, lifting.carried) * stability_of(fields.form).factor ** 2
        )
        squares = sum_of_norms(comm, squares, lifting.dropped)
    squares = squares + distance
    return squares * _margins(fields) ** 2


def _margins(fields: Reconstruction) -> FloatArray:
    """Return the factor by which each cell's indicator is raised for rounding."""
    return 1 + np.maximum(fields.relative_rounding, rounding.RELATIVE)


def upper_bound(fields: Reconstruction) -> UpperBound:
    """Return the bound on |||u − u_h|||, with its parts. Collective."""
    comm = fields.form.comm
    if fields.form.convection and fields.potential.jump:
        return _through_potential(fields)
    lifting = lifting_terms(fields)
    eta, M, distance = estimator(fields), mean_terms(fields), nonconformity_term(fields)
    squares = squared_indicators(fields, eta, M, distance, lifting)
    value = root_of_sum(comm, squares)
    _check_range(fields, value)

    # The bound without the quadrature's errors tells their share.
    zero = np.zeros(len(squares))
    as_computed = estimator(fields, MIDPOINT), M._replace(load=zero, coefficients=zero)
    plain = squared_indicators(fields, *as_computed, nonconformity_term(fields, MIDPOINT), lifting)
    share = max(1 - root_of_sum(comm, plain) / value, 0.0) if value else 0.0
    parts = _parts(fields, eta, M)
    parts["boundary"] += sum(root_of_sum(comm, x) for x in (lifting.carried, lifting.dropped))
    parts = {name: part * stability_of(fields.form).factor for name, part in parts.items()}
    margin = value - root_of_sum(comm, squares / _margins(fields) ** 2)
    parts["solver"] += margin
    allowance = fields.flux.rounding + root_of_sum(comm, fields.potential.noise**2)
    return UpperBound(fields, value, squares, parts, allowance, share, _miss(fields, value, share))


def _through_potential(fields: Reconstruction) -> UpperBound:
    """Bound the error of a u_h with jumps by that of s_h, and the norm of u_h − s_h."""
    form, potential, inner = fields.form, fields.potential, upper_bound(fields.conforming)
    assert form.convection is not None
    gap = form.energy.squares(potential.element, potential.gap).upper
    gap = gap + weighted_squares(form.convection.dropped, potential.element, potential.gap)
    gap = gap * (1 + rounding.margin(form.comm, fields.relative_rounding)) ** 2
    squares = sum_of_norms(form.comm, inner.squares, gap)
    parts = inner.parts | {"nonconformity": root_of_sum(form.comm, gap)}
    value = root_of_sum(form.comm, squares)
    return replace(inner, fields=fields, value=value, squares=squares, parts=parts)


def _check_range(fields: Reconstruction, value: float) -> None:
    """Refuse a bound that has overflowed, or whose squares have vanished."""
    if not np.isfinite(value):
        raise fields.form.frozen.breakdown("The bound cannot be computed")
    if value < SMALLEST:
        residual = fields.residual
        terms = residual.values, fields.potential.gap, *residual.projected.moments().values()
        sizes = [np.abs(term).max(initial=0) for term in terms]
        check_underflow("u_h and the data", global_max(fields.form.comm, sizes))
    check_size_of_data(fields, value, "the data")


def check_size_of_data(fields: Reconstruction, norm: float, name: str) -> None:
    """Refuse data whose squares vanish, if a small coefficient lets them count in ``norm``.

    Data of size s add about s / √A to an energy norm. Collective.
    """
    comm = fields.form.comm
    if global_any(comm, norm * np.sqrt(fields.form.frozen.diagonal()) < SMALLEST):
        load = fields.residual.projected
        terms = *load.moments().values(), load.on_nodes()
        check_underflow(name, global_max(comm, [np.abs(x).max(initial=0) for x in terms]))


def _parts(fields: Reconstruction, eta: LocalTerms, M: MeanTerms) -> dict[str, float]:
    """Sort the terms by what makes them fall. The bound is at most the sum."""
    frozen, flux, potential = fields.form.frozen, fields.flux, fields.potential

    def norm(squares: FloatArray) -> float:
        return root_of_sum(fields.form.comm, squares)

    whole, correction = norm(eta.polynomial.squares()), 0.0
    if flux.correction is not None:
        correction = norm(frozen.energies(frozen.space(1).element, flux.correction))
    distance = norm(potential.energies.upper)
    solver = eta.noise**2, potential.noise**2, eta.varying_mass.squares(), M.solver, M.coefficients
    return {
        "flux": float(np.clip(norm(flux.corrected), whole - correction, whole + correction)),
        "oscillation": norm(eta.source_oscillation.squares()) + norm(M.load),
        "boundary": norm(eta.facet_oscillation.squares())
        + (distance if potential.continuous else potential.lifting_norm),
        "nonconformity": 0.0 if potential.continuous else distance,
        "solver": correction + sum(map(norm, solver)),
    }


def _miss(fields: Reconstruction, value: float, share: float) -> Miss | None:
    """Return the shortfall of the quadrature, if its ``share`` of the bound's ``value`` shows."""
    form, integrals = fields.form, fields.form.integrals
    by_means = root_of_sum(form.comm, fields.quadrature_term) / (value or 1)
    if integrals.misses and share - by_means > integrals.tolerance:
        return replace(max(integrals.misses, key=lambda miss: miss.error), error=share)
    if by_means <= _SERIOUS:
        return None
    where = form.stars.place_of_largest(fields.residual.projected.integral_error)
    return Miss("the means of the data", share, integrals.tolerance, where)
