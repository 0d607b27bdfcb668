"""The terms of the interval in docs/outputs.md, one function for each. enclosure.py adds them up.

With the residuals R and R* of the problem and of its adjoint, and u − u_h = e + d,

    Q(u) = ℓ*(u_h) + R(z_h) + R*(e) + R*(d) + what the data alone give.

Here e vanishes on the Dirichlet facets, and d makes up for inexact boundary values.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import Interval, around
from fd_qi.arithmetic.norms import root_of_sum, sum_of_norms
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.estimator.coercivity import coercivity_of
from fd_qi.diffusion.estimator.convective import lifting_terms
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.mismatch import mismatch
from fd_qi.diffusion.estimator.pairing import Contribution, paired
from fd_qi.diffusion.estimator.products import field_product, rest_term
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.diffusion.estimator.terms import cell_imbalances, estimator, nonconformity_term
from fd_qi.diffusion.estimator.upper import check_size_of_data
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.outputs.adjoint import Adjoint, KnownIntegral
from fd_qi.quadrature.hypotheses import SMALLEST, check_underflow
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray

_EXACT = 1e3  # a residual within this factor of its allowance for rounding is that of a solution
# The share of a residual that the quadrature's errors in the cells' integrals may take, over the
# tolerance. At a jump they fall slowly.
_SMOOTH_SHARE, _JUMP_SHARE = 0.1, 1


@dataclass(frozen=True)
class SplitResidual:
    """A residual as polynomial fields X, and a bound o on the rest. See estimator/products.py."""

    fields: Reconstruction

    @cached_property
    def squares(self) -> FloatArray:
        """‖X‖² on each cell."""
        return np.maximum(field_product(self.fields, self.fields), 0)

    @cached_property
    def rest(self) -> FloatArray:
        """The cell contributions to o². A velocity adds ζ, for inexact boundary values."""
        rest, fields = rest_term(self.fields), self.fields
        if fields.form.convection and not fields.residual.load.adjoint:
            return sum_of_norms(fields.form.comm, rest, lifting_terms(fields).carried)
        return rest

    @cached_property
    def norms(self) -> tuple[float, float]:
        """‖X‖ and o. Their sum η bounds the dual norm of the residual."""
        comm = self.fields.form.comm
        return root_of_sum(comm, self.squares), root_of_sum(comm, self.rest)

    @cached_property
    def exact(self) -> bool:
        """Whether the error is little but rounding."""
        fields, comm = self.fields, self.fields.form.comm
        distance = root_of_sum(comm, fields.potential.energies.upper)
        return sum(self.norms) + distance <= _EXACT * fields.flux.rounding

    def check_underflow(self, name: str) -> None:
        """Refuse fields so small that their squares have vanished."""
        check_size_of_data(self.fields, sum(self.norms), name)
        if sum(self.norms) >= SMALLEST:
            return
        residual, form = self.fields.residual, self.fields.form
        root = np.sqrt(form.frozen.diagonal())[:, None]
        terms = residual.values * root, self.fields.potential.gap * root, residual.moments / root
        check_underflow(name, global_max(form.comm, [np.abs(x).max(initial=0) for x in terms]))

    def harmless_integral_error(self) -> float:
        """Return a sum of errors in the load's integrals that a smaller residual would not show."""
        fields, comm = self.fields, self.fields.form.comm
        if self.exact or not (effect := root_of_sum(comm, fields.quadrature_term)):
            return np.inf
        share = _JUMP_SHARE if fields.residual.load.has_conditionals else _SMOOTH_SHARE
        allowed = share * fields.form.integrals.tolerance * sum(self.norms)
        return global_sum(comm, fields.residual.projected.integral_error) * allowed / effect

    def shares(self) -> FloatArray:
        """Return each cell's share of the squared error."""
        squares = self.squares + self.rest + self.fields.potential.energies.upper
        return squares / (global_sum(self.fields.form.comm, squares) or 1)


def discrete_output(adjoint: Adjoint, primal: Residual, accuracy: float) -> Contribution:
    """Enclose ℓ*(u_h). For a flow it is zero here, and a part of ``weighted_residual``."""
    if adjoint.outlet is not None:
        return Contribution.of(0.0, 0.0)
    return paired(Residual.of_zero(adjoint.load, primal.element), primal.values, accuracy)


def weighted_residual(
    adjoint: Adjoint, primal: Residual, z_h: FloatArray, accuracy: float
) -> Contribution:
    """Enclose R(z_h). For a flow, add ∫ α u_h − h over its natural facets."""
    return paired(primal, z_h, accuracy, less_one=adjoint.outlet)


def product_of_errors(primal: SplitResidual, adjoint: SplitResidual) -> Contribution:
    """Enclose R*(e) = ¼ |||t e + e*/t|||² − ¼ |||t e − e*/t|||², by a bound on each square.

    With t² = η*/η, the interval is about η η* wide. A velocity leaves no second form to expand,
    but the same bounds follow from a(e, e) ≥ (1 − δ) |||e|||², over 1 − δ.
    """
    (x, o), (y, p) = primal.norms, adjoint.norms
    if x + o == 0 or y + p == 0:
        return Contribution.of(0.0, 0.0)
    t, comm = np.sqrt((y + p) / (x + o)), primal.fields.form.comm
    margin = (1 + rounding.margin(comm, primal.fields.relative_rounding)) ** 2
    mixed = global_sum(comm, field_product(primal.fields, adjoint.fields))
    own = ((t * x) ** 2 + (y / t) ** 2) * margin
    above, below = ((np.sqrt(max(own + s * mixed, 0)) + t * o + p / t) ** 2 / 4 for s in (2, -2))
    margin /= coercivity_of(primal.fields.form)
    allowance = primal.fields.flux.rounding * (y + p) + adjoint.fields.flux.rounding * (x + o)
    return Contribution(Interval(-float(below * margin), float(above * margin)), allowance)


def boundary_term(primal: Reconstruction, adjoint: Reconstruction, accuracy: float) -> Contribution:
    """Enclose R*(d), where d has the trace g − u_h and the least energy.

    By Green's formula it is within η* |||d||| + Σ m*_K |d̄_K| of ⟨σ*·n, g − u_h⟩. The energy may be
    zero although d is not, where d is a constant.
    """
    form, comm, given, g = primal.form, primal.form.comm, primal.residual, primal.g
    if g.exact and not global_any(comm, primal.potential.gap):
        return Contribution.of(0.0, 0.0)
    sigma = adjoint.flux.moments - adjoint.residual.moments
    found = mismatch(g, given.element, given.values, adjoint.residual.basis, sigma, accuracy)
    distance = root_of_sum(comm, nonconformity_term(primal))
    means = mean_bounds(form.energy).by_paths * distance + found.largest_mean
    eta = root_of_sum(comm, estimator(adjoint).squares())
    rest = eta * distance + global_sum(comm, cell_imbalances(adjoint) * means)
    allowance = eta * root_of_sum(comm, primal.potential.noise**2)
    return found.paired + Contribution(around(0.0, rest), allowance)


def projected_for_integral(
    form: BilinearForm, known: KnownIntegral, degree: int, accuracy: float, norm_too: bool = True
) -> Projection:
    """Project an integrand for the sake of its integral, and perhaps of its oscillation's norm.

    Its square need not be integrable, so an unresolved norm is no shortfall.
    """
    context = 0.0 if norm_too else np.inf
    integral = form.integrals.start(
        known.name, known.node, degree, known.region, context=context, finite=True, report=False
    )
    return integral.within(accuracy)


def known_integral(
    form: BilinearForm, known: KnownIntegral, degree: int, accuracy: float, norm_too: bool = True
) -> Contribution:
    """Enclose the integral of an expression, with a quadrature that aims at ``accuracy``."""
    found = projected_for_integral(form, known, degree, accuracy, norm_too)
    errors = found.integral_rounding + rounding.of_sum(found.size, degree)
    errors += 2 * form.energy.distortion[known.region.cells] * found.size
    terms = found.means[:, 0] * known.region.measure, errors, found.integral_error
    return Contribution.of(*(global_sum(form.comm, term) for term in terms))


def known_term(form: BilinearForm, adjoint: Adjoint, degree: int, accuracy: float) -> Contribution:
    """Enclose the part of the output that the data alone give."""
    total = Contribution(adjoint.constant, adjoint.constant.width / 2)
    for known in adjoint.known:
        total += known_integral(form, known, degree, accuracy / len(adjoint.known))
    return total


def over_measure(total: Contribution, adjoint: Adjoint, accuracy: float) -> Contribution:
    """Divide a mean by the integral of its weight, which rounding and curved cells move off one."""
    if adjoint.measure is None:
        return total
    size = max(-total.interval.lower, total.interval.upper)
    aim = accuracy / size if size else np.inf
    measure = known_integral(adjoint.load.form, adjoint.measure, 4, aim, norm_too=False)
    scale, share = 1 / measure.interval.lower, size / measure.interval.lower**2
    return Contribution(
        total.interval / measure.interval,
        scale * total.rounding + share * measure.rounding,
        scale * total.quadrature + share * measure.quadrature,
    )


def shares_of_product(primal: SplitResidual, adjoint: SplitResidual) -> FloatArray:
    """Return each cell's share of the product. Mere rounding does not tell where to refine."""
    if shares := [residual.shares() for residual in (primal, adjoint) if not residual.exact]:
        return np.mean(shares, axis=0)
    count = len(primal.squares)
    return np.full(count, 1 / primal.fields.form.comm.allreduce(count))
