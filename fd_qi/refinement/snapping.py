"""Moving the boundary of a new mesh onto the Netgen geometry that the first mesh came from.

Netgen does not vouch for that geometry. It stays behind when the mesh is scaled, and a mesh that is
loaded without one gets whichever was meshed last. So it is followed only if it is shown to fit.
"""

import warnings
from collections.abc import Iterable

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.errors import MeshWarning, place
from fd_qi.meshes.checks import order_of
from fd_qi.meshes.markers import closure
from fd_qi.meshes.stars import stars_of
from fd_qi.refinement.inheritance import vertex_coordinates, vertex_nodes
from fd_qi.refinement.projection import has_geometry, has_parts_of, project
from fd_qi.runtime.calls import user_level
from fd_qi.runtime.parallel import global_any, global_sum
from fd_qi.runtime.types import FloatArray, IntArray

_SAME_VOLUME = 0.05  # meshes of one curved domain differ by less
_OFF_IN_MESH = 1e-5  # how far a vertex may be from its geometry, over the extent of the mesh
_OFF_IN_CELL = 1e-2  # and over the diameter of a cell at it
_FLATTENED = 1e-3  # a cell that would keep less of its volume


def geometry_of(mesh: MeshGeometry, sources: Iterable[MeshGeometry] = ()) -> MeshGeometry | None:
    """Return ``mesh`` if it has a Netgen geometry that its successors should follow.

    They should not if it is curved or has been moved, or if data live on one of the ``sources``
    that has the same domain, which they would then leave. A geometry that does not fit gives a
    MeshWarning.
    """
    if order_of(mesh) > 1 or not has_geometry(mesh):
        return None
    built = mesh.topology_dm.getCoordinatesLocal().array_r
    moved = global_any(mesh.comm, vertex_coordinates(mesh).ravel() != built)
    tied = [abs(_volume(source) / _volume(mesh) - 1) < _SAME_VOLUME for source in sources]
    if moved or any(tied):
        return None
    if misfit := _misfit(mesh):
        warnings.warn(
            f"The Netgen geometry of this mesh does not fit it: {misfit}. So the domain stays that "
            "of the first mesh. If its boundary is curved, generate the mesh from a netgen.occ "
            "geometry, and do not scale, relabel or reload it.",
            MeshWarning,
            stacklevel=user_level(),
        )
        return None
    return mesh


def follow(mesh: MeshGeometry, geometry: MeshGeometry | None) -> MeshGeometry:
    """Move the boundary vertices of a new ``mesh`` onto the Netgen geometry of another.

    If that would flatten a cell or turn it over, none moves, and there is a MeshWarning.
    """
    if geometry is None:
        return mesh
    before, cells = vertex_coordinates(mesh), _cells(mesh)
    projection = project(mesh, geometry)
    points = before + projection.shifts
    kept = _determinants(points[cells]) / _determinants(before[cells])
    if where := _first_place(mesh, before[cells[~(kept > _FLATTENED)]].mean(axis=1)):
        warnings.warn(
            f"The new vertices stay off the Netgen geometry, since moving them would fold the cell "
            f"at {where}. To follow the geometry, start from a mesh that is finer there.",
            MeshWarning,
            stacklevel=user_level(),
        )
        return mesh

    mesh.netgen_mesh, mesh.netgen_flags = projection.netgen_mesh, geometry.netgen_flags
    mesh.coordinates.dat.data_wo_with_halos[vertex_nodes(mesh)] = points
    coordinates = mesh.topology_dm.getCoordinatesLocal()
    coordinates.array[:] = points.ravel()
    mesh.topology_dm.setCoordinatesLocal(coordinates)
    return mesh


def _misfit(mesh: MeshGeometry) -> str:
    """Say how the vertices of ``mesh`` fail to lie on its own geometry, if they do."""
    if not has_parts_of(mesh):
        return "it lacks some of the curves or surfaces that the mesh has markers for"
    stars, cells, points = stars_of(mesh), _cells(mesh), vertex_coordinates(mesh)
    ends = mesh.comm.allgather([points.min(0), points.max(0)] if len(points) else [])
    extent = np.ptp([end for pair in ends for end in pair], axis=0).max()
    allowed = np.minimum(_OFF_IN_MESH * extent, _OFF_IN_CELL * stars.diameter[stars.own_cells])
    distances = np.linalg.norm(project(mesh, mesh).shifts, axis=1)
    where = _first_place(mesh, points[cells[~(distances[cells] <= allowed[:, None])]])
    return where and f"Netgen would move the vertex at {where}"


def _volume(mesh: MeshGeometry) -> float:
    stars = stars_of(mesh)
    return global_sum(mesh.comm, stars.volume[stars.own_cells])


def _cells(mesh: MeshGeometry) -> IntArray:
    """Return the corners of the owned cells, as rows of ``vertex_coordinates``."""
    first = mesh.topology_dm.getDepthStratum(0)[0]
    return closure(mesh)[:, : mesh.topological_dimension + 1] - first


def _determinants(corners: FloatArray) -> FloatArray:
    return np.linalg.det(corners[:, 1:] - corners[:, :1])


def _first_place(mesh: MeshGeometry, points: FloatArray) -> str:
    """Format the first of the ``points`` of all ranks, if there are any."""
    return next(filter(None, mesh.comm.allgather(place(points[0]) if len(points) else "")), "")
