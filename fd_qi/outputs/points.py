"""u_h(x₀) + R(G), which a point value has in the place of ℓ*(u_h) + ℓ(G).

The two are equal, but here the quadrature's error is a share of the residual and not of u.
"""

import numpy as np

from fd_qi.arithmetic.intervals import around
from fd_qi.arithmetic.rounding import EPS, FEW_OPERATIONS
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.estimator.pairing import Contribution, quadrature_in, rounding_in
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.outputs.adjoint import KnownIntegral
from fd_qi.outputs.location import value_at
from fd_qi.outputs.mean_value import Ball
from fd_qi.outputs.terms import known_integral, projected_for_integral
from fd_qi.quadrature.refining import ratio, refine_until
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray, IntArray


def discrete_point_value(
    residual: Residual, ball: Ball, accuracy: float
) -> tuple[Contribution, FloatArray]:
    """Enclose u_h(x₀) + R(G). Also return each cell's part of the radius that refining lowers.

    After integrating by parts, R is a polynomial on each cell and on each of its sides, plus the
    oscillation of the data. The first meets the projection of G, and the second what that leaves.
    """
    form, comm, degree = residual.form, residual.form.comm, residual.element.degree
    cells = IntegrationDomain(form.cells.region.subset(np.flatnonzero(ball.cells)))
    sides = FacetDomain(form.stars, np.flatnonzero(ball.cells[:, None] & ~form.frozen.dirichlet))
    greens = _projected_green(residual, ball, cells, sides, accuracy / 2)
    heights, on_sides = np.zeros(len(ball.cells)), np.zeros(form.is_natural.shape)
    heights[cells.region.cells], on_sides.flat[sides.region.sides] = (
        domain.largest(green.values[:, 0], green.element.degree)
        for domain, green in zip((cells, sides), greens, strict=True)
    )
    heights = np.maximum(heights, on_sides.max(axis=1))
    # A facet has G's own height there. That is zero beyond the ball, however large α is.
    peaks = {
        domain: on_sides.flat[domain.region.sides] if isinstance(domain, FacetDomain) else heights
        for domain in (form.cells, *residual.projected.projections, *form.energy.mass_terms)
    }
    residual = refine_until(
        residual, lambda r: ratio(quadrature_in(r, peaks), accuracy), Residual.refined
    )

    at_point = value_at(form.stars, ball.location, residual.element, residual.values)
    # The terms of R(G) round as those of a function that rises from zero to G's height.
    rising = np.outer(heights, np.arange(residual.element.size) > 0)
    errors = rounding_in(residual, rising, peaks), quadrature_in(residual, peaks)
    total = Contribution(at_point, at_point.width / 2) + Contribution.of(0.0, *errors)
    densities = _densities(residual, cells, sides)
    for domain, green, density in zip((cells, sides), greens, densities, strict=True):
        sizes = domain.largest(density, degree)
        value = domain.moments_of(green, degree) * density
        terms = value, green.integral_rounding * sizes, green.integral_error * sizes
        total += Contribution.of(*(global_sum(comm, term) for term in terms))
    total += _flux_oscillation(residual, ball, accuracy)
    beyond = _oscillation(residual, sides, *greens)
    return total + Contribution(around(0.0, global_sum(comm, beyond))), beyond


def _flux_oscillation(residual: Residual, ball: Ball, accuracy: float) -> Contribution:
    """Enclose −(W, ∇G), where W is what its projection leaves out of A∇u_h + F."""
    form, found = residual.form, residual.weighted_gradient
    if found is None:
        return Contribution.of(0.0, 0.0)
    cells = ball.cells & (found.oscillation.upper > found.rounding**2)
    if not global_any(form.comm, cells):
        return Contribution.of(0.0, 0.0)
    flux = residual.reduced.flux
    whole = flux.nodes if flux and not form.energy.diffusion.varies else residual.integrand()
    rest = form.integrals.field(found.element, found.values) - whole
    region = form.cells.region.subset(np.flatnonzero(cells))
    known = KnownIntegral("the flux at a point", rest @ form.integrals.gradient(ball.green), region)
    return known_integral(form, known, residual.element.degree, accuracy, norm_too=False)


def _densities(
    residual: Residual, cells: IntegrationDomain, sides: FacetDomain
) -> list[FloatArray]:
    """Return the polynomial part of R on the cells, and on their sides."""
    basis, degree, near = residual.basis, residual.element.degree, cells.region.cells
    on_cells = cells.load_in(basis, residual.moments)[near]
    on_sides = sides.load_in(basis, _shared_normal_moments(residual, near))
    return [cells.values(on_cells, degree), sides.values(on_sides, degree)]


def _shared_normal_moments(residual: Residual, cells: IntArray) -> FloatArray:
    """Return the normal moments of R, with half of each jump on either side in some ``cells``."""
    stars, element = residual.form.stars, residual.element
    halo = stars.cell_halo
    own, behind = residual.moments[:, residual.basis.normal_moments], stars.across.ravel()
    normal_moments = halo.extend(own).reshape(-1, element.facet_nodes.shape[1])
    wanted = halo.extend(np.isin(np.arange(halo.owned), cells))
    inner = np.flatnonzero((stars.across >= 0) & wanted[:, None])
    here, there = (
        (sides[:, None], element.facet_order[sides % (stars.dim + 1)])
        for sides in (inner, behind[inner])
    )
    halves = np.full(normal_moments.shape, -np.inf)
    halves[here] = (normal_moments[here] + normal_moments[there]) / 2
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
        weights = np.maximum(weights / (largest or 1), EPS)
        if rough:  # The norm of what is left of G counts, and most of it is at the centre.
            weights[ball.location.cells] = 1
        node = form.integrals.constants(weights).item() * ball.green
        known = KnownIntegral("the weight of a point value", node, domain.region)
        allowed = accuracy / largest if largest else np.inf
        weighted = projected_for_integral(form, known, residual.element.degree, allowed, rough)
        found.append(weighted.scaled(1 / weights[owners]))
    return found


def _left_out(residual: Residual, ball: Ball, on_facets: bool) -> tuple[FloatArray, bool]:
    """Return the size of the oscillation by cell, and whether any is more than rounding."""
    sizes, rough = np.zeros(len(ball.cells)), False
    for domain, found in residual.projected.projections.items():
        if isinstance(domain, FacetDomain) == on_facets:
            measure = found.region.measure
            mean = np.sqrt(found.oscillation.upper / measure) * ball.cells[domain.cells]
            sizes += domain.gather(mean)
            rough |= bool((mean * measure > 8 * FEW_OPERATIONS * found.size).any())
    return sizes, global_any(residual.form.comm, rough)


def _oscillation(
    residual: Residual, sides: FacetDomain, on_cells: Projection, on_sides: Projection
) -> FloatArray:
    """Bound the product of what the projections leave out of the data and of G, on each cell."""
    form = residual.form
    in_cells, in_sides = np.zeros(len(form.cells.region)), np.zeros(form.is_natural.size)
    in_cells[on_cells.region.cells] = on_cells.oscillation.upper
    in_sides[sides.region.sides] = on_sides.oscillation.upper
    total = np.zeros(len(in_cells))
    for domain, found in residual.projected.projections.items():
        rest = in_sides[domain.region.sides] if isinstance(domain, FacetDomain) else in_cells
        total += domain.gather(np.sqrt(found.oscillation.upper) * np.sqrt(rest))
    return total
