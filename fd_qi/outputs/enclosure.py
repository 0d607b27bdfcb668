"""The interval for an output, from the reconstructions of two problems with one operator."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from fd_qi.diffusion.dirichlet import greatest
from fd_qi.diffusion.doubt import Doubted, root_of_sum
from fd_qi.diffusion.equilibration import tolerated_error
from fd_qi.diffusion.estimate import Estimate, reconstruction_of
from fd_qi.diffusion.galerkin import galerkin
from fd_qi.diffusion.load import Load
from fd_qi.diffusion.lower import mismatch
from fd_qi.diffusion.problem import Diffusion
from fd_qi.diffusion.reconstruction import Reconstruction, reconstruct
from fd_qi.diffusion.residual import Residual
from fd_qi.diffusion.upper import RELATIVE_ROUNDING, beyond_product, bound_on_all, product
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import cell_function
from fd_qi.errors import BoundaryError
from fd_qi.output.intervals import Interval
from fd_qi.outputs.duals import Dual, dual_of
from fd_qi.outputs.kinds import Output
from fd_qi.quadrature.resolved import Miss, warn
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE
from fd_qi.runtime.parallel import collective, global_max, global_sum
from fd_qi.runtime.types import FloatArray

_QUADRATURE_SHARE = 0.02  # of the width, for each of its integrals
_SERIOUS = 0.5  # of the width: a doubt of the quadrature beyond this gives a warning
_NOISE = 10  # a width within this factor of its allowance for rounding cannot fall further
_EPS = np.finfo(float).eps


@dataclass(frozen=True, repr=False)
class OutputInterval(Interval):
    """The result of ``enclose``: ``lower`` ≤ the output of the exact solution ≤ ``upper``.

    Attributes
    ----------
    indicators
        A DG0 Function that shows where to refine. Its squares sum to the width.
    """

    indicators: Function


@dataclass(frozen=True)
class Outcome:
    """An interval, with what the next mesh can learn from it."""

    interval: OutputInterval
    dual_bound: float  # η*
    at_rounding: bool
    miss: Miss | None


@dataclass(frozen=True)
class _Residual:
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
        comm = self.fields.operator.comm
        return root_of_sum(comm, self.squares), root_of_sum(comm, self.beyond)

    def shares(self) -> FloatArray:
        """Return each cell's share of the error."""
        squares = self.squares + self.beyond + self.fields.potential.energies.high
        return squares / (global_sum(self.fields.operator.comm, squares) or 1)


class Encloser:
    """Encloses any outputs of one solution. They share its operator and its ``fields``."""

    def __init__(self, fields: Reconstruction) -> None:
        if fields.potential.jump:
            fields = _of_potential(fields)
        self._primal, self._operator = _Residual(fields), fields.operator
        self._residual, self._comm = fields.residual, fields.operator.comm
        self._distance = root_of_sum(self._comm, fields.potential.energies.high)
        self._size = global_max(self._comm, np.abs(fields.residual.values))

    @PETSc.Log.EventDecorator("fd_qi.enclose")
    def outcome(self, output: Output, before: Outcome | None = None) -> Outcome:
        """Enclose ``output``. Its outcome on a coarser mesh tells how accurately to work."""
        operator, element, u_h = self._operator, self._residual.element, self._residual.values
        dual = dual_of(output, self._residual.load, element.degree)
        _check_determined(dual.load, element, output)
        if before and self._size and before.interval.width:
            dual.load.projected(element, _QUADRATURE_SHARE * before.interval.width / self._size / 4)
        z_h = galerkin(
            dual.load, element, tolerated_error(operator, before.dual_bound if before else 0)
        )
        second = _Residual(reconstruct(dual.load, element, z_h))
        errors = _product_of_errors(self._primal, second)

        # Q(u) = ℓ*(u_h) + R(z_h) + a(u − u_h, z − z_h) + R*(s* − u_h) + what is known
        weights = Residual.of_zero(dual.load, element)
        rounding = weights.rounding_at(u_h) + self._residual.rounding_at(z_h)
        accuracy = _QUADRATURE_SHARE * 2 * errors.doubt + rounding
        integrals = weights.at(u_h, accuracy) + self._residual.at(z_h, accuracy)
        known, known_rounding = self._known(dual, accuracy)
        total = errors + integrals + known + self._by_boundary_values(second.fields, accuracy)

        rounding += known_rounding + self._primal.fields.flux.rounding * sum(second.norms)
        rounding += second.fields.flux.rounding * sum(self._primal.norms)
        doubt = total.doubt + 8 * _EPS * abs(total.computed)
        if not np.isfinite(total.computed + doubt):
            raise operator.medium.breakdown("The interval cannot be computed")
        shares = doubt * (self._primal.shares() + second.shares())
        indicators = cell_function(operator.mesh, np.sqrt(shares), "indicators")
        interval = OutputInterval(
            float(total.computed - doubt), float(total.computed + doubt), indicators
        )
        at_rounding = bool(doubt <= _NOISE * (rounding + 8 * _EPS * abs(total.computed)))
        share = 0.0 if at_rounding else (integrals.doubt + known.doubt) / doubt
        return Outcome(interval, sum(second.norms), at_rounding, self._miss(dual, share))

    def _known(self, dual: Dual, accuracy: float) -> tuple[Doubted[float], float]:
        """Return what the data alone add to the output, and the rounding within its doubt."""
        total, rounding, integrals = dual.constant, dual.constant.doubt, self._operator.integrals
        for name, node, region in dual.known:
            misses, slip = len(integrals.misses), accuracy / len(dual.known)
            found = integrals.project(
                name, node, self._residual.element.degree, region, slip=slip, finite=True
            )
            del integrals.misses[misses:]  # They concern a square that need not be integrable.
            own = 64 * _EPS * found.size
            total += Doubted(found.means[:, 0] * region.measure, found.slip + own).total(self._comm)
            rounding += global_sum(self._comm, own)
        return total, rounding

    def _by_boundary_values(self, second: Reconstruction, accuracy: float) -> Doubted[float]:
        """Return R*(d) for d = s* − u_h, which has the trace g − u_h and the least energy."""
        if self._distance == 0:
            return Doubted(0.0, 0.0)
        given, basis, distance = self._residual, second.residual.basis, self._distance
        sigma = second.flux.moments - second.residual.moments
        found = mismatch(given.load.values, given.element, given.values, basis, sigma, accuracy)
        local, masses = bound_on_all(second)
        means = self._operator.means.reach * distance + found.largest_mean
        return found.paired + Doubted(
            0.0, local * distance + global_sum(self._comm, masses * means)
        )

    def _miss(self, dual: Dual, share: float) -> Miss | None:
        if share <= _SERIOUS:
            return None
        stars, element = self._operator.stars, self._residual.element
        slips = [self._residual.projected.slip, dual.load.projected(element).slip]
        first, second = (slip / (global_sum(self._comm, slip) or 1) for slip in slips)
        where = stars.place_of_largest(first + second)
        return Miss("the integrals of an output", share, _QUADRATURE_SHARE, where)


def _of_potential(fields: Reconstruction) -> Reconstruction:
    """Return the fields of s_h, which is continuous, in the place of those of u_h."""
    given, potential, medium = fields.residual, fields.potential, fields.operator.medium
    space = medium.space(potential.element.degree)
    values = given.values @ given.element.at_nodes_of(potential.element) - potential.gap
    nodes = space.nodes[medium.own]
    return reconstruct(given.load, potential.element, greatest(space, nodes, values)[nodes])


def _check_determined(load: Load, element: LagrangeElement, output: Output) -> None:
    """Refuse an output that changes with the free constant of a floating part."""
    medium = load.operator.medium
    if not medium.floating[0]:
        return
    projected = load.projected(
        element, 1e-6 * global_sum(load.operator.comm, load.projected(element).size)
    )
    integrals = np.zeros(len(projected.size))
    for support, found in projected.projections.items():
        integrals += support.gather(found.means[:, 0] * support.region.measure)
    excess = np.abs(medium.over_floating(integrals))
    allowed = medium.over_floating(projected.slip + RELATIVE_ROUNDING * projected.size)
    with collective(load.operator.comm):
        for cell in np.flatnonzero(excess > allowed)[:1]:
            raise BoundaryError(
                f"This {type(output).__name__} depends on a free constant: the part of the domain "
                f"at {medium.stars.cell_place(cell)} has no Dirichlet facet, no reaction and no "
                "Robin facet. Give it one, or ask for an Integral whose weights add up to zero."
            )


def _product_of_errors(first: _Residual, second: _Residual) -> Doubted[float]:
    """Enclose a(e, e*) = ¼ |||t e + e*/t|||² − ¼ |||t e − e*/t|||², by a bound on each square."""
    (x, o), (y, p) = first.norms, second.norms
    if x + o == 0 or y + p == 0:
        return Doubted(0.0, 0.0)
    t = np.sqrt((y + p) / (x + o))
    mixed = global_sum(first.fields.operator.comm, product(first.fields, second.fields))
    own = ((t * x) ** 2 + (y / t) ** 2) * (1 + RELATIVE_ROUNDING)
    high, low = ((np.sqrt(max(own + s * mixed, 0)) + t * o + p / t) ** 2 / 4 for s in (2, -2))
    return Doubted(float(high - low) / 2, float(high + low) / 2 * (1 + RELATIVE_ROUNDING))


def _intervals(outputs: Mapping[str, Output], fields: Reconstruction) -> dict[str, OutputInterval]:
    encloser = Encloser(fields)
    outcomes = {name: encloser.outcome(output) for name, output in outputs.items()}
    fields.operator.release()
    warn(next(filter(None, (outcome.miss for outcome in outcomes.values())), None))
    return {name: outcome.interval for name, outcome in outcomes.items()}


@no_annotations
def enclose_all(outputs: Mapping[str, Output], estimate: Estimate) -> dict[str, OutputInterval]:
    """Enclose named ``outputs`` for the u_h of an ``estimate``, with the work that it has done."""
    return _intervals(outputs, estimate._bound.fields) if outputs else {}


@no_annotations
def enclose(
    output: Output,
    u_h: Function,
    problem: Diffusion,
    *,
    quadrature_tolerance: float = DEFAULT_TOLERANCE,
) -> OutputInterval:
    """Return an interval that holds the ``output`` of the exact solution of ``problem``.

    Parameters
    ----------
    output
        A Flow, a Mean, an Integral or a PointValue.
    u_h
        Any Function that ``estimate`` takes. The better it is, the narrower the interval.
    quadrature_tolerance
        As in ``estimate``.
    """
    fields = reconstruction_of(u_h, problem, quadrature_tolerance)
    (interval,) = _intervals({"": output}, fields).values()
    fields.operator.reader.warn()
    return interval
