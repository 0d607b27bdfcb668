"""The terms that a velocity adds to the bounds, for a continuous u_h. See docs/convection.md.

Write u − u_h = e + d, where d has the trace g − u_h and the least energy. Without a velocity the
two are orthogonal. With one, a(e, v) = R(v) − Z(d, v), so inexact boundary values are carried into
the domain. All terms here vanish with d.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.diffusion.estimator.coercivity import Weights, peclet_bound, weighted_norm
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.mismatch import mismatch
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.terms import nonconformity_term
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import FloatArray


class LiftingTerms(NamedTuple):
    """What d adds. The arrays hold the cell contributions to the squares."""

    carried: FloatArray  # ζ, where |Z(d, v)| ≤ ζ E(v, v)^½
    dropped: FloatArray  # the norm of d in the weights that E has dropped
    surplus: float  # and in the ``surplus`` weights


def weights_of(form: BilinearForm, name: str) -> Weights:
    """Return one of the arrays of ``Split``, by its ``name``, for each domain."""
    assert form.convection is not None
    return {domain: getattr(split, name) for domain, split in form.convection.splits.items()}


def weighted_squares(weights: Weights, element: LagrangeElement, values: FloatArray) -> FloatArray:
    """Return (w v, v) on each cell with its facets, for the nodal ``values`` (cells, nodes)."""
    squares = (
        d.gather(w * d.squares(d.trace(element, values), element.degree))
        for d, w in weights.items()
    )
    return np.abs(sum(squares, np.zeros(len(values))))


def lifting_terms(fields: Reconstruction) -> LiftingTerms:
    """Return them, with ζ = (1 + Λ) E(d, d)^½ + Λ (w d, d)^½ for the surplus w. Collective."""
    form, given, zero = fields.form, fields.residual, np.zeros(len(fields.noise))
    if form.convection is None or (
        fields.g.exact and not global_any(form.comm, fields.potential.gap)
    ):
        return LiftingTerms(zero, zero, 0.0)
    squares = nonconformity_term(fields)
    distance = root_of_sum(form.comm, squares)
    found = mismatch(fields.g, given.element, given.values, given.basis, 0 * given.moments, np.inf)
    means = mean_bounds(form.energy).by_paths * distance + found.largest_mean
    dropped, surplus = (
        weighted_norm(form, weights_of(form, name), means, distance)
        for name in ("dropped", "surplus")
    )
    peclet, count = peclet_bound(form), form.comm.allreduce(len(zero))
    shares = squares / distance**2 if distance else zero + 1 / count
    carried = (1 + peclet) * distance + peclet * surplus
    return LiftingTerms(carried**2 * shares, dropped**2 * shares, surplus)
