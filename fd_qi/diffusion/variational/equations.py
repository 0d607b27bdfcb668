"""The data of a diffusion problem, read off the arguments of Firedrake's ``solve``.

Up to its sign, the equation must be

    (A∇u, ∇v) + (b·∇u + c u, v) + (u, d·∇v) + (α u, v)_∂ = (f, v) − (F, ∇v) + (h, v)_facets.

Green's formula turns the term with d, which is convection in conservative form, into the others.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from firedrake import Function, NonlinearVariationalProblem, action
from firedrake.matrix import MatrixBase
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations
from ufl.classes import FacetNormal, GeometricQuantity, SpatialCoordinate
from ufl.corealg.traversal import unique_pre_traversal
from ufl.equation import Equation

from fd_qi.diffusion.estimator.coercivity import coercivity_of
from fd_qi.diffusion.forms.bilinear import BilinearForm, Statement
from fd_qi.diffusion.variational.conditions import dirichlet_data
from fd_qi.diffusion.variational.conservative import convective_velocity
from fd_qi.diffusion.variational.forms import RegionalForm, way_out
from fd_qi.diffusion.variational.integrals import (
    check_interpolations,
    integrals_of,
    mesh_of,
    space_of,
    summands_of,
)
from fd_qi.diffusion.variational.integrands import Expansion, NotCovered
from fd_qi.diffusion.variational.regions import selection_of
from fd_qi.diffusion.variational.samples import check_expansion, is_negated
from fd_qi.diffusion.variational.terms import Partial, Terms
from fd_qi.errors import BoundaryError, FdQiWarning, OptionError, SpaceError, TargetError, keyword
from fd_qi.meshes.markers import WHOLE_BOUNDARY, Markers
from fd_qi.runtime.calls import user_level

Problem = TypeVar("Problem", bound=Statement)

_ANY_RESIDUAL = "fd_qi.dual_norm bounds the residual of other equations: see docs/forms.md."
# The keywords of Firedrake's solve that say how to solve, and not what.
_SOLVER_OPTIONS = {"J", "Jp", "objective", "form_compiler_parameters", "solver_parameters"}
_SOLVER_OPTIONS |= {"nullspace", "transpose_nullspace", "near_nullspace", "options_prefix"}
_SOLVER_OPTIONS |= {"appctx", "restrict", "pre_apply_bcs"}


@no_annotations
def problem_from(
    make: Callable[..., Problem], equation: object, u: object, bcs: object, options: Mapping
) -> Problem:
    """Read a problem, ``make`` it from its keywords, and check it. See ``Diffusion.from_form``."""
    for name in sorted({*options} - _SOLVER_OPTIONS)[:1]:
        raise OptionError(
            f"{keyword(name + '=')} is no argument of Firedrake's solve. The Dirichlet conditions "
            f"go by {keyword('bcs=')}."
        )
    lhs, rhs, u, bcs = _arguments_of_solve(equation, u, bcs)
    sides = integrals_of(lhs, "The left-hand side"), integrals_of(rhs, "The right-hand side")
    integrals = [*sides[0], *sides[1]]
    mesh, has_trial = _mesh_of_scalars(integrals, u), space_of(integrals, 1) is not None
    # In a == L and in a DirichletBC, solve takes the values of u as a datum, and overwrites them.
    copies = {} if u is None else {u: Function(u, name=f"copy of {u.name()}")}
    expansion = Expansion(mesh.topological_dimension, None if has_trial else u, copies)
    markers, g = dirichlet_data(bcs, mesh, copies)
    with way_out(f"A Diffusion cannot state that. {_ANY_RESIDUAL}"):
        summands = summands_of(sides[0], mesh, expansion)
        summands += summands_of(sides[1], mesh, expansion, sign=-1)
        form = RegionalForm(summands, mesh, markers)
        form.check_for_any_mesh()
        check_interpolations(each.integrand() for each in integrals)
        check_expansion(form, expansion)
        _check_diffusion(form)
        if is_negated(form):
            form.negate()
        velocity = convective_velocity(form)
    for message in _cautions(form, copies):
        warnings.warn(message, FdQiWarning, stacklevel=user_level())
    problem = make(
        **_data(form), velocity=velocity, dirichlet=_as_argument(markers), boundary_value=g
    )
    try:
        coercivity_of(BilinearForm(problem, mesh))
    except (TargetError, BoundaryError) as error:
        error.reword(f"{error.marked} The form was read as {problem!r}. {_ANY_RESIDUAL}")
        raise
    return problem


def _cautions(form: RegionalForm, copies: Mapping[Function, Function]) -> Iterator[str]:
    """Yield a message for each sign that the ``form`` is not the problem that the user means."""
    if any(copy in form.functions() for copy in copies.values()):
        yield (
            "u is a datum of the forms too. Its present values are taken, but solve overwrites "
            "them. Call from_form before solve, or keep the old values in another Function."
        )
    of_mesh = {
        type(node).__name__
        for factor in form.factors()
        for node in unique_pre_traversal(factor)
        if isinstance(node, GeometricQuantity)
        and not isinstance(node, SpatialCoordinate | FacetNormal)
    }
    if of_mesh:
        yield (
            f"The form has {' and '.join(sorted(of_mesh))}, as a stabilization or a penalty does. "
            "The bounds will be for the equation with those terms, and with the cells of this "
            "mesh. To bound the error for the equation without them, leave them out of the form "
            "that from_form reads."
        )


def _arguments_of_solve(equation: Any, u: Any, bcs: object) -> tuple[object, object, Any, object]:
    """Return the two sides of the equation, the unknown Function if given, and the conditions."""
    if isinstance(equation, NonlinearVariationalProblem):
        if u is not None or bcs is not None:
            raise OptionError("A variational problem has its own u and bcs. Pass it alone.")
        F, u, bcs = equation.F, equation.u_restrict, equation.bcs
        if not equation.is_linear:
            return F, 0, u, bcs
        # It keeps a and F = a(u, ·) − L. Only so can a u in L be told from the unknown.
        a = equation.J.a if isinstance(equation.J, MatrixBase) else equation.J
        integrals_of(a, "The left-hand side")
        return a, action(a, u) - F, u, bcs
    if not isinstance(equation, Equation):
        raise OptionError(
            "Expected an equation, such as a == L or F == 0, or a variational problem, and not "
            f"{type(equation).__name__}."
        )
    if u is not None and not isinstance(u, Function):
        raise OptionError(
            f"The second argument must be the Function to solve for, and not {type(u).__name__}. "
            "Call from_form(a == L, u, bcs), as you call solve."
        )
    return equation.lhs, equation.rhs, u, bcs


def _mesh_of_scalars(integrals: Sequence, u: Function | None) -> MeshGeometry:
    """Return the one mesh of u and v, and refuse them unless both are scalar."""
    test, trial = space_of(integrals, 0), space_of(integrals, 1)
    if test is None or (trial is None and u is None):
        raise OptionError(
            "The equation needs a TestFunction, and a TrialFunction or else the Function to solve "
            "for. Call from_form(a == L, u, bcs) or from_form(F == 0, u, bcs)."
        )
    spaces = [V for V in (test, trial, None if u is None else u.function_space()) if V is not None]
    if any(V.value_shape for V in spaces):
        raise SpaceError(
            "The equation is on a vector or a mixed space, and a Diffusion is scalar. "
            + _ANY_RESIDUAL
        )
    meshes = {*map(mesh_of, spaces)}
    if len(meshes) > 1:
        raise SpaceError("u and v live on different meshes. Use one mesh.")
    return meshes.pop()


def _check_diffusion(form: RegionalForm) -> None:
    """Refuse a ``form`` that lacks a term with both ∇u and ∇v in some cells."""
    for region, terms in form.cells.items():
        if not terms.where(lambda t: t.test and t.trial and t.test.axes and t.trial.axes):
            where = f" in the cells {selection_of(region, form.cells)}" * (len(form.cells) > 1)
            raise NotCovered(f"The form has no term like inner(grad(u), grad(v))*dx{where}.")


def _data(form: RegionalForm) -> dict[str, object]:
    """Return A, c, α, f, F and h as keywords of ``Diffusion``. The ``form`` is a(u, v) − ℓ(v)."""
    value, slopes = Partial(), [Partial(0, (axis,)) for axis in range(form.dim)]

    def coefficient(terms: Terms) -> object:
        """Return A, as a scalar if it is a multiple of the identity."""
        A = tuple(tuple(terms.coefficient(i, j) for j in slopes) for i in slopes)
        multiple = tuple(tuple(A[0][0] if i == j else Terms() for j in slopes) for i in slopes)
        return A[0][0] if multiple == A else A

    data = {
        "coefficient": form.on_cells(coefficient),
        "reaction": form.on_cells(lambda terms: terms.coefficient(value, value)),
        "robin": form.on_facets(lambda terms: terms.coefficient(value, value), form.natural),
    }
    load = form.load(sign=-1)
    return data | {"source": load.f, "flux_source": load.F, "neumann": load.h}


def _as_argument(markers: Markers) -> object:
    """Return the Dirichlet ``markers`` as a user would pass them."""
    return WHOLE_BOUNDARY if markers == (WHOLE_BOUNDARY,) else [*markers] or None
