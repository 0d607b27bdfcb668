"""Recognizing what kind of function a user has passed."""

from collections.abc import Callable
from numbers import Real
from typing import TypeGuard

import numpy as np
import ufl
from firedrake import Function, SpatialCoordinate, assemble
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from ufl.algorithms import extract_arguments
from ufl.classes import Coefficient, Expr, GeometricQuantity
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from fd_qi.errors import FdQiError, MeshError, TargetError
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.simplices import Simplices
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.parallel import collective
from fd_qi.targets.base import Target
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.foreign import ForeignTarget
from fd_qi.targets.formula import parse_formula
from fd_qi.targets.nodal import NodalTarget, nodal_element
from fd_qi.targets.pointwise import PointwiseTarget


def _is_plain_callable(u: object) -> TypeGuard[Callable]:
    """Tell a Python callable from a UFL expression, which is callable too."""
    return callable(u) and not isinstance(u, Expr | ufl.BaseForm)


def made_for(target: object, mesh: MeshGeometry) -> object:
    """Return ``target(mesh)`` for a Python callable, and any other target as it is."""
    if not _is_plain_callable(target):
        return target
    with collective(mesh.comm):
        try:
            return target(mesh)
        except FdQiError:
            raise
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise TargetError(
                f"target(mesh) failed ({type(error).__name__}: {error}). It must return a UFL "
                "expression. To adapt to a callable of points, pass its gradient= too."
            ) from error


def as_target(u: object, mesh: MeshGeometry, gradient: Callable | None = None) -> Target:
    """Wrap a UFL expression, a Function, a formula, a number or a callable for use on ``mesh``."""
    stars = stars_of(mesh)
    if _is_plain_callable(u):
        return PointwiseTarget(u, gradient, stars)
    if gradient is not None:
        raise TargetError("gradient= goes with a Python callable. Leave it out: u has its own.")
    expression = _as_expression(u, mesh)
    sources = extract_domains(expression)
    if all(source is mesh for source in sources):
        return _on_own_mesh(expression, mesh, stars)
    if len(sources) > 1:
        raise TargetError("u mixes several meshes. Interpolate its parts onto one of them first.")

    source: MeshGeometry = sources[0]
    if source.geometric_dimension != stars.dim:
        raise TargetError(
            f"u lives in {source.geometric_dimension}D, and the mesh in {stars.dim}D."
        )
    x = SpatialCoordinate(source)
    terminals = traverse_unique_terminals(expression)
    if all(t == x for t in terminals if isinstance(t, Coefficient | GeometricQuantity)):
        return ExpressionTarget(ufl.replace(expression, {x: SpatialCoordinate(mesh)}), mesh)

    try:
        check_mesh(source)
    except MeshError as error:
        raise MeshError(f"u lives on a mesh that cannot serve as a source. {error}") from None
    if source.comm.Compare(mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise TargetError("u lives on other MPI ranks than the mesh. Use one communicator.")
    points = source.coordinates.dat.data_ro_with_halos.reshape(-1, stars.dim)
    with collective(mesh.comm):
        cells = Simplices(points, source.coordinates.function_space().cell_node_list)
    return ForeignTarget(_on_own_mesh(expression, source, cells), source, cells, stars)


def _on_own_mesh(expression: Expr, mesh: MeshGeometry, cells: Simplices) -> Target:
    element = nodal_element(expression) if isinstance(expression, Function) else None
    return (
        NodalTarget(expression, element, cells) if element else ExpressionTarget(expression, mesh)
    )


def _as_expression(u: object, mesh: MeshGeometry) -> Expr:
    if isinstance(u, str):
        return parse_formula(u, mesh)
    if isinstance(u, ufl.Interpolate) and len(u.arguments()) == 1:
        return assemble(u)
    if isinstance(u, list | tuple) and u:
        return ufl.as_tensor([_as_expression(component, mesh) for component in u])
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
