"""u_h(x₀) + R(G), which a point value has in the place of ℓ*(u_h) + ℓ(G).

The two are equal, but here the quadrature's error is a share of the residual and not of u.
"""

import numpy as np

from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.doubt import Doubted
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.outputs.adjoint import Known
from fd_qi.outputs.contributions import Contribution, blurred, integral, rounding_in
from fd_qi.outputs.location import value_at
from fd_qi.outputs.mean_value import Ball
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray, IntArray

_EPS = np.finfo(float).eps
_NOISE = 64 * _EPS
_ROUNDS = 2


def near_value(residual: Residual, ball: Ball, accuracy: float) -> tuple[Contribution, FloatArray]:
    """Return u_h(x₀) + R(G), and each cell's part of the doubt that only refinement lowers."""
    form, degree = residual.form, residual.element.degree
    stars, comm = form.stars, form.comm
    cells = IntegrationDomain(form.cells.region.subset(np.flatnonzero(ball.cells)))
    sides = FacetDomain(stars, np.flatnonzero(ball.cells[:, None] & ~form.frozen.dirichlet))
    greens = _projected_green(residual, ball, cells, sides, accuracy / 2)
    peaks = np.zeros(len(ball.cells))
    for green in greens:
        np.maximum.at(peaks, green.region.cells, np.abs(green.values).max(axis=(1, 2)))

    for _ in range(_ROUNDS):
        doubt = global_sum(comm, residual.projected.integral_error * peaks)
        if doubt <= accuracy or not (sharper := residual.sharpened(accuracy / doubt / 2)):
            break
        residual = sharper

    at_point = value_at(stars, ball.location, residual.element, residual.values)
    rounding = rounding_in(residual, np.broadcast_to(peaks[:, None], residual.values.shape))
    integral_error = global_sum(comm, residual.projected.integral_error * peaks)
    total = Contribution.of(at_point.computed, at_point.doubt + rounding, integral_error)
    densities = _densities(residual, cells, sides)
    for domain, green, density in zip((cells, sides), greens, densities, strict=True):
        sizes = np.abs(density).max(axis=1)
        terms = domain.moments_of(green, degree) * density, blurred(green) * sizes
        total += Contribution.of(
            *(global_sum(comm, x) for x in (*terms, green.integral_error * sizes))
        )
    beyond = _oscillation(residual, sides, *greens)
    return total + Contribution(Doubted(0.0, global_sum(comm, beyond))), beyond


def _densities(
    residual: Residual, cells: IntegrationDomain, sides: FacetDomain
) -> list[FloatArray]:
    """Return the polynomial part of R on the cells, and on their sides."""
    basis, degree, near = residual.basis, residual.element.degree, cells.region.cells
    on_cells = cells.load_in(basis, residual.moments)[near]
    on_sides = sides.load_in(basis, _shared_normal_moments(residual, near))
    return [cells.values(on_cells, degree), sides.values(on_sides, degree)]


def _shared_normal_moments(residual: Residual, cells: IntArray) -> FloatArray:
    """Return the ports of the residual, with half of each jump on either side in some ``cells``."""
    stars, element = residual.form.stars, residual.element
    space, halo = residual.form.frozen.space(element.degree), stars.cell_halo
    own, behind = residual.moments[:, residual.basis.normal_moments], stars.across.ravel()
    normal_moments = halo.extend(own).reshape(-1, element.facet_nodes.shape[1])
    wanted = halo.extend(np.isin(np.arange(halo.owned), cells))
    inner = np.flatnonzero((stars.across >= 0) & wanted[:, None])
    same = space.facet_nodes(inner)[:, :, None] == space.facet_nodes(behind[inner])[:, None]
    halves = np.full(normal_moments.shape, -np.inf)
    halves[inner] = (
        normal_moments[inner] + (same * normal_moments[behind[inner], None]).sum(axis=2)
    ) / 2
    # The owner of a cell need not have its neighbours, but the owners of its vertices do.
    halves = halo.reduce(halves.reshape(-1, own.shape[1]), np.maximum)
    return np.where(halves > -np.inf, halves, own)


def _projected_green(
    residual: Residual, ball: Ball, cells: IntegrationDomain, sides: FacetDomain, accuracy: float
) -> list[Projection]:
    """Project G, the more accurately the larger the residual is."""
    form, found = residual.form, []
    for domain, density in zip((cells, sides), _densities(residual, cells, sides), strict=True):
        owners, (weights, rough) = domain.region.cells, _left_out(residual, ball, domain is sides)
        np.maximum.at(weights, owners, np.abs(density).max(axis=1))
        largest = global_max(form.comm, weights)
        weights = np.maximum(weights / (largest or 1), _EPS)
        if rough:  # The norm of what is left of G counts, and most of it is at the centre.
            weights[ball.location.cells] = 1
        node = form.integrals.constants(weights).item() * ball.green
        known = Known("the weight of a point value", node, domain.region)
        integral_error = accuracy / largest if largest else np.inf
        weighted = integral(form, known, residual.element.degree, integral_error, rest_too=rough)
        found.append(_over(weighted, weights[owners]))
    return found


def _left_out(residual: Residual, ball: Ball, on_facets: bool) -> tuple[FloatArray, bool]:
    """Return the size of the oscillation by cell, and whether any is more than rounding."""
    sizes, rough = np.zeros(len(ball.cells)), False
    for domain, found in residual.projected.projections.items():
        if isinstance(domain, FacetDomain) == on_facets:
            measure = found.region.measure
            mean = np.sqrt(found.rest.high / measure) * ball.cells[domain.cells]
            sizes += domain.gather(mean)
            rough |= bool((mean * measure > _NOISE * found.size).any())
    return sizes, global_any(residual.form.comm, rough)


def _over(found: Projection, weights: FloatArray) -> Projection:
    values, rest = found.values / weights[:, None, None], found.rest * weights**-2
    integral_error, size = found.integral_error / weights, found.size / weights
    return Projection(found.region, found.element, values, rest, integral_error, size)


def _oscillation(
    residual: Residual, sides: FacetDomain, on_cells: Projection, on_sides: Projection
) -> FloatArray:
    """Bound the product of what the projections leave out of the data and of G, on each cell."""
    form = residual.form
    in_cells, in_sides = np.zeros(len(form.cells.region)), np.zeros(form.is_open.size)
    in_cells[on_cells.region.cells] = on_cells.rest.high
    in_sides[sides.region.sides] = on_sides.rest.high
    total = np.zeros(len(in_cells))
    for domain, found in residual.projected.projections.items():
        rest = in_sides[domain.region.sides] if isinstance(domain, FacetDomain) else in_cells
        total += domain.gather(np.sqrt(found.rest.high) * np.sqrt(rest))
    return total
