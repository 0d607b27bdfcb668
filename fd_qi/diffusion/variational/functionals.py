"""Linear forms in a test function: an output, or the residual of any equation."""

from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import no_annotations

from fd_qi.diffusion.variational.forms import RegionalForm, way_out
from fd_qi.diffusion.variational.integrals import (
    check_interpolations,
    integrals_of,
    mesh_of,
    space_of,
    summands_of,
)
from fd_qi.diffusion.variational.integrands import Expansion
from fd_qi.diffusion.variational.samples import check_expansion
from fd_qi.errors import OptionError, SpaceError
from fd_qi.meshes.markers import resolve_markers
from fd_qi.runtime.types import Dirichlet


def space_of_linear(form: object, name: str) -> WithGeometry:
    """Return the space of the test function, or refuse a ``form`` that is not linear.

    Messages call the form by its ``name``, such as "The residual".
    """
    integrals = integrals_of(form, name)
    if space_of(integrals, 1) is not None:
        raise OptionError(
            f"{name} has a TrialFunction. Pass a linear form in a TestFunction, such as v*dx or "
            "action(a, u_h) - L."
        )
    if (V := space_of(integrals, 0)) is None:
        raise OptionError(
            f"{name} has no TestFunction. Pass a linear form, such as v*dx in the place of u*dx."
        )
    return V


def read_linear(form: object, name: str, dirichlet: Dirichlet = None) -> RegionalForm:
    """Multiply out a linear ``form``, for test functions that vanish on ``dirichlet`` facets."""
    mesh = mesh_of(space_of_linear(form, name))
    expansion = Expansion(mesh.topological_dimension)
    summands = summands_of(integrals_of(form, name), mesh, expansion)
    read = RegionalForm(summands, mesh, resolve_markers(mesh, dirichlet))
    check_expansion(read, expansion)
    return read


@no_annotations
def weights_from(form: object) -> dict[str, object]:
    """Return the keywords of ``Integral`` for a linear ``form``."""
    if space_of_linear(form, "The output").value_shape:
        raise SpaceError("The output is on a vector or a mixed space. Use a scalar TestFunction.")
    advice = (
        "An output must be bounded on H¹, as for dual_norm. For a flow through facets, use Flow."
    )
    with way_out(advice):
        read = read_linear(form, "The output")
        read.check_for_any_mesh()
        check_interpolations(each.integrand() for each in integrals_of(form, "The output"))
    # A load has −(F, ∇v), where an output has +(G, ∇v).
    load, G = read.load(), read.load(sign=-1).F
    return {"weight": load.f, "facet_weight": load.h, "gradient_weight": G}
