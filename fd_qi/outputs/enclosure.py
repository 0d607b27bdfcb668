"""The interval for an output, from the reconstructions of two problems with one operator."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from fd_qi.arithmetic.intervals import Interval
from fd_qi.diffusion.dirichlet.values import greatest
from fd_qi.diffusion.doubt import Doubted, root_of_sum
from fd_qi.diffusion.estimate import Estimate, reconstruction_of
from fd_qi.diffusion.estimator.flux import tolerated_error
from fd_qi.diffusion.estimator.lower import mismatch
from fd_qi.diffusion.estimator.reconstruction import Reconstruction, reconstruct
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.diffusion.estimator.upper import RELATIVE_ROUNDING, bound_on_all
from fd_qi.diffusion.forms.load import Load
from fd_qi.diffusion.galerkin import galerkin
from fd_qi.diffusion.problem import Diffusion
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import cell_function
from fd_qi.errors import BoundaryError
from fd_qi.outputs.adjoint import Adjoint, adjoint_of
from fd_qi.outputs.contributions import Contribution, integral, size_of, tested, total_of
from fd_qi.outputs.kinds import Output
from fd_qi.outputs.location import doubt_at_ends
from fd_qi.outputs.points import near_value
from fd_qi.outputs.products import SplitResidual, product_of_errors, shares_of_product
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
    adjoint_bound: float  # η*
    dual_slip: float  # what the next quadrature of ℓ* should ask for, so as to be done once
    at_rounding: bool
    miss: Miss | None


class Encloser:
    """Encloses any outputs of one solution. They share its operator and its ``fields``."""

    def __init__(self, fields: Reconstruction) -> None:
        if fields.potential.jump:
            fields = _of_potential(fields)
        self._primal, self._form = SplitResidual(fields), fields.form
        self._residual, self._comm = fields.residual, fields.form.comm
        self._primal.check_underflow("u_h and the data")

    @PETSc.Log.EventDecorator("fd_qi.enclose")
    def outcome(self, output: Output, before: Outcome | None = None) -> Outcome:
        """Enclose ``output``. Its outcome on a coarser mesh tells how accurately to work."""
        form, element, primal = self._form, self._residual.element, self._primal
        adjoint = adjoint_of(output, self._residual.load, element.degree)
        _check_determined(adjoint.load, element, output)
        if before:
            adjoint.load.projected(element, before.dual_slip)
        z_h = galerkin(
            adjoint.load, element, tolerated_error(form, before.adjoint_bound if before else 0)
        )
        second = SplitResidual(reconstruct(adjoint.load, element, z_h))
        second.check_underflow("the output's weights")
        rounding = primal.fields.flux.rounding * sum(second.norms)
        rounding += second.fields.flux.rounding * sum(primal.norms)
        errors = Contribution(product_of_errors(primal, second), rounding)

        # Q(u) = ℓ*(u_h) + R(z_h) + a(u − u_h, z − z_h) + R*(s* − u_h) + what is known
        size = self._size(adjoint, z_h)
        accuracy = _QUADRATURE_SHARE * 2 * errors.value.doubt + rounding + _ROUNDING * size
        if (primal.exact or second.exact) and not adjoint.ball:
            accuracy = max(accuracy, self._enough(size, before))
        total, at_point = self._integrals(adjoint, z_h, accuracy)
        total += errors + self._by_boundary_values(second.fields, accuracy)
        total += Contribution.of(0.0, _ROUNDING * abs(total.value.computed))

        value = total.value
        if not np.isfinite(value.computed + value.doubt):
            raise form.frozen.breakdown("The interval cannot be computed")
        elsewhere = value.doubt - global_sum(self._comm, at_point)
        shares = 2 * (max(elsewhere, 0) * shares_of_product(primal, second) + at_point)
        indicators = cell_function(form.mesh, np.sqrt(shares), "indicators")
        interval = OutputInterval(float(value.low), float(value.high), indicators)
        at_rounding = bool(value.doubt <= _NOISE * total.rounding)
        miss = None if at_rounding else self._miss(adjoint, total, size)
        return Outcome(interval, sum(second.norms), second.harmless_slip(), at_rounding, miss)

    def _size(self, adjoint: Adjoint, z_h: FloatArray) -> float:
        """Return about the sum of the output's integrals, were all their integrands positive."""
        form, element, u_h = self._form, self._residual.element, self._residual.values
        size = size_of(Residual.of_zero(adjoint.load, element), u_h) + size_of(self._residual, z_h)
        for known in adjoint.known:
            size += global_sum(self._comm, integral(form, known, element.degree, np.inf).size)
        return size

    def _enough(self, size: float, before: Outcome | None) -> float:
        """Return an aim for a width that is all quadrature. Each step of a run asks for more."""
        last = before.interval.width if before else np.inf
        first = _WHEN_EXACT * self._form.integrals.tolerance * size
        return min(first, _QUADRATURE_SHARE * last)

    def _integrals(
        self, adjoint: Adjoint, z_h: FloatArray, accuracy: float
    ) -> tuple[Contribution, FloatArray]:
        """Return ℓ*(u_h) + R(z_h) + what is known, and each cell's doubt about a point value."""
        given, element = self._residual, self._residual.element
        if adjoint.ball:
            total, at_point = near_value(given, adjoint.ball, accuracy)
        else:
            total = tested(Residual.of_zero(adjoint.load, element), given.values, accuracy)
            at_point = np.zeros(len(z_h))
        total += tested(given, z_h, accuracy) + Contribution(
            adjoint.constant, adjoint.constant.doubt
        )
        for known in adjoint.known:
            share = accuracy / len(adjoint.known)
            total += total_of(integral(self._form, known, element.degree, share))
        return total, at_point

    def _by_boundary_values(self, second: Reconstruction, accuracy: float) -> Contribution:
        """Return R*(d) for d = s* − u_h, which has the trace g − u_h and the least energy.

        That energy may be zero although d is not, where d is a constant.
        """
        given, potential = self._residual, self._primal.fields.potential
        g, basis, stars = given.load.values, second.residual.basis, self._form.stars
        if g.constant and not global_any(self._comm, potential.gap):
            return Contribution.of(0.0, 0.0)
        sigma = second.flux.moments - second.residual.moments
        found = mismatch(g, given.element, given.values, basis, sigma, accuracy)
        local, masses = bound_on_all(second)
        distance = root_of_sum(self._comm, potential.energies.high)
        means = self._form.means.reach * distance + found.largest_mean
        rest = local * distance + global_sum(self._comm, masses * means)

        # The samples of g are taken at rounded coordinates.
        fixed = self._form.frozen.dirichlet.repeat(given.element.facet_nodes.shape[1], axis=1)
        flows = (np.abs(sigma[:, basis.normal_moments]) * fixed).sum(axis=1) * (not g.constant)
        blur = stars.blur[stars.own_cells] * np.ptp(given.values, axis=1) + doubt_at_ends(g)
        rounding = global_sum(self._comm, blur * flows)
        return Contribution(found.paired + Doubted(0.0, rest + rounding), rounding)

    def _miss(self, adjoint: Adjoint, total: Contribution, size: float) -> Miss | None:
        """Return the shortfall of the quadrature, if it shows in the width and in the integrals."""
        share, tolerance = total.quadrature / total.value.doubt, self._form.integrals.tolerance
        if share <= _SERIOUS or total.quadrature <= _HARMLESS * tolerance * size:
            return None
        stars, element = self._form.stars, self._residual.element
        slips = [
            self._residual.projected.integral_error,
            adjoint.load.projected(element).integral_error,
        ]
        first, second = (
            integral_error / (global_sum(self._comm, integral_error) or 1)
            for integral_error in slips
        )
        where = stars.place_of_largest(first + second)
        return Miss("the integrals of an output", share, _QUADRATURE_SHARE, where)


def _of_potential(fields: Reconstruction) -> Reconstruction:
    """Return the fields of s_h, which is continuous, in the place of those of u_h."""
    given, potential, frozen = fields.residual, fields.potential, fields.form.frozen
    space = frozen.space(potential.element.degree)
    values = given.values @ given.element.at_nodes_of(potential.element) - potential.gap
    nodes = space.nodes[frozen.own]
    return reconstruct(given.load, potential.element, greatest(space, nodes, values)[nodes])


def _check_determined(load: Load, element: LagrangeElement, output: Output) -> None:
    """Refuse an output that changes with the free constant of a floating part."""
    frozen = load.form.frozen
    if not frozen.floating[0]:
        return
    projected = load.projected(
        element, 1e-6 * global_sum(load.form.comm, load.projected(element).size)
    )
    integrals = np.zeros(len(projected.size))
    for domain, found in projected.projections.items():
        integrals += domain.gather(found.means[:, 0] * domain.region.measure)
    excess = np.abs(frozen.over_floating(integrals))
    allowed = frozen.over_floating(projected.integral_error + RELATIVE_ROUNDING * projected.size)
    with collective(load.form.comm):
        for cell in np.flatnonzero(excess > allowed)[:1]:
            raise BoundaryError(
                f"This {type(output).__name__} depends on a free constant: the part of the domain "
                f"at {frozen.stars.cell_place(cell)} has no Dirichlet facet, no reaction and no "
                "Robin facet. Give it one, or ask for an Integral whose weights add up to zero."
            )


def _intervals(outputs: Mapping[str, Output], fields: Reconstruction) -> dict[str, OutputInterval]:
    encloser = Encloser(fields)
    outcomes = {name: encloser.outcome(output) for name, output in outputs.items()}
    fields.form.release()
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
    fields.form.binding.warn()
    return interval
