"""The interval for an output, from the reconstructions of two problems with one operator."""

from collections.abc import Mapping
from dataclasses import dataclass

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
from fd_qi.diffusion.upper import RELATIVE_ROUNDING, bound_on_all
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import cell_function
from fd_qi.errors import BoundaryError
from fd_qi.output.intervals import Interval
from fd_qi.outputs.duals import Dual, dual_of
from fd_qi.outputs.kinds import Output
from fd_qi.outputs.points import near_value
from fd_qi.outputs.products import SplitResidual, product_of_errors, shares_of_product
from fd_qi.outputs.sites import doubt_at_ends
from fd_qi.outputs.terms import Term, integral, size_of, tested, total_of
from fd_qi.quadrature.resolved import Miss, warn
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import FloatArray

_QUADRATURE_SHARE = 0.02  # of the width, for each of its integrals
_SERIOUS = 0.5  # of the width: a doubt of the quadrature beyond this gives a warning
# Of the size of the integrals, times the quadrature's tolerance:
_HARMLESS = 2e-2  # a doubt that gives no warning
_WHEN_EXACT = 1e-4  # the doubt to aim at if u_h or z_h is exact
_NOISE = 10  # a width within this factor of its allowance for rounding cannot fall further
_ROUNDING = 8 * float(np.finfo(float).eps)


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
    dual_slip: float  # what the next quadrature of ℓ* should ask for, so as to be done once
    at_rounding: bool
    miss: Miss | None


class Encloser:
    """Encloses any outputs of one solution. They share its operator and its ``fields``."""

    def __init__(self, fields: Reconstruction) -> None:
        if fields.potential.jump:
            fields = _of_potential(fields)
        self._primal, self._operator = SplitResidual(fields), fields.operator
        self._residual, self._comm = fields.residual, fields.operator.comm
        self._primal.check_underflow("u_h and the data")

    @PETSc.Log.EventDecorator("fd_qi.enclose")
    def outcome(self, output: Output, before: Outcome | None = None) -> Outcome:
        """Enclose ``output``. Its outcome on a coarser mesh tells how accurately to work."""
        operator, element, primal = self._operator, self._residual.element, self._primal
        dual = dual_of(output, self._residual.load, element.degree)
        _check_determined(dual.load, element, output)
        if before:
            dual.load.projected(element, before.dual_slip)
        z_h = galerkin(
            dual.load, element, tolerated_error(operator, before.dual_bound if before else 0)
        )
        second = SplitResidual(reconstruct(dual.load, element, z_h))
        second.check_underflow("the output's weights")
        rounding = primal.fields.flux.rounding * sum(second.norms)
        rounding += second.fields.flux.rounding * sum(primal.norms)
        errors = Term(product_of_errors(primal, second), rounding)

        # Q(u) = ℓ*(u_h) + R(z_h) + a(u − u_h, z − z_h) + R*(s* − u_h) + what is known
        size = self._size(dual, z_h)
        accuracy = _QUADRATURE_SHARE * 2 * errors.value.doubt + rounding + _ROUNDING * size
        if (primal.exact or second.exact) and not dual.ball:
            accuracy = max(accuracy, self._enough(size, before))
        total, at_point = self._integrals(dual, z_h, accuracy)
        total += errors + self._by_boundary_values(second.fields, accuracy)
        total += Term.of(0.0, _ROUNDING * abs(total.value.computed))

        value = total.value
        if not np.isfinite(value.computed + value.doubt):
            raise operator.medium.breakdown("The interval cannot be computed")
        elsewhere = value.doubt - global_sum(self._comm, at_point)
        shares = 2 * (max(elsewhere, 0) * shares_of_product(primal, second) + at_point)
        indicators = cell_function(operator.mesh, np.sqrt(shares), "indicators")
        interval = OutputInterval(float(value.low), float(value.high), indicators)
        at_rounding = bool(value.doubt <= _NOISE * total.rounding)
        miss = None if at_rounding else self._miss(dual, total, size)
        return Outcome(interval, sum(second.norms), second.harmless_slip(), at_rounding, miss)

    def _size(self, dual: Dual, z_h: FloatArray) -> float:
        """Return about the sum of the output's integrals, were all their integrands positive."""
        operator, element, u_h = self._operator, self._residual.element, self._residual.values
        size = size_of(Residual.of_zero(dual.load, element), u_h) + size_of(self._residual, z_h)
        for known in dual.known:
            size += global_sum(self._comm, integral(operator, known, element.degree, np.inf).size)
        return size

    def _enough(self, size: float, before: Outcome | None) -> float:
        """Return an aim for a width that is all quadrature. Each step of a run asks for more."""
        last = before.interval.width if before else np.inf
        first = _WHEN_EXACT * self._operator.integrals.tolerance * size
        return min(first, _QUADRATURE_SHARE * last)

    def _integrals(self, dual: Dual, z_h: FloatArray, accuracy: float) -> tuple[Term, FloatArray]:
        """Return ℓ*(u_h) + R(z_h) + what is known, and each cell's doubt about a point value."""
        given, element = self._residual, self._residual.element
        if dual.ball:
            total, at_point = near_value(given, dual.ball, accuracy)
        else:
            total = tested(Residual.of_zero(dual.load, element), given.values, accuracy)
            at_point = np.zeros(len(z_h))
        total += tested(given, z_h, accuracy) + Term(dual.constant, dual.constant.doubt)
        for known in dual.known:
            share = accuracy / len(dual.known)
            total += total_of(integral(self._operator, known, element.degree, share))
        return total, at_point

    def _by_boundary_values(self, second: Reconstruction, accuracy: float) -> Term:
        """Return R*(d) for d = s* − u_h, which has the trace g − u_h and the least energy.

        That energy may be zero although d is not, where d is a constant.
        """
        given, potential = self._residual, self._primal.fields.potential
        g, basis, stars = given.load.values, second.residual.basis, self._operator.stars
        if g.constant and not global_any(self._comm, potential.gap):
            return Term.of(0.0, 0.0)
        sigma = second.flux.moments - second.residual.moments
        found = mismatch(g, given.element, given.values, basis, sigma, accuracy)
        local, masses = bound_on_all(second)
        distance = root_of_sum(self._comm, potential.energies.high)
        means = self._operator.means.reach * distance + found.largest_mean
        rest = local * distance + global_sum(self._comm, masses * means)

        # The samples of g are taken at rounded coordinates.
        fixed = self._operator.medium.dirichlet.repeat(given.element.facet_nodes.shape[1], axis=1)
        flows = (np.abs(sigma[:, basis.ports]) * fixed).sum(axis=1) * (not g.constant)
        blur = stars.blur[stars.own_cells] * np.ptp(given.values, axis=1) + doubt_at_ends(g)
        rounding = global_sum(self._comm, blur * flows)
        return Term(found.paired + Doubted(0.0, rest + rounding), rounding)

    def _miss(self, dual: Dual, total: Term, size: float) -> Miss | None:
        """Return the shortfall of the quadrature, if it shows in the width and in the integrals."""
        share, tolerance = total.quadrature / total.value.doubt, self._operator.integrals.tolerance
        if share <= _SERIOUS or total.quadrature <= _HARMLESS * tolerance * size:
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
