"""The local-best approximation πu."""

import warnings
from collections.abc import Callable
from numbers import Integral

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import broken_function, broken_space, check_space
from fd_qi.errors import OptionError, QuadratureWarning, SpaceError
from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.quadrature.resolved import resolve, warn_if_coarse
from fd_qi.quadrature.rule import default_degree, plain_rule, whole_cells
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE, check_finite, project
from fd_qi.runtime.progress import progress
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target
from fd_qi.targets.dispatch import as_target

MAX_QUADRATURE_DEGREE = 100


def local_best(u: object, V: WithGeometry, *, quadrature_degree: int | None = None) -> Function:
    """Return πu: on each cell, the polynomial with the mean of u that is closest to it in H¹.

    Parameters
    ----------
    u
        A UFL expression, a Function on any mesh, a formula, or a vectorized callable.
    V
        A Lagrange space. The result lies in its broken version.
    quadrature_degree
        The degree of a rule to use in place of the standard one.
    """
    element = check_space(V)
    target = target_for(u, V)
    values = coefficients(target, element, stars_of(V.mesh()), quadrature_degree)
    return broken_function(broken_space(V, target.shape), values, "local_best")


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
def coefficients(
    target: Target, element: LagrangeElement, stars: Stars, degree: int | None
) -> FloatArray:
    """Return πu on the owned cells, with shape (cells, components, nodes).

    The rule is fixed, so that the result is linear in u and local. Only a function on another
    mesh is integrated adaptively.
    """
    check_quadrature_degree(degree)
    if degree is None and target.foreign:
        resolved = resolve(target, element, stars, DEFAULT_TOLERANCE, strict=False)
        warn_if_coarse(resolved.quadrature_error, DEFAULT_TOLERANCE)
        return resolved.coefficients
    if degree is None:
        exact = target.degree is not None
        degree = element.degree + (target.degree or 0) if exact else default_degree(element)
    elif degree < 2 * element.degree - 2 * target.has_gradient or degree < element.degree:
        warnings.warn(
            f"quadrature_degree={degree} is too low to reproduce even polynomials of degree "
            f"{element.degree}. Use at least {2 * element.degree}.",
            QuadratureWarning,
            stacklevel=4,
        )
    rule = plain_rule(element, degree, by_parts=not target.has_gradient)
    values = np.empty((stars.cell_halo.owned, target.components, element.size))
    # The rules on intervals and triangles are symmetric, and those on tetrahedra are not.
    chunks = whole_cells(stars, rule.chunk_size(target.components), symmetric=stars.dim < 3)
    with np.errstate(all="ignore"):
        for pieces in progress(chunks, "local best", stars.comm):
            placed = rule.on(pieces, stars)
            fields = target.sample(pieces.cells, placed.points).fields
            values[pieces.cells] = project(fields, placed, stars)
    check_finite(values, stars)
    return values
