"""The local-best approximation πu."""

import warnings
from collections.abc import Callable
from numbers import Integral

from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import (
    broken_space,
    cell_values,
    check_space,
    from_cell_values,
    make_function,
)
from fd_qi.errors import OptionError, QuadratureWarning, SpaceError
from fd_qi.interpolation.operator.tape import record
from fd_qi.quadrature.fixed import project_by_rule
from fd_qi.runtime.calls import entry_point, user_level
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target
from fd_qi.targets.dispatch import as_target

MAX_QUADRATURE_DEGREE = 100


@entry_point
def local_best(u: object, V: WithGeometry, *, quadrature_degree: int | None = None) -> Function:
    """Return πu: on each cell, the polynomial with the mean of u that is closest to it in H¹.

    Parameters
    ----------
    u : expression, Function, str or callable
        A UFL expression, a Function on any mesh that covers that of ``V``, a formula such as
        "sin(pi*x)", or a vectorized callable of the points.
    V : FunctionSpace
        A Lagrange space of degree p on simplices.
    quadrature_degree : int, optional
        The degree of a rule to use for πu in place of the standard one.

    Returns
    -------
    Function
        πu, in broken P_p with the nodes of ``V``.

    Raises
    ------
    TargetError
        If ``u`` cannot be evaluated.
    MeshError, SpaceError
        If the mesh or the space is outside the hypotheses.
    """
    element = check_space(V)

    def apply(u: object) -> Function:
        target = target_for(u, V)
        values = coefficients(target, element, quadrature_degree)
        return from_cell_values(broken_space(V, target.shape), values, "local_best")

    def pull_back(W: WithGeometry, dual: FloatArray) -> FloatArray:
        return cell_values(make_function(W, dual, "dual"))

    return record(apply(u), u, apply, pull_back, quadrature_degree)


def target_for(u: object, V: WithGeometry, gradient: Callable | None = None) -> Target:
    """Wrap ``u``, whose shape must be that of ``V`` unless ``V`` is scalar."""
    target = as_target(u, V.mesh(), gradient)
    if V.value_shape not in ((), target.shape):
        raise SpaceError(
            f"u has values of shape {target.shape}, and V of shape {V.value_shape}. Pass a space "
            "of the same shape, or a scalar one."
        )
    return target


def check_quadrature_degree(degree: int | None) -> None:
    """Raise an OptionError unless ``degree`` is None or the degree of a rule."""
    if degree is not None and not (
        isinstance(degree, Integral) and 0 <= degree <= MAX_QUADRATURE_DEGREE
    ):
        raise OptionError(
            f"quadrature_degree={degree!r} must be an integer from 0 to {MAX_QUADRATURE_DEGREE}."
        )


@PETSc.Log.EventDecorator("fd_qi.local_best")
def coefficients(target: Target, element: LagrangeElement, degree: int | None) -> FloatArray:
    """Return πu on the owned cells, with shape (cells, components, nodes)."""
    check_quadrature_degree(degree)
    warn_if_too_low(degree, element, target.has_gradient)
    return project_by_rule(target, element, degree)


def warn_if_too_low(degree: int | None, element: LagrangeElement, has_gradient: bool) -> None:
    """Warn if π is no projection with the rule of ``degree``."""
    if degree is not None and degree < max(2 * element.degree - 2 * has_gradient, element.degree):
        warnings.warn(
            f"quadrature_degree={degree} is too low to reproduce even polynomials of degree "
            f"{element.degree}. Use at least {2 * element.degree}.",
            QuadratureWarning,
            stacklevel=user_level(),
        )
