"""The local-best approximation πu, and the errors that follow from it by algebra alone."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import factorial
from numbers import Integral

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.errors import OptionError, QuadratureWarning, SpaceError
from fd_qi.operator.rule import along_last, default_degree, plain_rule, whole_cells
from fd_qi.operator.subdivision import DEFAULT_TOLERANCE, Integrator, check_finite, project
from fd_qi.patches import reference
from fd_qi.patches.cell_problems import solve_neumann
from fd_qi.patches.element import LagrangeElement
from fd_qi.patches.spaces import broken_function, broken_space, check_space
from fd_qi.patches.stars import Stars, stars_of
from fd_qi.runtime.parallel import global_sum, slices
from fd_qi.runtime.progress import progress
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target
from fd_qi.targets.dispatch import as_target

MAX_QUADRATURE_DEGREE = 100
_CHUNK = 2**13  # cells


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


def warn_if_coarse(error: float, tolerance: float) -> None:
    """Warn if the relative quadrature ``error`` exceeds ``tolerance``."""
    if error > tolerance:
        warnings.warn(
            f"The quadrature does not resolve u: errors and bounds may be off by {error:.2%}, "
            f"where {tolerance:.2%} was asked for. Refine the mesh where u is rough, and leave "
            "quadrature_degree unset or raise it.",
            QuadratureWarning,
            stacklevel=4,
        )


@dataclass(frozen=True)
class Resolved:
    """πu on the owned cells, with all that is needed of u to measure any error.

    Attributes
    ----------
    coefficients : (cells, components, nodes)
    h1_squared, l2_squared : (cells,)
        e_K² and ‖u − πu‖²_K.
    moments : (cells, components, nodes)
        (u − πu, φ_i)_K.
    quadrature_error
        An estimate of the relative error in the sum of e_K², to the power one half.
    noise
        The size below which an H¹ error is rounding.
    """

    element: LagrangeElement
    stars: Stars
    coefficients: FloatArray
    h1_squared: FloatArray
    l2_squared: FloatArray
    moments: FloatArray
    quadrature_error: float
    noise: float

    def squared_errors(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ‖∇(u − v)‖²_K and ‖u − v‖²_K for the piecewise polynomial v with ``values``."""
        h1, l2 = self.h1_squared.copy(), self.l2_squared.copy()
        tensor, mass = reference.stiffness(self.element), reference.mass(self.element)
        for cells in slices(len(values), _CHUNK):
            gap = values[cells] - self.coefficients[cells]
            volume = np.abs(self.stars.determinant[cells])
            l2[cells] += volume * _inner(gap, along_last(gap, mass))
            l2[cells] -= 2 * _inner(gap, self.moments[cells])
            gap -= gap[..., :1]
            for weight, matrix in zip(self.stars.metric[cells].T, tensor, strict=False):
                h1[cells] += weight * _inner(gap, along_last(gap, matrix))
        return np.maximum(h1, 0), np.maximum(l2, 0)


def _inner(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.einsum("kcn,kcn->k", a, b)


@PETSc.Log.EventDecorator("fd_qi.quadrature")
def resolve(
    target: Target,
    element: LagrangeElement,
    stars: Stars,
    tolerance: float,
    degree: int | None = None,
    strict: bool = True,
) -> Resolved:
    """Integrate to ``tolerance``, or with one rule of ``degree``, and finish the projection.

    If ``strict``, a function that turns out not to be in H¹ is refused.
    """
    integrator = Integrator(target, element, stars, degree)
    if degree is None and target.degree is None:
        integrator.subdivide(tolerance, strict)
    values, doubt = integrator.guess, 0.0
    h1_squared, l2_squared = np.empty((2, len(values)))
    moments = np.empty_like(values)

    # The integrals concern u less a first guess at πu. Project that remainder too.
    for part in slices(len(values), _CHUNK):
        sums, cells = integrator.sums[part], np.arange(part.start, part.stop)
        scale = np.abs(stars.determinant[part])[:, None, None]
        means = sums.values.sum(axis=2) * factorial(stars.dim) / scale[:, 0]
        step = solve_neumann(element, stars, cells, sums.gradients, means)
        moments[part] = sums.values - scale * along_last(step, reference.mass(element))
        h1_squared[part] = np.maximum(sums.h1 - _inner(step - step[..., :1], sums.gradients), 0)
        l2_squared[part] = np.maximum(sums.l2 - _inner(step, moments[part] + sums.values), 0)
        values[part] += step
        doubt += np.maximum(sums.doubt - integrator.noise[part], 0).sum()

    doubt, noise, total = (global_sum(stars.comm, x) for x in (doubt, integrator.noise, h1_squared))
    error = min(doubt / (2 * (total + noise)), 1.0) if doubt else 0.0
    return Resolved(element, stars, values, h1_squared, l2_squared, moments, error, np.sqrt(noise))
