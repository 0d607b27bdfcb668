"""The interval for an output, from the reconstructions of a problem and of its adjoint.

``Encloser._total`` is the formula of docs/outputs.md, and terms.py has its terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import Interval
from fd_qi.diffusion.estimate import Estimate, reconstruction_of
from fd_qi.diffusion.estimator.flux import tolerated_error
from fd_qi.diffusion.estimator.pairing import Contribution, size_of
from fd_qi.diffusion.estimator.reconstruction import Reconstruction, reconstruct
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.diffusion.forms.load import Load
from fd_qi.diffusion.galerkin import galerkin
from fd_qi.diffusion.maximum.bound import MaxError, max_error
from fd_qi.diffusion.problem import Diffusion
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import cell_function
from fd_qi.errors import BoundaryError
from fd_qi.meshes.polygons import warn_of_polygon
from fd_qi.outputs import terms
from fd_qi.outputs.adjoint import Adjoint, adjoint_of
from fd_qi.outputs.extremes.interval import enclose_extreme
from fd_qi.outputs.kinds import Extreme, Output
from fd_qi.outputs.points import discrete_point_value
from fd_qi.outputs.terms import SplitResidual
from fd_qi.quadrature.resolved import Miss, warn
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import FloatArray

_QUADRATURE_SHARE = 0.02  # of the width, for each of its integrals
_SERIOUS = 0.5  # of the width: an error of the quadrature beyond this gives a warning
# Of the size of the integrals, times the quadrature's tolerance:
_HARMLESS = 2e-2  # an error that gives no warning
_WHEN_EXACT = 1e-4  # the error to aim at if u_h or z_h is exact


@dataclass(frozen=True, repr=False)
class OutputInterval(Interval):
    """The result of ``enclose``: an ``Interval`` that holds the output of the exact solution.

    Attributes
    ----------
    lower, upper : float
        The guaranteed bounds.
    indicators : Function
        In DG0. It shows where to refine, and its squares sum to the width.
    point : tuple of float, or None
        For a ``Minimum`` or a ``Maximum``, where u_h takes its own.
    distance : float
        For a point that lies a hair outside the mesh, or all but on a facet: how far it is
        from the nearest point there, whose value is enclosed. It is zero otherwise.
    """

    indicators: Function
    point: tuple[float, ...] | None = None
    distance: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """An interval, with what the next mesh can learn from it."""

    interval: OutputInterval
    rounding: float  # the part of its width that allows for rounding
    adjoint_bound: float  # η*
    adjoint_integral_error: float  # what the next quadrature of ℓ* should aim at from the start
    miss: Miss | None

    @property
    def at_rounding(self) -> bool:
        """Whether the width cannot fall much further."""
        return rounding.at_floor(2 * self.interval.width, self.rounding)


class Encloser:
    """Encloses any outputs of one solution. They share its form and its ``fields``."""

    def __init__(self, fields: Reconstruction) -> None:
        fields = fields.conforming
        self._primal, self._form = SplitResidual(fields), fields.form
        self._residual, self._comm = fields.residual, fields.form.comm
        self._primal.check_underflow("u_h and the data")

    @PETSc.Log.EventDecorator("fd_qi.enclose")
    def outcome(self, output: Output, before: Outcome | None = None) -> Outcome:
        """Enclose ``output``. Its outcome on a coarser mesh tells how accurately to work."""
        if isinstance(output, Extreme):
            return self._extreme(output)
        form, element, primal = self._form, self._residual.element, self._primal
        adjoint = adjoint_of(output, self._residual.load, primal.fields.g, element.degree)
        _check_determined(adjoint.load, element, output)
        load = adjoint.load.projected(element, before.adjoint_integral_error if before else np.inf)
        z_h = galerkin(
            load,
            adjoint.g,
            tolerated_error(form, before.adjoint_bound if before else 0),
            adjoint=True,
        )
        second = SplitResidual(reconstruct(adjoint.load, adjoint.g, element, z_h))
        second.check_underflow("the output's weights")

        product, size = terms.product_of_errors(primal, second), self._size(adjoint, z_h)
        accuracy = _QUADRATURE_SHARE * product.interval.width + product.rounding
        accuracy += rounding.FEW_OPERATIONS * size
        if (primal.exact or second.exact) and not adjoint.ball:
            accuracy = max(accuracy, self._aim_if_exact(size, before))
        total, at_point = self._total(adjoint, second.fields, product, accuracy)
        if not np.isfinite(width := total.interval.width):
            raise form.frozen.breakdown("The interval cannot be computed")

        elsewhere = max(width - 2 * global_sum(self._comm, at_point), 0)
        squares = elsewhere * terms.shares_of_product(primal, second) + 2 * at_point
        indicators = cell_function(form.mesh, np.sqrt(squares), "indicators")
        return Outcome(
            interval=OutputInterval(
                total.interval.lower, total.interval.upper, indicators, distance=adjoint.distance
            ),
            rounding=2 * total.rounding,
            adjoint_bound=sum(second.norms),
            adjoint_integral_error=second.harmless_integral_error(),
            miss=self._miss(second.fields, total, size),
        )

    @cached_property
    def _max_error(self) -> MaxError:
        return max_error(self._primal.fields)

    def _extreme(self, output: Extreme) -> Outcome:
        """Enclose a least or a greatest value. It has no adjoint problem of its own."""
        interval, point, shares, allowance = enclose_extreme(
            output, self._primal.fields, lambda: self._max_error, lambda x: self.outcome(x).interval
        )
        indicators = cell_function(self._form.mesh, np.sqrt(shares), "indicators")
        located = OutputInterval(interval.lower, interval.upper, indicators, point)
        return Outcome(located, 2 * allowance, 0.0, np.inf, None)

    def _total(
        self, adjoint: Adjoint, second: Reconstruction, product: Contribution, accuracy: float
    ) -> tuple[Contribution, FloatArray]:
        """Enclose Q(u) = ℓ*(u_h) + R(z_h) + R*(e) + R*(d) + what the data alone give.

        Also return each cell's part of the radius that a point value has beside the ``product``.
        """
        given, z_h = self._residual, second.residual.values
        if adjoint.ball:
            total, at_point = discrete_point_value(given, adjoint.ball, accuracy)
        else:
            total, at_point = terms.discrete_output(adjoint, given, accuracy), np.zeros(len(z_h))
        total += terms.weighted_residual(adjoint, given, z_h, accuracy)
        total += product
        total += terms.boundary_term(self._primal.fields, second, accuracy)
        total += terms.known_term(self._form, adjoint, given.element.degree, accuracy)
        total = terms.over_measure(total, adjoint, accuracy)
        largest = max(-total.interval.lower, total.interval.upper)
        return total + Contribution.of(0.0, rounding.FEW_OPERATIONS * largest), at_point

    def _size(self, adjoint: Adjoint, z_h: FloatArray) -> float:
        """Return about the sum of the output's integrals, were all their integrands positive."""
        form, given = self._form, self._residual
        size = size_of(given, z_h, adjoint.outlet)
        if adjoint.outlet is None:
            size += size_of(Residual.of_zero(adjoint.load, given.element), given.values)
        for known in adjoint.known:
            found = terms.projected_for_integral(form, known, given.element.degree, np.inf)
            size += global_sum(self._comm, found.size)
        return size

    def _aim_if_exact(self, size: float, before: Outcome | None) -> float:
        """Return an aim for a width that is all quadrature. Each step of a run asks for more."""
        last = before.interval.width if before else np.inf
        first = _WHEN_EXACT * self._form.integrals.tolerance * size
        return min(first, _QUADRATURE_SHARE * last)

    def _miss(self, second: Reconstruction, total: Contribution, size: float) -> Miss | None:
        """Return the shortfall of the quadrature, if it shows in the width and in the integrals."""
        radius, harmless = total.interval.width / 2, _HARMLESS * self._form.integrals.tolerance
        if rounding.at_floor(2 * radius, total.rounding):
            return None
        if total.quadrature <= max(_SERIOUS * radius, harmless * size):
            return None
        errors = (x.projected.integral_error for x in (self._residual, second.residual))
        shares = [error / (global_sum(self._comm, error) or 1) for error in errors]
        where = self._form.stars.place_of_largest(shares[0] + shares[1])
        share = total.quadrature / radius
        return Miss("the integrals of an output", share, _QUADRATURE_SHARE, where)


def _check_determined(load: Load, element: LagrangeElement, output: Output) -> None:
    """Refuse an output that changes with the free constant of a floating part: ℓ*(1) ≠ 0."""
    form, null_space = load.form, load.form.frozen.null_space
    if not null_space.dim:
        return
    found = load.projected(element, 1e-6 * global_sum(form.comm, load.projected(element).size))
    errors = found.integral_error + found.integral_rounding()
    errors += (rounding.RELATIVE + form.energy.distortion) * found.size
    if (free := np.abs(null_space.sums(found.integrals())) > null_space.sums(errors)).any():
        where = form.stars.place_of_largest(1.0 * null_space.on_cells(free))
        raise BoundaryError(
            f"This {type(output).__name__} depends on a free constant: the part of the domain at "
            f"{where} has no Dirichlet facet, no reaction and no Robin facet. Give it one, or ask "
            "for an Integral whose weights add up to zero."
        )


def _intervals(outputs: Mapping[str, Output], fields: Reconstruction) -> dict[str, OutputInterval]:
    encloser = Encloser(fields)
    outcomes = {name: encloser.outcome(output) for name, output in outputs.items()}
    fields.form.release()
    warn_of_polygon(fields.form.mesh)
    warn(next(filter(None, (outcome.miss for outcome in outcomes.values())), None))
    return {name: outcome.interval for name, outcome in outcomes.items()}


@no_annotations
def enclose_all(outputs: Mapping[str, Output], estimate: Estimate) -> dict[str, OutputInterval]:
    """Enclose named ``outputs`` for the u_h of an ``estimate``, with the work that it has done."""
    return _intervals(outputs, estimate._bound.fields) if outputs else {}


@entry_point
@no_annotations
def enclose(
    output: Output,
    u_h: Function,
    problem: Diffusion,
    *,
    quadrature_tolerance: float = DEFAULT_TOLERANCE,
) -> OutputInterval:
    """Return an interval that holds an output of the exact solution of a problem.

    This is goal-oriented error estimation with a guarantee. It solves the adjoint problem in the
    space of ``u_h``, and the width is about the product of the two energy errors.

    Parameters
    ----------
    output : Flow, Mean, Integral, PointValue, Derivative, Minimum or Maximum
        The number that is wanted. The last two close only as fast as the energy error.
    u_h : Function
        Any that ``estimate`` takes. The better it is, the narrower the interval.
    problem : Diffusion
        The problem whose exact solution is meant, on the mesh of ``u_h``.
    quadrature_tolerance : float, default 0.005
        As in ``estimate``.

    Returns
    -------
    OutputInterval
        The bounds, and indicators of where to refine.

    Raises
    ------
    FdQiError
        If the problem is outside the hypotheses of ``estimate``, or the output has no value that
        the energy bounds. docs/outputs.md lists those.

    See Also
    --------
    solve : Refines the mesh until the intervals are narrow enough.

    Examples
    --------
    The mean of the solution of −Δu = 1 on the unit square is 0.0351443.

    >>> import firedrake as fd
    >>> import fd_qi
    >>> problem = fd_qi.Diffusion(source=1)
    >>> u_h = problem.galerkin(fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 2))
    >>> print(fd_qi.enclose(fd_qi.Mean(), u_h, problem))
    [0.03513, 0.03515]
    """
    fields = reconstruction_of(u_h, problem, quadrature_tolerance)
    (interval,) = _intervals({"": output}, fields).values()
    fields.form.binding.warn()
    return interval
