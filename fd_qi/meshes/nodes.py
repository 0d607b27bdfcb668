"""The nodes of each owned cell, in any space on a mesh."""

from firedrake.functionspaceimpl import WithGeometry

from fd_qi.runtime.types import IntArray


def owned_cell_nodes(V: WithGeometry) -> IntArray:
    """Return the local node numbers of each owned cell, with shape (cells, nodes)."""
    return V.cell_node_list[: V.mesh().cell_set.size]


def global_cell_nodes(V: WithGeometry) -> IntArray:
    """Return the global node numbers of each owned cell, with shape (cells, nodes)."""
    nodes = owned_cell_nodes(V)
    return nodes if V.comm.size == 1 else V.dof_dset.scalar_lgmap.indices[nodes]
