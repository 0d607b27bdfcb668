"""Netgen's projection of the vertices of a mesh onto a geometry. Netgen is optional."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.meshes.markers import CELL_LABEL, FACET_LABEL, label_values
from fd_qi.refinement.inheritance import vertex_nodes
from fd_qi.runtime.exchange import Halo
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import FloatArray

_LABEL_BY_CODIMENSION = {0: CELL_LABEL, 1: FACET_LABEL, 2: "Edge Sets"}


class SurfaceProjection(NamedTuple):
    """Where the vertices of a mesh would go."""

    shifts: FloatArray  # (vertices of the DMPlex, d)
    netgen_mesh: Any  # Netgen's copy of the mesh, after the move


def has_geometry(mesh: MeshGeometry) -> bool:
    """Tell whether ``mesh`` is from Netgen, and has a geometry to follow. Collective."""
    if not hasattr(mesh, "netgen_mesh") or mesh.topological_dimension == 1:
        return False
    from netgen.meshing import NetgenGeometry

    # A mesh that was built point by point has the empty base class.
    return global_any(mesh.comm, type(mesh.netgen_mesh.GetGeometry()) is not NetgenGeometry)


def has_parts_of(mesh: MeshGeometry) -> bool:
    """Tell whether the geometry of ``mesh`` has the curves and surfaces that its markers cite.

    Netgen does not check this, and may crash. Collective.
    """
    made, dim = mesh.netgen_mesh, mesh.topological_dimension
    descriptors = {1: made.EdgeDescriptors(), 2: made.FaceDescriptors()}
    cited, unknown_facets = {}, False
    for depth, listed in descriptors.items():
        markers = label_values(mesh, _LABEL_BY_CODIMENSION[dim - depth])
        cited[depth] = [listed[marker - 1] for marker in markers if 1 <= marker <= len(listed)]
        unknown_facets |= depth == dim - 1 and len(cited[depth]) < len(markers)
    curve = max((descriptor.edgenr for descriptor in cited[1]), default=0)
    surface = max((descriptor.surfnr for descriptor in cited[2]), default=0)
    lacking = len(made.Points()) > 0 and (
        unknown_facets or not _reaches(made.GetGeometry(), dim, curve, surface)
    )
    return not global_any(mesh.comm, lacking)


def _reaches(geometry: Any, dim: int, curve: int, surface: int) -> bool:
    """Tell whether ``geometry`` has a ``curve`` and a ``surface`` with these numbers."""
    from netgen.csg import CSGeometry
    from netgen.geom2d import SplineGeometry
    from netgen.occ import OCCGeometry

    if isinstance(geometry, OCCGeometry):
        return curve <= len(geometry.edges) and surface <= len(geometry.faces)
    if isinstance(geometry, SplineGeometry):
        return dim == 2 and curve <= geometry.GetNSplines()
    if isinstance(geometry, CSGeometry):  # which counts from 0
        return dim == 3 and surface < _count_surfaces(geometry)
    return True


def _count_surfaces(geometry: Any) -> int:
    """Count the surfaces of a CSG geometry. Netgen tells this only to the file of a mesh."""
    from netgen.meshing import Mesh

    empty = Mesh(dim=3)
    empty.SetGeometry(geometry)
    with TemporaryDirectory() as folder:
        empty.Save(str(path := Path(folder, "empty.vol")))
        stated = re.search(rb"csgsurfaces (\d+)", path.read_bytes())
    return int(stated[1]) if stated else 0


def project(mesh: MeshGeometry, geometry: MeshGeometry) -> SurfaceProjection:
    """Project ``mesh`` onto the Netgen geometry of another, and change neither. Collective."""
    if global_any(mesh.comm, not len(geometry.netgen_mesh.Points())):
        shifts, netgen_mesh = _on_first_rank(mesh.topology_dm, geometry)
    else:
        shifts, netgen_mesh = _on_each_rank(mesh.topology_dm, geometry)

    # A rank may have a boundary vertex and none of its boundary facets. The others know better.
    V = mesh.coordinates.function_space()
    numbers = V.dof_dset.scalar_lgmap.indices[vertex_nodes(mesh)]
    halo = Halo(mesh.comm, V.node_set.size, numbers)
    local, votes = halo.localize(numbers), np.zeros((halo.size, shifts.shape[1] + 1))
    votes[local] = np.column_stack([shifts, shifts.any(axis=1)])
    votes = halo.combine(votes)[local]
    return SurfaceProjection(votes[:, :-1] / np.maximum(votes[:, -1:], 1), netgen_mesh)


def _on_each_rank(plex: PETSc.DMPlex, geometry: MeshGeometry) -> SurfaceProjection:
    from ngsPETSc import createNetgenMesh

    netgen_mesh = createNetgenMesh(plex, geometry.netgen_mesh)
    points = plex.getCoordinatesLocal().array_r.reshape(-1, geometry.geometric_dimension)
    moved = netgen_mesh.Coordinates() if len(points) else points  # fails with no points
    return SurfaceProjection(np.reshape(moved, points.shape) - points, netgen_mesh)


def _on_first_rank(plex: PETSc.DMPlex, geometry: MeshGeometry) -> SurfaceProjection:
    """Do the same where only the first rank has the geometry. Only owners learn their shifts.

    The mesh has to travel, since Netgen crashes on some geometries that have been pickled.
    """
    whole = plex.clone()
    usual, gather = plex.getPartitioner(), PETSc.Partitioner().create(plex.comm)
    gather.setType("gather")
    whole.setPartitioner(gather)
    origins = whole.distribute()
    plex.setPartitioner(usual)  # a clone shares it

    shifts, netgen_mesh = _on_each_rank(whole, geometry)
    there, here = (np.zeros((shifts.shape[1], dm.getChart()[1])) for dm in (whole, plex))
    there[:, slice(*whole.getDepthStratum(0))] = shifts.T
    for sent, received in zip(there, here, strict=True):
        origins.reduceBegin(MPI.DOUBLE, sent, received, MPI.REPLACE)
        origins.reduceEnd(MPI.DOUBLE, sent, received, MPI.REPLACE)
    return SurfaceProjection(here[:, slice(*plex.getDepthStratum(0))].T, netgen_mesh)
