"""The lower bound on the error, from one test function for each of its two orthogonal parts.

With s* the conforming function that is nearest to u_h,

    |||u − u_h|||² = |||u − s*|||² + |||s* − u_h|||².

The first part is the dual norm of the residual, and the second is a dual norm too. So any test
function bounds each from below. docs/estimates.md has the details.
"""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.dirichlet.values import NAME, BoundaryValues, polynomial
from fd_qi.diffusion.estimator.flux import equilibrate
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.pairing import Contribution, paired
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.residual import residual_of
from fd_qi.diffusion.estimator.upper import UpperBound
from fd_qi.elements import reference
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.piecewise import Piecewise

_ACCURACY = 0.02  # of the upper bound: what the quadrature's error may take from the lower
_SMALL = 1e-3  # of the upper bound: a distance from s below this adds nothing


class Mismatch(NamedTuple):
    """What is known of g − v on the Dirichlet facets."""

    paired: Contribution  # ⟨σ·n, g − v⟩
    largest_mean: float  # the largest size of its mean on a facet


def mismatch(
    g: BoundaryValues,
    element: LagrangeElement,
    values: FloatArray,
    basis: FluxMoments,
    sigma: FloatArray,
    accuracy: float,
) -> Mismatch:
    """Measure it for the nodal ``values`` of v, and the moments (cells, FluxMoments) of σ.

    The quadrature aims at an error of ``accuracy`` in the pairing. Collective.
    """
    form, comm, degree = g.form, g.form.comm, basis.element.degree
    v, total, largest = form.integrals.scalar(element, values), Contribution.of(0.0, 0.0), 0.0
    space = form.frozen.space(element.degree)
    # At a point, g may have nothing but a limit. Its rounding is then no part of the integral's.
    shift = g.largest_join(space) + (
        global_max(comm, g.nodal_errors(space)) if element.dim == 1 else 0
    )
    for part in g.parts:
        facets = FacetDomain(form.stars, part.facets)
        normal = facets.values(-facets.load_in(basis, sigma), degree)
        sizes, measure = facets.largest(normal, degree), facets.region.measure
        allowed = accuracy / len(g.parts) / (global_max(comm, sizes) or 1)
        node = part.node if element.dim > 1 else polynomial(form, space, g.at_nodes(space))
        found = form.integrals.project(NAME, node - v, degree, facets.region, allowed)
        products = (facets.moments_of(found, degree) * normal).sum(axis=1)
        # A distorted facet has its points elsewhere, where g is another.
        moved = form.energy.distortion[facets.cells] * np.ptp(values[facets.cells], axis=1)
        errors = found.integral_rounding + (shift + moved) * measure
        terms = products, errors * sizes, found.integral_error * sizes
        total += Contribution.of(*(global_sum(comm, term) for term in terms))
        means = np.abs(found.means[:, 0]) + (errors + found.integral_error) / measure
        largest = max(largest, global_max(comm, means))
    return Mismatch(total, largest)


@PETSc.Log.EventDecorator("fd_qi.lower_bound")
def lower_bound(upper: UpperBound) -> float:
    """Return a number that |||u − u_h||| is no less than. Collective."""
    fields, comm, accuracy = upper.fields, upper.fields.form.comm, _ACCURACY * upper.value
    conforming, nonconforming = residual_part(fields, accuracy), 0.0
    if root_of_sum(comm, fields.potential.energies.upper) > _SMALL * upper.value:
        nonconforming = nonconforming_part(fields, accuracy)
    size = float(np.hypot(max(conforming, 0), max(nonconforming, 0)))
    return max(size * (1 - rounding.margin(comm, fields.relative_rounding)) - upper.rounding, 0.0)


def residual_part(fields: Reconstruction, accuracy: float) -> float:
    """Return R(w) / |||w||| ≤ |||u − s*|||, for the Galerkin approximation w of degree p + 1."""
    form, given, element = fields.form, fields.residual, fields.residual.basis.higher
    values = given.values @ given.element.at_nodes_of(element)
    allowed = 2 * global_sum(form.comm, given.projected.integral_error) or np.inf
    residual = residual_of(given.load, element, values, allowed)
    system = form.system(element.degree)
    w = system.space.on_cells(system.solve(residual.moments @ residual.basis.to_nodes, 1e-4))
    form.release()
    norm = root_of_sum(form.comm, form.energy.squares(element, w).upper)
    return paired(residual, w, accuracy * norm).interval.lower / norm if norm > 0 else 0.0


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
