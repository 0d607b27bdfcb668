"""The difference g − v on the Dirichlet facets, for a discrete v, and its pairing with a flux.

Green's formula leaves the term ⟨σ·n, g − v⟩ wherever a function that should vanish on those facets
does not. The lower bound and the outputs enclose it. The means of g − v on the facets start the
paths of means.py, for a function with that trace.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.dirichlet.values import NAME, BoundaryValues, polynomial
from fd_qi.diffusion.estimator.pairing import Contribution
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import FloatArray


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
        # Rounding has moved the points of a facet, and so changed g by about its slope.
        moved = form.energy.distortion[facets.cells] * np.ptp(values[facets.cells], axis=1)
        errors = found.integral_rounding + (shift + moved) * measure
        terms = products, errors * sizes, found.integral_error * sizes
        total += Contribution.of(*(global_sum(comm, term) for term in terms))
        means = np.abs(found.means[:, 0]) + (errors + found.integral_error) / measure
        largest = max(largest, global_max(comm, means))
    return Mismatch(total, largest)
