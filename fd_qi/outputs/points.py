"""Q(u_h) + R(G), which an output at a point has in the place of ℓ*(u_h) + ℓ(G).

The two are equal, but here the quadrature's error is a share of the residual and not of u.
"""

import numpy as np

from fd_qi.arithmetic.intervals import around
from fd_qi.arithmetic.rounding import of_sum
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.estimator.pairing import Contribution, quadrature_in, rounding_in
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.outputs.adjoint import KnownIntegral
from fd_qi.outputs.mean_value.formula import Ball, DiscretePart, projector, tested
from fd_qi.outputs.nearest import neighbours
from fd_qi.outputs.terms import projected_for_integral
from fd_qi.quadrature.refining import ratio, refine_until
from fd_qi.runtime.parallel import global_any, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray


def discrete_point_value(
    residual: Residual, ball: Ball, accuracy: float
) -> tuple[Contribution, FloatArray]:
    """Enclose Q(u_h) + R(G). Also return each cell's part of the radius that refining lowers.

    After integrating by parts, R is a polynomial on each cell and on each of its sides, plus the
    oscillation of the data. The first meets the projection of G, and the second what that leaves.
    """
    form, comm, degree = residual.form, residual.form.comm, residual.element.degree
    cells = IntegrationDomain(form.cells.region.subset(np.flatnonzero(ball.cells)))
    sides = _sides(residual, ball)
    part = ball.discrete(residual, accuracy / 2)
    greens = _projected_green(residual, ball, part, cells, sides, accuracy / 2)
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

    # The terms of R(G) round as those of a function that rises from zero to G's height.
    rising = np.outer(heights, np.arange(residual.element.size) > 0)
    errors = rounding_in(residual, rising, peaks), quadrature_in(residual, peaks)
    total = part.value + Contribution.of(0.0, *errors)
    densities = _densities(residual, cells, sides)
    for domain, green, density in zip((cells, sides), greens, densities, strict=True):
        sizes = domain.largest(density, degree)
        value = domain.moments_of(green, degree) * density
        terms = value, green.integral_rounding * sizes, green.integral_error * sizes
        total += Contribution.of(*(global_sum(comm, term) for term in terms))
    total += _direct_oscillation(residual, ball, part, accuracy)
    beyond = _oscillation(residual, sides, greens[0], greens[1], in_cells=not part.core)
    return total + Contribution(around(0.0, global_sum(comm, beyond))), beyond


def _direct_oscillation(
    residual: Residual, ball: Ball, part: DiscretePart, accuracy: float
) -> Contribution:
    """Enclose −(W, ∇G), where W is what its projection leaves out of A∇u_h + F.

    The G of a derivative is hardly in L². So (o, G) is added for it, with the oscillation o of the
    source.
    """
    form, integrals = residual.form, residual.form.integrals
    cells, rest, source = np.zeros(len(ball.cells), bool), None, None
    if found := residual.weighted_gradient:
        flux = residual.reduced.flux
        whole = flux.nodes if flux and not form.energy.diffusion.varies else residual.integrand()
        cells |= found.oscillation.upper > found.rounding**2
        rest = integrals.field(found.element, found.values) - whole
    if part.core and (found := residual.projected.projections.get(form.cells)):
        cells |= found.oscillation.upper > found.rounding**2
        projected = integrals.scalar(found.element, found.values[:, 0])
        source = residual.reduced.densities[form.cells].node - projected
    total, shells = Contribution.of(0.0, 0.0), part.shells or [(part.green, ball.radius, np.inf)]
    if not global_any(form.comm, cells & ball.cells):
        return total
    if part.innermost:
        total += part.innermost(source, rest)
    for green, radius, support in shells:
        node = tested(integrals, source, rest, green)
        within = ball.cells & ball.frame.cells_within(radius) if part.core else ball.cells
        region = form.cells.region.subset(np.flatnonzero(cells & within))
        known, degree = KnownIntegral("the data at a point", node, region), residual.element.degree
        found = projected_for_integral(form, known, degree, accuracy / len(shells), norm_too=False)
        errors = found.rounding * np.sqrt(np.minimum(region.measure, support))
        errors += of_sum(found.size, degree) + 2 * form.energy.distortion[region.cells] * found.size
        terms = found.means[:, 0] * region.measure, errors, found.integral_error
        total += Contribution.of(*(global_sum(form.comm, term) for term in terms))
    return total


def _sides(residual: Residual, ball: Ball) -> FacetDomain:
    """Return the facets in the ball. An inner one is there once, unless it has a source."""
    form = residual.form
    numbers = form.stars.cell_halo.global_numbers()[form.stars.own_cells].astype(float)
    wanted = ~(neighbours(form.stars, numbers) < numbers[:, None]) | _sheets(residual)
    return FacetDomain(
        form.stars, np.flatnonzero(wanted & ball.cells[:, None] & ~form.frozen.dirichlet)
    )


def _sheets(residual: Residual) -> BoolArray:
    """Flag the inner facets that have a density."""
    flags = np.zeros(residual.form.is_natural.shape, bool)
    for domain in residual.projected.projections:
        if isinstance(domain, FacetDomain):
            flags.flat[domain.region.sides] = True
    return flags & ~residual.form.is_natural


def _densities(
    residual: Residual, cells: IntegrationDomain, sides: FacetDomain
) -> list[FloatArray]:
    """Return the polynomial part of R on the cells, and on the facets."""
    basis, degree, near = residual.basis, residual.element.degree, cells.region.cells
    on_cells = cells.load_in(basis, residual.moments)[near]
    on_sides = sides.load_in(basis, _normal_jumps(residual, sides))
    on_sides[_sheets(residual).flat[sides.region.sides]] /= 2
    return [cells.values(on_cells, degree), sides.values(on_sides, degree)]


def _normal_jumps(residual: Residual, sides: FacetDomain) -> FloatArray:
    """Return the normal moments of R, with the sum over both cells on the inner ``sides``."""
    stars, element = residual.form.stars, residual.element
    halo, flags = stars.cell_halo, np.zeros(residual.form.is_natural.shape, bool)
    flags.flat[sides.region.sides] = True
    own, behind = residual.moments[:, residual.basis.normal_moments], stars.across.ravel()
    normal_moments = halo.extend(own).reshape(-1, element.facet_nodes.shape[1])
    inner = np.flatnonzero((stars.across >= 0) & halo.extend(flags))
    here, there = (
        (facets[:, None], element.facet_order[facets % (stars.dim + 1)])
        for facets in (inner, behind[inner])
    )
    sums = np.full(normal_moments.shape, -np.inf)
    sums[here] = normal_moments[here] + normal_moments[there]
    # The owner of a cell need not have its neighbours, but the owners of its vertices do.
    sums = halo.reduce(sums.reshape(-1, own.shape[1]), np.maximum)
    return np.where(sums > -np.inf, sums, own)


def _projected_green(
    residual: Residual,
    ball: Ball,
    part: DiscretePart,
    cells: IntegrationDomain,
    sides: FacetDomain,
    accuracy: float,
) -> list[Projection]:
    """Project G, the more accurately the larger the residual is."""
    degree, found = residual.element.degree, []
    for domain, density in zip((cells, sides), _densities(residual, cells, sides), strict=True):
        weights = _left_out(residual, domain is sides)[domain.region.cells]
        weights += domain.largest(density, degree)
        grading = ball.frame.grading(domain, ball.radius, part.core)
        integral = projector(ball.frame, part.green, degree, domain, grading, weights)
        found.append(integral.within(accuracy))
    return found


def _left_out(residual: Residual, on_facets: bool) -> FloatArray:
    """Return the root mean square of the oscillation, on each cell or on its facets."""
    sizes = np.zeros(len(residual.values))
    for domain, found in residual.projected.projections.items():
        if isinstance(domain, FacetDomain) == on_facets:
            sizes += domain.gather(np.sqrt(found.oscillation.upper / found.region.measure))
    return sizes


def _oscillation(
    residual: Residual,
    sides: FacetDomain,
    on_cells: Projection,
    on_sides: Projection,
    in_cells: bool,
) -> FloatArray:
    """Bound the product of what the projections leave out of the data and of G, on each cell."""
    form = residual.form
    inside, in_sides = np.zeros(len(form.cells.region)), np.zeros(form.is_natural.size)
    inside[on_cells.region.cells] = on_cells.oscillation.upper * in_cells
    in_sides[sides.region.sides] = on_sides.oscillation.upper
    total = np.zeros(len(inside))
    for domain, found in residual.projected.projections.items():
        rest = in_sides[domain.region.sides] if isinstance(domain, FacetDomain) else inside
        total += domain.gather(np.sqrt(found.oscillation.upper) * np.sqrt(rest))
    return total
