"""Moving the boundary of a new mesh onto the Netgen geometry that the first mesh came from."""

from collections.abc import Iterable

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.meshes.stars import stars_of
from fd_qi.refinement.inheritance import vertex_coordinates, vertex_nodes
from fd_qi.runtime.exchange import Halo
from fd_qi.runtime.parallel import global_any, global_sum
from fd_qi.runtime.types import FloatArray

_SAME_VOLUME = 0.05  # meshes of one curved domain differ by less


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
    plex, V = mesh.topology_dm, mesh.coordinates.function_space()
    points, nodes = vertex_coordinates(mesh), vertex_nodes(mesh)
    if global_any(mesh.comm, not len(geometry.netgen_mesh.Points())):
        shifts = _shifts_from_first_rank(mesh, geometry)
    else:
        shifts = _shifts(plex, mesh, geometry)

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


def _shifts(plex: PETSc.DMPlex, mesh: MeshGeometry, geometry: MeshGeometry) -> FloatArray:
    """Return the way from each vertex of ``plex`` to the geometry. Sets ``mesh.netgen_mesh``."""
    from ngsPETSc import createNetgenMesh  # optional, and present if the user has such a mesh

    mesh.netgen_mesh = createNetgenMesh(plex, geometry.netgen_mesh)
    mesh.netgen_flags = geometry.netgen_flags
    points = plex.getCoordinatesLocal().array_r.reshape(-1, mesh.geometric_dimension)
    moved = mesh.netgen_mesh.Coordinates() if len(points) else points  # fails with no points
    return np.reshape(moved, points.shape) - points


def _shifts_from_first_rank(mesh: MeshGeometry, geometry: MeshGeometry) -> FloatArray:
    """Do the same where only the first rank has the geometry. Only owners learn their shifts.

    The mesh has to travel, since Netgen crashes on some geometries that have been pickled.
    """
    plex, whole = mesh.topology_dm, mesh.topology_dm.clone()
    usual, gather = plex.getPartitioner(), PETSc.Partitioner().create(plex.comm)
    gather.setType("gather")
    whole.setPartitioner(gather)
    origins = whole.distribute()
    plex.setPartitioner(usual)  # a clone shares it

    there, here = (np.zeros((mesh.geometric_dimension, dm.getChart()[1])) for dm in (whole, plex))
    there[:, slice(*whole.getDepthStratum(0))] = _shifts(whole, mesh, geometry).T
    for sent, received in zip(there, here, strict=True):
        origins.reduceBegin(MPI.DOUBLE, sent, received, MPI.REPLACE)
        origins.reduceEnd(MPI.DOUBLE, sent, received, MPI.REPLACE)
    return here[:, slice(*plex.getDepthStratum(0))].T
