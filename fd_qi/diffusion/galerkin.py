"""The Galerkin solution, with a load from the adaptive quadrature."""

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.diffusion.boundary import boundary_values
from fd_qi.diffusion.data import Data
from fd_qi.diffusion.residual import load_of
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement, barycentric, quadrature_rule
from fd_qi.elements.spaces import check_space, from_cell_values, standalone
from fd_qi.errors import SpaceError
from fd_qi.meshes.pieces import chunked
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray


def cell_matrices(data: Data, element: LagrangeElement) -> FloatArray | None:
    """Return the cell matrices by one rule with positive weights, if A or c varies in a cell."""
    if not (data.A.varies or data.c.varies):
        return None
    stars, dim, size = data.stars, element.dim, element.size
    points, weights = quadrature_rule(dim, 2 * element.degree + 4)
    points, matrices = barycentric(points), np.empty((len(data.cells), size, size))
    target = data.inside.target("coefficient", [*data.matrix.flat, data.c.nodes.item()])
    with collective(stars.comm):
        for pieces in chunked(data.cells.whole(), 2**20 // (len(points) * size * dim)):
            table = element.tabulate((points @ pieces.corners[0])[:, 1:])
            samples = target.sample(pieces, points, 0)[:, :, 0] * weights
            tensor = samples[:, :-1].reshape(-1, dim, dim, len(points))
            inverse = stars.inverse_jacobian[pieces.cells]
            tensor = np.einsum("kia,kabq,kjb->kijq", inverse, tensor, inverse, optimize=True)
            flows = np.einsum("kijq,jqn->kiqn", tensor, table[1:]).reshape(len(pieces), -1, size)
            block = table[1:].reshape(-1, size).T @ flows
            block += table[0].T @ (samples[:, -1, :, None] * table[0])
            matrices[pieces.cells] = block * data.cells.determinant[pieces.cells, None, None]
    return matrices


@PETSc.Log.EventDecorator("fd_qi.galerkin")
def galerkin(data: Data, V: WithGeometry, accuracy: float = 0.0) -> Function:
    """Solve in ``V``, to rounding or to an ``accuracy`` in the energy norm."""
    wanted, medium = check_space(V), data.medium
    if V.value_shape:
        raise SpaceError('The solution is a scalar. Use FunctionSpace(mesh, "CG", p).')
    space = medium.space(wanted.degree)
    element, matrices = space.element, cell_matrices(data, space.element)
    loads = load_of(data, element).moments @ flux_moments(element).to_nodes
    values = np.nan_to_num(boundary_values(data, space), neginf=0)[space.nodes[medium.own]]
    if matrices is not None:
        loads -= np.einsum("kij,kj->ki", matrices, values)
    elif values.any():
        loads -= medium.action(element, values)
    system = medium.system(element.degree, matrices)
    values += space.on_cells(system.solve(loads, absolute=accuracy))
    if medium.floating[0]:
        integrals = values @ element.means * data.stars.volume[medium.own]
        values -= medium.floating_means(integrals)[:, None]
    if wanted is not element:
        values = values @ element.at_nodes_of(wanted)
    return from_cell_values(standalone(V), values[:, None], "solution")
