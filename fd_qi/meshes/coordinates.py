"""The coordinates of a mesh at its vertices, whatever element they are stored in."""

import numpy as np
from firedrake import Function, VectorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from fd_qi.errors import MeshError, place
from fd_qi.meshes.checks import order_of
from fd_qi.meshes.nodes import owned_cell_nodes
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray

_JUMP = 2.0**-42  # coordinates that differ by less, over their size, differ by rounding


def coordinate_basis(mesh: MeshGeometry, points: FloatArray, axis: int | None = None) -> FloatArray:
    """Tabulate the coordinates' basis, or its derivative along an ``axis``: (points, nodes)."""
    orders = tuple(int(i == axis) for i in range(mesh.geometric_dimension))
    element = mesh.coordinates.function_space().finat_element
    fiat = getattr(element, "base_element", element).fiat_equivalent
    return fiat.tabulate(sum(orders), points)[orders].T


def has_broken_coordinates(mesh: MeshGeometry) -> bool:
    """Tell whether each cell has coordinates of its own, which need not match its neighbours'."""
    return mesh.ufl_coordinate_element().family() != "Lagrange"


def linear_space(mesh: MeshGeometry) -> WithGeometry:
    """Return the vector CG1 space, whose nodes are the vertices of ``mesh``."""
    straight = order_of(mesh) == 1
    return mesh.coordinates.function_space() if straight else VectorFunctionSpace(mesh, "CG", 1)


def linear_coordinates(mesh: MeshGeometry) -> Function:
    """Return the vector CG1 Function that holds the vertices of ``mesh``. Collective."""
    if order_of(mesh) == 1:
        return mesh.coordinates
    dim, V = mesh.geometric_dimension, mesh.coordinates.function_space()
    if has_broken_coordinates(mesh):
        corners = coordinate_basis(mesh, np.eye(dim + 1, dim, -1)) @ on_cells(mesh.coordinates)
    else:
        at_vertex = V.finat_element.entity_dofs()[0]
        nodes = owned_cell_nodes(V)[:, [at_vertex[corner][0] for corner in range(dim + 1)]]
        corners = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dim)[nodes]
    linear = Function(linear_space(mesh))
    set_from_cells(linear, corners)
    if has_broken_coordinates(mesh):
        check_continuous(mesh, corners, on_cells(linear))
    return linear


def set_from_cells(function: Function, values: FloatArray) -> None:
    """Give each node of a vector ``function`` one of its ``values`` (owned cells, nodes, d)."""
    V = function.function_space()
    nodes, nodal = (
        owned_cell_nodes(V).astype(np.intp),
        np.zeros((V.block_size, V.node_set.total_size)),
    )
    for axis, component in enumerate(nodal):
        component[nodes] = values[:, :, axis]
    owned = function.dat.data_wo
    owned[...] = nodal.T[: V.node_set.size].reshape(owned.shape)


def on_cells(function: Function) -> FloatArray:
    """Return the coefficients of a vector ``function``: (owned cells, nodes, d). Collective."""
    V = function.function_space()
    return function.dat.data_ro_with_halos.reshape(-1, V.block_size).take(owned_cell_nodes(V), 0)


def check_continuous(mesh: MeshGeometry, points: FloatArray, shared: FloatArray) -> None:
    """Refuse ``points`` (owned cells, nodes, d) that a neighbour has elsewhere, at ``shared``."""
    size = np.abs(points).max(axis=(1, 2), keepdims=True)
    with collective(mesh.comm):
        for point in points[(np.abs(points - shared) > _JUMP * size).any(axis=2)][:1]:
            raise MeshError(
                f"The coordinates of the mesh are not continuous: they jump at {place(point)}, "
                "so it is periodic or torn. Use a mesh of the same domain without the "
                'identification, with coordinates in VectorFunctionSpace(mesh, "CG", k).'
            )
