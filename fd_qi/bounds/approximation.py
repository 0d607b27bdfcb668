"""Ju with its errors and their guaranteed bounds."""

from collections.abc import Callable
from numbers import Real

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.bounds.certificate import Certificate
from fd_qi.bounds.hypotheses import check_traces
from fd_qi.constants.weights import BOUNDS, Bound
from fd_qi.elements.layout import StarSpace, star_space
from fd_qi.elements.spaces import cell_function, cell_values
from fd_qi.errors import OptionError, TargetError, check_choice
from fd_qi.operator.interpolator import reconstruct
from fd_qi.operator.local_best import check_quadrature_degree, target_for
from fd_qi.patches.batched import BatchedEngine
from fd_qi.quadrature.resolved import Resolved, resolve, warn_if_coarse
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import Dirichlet, FloatArray
from fd_qi.targets.base import Target


class Approximation:
    """Ju for a function that has passed the checks, ready for any of the bounds."""

    space: StarSpace
    target: Target
    resolved: Resolved
    interpolant: Function
    squared_errors: tuple[FloatArray, FloatArray]  # of Ju on each cell, in H¹ and in L²
    quadrature_error: float

    def __init__(
        self,
        u: object,
        V: WithGeometry,
        dirichlet: Dirichlet,
        gradient: Callable | None = None,
        quadrature_degree: int | None = None,
        quadrature_tolerance: float = DEFAULT_TOLERANCE,
    ) -> None:
        check_quadrature_degree(quadrature_degree)
        if not (isinstance(quadrature_tolerance, Real) and 0 < quadrature_tolerance < 1):
            raise OptionError(
                f"quadrature_tolerance={quadrature_tolerance!r} must lie between 0 and 1."
            )
        self.space = space = star_space(V, dirichlet)
        engine = BatchedEngine(space)
        self.target = target = target_for(u, V, gradient)
        if not target.has_gradient:
            raise TargetError(
                "A certificate needs the gradient of a Python callable. Pass gradient=, a callable "
                "that returns the partial derivatives, or write u as a UFL expression."
            )

        def measure(degree: int | None) -> tuple[Resolved, Function, tuple[FloatArray, FloatArray]]:
            resolved = resolve(target, space.element, space.stars, quadrature_tolerance, degree)
            interpolant = reconstruct(V, engine, resolved.coefficients, target.shape)
            return resolved, interpolant, resolved.squared_errors(cell_values(interpolant))

        self.resolved, self.interpolant, self.squared_errors = measure(None)
        check_traces(target, space, global_max(V.comm, np.abs(self.resolved.coefficients)))
        self.quadrature_error = self.resolved.quadrature_error
        if quadrature_degree is not None:
            # The adaptive result tells how good the user's rule is.
            exact = self._norms()
            self.resolved, self.interpolant, self.squared_errors = measure(quadrature_degree)
            if exact[0] > self.resolved.noise:
                self.quadrature_error += float(np.abs(self._norms() / exact - 1).max())
        warn_if_coarse(self.quadrature_error, quadrature_tolerance)

    def norm(self, squares: FloatArray) -> float:
        """Return the square root of the sum of ``squares`` over all cells."""
        return float(np.sqrt(global_sum(self.space.stars.comm, squares)))

    def _norms(self) -> FloatArray:
        return np.array([*map(self.norm, (self.resolved.h1_squared, *self.squared_errors))])

    @PETSc.Log.EventDecorator("fd_qi.bounds")
    def certificate(self, kind: str) -> Certificate:
        """Evaluate one of BOUNDS."""
        stars, mesh = self.space.stars, self.interpolant.function_space().mesh()
        bound, e2 = Bound(self.space, kind), self.resolved.h1_squared
        local_best_h1, error_h1, error_l2 = map(float, self._norms())
        bound_h1 = self.norm(bound.h1_weights * e2)
        bound_l2 = sum(self.norm(weights * e2) for weights in bound.l2_weights)
        self._check_bound(error_h1, bound_h1)

        # With terms A and B, the weights (A + B) / A and (A + B) / B make the squares add up.
        terms = np.array([self.norm(weights * e2) for weights in bound.l2_indicator_weights])
        shares = terms.sum() / np.where(terms > 0, terms, np.inf)
        patch_errors = np.sqrt(stars.over_stars(np.add, stars.cell_halo.extend(e2)))
        cell_bounds = bound.on_cells(np.sqrt(e2), patch_errors)
        fields = {
            "cell_error_h1": np.sqrt(self.squared_errors[0]),
            "cell_error_l2": np.sqrt(self.squared_errors[1]),
            "cell_bound_h1": cell_bounds[0],
            "cell_bound_l2": cell_bounds[1],
            "indicators": np.sqrt(bound.indicator_weights * e2),
            "indicators_l2": np.sqrt(shares @ bound.l2_indicator_weights * e2),
        }
        return Certificate(
            self.interpolant,
            kind,
            *(local_best_h1, error_h1, error_l2, bound_h1, bound_l2),
            *(bound.c_omega, self.quadrature_error),
            **{name: cell_function(mesh, values, name) for name, values in fields.items()},
            _markers=self.space.markers,
        )

    def _check_bound(self, error: float, bound: float) -> None:
        """Refuse if the measured error shows that a violation slipped past the sampled checks."""
        if error * (1 - self.quadrature_error) > bound * (1 + 1e-9) + self.resolved.noise:
            raise TargetError(
                f"The error {error:.3g} exceeds its bound {bound:.3g}, so u has a small jump or a "
                "small value on the Dirichlet boundary. Remove it, or pass dirichlet=None."
            )


def certify(
    u: object,
    V: WithGeometry,
    bound: str = "localized",
    *,
    dirichlet: Dirichlet = "on_boundary",
    gradient: Callable | None = None,
    quadrature_degree: int | None = None,
    quadrature_tolerance: float = DEFAULT_TOLERANCE,
) -> Certificate:
    """Compute Ju, its errors, and bounds on them that hold up to quadrature and rounding.

    Parameters
    ----------
    u
        An H¹ function that vanishes on the Dirichlet facets: a UFL expression, a Function on any
        mesh, a formula, or a vectorized callable.
    V
        A Lagrange space on simplices.
    bound
        "uniform" for the paper's theorems, "localized", or "sharp".
    dirichlet
        "on_boundary", facet markers or group names, or None.
    gradient
        The gradient of a callable ``u``, as another callable.
    quadrature_degree
        The degree of a single rule to use in place of the adaptive quadrature.
    quadrature_tolerance
        The relative accuracy that the quadrature aims at. A QuadratureWarning reports a miss.
    """
    check_choice("bound", bound, BOUNDS)
    quadrature = quadrature_degree, quadrature_tolerance
    return Approximation(u, V, dirichlet, gradient, *quadrature).certificate(bound)
