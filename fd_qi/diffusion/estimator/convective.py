"""The terms that a velocity adds to the bounds, for a continuous u_h. See docs/convection.md.

Write u − u_h = e + d, where d has the trace g − u_h and the least energy. Without a velocity the
two are orthogonal. With one, a(e, v) = R(v) − Z(d, v), so inexact boundary values are zeta into
the domain. All terms here vanish with d.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.diffusion.estimator.coercivity import peclet_bound
from fd_qi.diffusion.estimator.friedrichs import weighted_norm
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.mismatch import mismatch
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.terms import nonconformity_term
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import FloatArray

_SMALL = 0.02  # of the flux term: a ζ below this is not worth a closer bound on Λ


class LiftingTerms(NamedTuple):
    """What d adds. The arrays hold the cell contributions to the squares."""

    carried: FloatArray  # (cells,): ζ, where |Z(d, v)| ≤ ζ E(v, v)^½
    dropped: FloatArray  # (cells,): (q d, d)^½, for the weight q that E has dropped
    surplus: float  # (w d, d)^½ itself


def lifting_terms(fields: Reconstruction) -> LiftingTerms:
    """Return them, with ζ = (1 + Λ) E(d, d)^½ + Λ (w d, d)^½ for the surplus w. Collective."""
    form, given, zero = fields.form, fields.residual, np.zeros(len(fields.noise))
    convection, comm = form.convection, form.comm
    if convection is None or (fields.g.exact and not global_any(comm, fields.potential.gap)):
        return LiftingTerms(zero, zero, 0.0)
    squares = nonconformity_term(fields)
    distance = root_of_sum(comm, squares)  # ≥ E(d, d)^½, since u_h − s has the trace of −d
    found = mismatch(fields.g, given.element, given.values, given.basis, 0 * given.moments, np.inf)
    # A path from a cell may end at a Dirichlet facet, where d has the mean of g − u_h.
    means = mean_bounds(form.energy).by_paths * distance + found.largest_mean
    dropped = weighted_norm(form, convection.dropped, means, distance)
    surplus = weighted_norm(form, convection.surplus, means, distance)

    harmless = _SMALL * root_of_sum(comm, fields.flux_squares.upper)
    peclet = peclet_bound(form, harmless / (distance + surplus) if distance + surplus else np.inf)
    zeta = (1 + peclet) * distance + peclet * surplus
    shares = squares / distance**2 if distance else zero + 1 / comm.allreduce(len(zero))
    return LiftingTerms(zeta**2 * shares, dropped**2 * shares, surplus)
