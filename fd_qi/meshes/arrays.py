"""Meshes as plain arrays, and their conversion to and from Firedrake."""

from dataclasses import dataclass, field

import numpy as np
from firedrake import COMM_WORLD, Mesh
from firedrake.mesh import DEFAULT_MESH_NAME, MeshGeometry, plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.meshes import markers
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.types import FloatArray, IntArray


@dataclass
class MeshArrays:
    """A whole mesh on one rank.

    Attributes
    ----------
    points : (vertices, d)
    cells : (cells, d + 1)
    facet_markers
        For each marker, the vertices of its facets, with shape (facets, d).
    cell_markers
        For each marker, the numbers of its cells.
    groups, cell_groups
        For each name of a group of facets, or of cells, its markers.
    """

    points: FloatArray
    cells: IntArray
    facet_markers: dict[int, IntArray] = field(default_factory=dict)
    cell_markers: dict[int, IntArray] = field(default_factory=dict)
    groups: markers.Names = field(default_factory=dict)
    cell_groups: markers.Names = field(default_factory=dict)


def by_marker(items: IntArray, labels: IntArray) -> dict[int, IntArray]:
    """Group the rows of ``items`` by their ``labels``."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return dict(zip(map(int, values), np.split(items[order], starts[1:]), strict=False))


def row_classes(rows: IntArray) -> tuple[IntArray, IntArray]:
    """Number the sets of vertices in ``rows``. Return the first row of each, and each row's set."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    classes = np.empty(len(rows), int)
    classes[order] = np.cumsum(new) - 1
    return order[new], classes


def build_mesh(
    arrays: MeshArrays | None, comm: MPI.Comm = COMM_WORLD, reorder: bool | None = None
) -> MeshGeometry:
    """Make a distributed Firedrake mesh of rank 0's ``arrays``. The other ranks may pass None."""
    arrays = arrays if comm.rank == 0 else None
    dim, *names = comm.bcast(arrays and (arrays.points.shape[1], arrays.groups, arrays.cell_groups))
    cells, points = (_oriented(arrays), arrays.points) if arrays else (None, None)
    plex = plex_from_cell_list(dim, cells, points, comm, name=f"{DEFAULT_MESH_NAME}_topology")
    plex.createLabel(markers.FACET_LABEL)
    plex.createLabel(markers.CELL_LABEL)
    if arrays:
        for marker, members in arrays.cell_markers.items():
            set_stratum(plex, markers.CELL_LABEL, marker, members)
        for marker, facets in arrays.facet_markers.items():
            set_stratum(plex, markers.FACET_LABEL, marker, points_between(plex, facets))
    mesh = Mesh(plex, comm=comm, reorder=reorder)
    markers.set_group_names(mesh, *names)
    return mesh


def _oriented(arrays: MeshArrays) -> IntArray:
    """Return the cells with one common orientation, which DMPlex's refinement relies on."""
    cells = arrays.cells.copy()
    corners = arrays.points[cells]
    positive = np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0
    flip = positive if cells.shape[1] == 4 else ~positive
    cells[flip, :2] = cells[flip, 1::-1]
    return cells


def points_between(plex: PETSc.DMPlex, simplices: IntArray) -> IntArray:
    """Return the DMPlex point of each of the ``simplices``, whose vertices count from 0."""
    vertices = (simplices + plex.getDepthStratum(0)[0]).astype(PETSc.IntType)
    if simplices.shape[1] == 1:
        return vertices[:, 0]
    return np.array([plex.getFullJoin(row)[0] for row in vertices])


def set_stratum(plex: PETSc.DMPlex, label: str, value: int, points: IntArray) -> None:
    """Give the DMPlex ``points`` a ``value`` of an existing ``label``."""
    indices = np.unique(points).astype(PETSc.IntType)
    plex.getLabel(label).setStratumIS(value, PETSc.IS().createGeneral(indices, PETSc.COMM_SELF))


def mesh_arrays(mesh: MeshGeometry) -> MeshArrays:
    """Return the arrays of a serial Firedrake mesh."""
    simplices, facet_markers = stars_of(mesh), {}
    for marker in markers.label_values(mesh, markers.FACET_LABEL):
        sides = np.flatnonzero(markers.marked_facets(mesh, (marker,)))
        facet_markers[marker] = simplices.facet_vertices(
            sides[simplices.across.flat[sides] < sides]
        )
    cell_markers = {
        marker: np.flatnonzero(markers.marked_cells(mesh, marker))
        for marker in markers.label_values(mesh, markers.CELL_LABEL)
    }
    names = markers.group_names(mesh), markers.group_names(mesh, markers.CELL_LABEL)
    return MeshArrays(simplices.points, simplices.cells, facet_markers, cell_markers, *names)
