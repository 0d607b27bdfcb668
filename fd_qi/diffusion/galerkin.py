"""The Galerkin solution, with a load from the adaptive quadrature."""

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.diffusion.doubt import root_of_sum
from fd_qi.diffusion.estimator.reconstruction import oscillation_of, slip_squares
from fd_qi.diffusion.forms.load import Load
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import check_space, from_cell_values, standalone
from fd_qi.runtime.parallel import global_any, global_sum
from fd_qi.runtime.types import FloatArray

_NEGLIGIBLE = 1e-6  # of the solution's norm: what the slips of its load may always do


@PETSc.Log.EventDecorator("fd_qi.galerkin")
def galerkin(load: Load, element: LagrangeElement, accuracy: float = 0.0) -> FloatArray:
    """Return the values (cells, nodes), to rounding or to an ``accuracy`` in the energy norm."""
    form, frozen = load.form, load.form.frozen
    space = frozen.space(element.degree)
    loads = load.projected(element).moments @ flux_moments(element).to_nodes
    values = np.nan_to_num(load.values.at_nodes(space), neginf=0)[space.nodes[frozen.own]]
    if global_any(form.comm, values):
        matrices = form.matrices(element)
        if matrices is None:
            loads -= frozen.action(element, values)
        else:
            loads -= np.einsum("kij,kj->ki", matrices, values)
    values += space.on_cells(form.system(element.degree).solve(loads, absolute=accuracy))
    if frozen.floating[0]:
        integrals = values @ element.means * form.cells.region.measure
        values -= frozen.floating_means(integrals)[:, None]
    return values


def careful_galerkin(load: Load, element: LagrangeElement) -> FloatArray:
    """Solve with a load whose slips change the solution by less than its oscillation."""
    form, comm = load.form, load.form.comm
    values, projected = galerkin(load, element), load.projected(element)
    if not global_any(comm, projected.integral_error):
        return values
    allowed = oscillation_of(form, projected)
    allowed += _NEGLIGIBLE * root_of_sum(comm, form.frozen.energies(element, values))
    size = root_of_sum(comm, slip_squares(form, projected.integral_error, allowed))
    if not 0 < allowed < size < np.inf:
        return values
    load.projected(element, allowed / size / 2 * global_sum(comm, projected.integral_error))
    return galerkin(load, element)


def as_function(V: WithGeometry, element: LagrangeElement, values: FloatArray) -> Function:
    """Return the solution with nodal ``values`` as a Function in the Lagrange space ``V``."""
    if (wanted := check_space(V)) is not element:
        values = values @ element.at_nodes_of(wanted)
    return from_cell_values(standalone(V), values[:, None], "solution")
