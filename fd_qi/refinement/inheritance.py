"""What a new mesh takes over from the one that it replaces."""

import numpy as np
from firedrake import DistributedMeshOverlapType
from firedrake.mesh import MeshGeometry

from fd_qi.elements.deviation import pass_on
from fd_qi.meshes.coordinates import linear_coordinates, linear_space
from fd_qi.meshes.markers import CELL_LABEL, group_names, set_group_names
from fd_qi.runtime.types import FloatArray, IntArray


def distribution(mesh: MeshGeometry) -> dict:
    """Return the parameters with which a successor of ``mesh`` gets the same kind of overlap."""
    given = mesh._distribution_parameters
    overlap = given["overlap_type"]
    # A mesh that is loaded or cut from another is told to add no halo, whether it has one or not.
    if not overlap[1] and given["partition"] is False:
        overlap = DistributedMeshOverlapType.FACET, 1
    chosen = given["partition"] is True and given["partitioner_type"] != "shell"
    return {
        "overlap_type": overlap,
        "partitioner_type": given["partitioner_type"] if chosen else None,
    }


def inherit(new: MeshGeometry, old: MeshGeometry) -> MeshGeometry:
    """Give ``new`` the group names, the settings and the deviation of ``old``. Collective."""
    set_group_names(new, group_names(old), group_names(old, CELL_LABEL))
    new.topology._distribution_parameters = old._distribution_parameters | {
        "overlap_type": distribution(old)["overlap_type"]
    }
    new._tolerance = old.tolerance
    pass_on(new, old)
    return new


def vertex_nodes(mesh: MeshGeometry) -> IntArray:
    """Return the CG1 node at each vertex of the DMPlex."""
    first, end = mesh.topology_dm.getDepthStratum(0)
    nodes, cells = np.zeros(end - first, int), linear_space(mesh).cell_node_list
    if len(cells):
        nodes[mesh.cell_closure[:, : cells.shape[1]] - first] = cells
    return nodes


def vertex_coordinates(mesh: MeshGeometry) -> FloatArray:
    """Return the present coordinates of the vertices, in the order of the DMPlex. Collective."""
    points = linear_coordinates(mesh).dat.data_ro_with_halos
    return points.reshape(-1, mesh.geometric_dimension)[vertex_nodes(mesh)]
