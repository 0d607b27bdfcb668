"""In 3D, the bounds for what grows like 1 / r on a facet, and so is not square integrable there.

On a Robin facet or a curved one through the pole, the weight grows like M / r. It is rounded off
within a small radius ε, and what that takes away is bounded by trace inequalities on a chain of
shrinking copies of the cell. The bound has the form of that on an oscillation, and enters as one.
G itself is such a function, where it meets the oscillation of the data on a facet.
"""

import numpy as np

from fd_qi.arithmetic.intervals import around, exactly
from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.estimator.pairing import Contribution
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Density
from fd_qi.elements.lagrange import polynomials
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node
from fd_qi.meshes.pieces import joined
from fd_qi.outputs.location import Location
from fd_qi.outputs.mean_value.ball import Frame
from fd_qi.outputs.mean_value.formula import NAME
from fd_qi.outputs.mean_value.limits import WAY_OUT
from fd_qi.runtime.parallel import collective, global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray

_RINGS = 120  # Their terms fall like 2^(−j/2), so the rest is below rounding.


def core_density(frame: Frame, domain: FacetDomain, M: FloatArray, reach: float) -> Density:
    """Return a density that stands for any weight of at most ``M`` / r within a ``reach``.

    The facets of ``domain`` hold the point, and r is the distance from it in their straight cells.
    The ring F_j has 2^(−j−1) < r / reach < 2^(−j). Let K_j be the part of the cell K in which no
    barycentric coordinate is below its least value on that ball. It is a scaled copy of K, so

        ∫_F_j |v − v̄_K| / r ≤ √(2π ln 2) ‖v − v̄_K_j‖_F_j + π 2^(−j) reach |v̄_K_j − v̄_K|.

    The density is zero, with an oscillation that gives the sum of these bounds, and with an error
    in its integral that covers the term with v̄_K.
    """
    stars, region = domain.stars, domain.region
    cells, count = region.cells, len(region)
    radii = reach * 2.0 ** -np.arange(-_RINGS, _RINGS)
    steps = radii[None, :, None] / stars.height[cells, None]
    scales = np.minimum(frame.location.coordinates[cells, None], steps).sum(axis=2)  # of the K_j
    poincare = (stars.diameter[cells] / np.pi / np.sqrt(stars.volume[cells]))[:, None]
    moves = poincare * scales[:, :-1] * scales[:, 1:] ** -1.5 * (scales[:, 1:] < scales[:, :-1])
    of_means = np.pi * (radii[1:] * moves.cumsum(axis=1))[:, _RINGS - 1 :].sum(axis=1)
    of_traces = np.sqrt(2 * np.pi * np.log(2) * scales[:, _RINGS:]).sum(axis=1) * domain.poincare
    norms, mass = M * (of_means + of_traces) / domain.poincare, M * 2 * np.pi * reach
    zero = np.zeros(count)
    found = Projection(
        region, polynomials(2, 0), zero[:, None, None], exactly(norms**2), mass, zero, zero
    )
    return Density(NAME, frame.form.geometry.graph.lift(1.0), polynomial=found)


def oscillation_at_pole(frame: Frame, residual: Residual, strength: FloatArray) -> Contribution:
    """Enclose (o, G) on the facets that hold the point, for the oscillation o of their data.

    The quadrature's L² norm of G misses the last piece there, in which o may have a spike. With
    |G| ≤ ``strength`` / (4π r) on each cell, and for any δ below the diameter h,

        ∫_F |o| / r ≤ √(2π ln(h / δ)) ‖o‖_F + 2π δ max |o|.

    δ is such that the last term is ‖o‖_F. Collective.
    """
    form, location, total = frame.form, frame.location, 0.0
    for domain, found in residual.projected.projections.items():
        if form.stars.dim < 3 or not isinstance(domain, FacetDomain):
            continue
        rough = found.oscillation.upper > found.rounding**2
        rough &= location.facets.flat[domain.region.sides]
        if global_any(form.comm, rough):
            density, cells = residual.reduced.densities[domain], domain.region.cells[rough]
            most = bound_on_facets(domain, form, location, density.name, density.node)
            peaks = most + domain.largest(found.values[:, 0], found.element.degree)[rough]
            norms = np.sqrt(found.oscillation.upper[rough])
            scales = np.log(np.maximum(2 * np.pi * form.stars.diameter[cells] * peaks / norms, 1))
            bounds = strength[cells] * norms * (np.sqrt(2 * np.pi * scales) + 1)
            total += global_sum(form.comm, bounds) / (4 * np.pi * frame.stretch)
    return Contribution(around(0.0, total))


def bound_on_facets(
    domain: FacetDomain, form: BilinearForm, location: Location, name: str, node: Node
) -> float:
    """Bound a datum on the facets of a ``domain`` that hold the point, or refuse it."""
    region = domain.region.subset(np.flatnonzero(location.facets.flat[domain.region.sides]))
    target = form.integrals.target(name, [node, -node])
    with collective(form.comm), np.errstate(all="ignore"):
        roots = joined(region.roots(target))
        between = target.enclose(region.lift(roots), 0)
        for side in region.sides[roots.cells[between.singular | ~np.isfinite(between.low)]][:1]:
            raise TargetError(
                f"{name} may be unbounded on the facet at {form.stars.facet_place(side)}, which "
                f"holds {location.name}. {WAY_OUT}"
            )
    return global_max(form.comm, between.noise - between.low)
