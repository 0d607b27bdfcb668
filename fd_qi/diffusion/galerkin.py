"""The Galerkin solution, with a load from the adaptive quadrature.

It solves a(u_h, v) = ℓ(v) in a Lagrange space, with u_h = g at the Dirichlet nodes. No bound relies
on that. It is here so that u_h sees the same data as the estimator, narrow sources included, which
a fixed rule would miss.
"""

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.diffusion.dirichlet.values import BoundaryValues, boundary_values_of
from fd_qi.diffusion.estimator.coercivity import coercivity_of
from fd_qi.diffusion.estimator.reconstruction import least_mean_term, oscillation_of
from fd_qi.diffusion.forms.balance import check_balance
from fd_qi.diffusion.forms.bilinear import BilinearForm, Statement
from fd_qi.diffusion.forms.load import Load, ProjectedLoad
from fd_qi.diffusion.forms.sources import load_of
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.elements.spaces import check_space, from_cell_values, standalone
from fd_qi.errors import SpaceError
from fd_qi.quadrature.refining import ratio, refine_until
from fd_qi.quadrature.resolved import warn
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import FloatArray

_NEGLIGIBLE = 1e-6  # of the solution's norm: what the quadrature of its load may always do
# A miss is measured against the oscillation of a datum, so a smaller one is harmless to its load.
_SERIOUS = 0.25


@PETSc.Log.EventDecorator("fd_qi.galerkin")
def galerkin(
    load: ProjectedLoad, g: BoundaryValues, accuracy: float = 0.0, adjoint: bool = False
) -> FloatArray:
    """Return the nodal values (cells, nodes) of u_h, in the element of the ``load``. Collective.

    The system is solved to rounding, or to an ``accuracy`` in the energy norm. u_h interpolates g,
    and has mean zero on each floating part. The ``adjoint`` problem has the transposed matrix.
    """
    form, frozen, element = load.form, load.form.frozen, load.element
    coercivity_of(form)  # refuses a velocity with which there may be no solution
    space, loads = frozen.space(element.degree), load.on_nodes()
    values = np.nan_to_num(g.at_nodes(space), neginf=0)[space.nodes[frozen.own]]
    if global_any(form.comm, values):
        matrices = form.matrices(element, adjoint)
        if matrices is None:
            loads -= frozen.action(element, values)
        else:
            loads -= np.einsum("kij,kj->ki", matrices, values)
    values += space.on_cells(form.system(element.degree, adjoint).solve(loads, absolute=accuracy))
    if frozen.null_space.dim:  # Subtract the mean over the true cells.
        one = form.geometry.density(form.binding.inputs.graph.lift(1.0), form.cells.region)
        found = form.integrals.project("the volume", one, element.degree, form.cells.region)
        weights = form.cells.moments_of(found, element.degree)
        integrals = np.einsum("kn,kn->k", weights, values)
        values -= frozen.null_space.means(integrals, weights.sum(axis=1))[:, None]
    return values


def accurate_galerkin(load: Load, g: BoundaryValues, element: LagrangeElement) -> FloatArray:
    """Solve with a load whose quadrature changes the solution by less than its oscillation."""
    form, first = load.form, load.projected(element)
    values = galerkin(first, g)
    if not global_any(form.comm, first.integral_error):
        return values
    allowed = oscillation_of(first)
    allowed += _NEGLIGIBLE * root_of_sum(form.comm, form.frozen.energies(element, values))

    def excess(projected: ProjectedLoad) -> float:
        effect = least_mean_term(form, projected.integral_error, allowed)
        return ratio(root_of_sum(form.comm, effect), allowed)

    better = refine_until(first, excess, load.refined)
    return values if better is first else galerkin(better, g)


def as_function(V: WithGeometry, element: LagrangeElement, values: FloatArray) -> Function:
    """Return the solution with nodal ``values`` as a Function in the Lagrange space ``V``."""
    if (wanted := check_space(V, curved=True)) is not element:
        values = values @ element.at_nodes_of(wanted)
    return from_cell_values(standalone(V), values[:, None], "solution")


@entry_point
@no_annotations
def galerkin_solution(problem: Statement, V: WithGeometry) -> Function:
    """Check a user's ``problem`` and space, and solve. This is ``Diffusion.galerkin``."""
    degree = check_space(V, curved=True).degree
    if V.value_shape:
        raise SpaceError('The solution is a scalar. Use FunctionSpace(mesh, "CG", p).')
    form = BilinearForm(problem, V.mesh())
    load, g = load_of(form, problem), boundary_values_of(form, problem)
    element = polynomials(form.stars.dim, degree)
    check_balance(load, element)
    values = accurate_galerkin(load, g, element)
    form.release()
    form.binding.warn()
    warn(next((miss for miss in form.integrals.misses if miss.error > _SERIOUS), None))
    return as_function(V, element, values)
