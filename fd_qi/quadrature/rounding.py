"""The rounding errors in an L² projection: those of the samples, and those of projecting them.

A projection has the norm one, also in the inner product of a rule. So errors in the samples move it
by at most their root mean square. That is bounded on whole cells where this loses little, and else
on the pieces of the subdivision, and near a singularity at the points of the rule.
"""

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.elements.cell_problems import squared_values
from fd_qi.elements.lagrange import along_last
from fd_qi.errors import TargetError
from fd_qi.expressions.program import CLOSE
from fd_qi.meshes.pieces import Pieces, joined
from fd_qi.quadrature.integrand import Integrand
from fd_qi.quadrature.subdivision import Subdivision
from fd_qi.runtime.parallel import collective, global_sum, slices
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import nudged
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.rounding import POINT_ROUNDINGS

_CHUNK = 2**13  # pieces
_MOST_UNBOUNDED = 0.01  # the part of an item whose samples may lie within rounding of a pole


def projection_rounding(tree: Subdivision, values: FloatArray, rest: FloatArray) -> FloatArray:
    """Bound the L² norm of the rounding errors on each item. Collective.

    ``values`` (items, components, nodes) is the projection, and ``rest`` (items,) the squared norm
    of what it leaves out.
    """
    integrand = tree.integrand
    element, region, comm = integrand.element, integrand.region, integrand.region.stars.comm
    means = along_last(values, element.means[:, None])[..., 0]
    varying = squared_values(element, region.determinant, values - means[..., None]) + rest
    squares = region.measure * np.einsum("kc,kc->k", means, means) + varying
    # The basis is applied to differences of nodal values, so its errors spare the mean.
    own = EPS * (8 * np.sqrt(squares) + 2 * integrand.amplification * np.sqrt(np.abs(varying)))
    mean_square = global_sum(comm, squares) / (global_sum(comm, region.measure) or 1)
    with collective(comm), np.errstate(all="ignore"):
        errors, shifts = _of_samples(tree, EPS * np.sqrt(mean_square))
        # ∫u² / ∫|u| is the height of u, also if it fills a small part of the item.
        heights = np.where(tree.totals.size > 0, squares / tree.totals.size, 0)
    return own + np.sqrt(region.measure) * (errors + shifts * heights)


def _of_samples(tree: Subdivision, negligible: float) -> tuple[FloatArray, FloatArray]:
    """Return the root mean square error on each item, and the part of it that a jump may move."""
    integrand = tree.integrand
    target, region = integrand.target, integrand.region
    found = integrand.item_errors
    errors, shifts, loose = found.error.copy(), found.shift.copy(), ~(found.loose <= negligible)
    if loose.any():
        errors[loose] = np.fmin(errors, _on_leaves(integrand, tree.leaves_of(loose)))[loose]

    # The cells of another mesh are cut at rounded points, which moves the jumps between them.
    cut = bool(target.overlays) and not target.continuous
    jumps = np.flatnonzero((shifts > 0) | cut)
    stars, cells = region.stars, region.cells[jumps]
    reach = np.abs(stars.points[stars.cells[cells]]).max(axis=1)
    if isinstance(target, ExpressionTarget) and not cut:
        reach *= target.conditional_axes
    moved = np.einsum("kji,ki->k", np.abs(stars.inverse_jacobian[cells]), reach)
    shifts[jumps] = np.maximum(shifts[jumps], POINT_ROUNDINGS * EPS * moved)
    return errors, shifts


def _on_leaves(integrand: Integrand, leaves: Pieces) -> FloatArray:
    """Return the root mean square error on each item, from those of its ``leaves``."""
    target, region, shares = integrand.target, integrand.region, joined([leaves]).share
    assert isinstance(target, ExpressionTarget)

    def root_mean_square(errors: FloatArray) -> FloatArray:
        return np.sqrt(np.bincount(leaves.cells, shares * errors**2, len(region)))

    errors, typical, unbounded = np.zeros((3, len(leaves)))
    for part in slices(len(leaves), _CHUNK):
        found = target.errors.on_pieces(region.lift(leaves[part]))
        errors[part], typical[part] = found.error, found.typical
    # A piece may have a wide bound, so long as it adds little to its item.
    fair = root_mean_square(typical)[leaves.cells]
    counts = np.bincount(leaves.cells)[leaves.cells]
    allowed = CLOSE * np.maximum(typical, fair * np.maximum(1, (shares * counts) ** -0.5))
    rows = np.flatnonzero(~(errors <= allowed))
    for part in slices(len(rows), _CHUNK):
        errors[rows[part]] = target.errors.by_models(region.lift(leaves[rows[part]])).error
    rows = np.flatnonzero(~(errors <= allowed))
    for part in slices(len(rows), integrand.chunk_size):
        some = rows[part]
        errors[some], unbounded[some] = _at_samples(integrand, target, leaves[some])

    lost = np.bincount(leaves.cells, shares * unbounded, len(region)) > _MOST_UNBOUNDED
    lost &= not target.finite  # Its poles are known to be harmless, even if a rule hits one.
    for row in np.flatnonzero(lost[leaves.cells] & (unbounded > 0))[:1]:
        raise TargetError(
            f"{target.name} is lost to rounding near {integrand.place(leaves[row : row + 1])}: a "
            "divisor there is no larger than its rounding error. Write it so that no terms cancel."
        )
    return root_mean_square(errors)


def _at_samples(
    integrand: Integrand, target: ExpressionTarget, pieces: Pieces
) -> tuple[FloatArray, FloatArray]:
    """Return the root mean square of the errors at the rule's points, for each piece.

    A sample within rounding of a pole counts as all error. Their weight is the second result.
    """
    rule, placed = integrand.rule, integrand.region.lift(pieces)
    points, weights = rule.points[rule.weights > 0], rule.weights[rule.weights > 0]
    errors = target.errors.at_points(placed, points).error.reshape(len(pieces), -1)
    unbounded = ~np.isfinite(errors)
    if len(rows := np.flatnonzero(unbounded.any(axis=1))):
        again = target.errors.at_points(placed[rows], nudged(points)).error.reshape(len(rows), -1)
        sizes = np.linalg.norm(target.sample(placed[rows], points, 0)[:, :, 0], axis=1)
        missing = ~np.isfinite(target.evaluate(placed[rows], points, 0)[:, :, 0]).all(axis=1)
        errors[rows] = np.where(missing, again, errors[rows])
        unbounded = ~np.isfinite(errors)
        errors[rows] = np.where(unbounded[rows], sizes, errors[rows])
    return np.sqrt(errors**2 @ weights / weights.sum()), unbounded @ weights / weights.sum()
