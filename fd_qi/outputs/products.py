"""The product of the errors of two problems with one operator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fd_qi.diffusion.doubt import Doubted, root_of_sum
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.estimator.upper import RELATIVE_ROUNDING, beyond_product, product
from fd_qi.quadrature.hypotheses import SMALLEST, check_underflow
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import FloatArray

_EXACT = 1e3  # a residual within this factor of its allowance for rounding is that of a solution
# Of the residual, over the quadrature's tolerance. At a jump the slips fall slowly.
_SMOOTH_SHARE, _JUMP_SHARE = 0.1, 1


@dataclass(frozen=True)
class SplitResidual:
    """A residual as a triple of fields X, and a bound o on what lies beyond them."""

    fields: Reconstruction

    @cached_property
    def squares(self) -> FloatArray:
        return np.maximum(product(self.fields, self.fields), 0)

    @cached_property
    def beyond(self) -> FloatArray:
        return beyond_product(self.fields)

    @cached_property
    def norms(self) -> tuple[float, float]:
        """‖X‖ and o."""
        comm = self.fields.form.comm
        return root_of_sum(comm, self.squares), root_of_sum(comm, self.beyond)

    @cached_property
    def exact(self) -> bool:
        """Whether the error is little but rounding."""
        distance = root_of_sum(self.fields.form.comm, self.fields.potential.energies.high)
        return sum(self.norms) + distance <= _EXACT * self.fields.flux.rounding

    def check_underflow(self, name: str) -> None:
        """Refuse fields so small that their squares have vanished."""
        if sum(self.norms) >= SMALLEST:
            return
        residual, form = self.fields.residual, self.fields.form
        root = np.sqrt(form.frozen.diagonal())[:, None]
        terms = residual.values * root, self.fields.potential.gap * root, residual.moments / root
        check_underflow(name, global_max(form.comm, [np.abs(x).max(initial=0) for x in terms]))

    def harmless_slip(self) -> float:
        """Return a sum of the load's slips that would not show in a somewhat smaller residual."""
        fields, comm = self.fields, self.fields.form.comm
        if self.exact or not (effect := root_of_sum(comm, fields.integral_error)):
            return np.inf
        share = _JUMP_SHARE if fields.residual.load.has_conditionals else _SMOOTH_SHARE
        allowed = share * fields.form.integrals.tolerance * sum(self.norms)
        return global_sum(comm, fields.residual.projected.integral_error) * allowed / effect

    def shares(self) -> FloatArray:
        """Return each cell's share of the error."""
        squares = self.squares + self.beyond + self.fields.potential.energies.high
        return squares / (global_sum(self.fields.form.comm, squares) or 1)


def product_of_errors(first: SplitResidual, second: SplitResidual) -> Doubted[float]:
    """Enclose a(e, e*) = ¼ |||t e + e*/t|||² − ¼ |||t e − e*/t|||², by a bound on each square."""
    (x, o), (y, p) = first.norms, second.norms
    if x + o == 0 or y + p == 0:
        return Doubted(0.0, 0.0)
    t = np.sqrt((y + p) / (x + o))
    comm, rounding = first.fields.form.comm, first.fields.residual.relative_rounding
    margin = (1 + max(global_max(comm, rounding), RELATIVE_ROUNDING)) ** 2
    mixed = global_sum(comm, product(first.fields, second.fields))
    own = ((t * x) ** 2 + (y / t) ** 2) * margin
    high, low = ((np.sqrt(max(own + s * mixed, 0)) + t * o + p / t) ** 2 / 4 for s in (2, -2))
    return Doubted(float(high - low) / 2, float(high + low) / 2 * margin)


def shares_of_product(first: SplitResidual, second: SplitResidual) -> FloatArray:
    """Return each cell's share of the product. Mere rounding does not tell where to refine."""
    if shares := [residual.shares() for residual in (first, second) if not residual.exact]:
        return np.mean(shares, axis=0)
    count = len(first.squares)
    return np.full(count, 1 / first.fields.form.comm.allreduce(count))
