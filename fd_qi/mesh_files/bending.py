"""From a straight Firedrake mesh and the maps of its cells to a curved one, and back."""

import numpy as np
from firedrake import Function, Mesh, SpatialCoordinate, VectorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from scipy.spatial import KDTree

from fd_qi.mesh_files.formats.node_orders import gmsh_lattice
from fd_qi.mesh_files.higher_order import CurvedNodes
from fd_qi.meshes.coordinates import on_cells, set_from_cells
from fd_qi.runtime.types import FloatArray, IntArray


def bent(mesh: MeshGeometry, curved: CurvedNodes | None) -> MeshGeometry:
    """Return ``mesh`` with the maps that rank 0 has for its cells, if it has any. Collective.

    The coordinates are in the equispaced Lagrange element, so they are the file's own numbers.
    """
    comm = mesh.comm
    if (order := comm.bcast(curved and curved.order)) is None:
        return mesh
    V = VectorFunctionSpace(mesh, "CG", order, variant="equispaced")
    corners, shares = comm.gather(on_cells(mesh.coordinates)), None
    if curved is not None and corners is not None:
        nodes = _in_local_order(curved, np.vstack(corners), _lattice(V, order))
        shares = np.split(nodes, np.cumsum([*map(len, corners)])[:-1])
    coordinates = Function(V)
    set_from_cells(coordinates, comm.scatter(shares))
    return Mesh(coordinates, comm=comm)


def _lattice(V: WithGeometry, order: int) -> IntArray:
    """Return the barycentric coordinates of the element's nodes, times the ``order``."""
    functionals = V.finat_element.fiat_equivalent.dual_basis()
    rest = np.rint(order * np.array([[*node.get_point_dict()][0] for node in functionals]))
    return np.column_stack([order - rest.sum(axis=1), rest]).astype(int)


def _in_local_order(curved: CurvedNodes, corners: FloatArray, lattice: IntArray) -> FloatArray:
    """Return the nodes on ``lattice`` of the cells with these ``corners`` (cells, d + 1, d).

    Firedrake has renumbered the cells and their corners, so both are found by their place.
    """
    dim = corners.shape[2]
    listed = curved.nodes[:, : dim + 1]
    cells = KDTree(listed.mean(axis=1)).query(corners.mean(axis=1))[1]
    # For each corner in the file's order, which one it is in Firedrake's.
    local = (listed[cells, :, None] == corners[:, None]).all(axis=3).argmax(axis=2)
    permutations, which = np.unique(local, axis=0, return_inverse=True)
    position = np.zeros((curved.order + 1,) * (dim + 1), int)
    position[*gmsh_lattice(dim, curved.order).T] = np.arange(len(lattice))
    columns = position[*lattice[:, permutations].T]  # (permutations, nodes)
    return curved.nodes[cells[:, None], columns[which.ravel()]]


def lowered(mesh: MeshGeometry, order: int) -> MeshGeometry:
    """Return the mesh whose coordinates interpolate those of ``mesh`` at a lower ``order``."""
    V = VectorFunctionSpace(mesh, "CG", order)
    return Mesh(Function(V).interpolate(SpatialCoordinate(mesh)), name=mesh.name, comm=mesh.comm)
