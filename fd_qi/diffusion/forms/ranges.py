"""Lower bounds on an expression that may vanish identically, as a velocity's divergence does.

``lower_bound_of`` subdivides until its bound is half the least sample. For such an expression that
never happens, and it would spend its whole budget on each mesh.
"""

import numpy as np

from fd_qi.diffusion.data.binding import called
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.expressions.graph import Node
from fd_qi.quadrature.lower_bounds import lower_bound_with_poles
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import FloatArray

_PIECES = 2**14  # about as many are enclosed, to improve on the bounds for whole items


def least_values(
    name: str, node: Node, integrals: Integrals, domain: IntegrationDomain, negligible: float
) -> FloatArray:
    """Return a lower bound on each item, which is −∞ where there may be a pole. Collective.

    Values that are smaller in size than ``negligible`` are not told from zero.
    """
    region, comm = domain.region, domain.stars.comm

    def shifted(shift: float) -> FloatArray:
        """Bound by way of node + ``shift``, which changes only when the subdivision stops."""
        with called(name):
            return lower_bound_with_poles(integrals.target(name, node + shift), region) - shift

    least, target = shifted(-negligible), integrals.target(name, node)
    deepest = global_max(comm, -least)
    if not negligible < deepest < np.inf or region.dim == 0:
        return least
    if target.degree is not None and not target.overlays:
        if target.degree <= 1:
            return least
        found = integrals.project(name, node, target.degree, region)
        errors = found.element.size * found.rounding / np.sqrt(region.measure)
        return np.maximum(
            least, least_of_polynomials(domain, found.values[:, 0], target.degree) - errors
        )
    share = comm.allreduce(len(region)) / _PIECES
    if share > 0.25:
        return least
    # Enclosures gain the square of the pieces' size.
    return np.maximum(least, shifted(2 * deepest * share ** min(2 / region.dim, 1)))


def least_of_polynomials(domain: IntegrationDomain, values: FloatArray, degree: int) -> FloatArray:
    """Bound polynomials of ``degree`` with nodal ``values`` from below, between the nodes too."""
    top = values.max(axis=1)
    return top - domain.largest(values - top[:, None], degree)
