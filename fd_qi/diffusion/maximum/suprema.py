"""Upper bounds on three suprema: of δ = A∇u_h + F + σ, of g − u_h, and of the oscillation o.

Samples could miss a spike. So polynomials are bounded by their Bernstein coefficients, and all
else by interval arithmetic. Where only the supremum over all cells is needed, a function returns
*sizes* (cells,): the largest is the bound, and the others only say where to refine.
"""

from contextlib import suppress

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.diffusion.data.binding import FacetDatum, called
from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.dirichlet.values import NAME
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.frozen import edges_of
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node, Op, ancestry, replaced
from fd_qi.meshes.pieces import joined
from fd_qi.quadrature.lower_bounds import lower_bound_of, lower_bound_with_poles
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective, global_any, global_max, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray

_HEADROOM = 1.25  # over the largest sample: what the enclosures are to stay below
_ATTEMPTS = 24  # to raise the ceiling above the samples
# Enclosures are of second order. To be sharper than this share of a function's variation in a
# cell, they would need too many pieces.
SHARPEST = 1e-4


def _bounded(form: BilinearForm, name: str, sizes: FloatArray) -> FloatArray:
    """Return the ``sizes`` (cells,) of a datum, or refuse infinite ones."""
    if global_any(form.comm, bad := ~np.isfinite(sizes)):
        where = form.stars.place_of_largest(1.0 * bad)
        raise TargetError(
            f"The largest error needs bounded data, and {name} cannot be shown to be bounded in "
            f"the cell at {where}."
        )
    return sizes


def _lengths(form: BilinearForm, fields: FloatArray, degree: int) -> FloatArray:
    """Bound the length of polynomial vector ``fields`` (cells, d, nodes) on each cell."""
    return np.hypot.reduce([form.cells.largest(x, degree) for x in fields.swapaxes(0, 1)])


def largest_flux_gap(fields: Reconstruction) -> FloatArray:
    """Bound |A^-½ (A∇u_h + F + σ)| on each cell. Collective.

    Where A∇u_h + F is no polynomial, no use is made of its cancelling against σ.
    """
    form, residual, flux = fields.form, fields.residual, fields.flux
    A, frozen, cells = form.energy.diffusion.coefficient, form.frozen, form.cells.region
    root = np.sqrt(A.least)[:, None, None]  # Divide by it first, or squares may underflow.
    if residual.weighted_gradient is None:
        reference = flux.basis.fields(frozen.metric[frozen.own], flux.moments)
        piola = edges_of(form.stars).swapaxes(1, 2) / frozen.determinant[:, None, None]
        return _lengths(form, piola @ reference / root, flux.basis.higher.degree)

    element, values = residual.element, residual.values
    slopes = np.einsum("inm,km->kin", element.derivatives, values - values[:, :1])
    gradient = form.stars.inverse_jacobian[frozen.own].swapaxes(1, 2) @ slopes
    with called(A.name):
        most = _bounded(form, A.name, A.most(form.integrals, cells))
    sigma = flux.values(residual.reference_gradient())
    sizes = _lengths(form, sigma / root, flux.basis.higher.degree)
    if F := residual.load.flux:
        with called(F.name):
            target = form.integrals.target(F.name, -(F.nodes @ F.nodes))
            squares = _bounded(form, F.name, lower_bound_with_poles(target, cells))
        sizes += np.sqrt(np.abs(squares) / A.least)
    return sizes + np.sqrt(most) * _lengths(form, gradient, element.degree)


def largest_size(
    form: BilinearForm, name: str, node: Node, region: Cells, accuracy: float
) -> FloatArray:
    """Return sizes (cells,) whose largest bounds |``node``| on a ``region``. Collective.

    The bound is a lower bound on ceiling − |node|, for a ceiling a little above all samples. It is
    sharp to a share of itself plus ``accuracy``, and infinite if there may be a pole. The other
    sizes are in proportion to the samples. Refusals speak of the node by its ``name``.
    """
    ceiling, negative = accuracy, -abs(node)
    for _ in range(_ATTEMPTS):  # The search for a lower bound ends at its first negative sample.
        found = lower_bound_of(form.integrals.target(name, negative + ceiling), region)
        bounds, samples = ceiling - found.bound, np.maximum(ceiling - found.sample, 0)
        if (largest := global_max(form.comm, samples)) * np.sqrt(_HEADROOM) <= ceiling:
            break
        ceiling = _HEADROOM * largest + accuracy
    poles = lower_bound_with_poles(form.integrals.target(name, negative - ceiling), region)
    bounds[poles == -np.inf] = np.inf
    sizes, bounds = np.zeros(len(form.cells.region)), np.where(np.isnan(bounds), np.inf, bounds)
    if (bound := global_max(form.comm, bounds)) < np.inf:
        # Where the samples show nothing, the bound is that of the enclosures, on any item.
        samples += 1e-3 * bound
        bounds = bound * (samples / (global_max(form.comm, samples) or 1))
    np.maximum.at(sizes, region.cells, bounds)
    return sizes


def _off_the_cut(g: Node) -> Node:
    """Write each atan2(|y|, x) as π/2 − atan2(x, |y|), whose cut no rounding can reach.

    An angle has that form on a facet along its cut, where its enclosure would be 2π wide.
    """
    for node in ancestry([g])[::-1]:
        if node.op is Op.ATAN2 and node.arguments[0].op is Op.ABS:
            height, x = node.arguments
            g = replaced(g, node, -x.apply(Op.ATAN2, height) + np.pi / 2)
    return g


def _by_norms(fields: Reconstruction, gap: Node, edges: Cells, accuracy: float) -> FloatArray:
    """Bound |e| on each of some ``edges`` F, by sup e² ≤ ‖e‖² / |F| + 2 ‖e‖ ‖e′‖. Collective.

    The ``gap`` e must be continuous on each. The quadrature aims at an ``accuracy`` in the result.
    """
    form, integrals, lengths = fields.form, fields.form.integrals, edges.measure
    slope, normal = integrals.gradient(gap), form.geometry.field(form.geometry.normal)
    along, degree = slope[0] * normal[1] - slope[1] * normal[0], fields.residual.element.degree + 1
    harmless = accuracy**2 / form.comm.allreduce(len(lengths))
    squares, slopes = (
        integrals.for_norms(NAME, node, degree, edges, global_sum(form.comm, context)).squares()
        for node, context in ((gap, harmless * lengths), (along, harmless / lengths))
    )
    return np.sqrt(squares.upper / lengths + 2 * np.sqrt(squares.upper) * np.sqrt(slopes.upper))


def _may_jump(form: BilinearForm, g: Node, facets: Cells) -> BoolArray:
    """Flag the ``facets`` within which a conditional or a Function may make g jump. Collective.

    The checks on g let a jump pass if it is small enough to be rounding. No derivative shows it.
    """
    target = form.integrals.target(NAME, g)
    flags = np.full(len(facets), bool(target.overlays) and not target.continuous)
    if any(node.op is Op.PICK for node in ancestry([g])):
        with collective(form.comm), np.errstate(all="ignore"):
            for pieces in (joined([group]) for group in facets.roots(target)):
                flags[pieces.cells[target.enclose(facets.lift(pieces), 0).breaks]] = True
    return flags


def _gap_on(fields: Reconstruction, part: FacetDatum, accuracy: float) -> FloatArray:
    """Return sizes (cells,) whose largest bounds |g − u_h| on the facets of one ``part``.

    For a constant g, Bernstein coefficients do. Any other is enclosed by interval arithmetic, or
    where that could not reach the ``accuracy``, bounded by the norms of g − u_h in H¹.
    """
    form, given, sizes = fields.form, fields.residual, np.zeros(len(fields.noise))
    facets, g = FacetDomain(form.stars, part.facets), part.node
    region, trace = facets.region, facets.trace(given.element, given.values)
    if g.op is Op.CONSTANT:
        gaps = facets.largest(trace - g.number, given.element.degree) + g.error
        np.maximum.at(sizes, region.cells, gaps)
        return sizes
    sharpest = SHARPEST * np.ptp(trace, axis=1)
    with called(NAME), form.integrals.temporary_fields():
        enclosed = np.ones(len(region), bool)
        if accuracy < global_max(form.comm, sharpest):
            jumps = _may_jump(form, g, region)
            if global_any(form.comm, ~jumps):
                with suppress(TargetError):  # g need not be in H¹ on its facets.
                    edges = region.subset(np.flatnonzero(~jumps))
                    bounds = _by_norms(fields, g - given.u_h, edges, accuracy)
                    np.maximum.at(sizes, edges.cells, bounds)
                    enclosed = jumps | (not np.isfinite(global_sum(form.comm, bounds)))
                    sizes[~np.isfinite(sizes)] = 0
        if global_any(form.comm, enclosed):
            accuracy = max(accuracy, global_max(form.comm, sharpest[enclosed]))
            gap, rest = _off_the_cut(g) - given.u_h, region.subset(np.flatnonzero(enclosed))
            sizes = np.maximum(sizes, largest_size(form, NAME, gap, rest, accuracy))
    return _bounded(form, NAME, sizes)


def boundary_gaps(fields: Reconstruction, accuracy: float) -> tuple[FloatArray, float]:
    """Return sizes (cells,) whose largest bounds |g − u_h| on the Dirichlet facets. Collective.

    They are sharp to about ``accuracy``. The second result is an allowance that must be added: for
    rounding, and for the joining of values where two markers meet.
    """
    form, g, element = fields.form, fields.g, fields.residual.element
    values, sizes = fields.residual.values, np.zeros(len(fields.noise))
    if not g.parts:
        return sizes, 0.0
    cells = form.frozen.dirichlet.any(axis=1)
    errors = rounding.growth(element.degree) * np.abs(values[cells]).max(axis=1)
    if not g.constant:  # On a distorted cell, g is read at other points.
        errors += element.degree**2 * form.energy.distortion[cells] * np.ptp(values[cells], axis=1)
    allowance = global_max(form.comm, errors)
    for part in g.parts:
        sizes = np.maximum(sizes, _gap_on(fields, part, accuracy + allowance))
    return sizes, allowance + element.size * g.largest_join(form.frozen.space(element.degree))


def source_oscillation(fields: Reconstruction, weights: FloatArray, accuracy: float) -> FloatArray:
    """Return sizes (cells,) whose largest bounds |o| times the ``weights`` (cells,). Collective.

    Here o is what its projection leaves out of the residual's density on the cells.
    """
    form, residual, integrals = fields.form, fields.residual, fields.form.integrals
    density, found = (
        residual.reduced.densities[form.cells],
        residual.projected.projections[form.cells],
    )
    region = form.cells.region.subset(np.flatnonzero(weights))
    with called(density.name), integrals.temporary_fields():
        rest = density.node - integrals.scalar(found.element, found.values[:, 0])
        if form.geometry.curved:  # The enclosure of ``volume`` is no closer on smaller pieces.
            jacobian = form.geometry.jacobian
            rest = replaced(rest, jacobian.volume, jacobian.determinant)
        node = rest * integrals.constants(weights).item()
        return largest_size(form, density.name, node, region, accuracy)
