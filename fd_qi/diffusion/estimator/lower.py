"""The lower bound on the error, from one test function for each of its two orthogonal parts."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.dirichlet.values import NAME, BoundaryValues, polynomial
from fd_qi.diffusion.doubt import Doubted, root_of_sum
from fd_qi.diffusion.estimator.flux import equilibrate
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.residual import residual_of
from fd_qi.diffusion.estimator.upper import RELATIVE_ROUNDING, UpperBound
from fd_qi.elements import reference
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.piecewise import Piecewise

_ACCURACY = 0.02  # of the upper bound: what the doubt of the quadrature may take from the lower
_SMALL = 1e-3  # of the upper bound: a distance from s below this adds nothing


class Mismatch(NamedTuple):
    """What is known of g − v on the Dirichlet facets."""

    paired: Doubted[float]  # ⟨σ·n, g − v⟩
    largest_mean: float  # the largest size of its mean on a facet


def mismatch(
    g: BoundaryValues,
    element: LagrangeElement,
    values: FloatArray,
    basis: FluxMoments,
    sigma: FloatArray,
    accuracy: float,
) -> Mismatch:
    """Measure it for the nodal ``values`` of v, and the moments (cells, FluxMoments) of σ."""
    form, degree = g.form, basis.element.degree
    v, paired, largest = form.integrals.scalar(element, values), Doubted(0.0, 0.0), 0.0
    space = form.frozen.space(element.degree)
    join = g.largest_join(space)
    for part in g.parts:
        facets = FacetDomain(form.stars, part.facets)
        normal = facets.values(-facets.load_in(basis, sigma), degree)
        sizes = np.abs(normal).max(axis=1)
        integral_error = accuracy / len(g.parts) / (global_max(form.comm, sizes) or 1)
        # At a point, g may have nothing but a limit.
        node = part.node if element.dim > 1 else polynomial(form, space, g.at_nodes(space))
        found = form.integrals.project(
            NAME, node - v, degree, facets.region, integral_error=integral_error
        )
        products = (facets.moments_of(found, degree) * normal).sum(axis=1)
        rounding = 8 * np.spacing(np.abs(facets.trace(element, values)).max(axis=1))
        errors = found.integral_error + (rounding + join) * facets.region.measure
        paired += Doubted(products, errors * sizes).total(form.comm)
        means = np.abs(found.means[:, 0]) + errors / facets.region.measure
        largest = max(largest, global_max(form.comm, means))
    return Mismatch(paired, largest)


@PETSc.Log.EventDecorator("fd_qi.lower_bound")
def lower_bound(upper: UpperBound) -> float:
    """Return a number that the error is no less than."""
    fields, accuracy = upper.fields, _ACCURACY * upper.value
    parts = [_residual(fields, accuracy), 0.0]
    if root_of_sum(fields.form.comm, fields.potential.energies.high) > _SMALL * upper.value:
        parts[1] = _distance(fields, accuracy)
    size = float(np.hypot(*np.maximum(parts, 0)))
    margin = global_max(fields.form.comm, fields.residual.relative_rounding)
    return max(size * (1 - max(margin, RELATIVE_ROUNDING)) - upper.noise, 0.0)


def _residual(fields: Reconstruction, accuracy: float) -> float:
    """Return R(w) / |||w||| for the Galerkin approximation w of the error in degree p + 1."""
    form, given, element = fields.form, fields.residual, fields.residual.basis.higher
    values = given.values @ given.element.at_nodes_of(element)
    integral_error = 2 * global_sum(form.comm, given.projected.integral_error) or np.inf
    residual = residual_of(given.load, element, values, integral_error)
    system = form.system(element.degree)
    w = system.space.on_cells(system.solve(residual.moments @ residual.basis.to_nodes, 1e-4))
    form.release()
    norm = root_of_sum(form.comm, form.energies(element, w).high)
    return residual.at(w, accuracy * norm).low / norm if norm > 0 else 0.0


def _distance(fields: Reconstruction, accuracy: float) -> float:
    """Bound the distance from u_h to the conforming functions, from below.

    Equilibrating the gap e = u_h − s_h gives σ, ρ and τ near −A∇e, c e and α e, for which
    Y(v) = −(σ, ∇v) + (ρ, v) + (τ, v)_∂ all but vanishes on the test functions.
    """
    form, basis, potential = fields.form, fields.residual.basis, fields.potential
    frozen, comm, higher, degree = (
        form.cautious,
        form.comm,
        basis.higher,
        basis.element.degree,
    )
    gap = potential.gap @ potential.element.at_nodes_of(higher)
    residual = frozen.residual(basis, higher, gap)
    flux = equilibrate(frozen, form.means, basis, residual, fields.flux.rounding)
    flow = basis.gradients(frozen.metric, higher, gap, moments=False)
    sigma = flux.values(flow.reshape(len(gap), higher.dim, basis.element.size))

    slopes = Piecewise(form.stars, higher, gap[:, None]).gradient.values
    weighted = along_last(sigma, reference.mass(higher))
    value = -np.einsum("k,kcn,kcn->", frozen.determinant, slopes, weighted)
    context = global_sum(comm, potential.energies.computed)
    field = form.integrals.field(higher, sigma)
    squares = form.diffusion.scaled_flux(field, higher.degree, context).squares().high
    for mass in frozen.masses:
        domain, moments = mass.domain, mass.moments(higher, gap, degree)
        rho = flux.absorbed.get(domain, 0) + domain.values(moments, degree)
        value += np.vdot(rho, domain.moments(domain.trace(higher, gap), higher.degree, degree))
        weights = np.where(mass.weight > 0, mass.weight, 1)
        squares = squares + domain.gather(domain.squares(rho, degree) / weights)
    norm = root_of_sum(comm, squares)
    if not norm > 0:
        return 0.0

    # By Green's formula, Y(z) is −⟨σ·n, z⟩ on the Dirichlet facets.
    given = fields.residual
    s_h = given.values @ given.element.at_nodes_of(higher) - gap
    lifted = mismatch(
        given.load.values, higher, s_h, basis, flux.moments - residual, accuracy * norm
    )
    # The remainder acts on s* − s_h, which is no test function.
    distance = root_of_sum(comm, potential.energies.high)
    distance += root_of_sum(comm, form.energies(higher, gap).high)
    remainder = global_sum(
        comm, flux.imbalances * (distance * form.means.reach + lifted.largest_mean)
    )
    return (global_sum(comm, value) + lifted.paired.low - remainder) / norm
