"""u_h(x₀) + R(G), which a point value has in the place of ℓ*(u_h) + ℓ(G).

The two are equal, but here the quadrature's error is a share of the residual and not of u.
"""

import numpy as np

from fd_qi.diffusion.doubt import Doubted
from fd_qi.diffusion.integrals import Projection
from fd_qi.diffusion.residual import Residual
from fd_qi.diffusion.supports import FacetSupport, Support
from fd_qi.outputs.balls import Ball
from fd_qi.outputs.duals import Known
from fd_qi.outputs.sites import value_at
from fd_qi.outputs.terms import Term, blurred, integral, rounding_in
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray, IntArray

_EPS = np.finfo(float).eps
_NOISE = 64 * _EPS
_ROUNDS = 2


def near_value(residual: Residual, ball: Ball, accuracy: float) -> tuple[Term, FloatArray]:
    """Return u_h(x₀) + R(G), and each cell's part of the doubt that only refinement lowers."""
    operator, degree = residual.operator, residual.element.degree
    stars, comm = operator.stars, operator.comm
    cells = Support(operator.cells.region.subset(np.flatnonzero(ball.cells)))
    sides = FacetSupport(stars, np.flatnonzero(ball.cells[:, None] & ~operator.medium.dirichlet))
    greens = _projected_green(residual, ball, cells, sides, accuracy / 2)
    peaks = np.zeros(len(ball.cells))
    for green in greens:
        np.maximum.at(peaks, green.region.cells, np.abs(green.values).max(axis=(1, 2)))

    for _ in range(_ROUNDS):
        doubt = global_sum(comm, residual.projected.slip * peaks)
        if doubt <= accuracy or not (sharper := residual.sharpened(accuracy / doubt / 2)):
            break
        residual = sharper

    at_point = value_at(stars, ball.site, residual.element, residual.values)
    rounding = rounding_in(residual, np.broadcast_to(peaks[:, None], residual.values.shape))
    slip = global_sum(comm, residual.projected.slip * peaks)
    total = Term.of(at_point.computed, at_point.doubt + rounding, slip)
    densities = _densities(residual, cells, sides)
    for support, green, density in zip((cells, sides), greens, densities, strict=True):
        sizes = np.abs(density).max(axis=1)
        terms = support.moments_of(green, degree) * density, blurred(green) * sizes
        total += Term.of(*(global_sum(comm, x) for x in (*terms, green.slip * sizes)))
    beyond = _oscillation(residual, sides, *greens)
    return total + Term(Doubted(0.0, global_sum(comm, beyond))), beyond


def _densities(residual: Residual, cells: Support, sides: FacetSupport) -> list[FloatArray]:
    """Return the polynomial part of R on the cells, and on their sides."""
    basis, degree, near = residual.basis, residual.element.degree, cells.region.cells
    on_cells = cells.load_in(basis, residual.moments)[near]
    on_sides = sides.load_in(basis, _shared_ports(residual, near))
    return [cells.values(on_cells, degree), sides.values(on_sides, degree)]


def _shared_ports(residual: Residual, cells: IntArray) -> FloatArray:
    """Return the ports of the residual, with half of each jump on either side in some ``cells``."""
    stars, element = residual.operator.stars, residual.element
    space, halo = residual.operator.medium.space(element.degree), stars.cell_halo
    own, behind = residual.moments[:, residual.basis.ports], stars.across.ravel()
    ports = halo.extend(own).reshape(-1, element.facet_nodes.shape[1])
    wanted = halo.extend(np.isin(np.arange(halo.owned), cells))
    inner = np.flatnonzero((stars.across >= 0) & wanted[:, None])
    same = space.facet_nodes(inner)[:, :, None] == space.facet_nodes(behind[inner])[:, None]
    halves = np.full(ports.shape, -np.inf)
    halves[inner] = (ports[inner] + (same * ports[behind[inner], None]).sum(axis=2)) / 2
    # The owner of a cell need not have its neighbours, but the owners of its vertices do.
    halves = halo.reduce(halves.reshape(-1, own.shape[1]), np.maximum)
    return np.where(halves > -np.inf, halves, own)


def _projected_green(
    residual: Residual, ball: Ball, cells: Support, sides: FacetSupport, accuracy: float
) -> list[Projection]:
    """Project G, the more accurately the larger the residual is."""
    operator, found = residual.operator, []
    for support, density in zip((cells, sides), _densities(residual, cells, sides), strict=True):
        owners, (weights, rough) = support.region.cells, _left_out(residual, ball, support is sides)
        np.maximum.at(weights, owners, np.abs(density).max(axis=1))
        largest = global_max(operator.comm, weights)
        weights = np.maximum(weights / (largest or 1), _EPS)
        if rough:  # The norm of what is left of G counts, and most of it is at the centre.
            weights[ball.site.cells] = 1
        node = operator.integrals.constants(weights).item() * ball.green
        known = Known("the weight of a point value", node, support.region)
        slip = accuracy / largest if largest else np.inf
        weighted = integral(operator, known, residual.element.degree, slip, rest_too=rough)
        found.append(_over(weighted, weights[owners]))
    return found


def _left_out(residual: Residual, ball: Ball, on_facets: bool) -> tuple[FloatArray, bool]:
    """Return the size of the oscillation by cell, and whether any is more than rounding."""
    sizes, rough = np.zeros(len(ball.cells)), False
    for support, found in residual.projected.projections.items():
        if isinstance(support, FacetSupport) == on_facets:
            measure = found.region.measure
            mean = np.sqrt(found.rest.high / measure) * ball.cells[support.cells]
            sizes += support.gather(mean)
            rough |= bool((mean * measure > _NOISE * found.size).any())
    return sizes, global_any(residual.operator.comm, rough)


def _over(found: Projection, weights: FloatArray) -> Projection:
    values, rest = found.values / weights[:, None, None], found.rest * weights**-2
    slip, size = found.slip / weights, found.size / weights
    return Projection(found.region, found.element, values, rest, slip, size)


def _oscillation(
    residual: Residual, sides: FacetSupport, on_cells: Projection, on_sides: Projection
) -> FloatArray:
    """Bound the product of what the projections leave out of the data and of G, on each cell."""
    operator = residual.operator
    in_cells, in_sides = np.zeros(len(operator.cells.region)), np.zeros(operator.is_open.size)
    in_cells[on_cells.region.cells] = on_cells.rest.high
    in_sides[sides.region.sides] = on_sides.rest.high
    total = np.zeros(len(in_cells))
    for support, found in residual.projected.projections.items():
        rest = in_sides[support.region.sides] if isinstance(support, FacetSupport) else in_cells
        total += support.gather(np.sqrt(found.rest.high) * np.sqrt(rest))
    return total
