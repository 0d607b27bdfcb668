"""The lower bound on the error, from one test function for each of its two orthogonal parts.

With s* the conforming function that is nearest to u_h,

    |||u − u_h|||² = |||u − s*|||² + |||s* − u_h|||².

The first part is the dual norm of the residual, and the second is a dual norm too. So any test
function bounds each from below. docs/estimates.md has the details.
"""

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.diffusion.estimator.coercivity import peclet_bound
from fd_qi.diffusion.estimator.convective import lifting_terms
from fd_qi.diffusion.estimator.flux import equilibrate
from fd_qi.diffusion.estimator.friedrichs import weighted_squares
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.mismatch import mismatch
from fd_qi.diffusion.estimator.pairing import paired
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.residual import residual_of
from fd_qi.diffusion.estimator.upper import UpperBound
from fd_qi.elements import reference
from fd_qi.elements.lagrange import along_last
from fd_qi.runtime.parallel import global_sum
from fd_qi.targets.piecewise import Piecewise

_ACCURACY = 0.02  # of the upper bound: what the quadrature's error may take from the lower
_SMALL = 1e-3  # of the upper bound: a distance from s below this adds nothing


@PETSc.Log.EventDecorator("fd_qi.lower_bound")
def lower_bound(upper: UpperBound) -> float:
    """Return a number that |||u − u_h||| is no less than. Collective."""
    fields, comm, accuracy = upper.fields, upper.fields.form.comm, _ACCURACY * upper.value
    convective, nonconforming = fields.form.convection is not None, 0.0
    conforming = residual_part(fields.conforming if convective else fields, accuracy)
    if convective and fields.potential.jump:
        gap = fields.form.energy.squares(fields.potential.element, fields.potential.gap)
        conforming -= root_of_sum(comm, gap.upper)
    if root_of_sum(comm, fields.potential.energies.upper) > _SMALL * upper.value:
        nonconforming = nonconforming_part(fields, accuracy)
    parts = max(conforming, 0), max(nonconforming, 0)
    size = float(max(parts) if convective else np.hypot(*parts))  # each then bounds the whole
    return max(size * (1 - rounding.margin(comm, fields.relative_rounding)) - upper.rounding, 0.0)


def residual_part(fields: Reconstruction, accuracy: float) -> float:
    """Return R(v) / |||v||| ≤ |||u − s*|||, for the Galerkin approximation v of degree p + 1.

    The quadrature may take about ``accuracy`` from it. With a velocity, it is the quotient of
    docs/convection.md, which bounds the whole error:

        (R(v) − (w d, d)^½ (w v, v)^½) / (E(v, v)^½ + (β v, v)^½ + Λ (w v, v)^½).
    """
    form, given, element = fields.form, fields.residual, fields.residual.basis.higher
    values = given.values @ given.element.at_nodes_of(element)
    allowed = 2 * global_sum(form.comm, given.projected.integral_error) or np.inf
    residual = residual_of(given.load, element, values, allowed)
    system = form.system(element.degree)
    v = system.space.on_cells(system.solve(residual.moments @ residual.basis.to_nodes, 1e-4))
    form.release()
    norm = root_of_sum(form.comm, form.energy.squares(element, v).upper)
    if not norm > 0:
        return 0.0
    value = paired(residual, v, accuracy * norm).interval.lower
    if not form.convection:
        return value / norm
    by_velocity, surplus = (
        root_of_sum(form.comm, weighted_squares(weights, element, v))
        for weights in ({form.cells: form.velocity_weight}, form.convection.surplus)
    )
    if surplus:
        value -= lifting_terms(fields).surplus * surplus
        by_velocity += peclet_bound(form, _ACCURACY * (norm + by_velocity) / surplus) * surplus
    return value / (norm + by_velocity)


def nonconforming_part(fields: Reconstruction, accuracy: float) -> float:
    """Bound |||s* − u_h|||, the distance from u_h to the conforming functions, from below.

    Equilibrating the gap e = u_h − s_h gives σ, ρ and τ near −A∇e, c e and α e, for which
    Y(v) = −(σ, ∇v) + (ρ, v) + (τ, v)_∂ all but vanishes on the test functions. So Y(u_h − s*) is
    known, and the bound is that over the norm of Y.
    """
    form, basis, potential = fields.form, fields.residual.basis, fields.potential
    frozen, means, comm = form.energy.frozen_below, mean_bounds(form.energy), form.comm
    higher, degree = basis.higher, basis.element.degree
    gap = potential.gap @ potential.element.at_nodes_of(higher)
    residual = frozen.residual(basis, higher, gap)
    flux = equilibrate(frozen, means, basis, residual, fields.flux.rounding)
    gradient = basis.gradients(frozen.metric, higher, gap, moments=False)
    sigma = flux.values(gradient.reshape(len(gap), higher.dim, basis.element.size))

    # Y(e), and the squared norm of Y
    slopes = Piecewise(form.stars, higher, gap[:, None]).gradient.values
    weighted = along_last(sigma, reference.mass(higher))
    value = -np.einsum("k,kcn,kcn->", frozen.determinant, slopes, weighted)
    context = global_sum(comm, potential.energies.midpoint)
    field = form.integrals.field(higher, sigma)
    squares = form.energy.diffusion.scaled_flux(field, higher.degree, context).squares().upper
    for mass in frozen.masses:
        domain, moments = mass.domain, mass.moments(higher, gap, degree)
        rho = flux.absorbed.get(domain, 0) + domain.values(moments, degree)
        value += np.vdot(rho, domain.moments(domain.trace(higher, gap), higher.degree, degree))
        squares = squares + mass.dual_squares(rho, degree)
    norm = root_of_sum(comm, squares)
    if not norm > 0:
        return 0.0

    # Y(s* − s_h) is −⟨σ·n, g − s_h⟩ on the Dirichlet facets, by Green's formula,
    s_h = fields.residual.values @ fields.residual.element.at_nodes_of(higher) - gap
    lifted = mismatch(fields.g, higher, s_h, basis, flux.moments - residual, accuracy * norm)
    # but for the cell imbalances, which act on its means.
    distance = root_of_sum(comm, potential.energies.upper)
    distance += root_of_sum(comm, form.energy.squares(higher, gap).upper)
    remainder = global_sum(
        comm, flux.imbalances * (distance * means.by_paths + lifted.largest_mean)
    )
    return (global_sum(comm, value) + lifted.paired.interval.lower - remainder) / norm
