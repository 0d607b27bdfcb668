"""Recognizing what kind of function a user has passed."""

from collections.abc import Callable
from numbers import Real
from typing import TypeGuard

import numpy as np
import ufl
from firedrake import assemble
from firedrake.mesh import MeshGeometry
from ufl.algorithms import extract_arguments
from ufl.classes import Expr

from fd_qi.errors import FdQiError, TargetError
from fd_qi.expressions.graph import Op
from fd_qi.expressions.translation import translate
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.parallel import collective
from fd_qi.targets.base import Target
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.formula import parse_formula
from fd_qi.targets.inputs import Inputs
from fd_qi.targets.pointwise import PointwiseTarget


def is_plain_callable(u: object) -> TypeGuard[Callable]:
    """Tell a Python callable from a UFL expression, which is callable too."""
    return callable(u) and not isinstance(u, Expr | ufl.BaseForm)


def made_for(
    target: object, mesh: MeshGeometry, way_out: str = "write it with SpatialCoordinate(mesh)"
) -> object:
    """Return ``target(mesh)`` for a Python callable, and any other target as it is.

    ``way_out`` is the advice for a callable that takes points instead.
    """
    if not is_plain_callable(target):
        return target
    advice = f"It must return a UFL expression. If it is a callable of points, {way_out}."
    with collective(mesh.comm):
        try:
            made = target(mesh)
        except FdQiError:
            raise
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise TargetError(
                f"target(mesh) failed ({type(error).__name__}: {error}). {advice}"
            ) from error
        if made is mesh:  # as x[0] is, for a mesh x
            raise TargetError(f"target(mesh) returned the mesh. {advice}")
    return made


def as_target(u: object, mesh: MeshGeometry, gradient: Callable | None = None) -> Target:
    """Wrap a UFL expression, a Function, a formula, a number or a callable for use on ``mesh``."""
    stars = stars_of(mesh)
    if is_plain_callable(u):
        return PointwiseTarget(u, gradient, stars)
    if gradient is not None:
        raise TargetError("gradient= goes with a Python callable. Leave it out: u has its own.")
    inputs = Inputs(stars)
    target = as_nodes_target(translate(as_expression(u, mesh), inputs), inputs)
    target.meshes = inputs.meshes
    return target


def as_nodes_target(nodes: np.ndarray, inputs: Inputs) -> Target:
    """Wrap an array of nodes. If they are just one field's, that field serves as it is."""
    first = nodes.flat[0]
    if first.op is Op.INPUT and first.number >= inputs.dim:
        field = inputs.source(int(first.number))[0]
        if np.array_equal(nodes, inputs.field(field)):
            return field
    return ExpressionTarget(nodes, inputs)


def as_expression(u: object, mesh: MeshGeometry) -> Expr:
    """Return a number, a formula, a list of them or a UFL expression as UFL."""
    if isinstance(u, str):
        return parse_formula(u, mesh)
    if isinstance(u, ufl.Interpolate) and len(u.arguments()) == 1:
        return assemble(u)
    if isinstance(u, list | tuple) and u:
        components = [as_expression(component, mesh) for component in u]
        if len({component.ufl_shape for component in components}) > 1:
            raise TargetError("u has rows of different lengths. Give each the same.")
        return ufl.as_tensor(components)
    if isinstance(u, Real):
        if not np.isfinite(float(u)):
            raise TargetError(f"u is {u}. Pass a function with finite values.")
        return ufl.as_ufl(float(u))
    if not isinstance(u, Expr) or u.ufl_free_indices or extract_arguments(u):
        raise TargetError(
            f"This {type(u).__name__} is not a function to approximate. Pass a UFL "
            "expression, a Firedrake Function, a formula or a vectorized callable."
        )
    return u
