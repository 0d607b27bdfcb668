"""The integrals of a UFL form: its spaces, its measures, and its integrands multiplied out."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import ufl
from finat.ufl import TensorElement
from firedrake import Constant, Function, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fd_qi.diffusion.variational.integrands import Expansion, NotCovered
from fd_qi.diffusion.variational.terms import Terms, contains
from fd_qi.errors import OptionError, SpaceError, TargetError
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import WHOLE_BOUNDARY
from fd_qi.meshes.selections import Selection

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


class Summand(NamedTuple):
    """One integral of a form. One over ``dx((1, 2))`` gives two summands."""

    measure: str  # "dx", "ds" or "dS"
    selection: Selection  # the cells or facets that it is over
    integrand: ufl.classes.Expr  # as the user wrote it
    terms: Terms  # the same, multiplied out


def integrals_of(form: Any, name: str) -> Sequence[ufl.classes.Integral]:
    """Return the integrals of a ``form``, which may be zero. Refuse what has none to read."""
    if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0):
        return ()
    if isinstance(form, ufl.Form):
        return form.integrals()
    if not isinstance(form, ufl.BaseForm):
        raise OptionError(
            f"{name} must be a UFL form, such as f*v*dx, and not {type(form).__name__}."
        )
    if isinstance(form, ufl.FormSum):
        weighted = zip(form.components(), form.weights(), strict=True)
        return [w * integral for part, w in weighted for integral in integrals_of(part, name)]
    raise TargetError(
        f"{name} has a term of the type {type(form).__name__}. What is assembled or interpolated, "
        "such as a point source, acts on one finite element space and not on H¹, so dual_norm "
        "cannot take it either. Write it as an integral, and spread a point source over a region."
    )


def space_of(integrals: Sequence[ufl.classes.Integral], number: int) -> WithGeometry | None:
    """Return the space of the test function, or for ``number`` 1 of the trial function."""
    nodes = (node for each in integrals for node in unique_pre_traversal(each.integrand()))
    arguments: list[Any] = [node for node in nodes if isinstance(node, ufl.Argument)]
    found = {a.function_space() for a in arguments if min(a.number(), 1) == number}
    if len(found) > 1:
        raise SpaceError("The form has test or trial functions of several spaces. Use one space.")
    return found.pop() if found else None


def mesh_of(V: WithGeometry) -> MeshGeometry:
    """Return the mesh of ``V``. Refuse a space that cannot be replaced by H¹ in each component."""
    meshes = {part.mesh() for part in V.subspaces}
    if len(meshes) > 1:
        raise SpaceError("The parts of the mixed space live on several meshes. Use one mesh.")
    check_mesh(mesh := meshes.pop(), curved=True)
    for part in V.subspaces:
        element = part.ufl_element()
        full = isinstance(element, TensorElement) and not element.symmetry()
        if part.boundary_set:
            raise SpaceError(
                "The form is on a restricted space. Write it on the whole space, with no "
                "restrict=True, and give the Dirichlet facets as DirichletBCs, or to the norm of "
                "dual_norm."
            )
        if (
            "Real" in element.family()
            or "Trace" in element.family()
            or (len(part.value_shape) > 1 and not full)
        ):
            raise SpaceError(
                f"The functions of {element} do not stand for all of H¹, as they are constant, "
                "symmetric or on facets alone. Write the form for the other components."
            )
    return mesh


def _selections(integral: Any, all_integrals: Sequence[Any]) -> list[Selection]:
    """Return what an ``integral`` is over. "otherwise" is what no other of its kind names."""

    def ids(each: Any) -> list:
        listed = each.subdomain_id()
        listed = listed if isinstance(listed, tuple) else [listed]
        return [marker if isinstance(marker, str) else int(marker) for marker in listed]

    kind = integral.integral_type()
    named = [m for each in all_integrals if each.integral_type() == kind for m in ids(each)]
    special = {
        "everywhere": Selection(),
        "otherwise": Selection((), tuple(m for m in named if not isinstance(m, str))),
    }
    # A marker may have facets of both kinds, of which ds takes the outer and dS the inner ones.
    within = (WHOLE_BOUNDARY,) if kind == "exterior_facet" else ()
    without = (WHOLE_BOUNDARY,) if kind == "interior_facet" else ()
    chosen = (special.get(marker, Selection((marker,))) for marker in ids(integral))
    return [Selection(s.within + within, s.without + without) for s in chosen]


def summands_of(
    integrals: Sequence[Any], mesh: MeshGeometry, expansion: Expansion, sign: int = 1
) -> list[Summand]:
    """Multiply out the ``integrals`` of one form, times a ``sign``."""
    summands = []
    for integral in integrals:
        if (measure := _MEASURES.get(integral.integral_type())) is None:
            raise NotCovered(f"The form has an integral of the type {integral.integral_type()!r}.")
        if integral.ufl_domain() is not mesh or integral.extra_domain_integral_type_map():
            raise NotCovered("The form has an integral over another mesh than that of v.")
        if integral.subdomain_data() is not None:
            raise NotCovered(
                "A measure has subdomain_data, which belong to one mesh. Mark the cells with "
                "RelabeledMesh instead."
            )
        integrand = sign * _prepared(integral, expansion)
        terms = expansion.terms(integrand)
        if stray := terms.where(lambda term: not term.test):
            raise NotCovered(f"The term {stray} in {measure} has no test function.")
        if measure != "dS" and contains(integrand, ufl.classes.Restricted):
            raise NotCovered(
                f"The term {terms} has a ('+') or a ('-'), but {measure} has one side."
            )
        summands += [
            Summand(measure, s, integrand, terms) for s in _selections(integral, integrals)
        ]
    return summands


def check_interpolations(integrands: Iterable[ufl.classes.Expr]) -> None:
    """Refuse a symbolic ``interpolate`` of a Constant or a Function, in forms that are kept.

    Firedrake repeats it at each assembly. Here it is done once, and would miss a later ``assign``.
    """
    for integrand in integrands:
        for node in unique_pre_traversal(integrand):
            if isinstance(node, ufl.Interpolate) and contains(node, (Constant, Function)):
                raise NotCovered(
                    "The form has an Interpolate of Constants or Functions, which would not follow "
                    "their later changes. Use the expression itself, or a Function that you update "
                    "with its method interpolate."
                )


def _prepared(integral: Any, expansion: Expansion) -> ufl.classes.Expr:
    """Return the integrand, with ``derivative`` and ``diff`` taken, and interpolations done."""
    found = {}
    for operator in ufl.Form([integral]).base_form_operators():
        if not isinstance(operator, ufl.Interpolate) or any(
            isinstance(node, ufl.Argument) or node is expansion.unknown
            for node in unique_pre_traversal(operator)
        ):
            raise NotCovered(
                f"The form has the operator {type(operator).__name__}, which acts on one finite "
                "element space."
            )
        found[operator] = assemble(operator)
    integrand = integral.integrand()
    if contains(integrand, ufl.classes.CoordinateDerivative):
        raise NotCovered(
            "The form has a shape derivative, which UFL expands only on a reference cell."
        )
    if contains(integrand, (ufl.classes.CoefficientDerivative, ufl.classes.VariableDerivative)):
        integrand = expand_derivatives(integrand)
    return ufl.replace(integrand, found) if found else integrand
