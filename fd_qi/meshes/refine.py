"""Local refinement that keeps the load balanced, and lets the old mesh go."""

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake import Function, FunctionSpace, Mesh
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.meshes.markers import CELL_LABEL, group_names, set_group_names
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import BoolArray

MAX_IMBALANCE = 1.15  # the cells of the busiest rank over the mean


@PETSc.Log.EventDecorator("fd_qi.refine")
def refine(mesh: MeshGeometry, marked: BoolArray | bool = True) -> MeshGeometry:
    """Refine the ``marked`` owned cells, and as many others as conformity needs."""
    marker = Function(FunctionSpace(mesh, "DG", 0))
    marker.dat.data_wo[:] = marked
    with _current_coordinates(mesh):
        fine = mesh.refine_marked_elements(marker)
    # Firedrake links each mesh to its parent, for multigrid.
    fine._adaptive_parent = fine._adaptive_fine_to_coarse_points = None
    cells = fine.cell_set.size
    if global_max(fine.comm, cells) > MAX_IMBALANCE * global_sum(fine.comm, cells) / fine.comm.size:
        fine = _rebalance(fine)
    set_group_names(fine, group_names(mesh), group_names(mesh, CELL_LABEL))
    return fine


@contextmanager
def _current_coordinates(mesh: MeshGeometry) -> Iterator[None]:
    """Lend the DMPlex the mesh's coordinates. Refinement would otherwise undo any move."""
    plex, dim = mesh.topology_dm, mesh.geometric_dimension
    vertices = mesh.cell_closure[:, : dim + 1] - plex.getDepthStratum(0)[0]
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dim)
    original = plex.getCoordinatesLocal()
    current = original.copy()
    current.array.reshape(-1, dim)[vertices] = points[
        mesh.coordinates.function_space().cell_node_list
    ]
    plex.setCoordinatesLocal(current)
    try:
        yield
    finally:
        plex.setCoordinatesLocal(original)


def _rebalance(mesh: MeshGeometry) -> MeshGeometry:
    """Partition the owned cells afresh."""
    plex, _ = mesh.topology_dm.filter(ignoreHalo=True, sanitizeSubMesh=True)
    plex.setName(mesh.topology_dm.getName())
    for label in "pyop2_core", "pyop2_owned", "pyop2_ghost":
        plex.removeLabel(label)
    return Mesh(plex, comm=mesh.comm)
