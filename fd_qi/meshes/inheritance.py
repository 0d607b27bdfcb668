"""What a new mesh takes over from the one that it replaces."""

from collections.abc import Iterable

import numpy as np
from firedrake import DistributedMeshOverlapType
from firedrake.mesh import MeshGeometry

from fd_qi.meshes.markers import CELL_LABEL, group_names, set_group_names
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.exchange import Halo
from fd_qi.runtime.parallel import global_any, global_sum
from fd_qi.runtime.types import FloatArray, IntArray

_SAME_VOLUME = 0.05  # meshes of one curved domain differ by less


def distribution(mesh: MeshGeometry) -> dict:
    """Return the parameters with which a successor of ``mesh`` gets the same kind of overlap."""
    given = mesh._distribution_parameters
    overlap = given["overlap_type"]
    # A submesh or a loaded mesh comes with a halo, and is told to add none.
    if not overlap[1] and global_any(mesh.comm, mesh.cell_set.total_size > mesh.cell_set.size):
        overlap = DistributedMeshOverlapType.FACET, 1
    chosen = given["partition"] is True and given["partitioner_type"] != "shell"
    return {
        "overlap_type": overlap,
        "partitioner_type": given["partitioner_type"] if chosen else None,
    }


def inherit(new: MeshGeometry, old: MeshGeometry) -> MeshGeometry:
    """Give ``new`` the names and the settings of ``old``, and return it."""
    set_group_names(new, group_names(old), group_names(old, CELL_LABEL))
    new.topology._distribution_parameters = old._distribution_parameters | {
        "overlap_type": distribution(old)["overlap_type"]
    }
    new._tolerance = old.tolerance
    return new


def vertex_nodes(mesh: MeshGeometry) -> IntArray:
    """Return the node of the coordinates at each vertex of the DMPlex."""
    first, end = mesh.topology_dm.getDepthStratum(0)
    nodes, cells = np.zeros(end - first, int), mesh.coordinates.function_space().cell_node_list
    if len(cells):
        nodes[mesh.cell_closure[:, : cells.shape[1]] - first] = cells
    return nodes


def vertex_coordinates(mesh: MeshGeometry) -> FloatArray:
    """Return the present coordinates of the vertices, in the order of the DMPlex. Collective."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[vertex_nodes(mesh)]


def geometry_of(mesh: MeshGeometry, sources: Iterable[MeshGeometry] = ()) -> MeshGeometry | None:
    """Return ``mesh`` if it has a Netgen geometry that its successors should follow.

    They should not if it has been moved, or if data live on one of the ``sources`` that has the
    same domain, which they would then leave.
    """
    if not hasattr(mesh, "netgen_mesh"):
        return None
    built = mesh.topology_dm.getCoordinatesLocal().array_r
    moved = global_any(mesh.comm, vertex_coordinates(mesh).ravel() != built)
    tied = [abs(_volume(source) / _volume(mesh) - 1) < _SAME_VOLUME for source in sources]
    return None if moved or any(tied) else mesh


def _volume(mesh: MeshGeometry) -> float:
    stars = stars_of(mesh)
    return global_sum(mesh.comm, stars.volume[stars.own_cells])


def follow(mesh: MeshGeometry, geometry: MeshGeometry | None) -> MeshGeometry:
    """Move the boundary vertices of a new ``mesh`` onto the Netgen geometry of another."""
    if geometry is None:
        return mesh
    from ngsPETSc import createNetgenMesh  # optional, and present if the user has such a mesh

    plex, V = mesh.topology_dm, mesh.coordinates.function_space()
    points, nodes = vertex_coordinates(mesh), vertex_nodes(mesh)
    mesh.netgen_mesh = createNetgenMesh(plex, geometry.netgen_mesh)
    mesh.netgen_flags = geometry.netgen_flags
    shifts = np.reshape(mesh.netgen_mesh.Coordinates(), points.shape) - points

    # A rank may have a boundary vertex and none of its boundary facets. The others know better.
    numbers = V.dof_dset.scalar_lgmap.indices[nodes]
    halo = Halo(mesh.comm, V.node_set.size, numbers)
    local, votes = halo.localize(numbers), np.zeros((halo.size, points.shape[1] + 1))
    votes[local] = np.column_stack([shifts, shifts.any(axis=1)])
    votes = halo.combine(votes)[local]
    points += votes[:, :-1] / np.maximum(votes[:, -1:], 1)

    mesh.coordinates.dat.data_wo_with_halos[nodes] = points
    coordinates = plex.getCoordinatesLocal()
    coordinates.array[:] = points.ravel()
    plex.setCoordinatesLocal(coordinates)
    return mesh
