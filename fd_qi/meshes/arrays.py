"""Meshes as plain arrays, and their conversion to and from Firedrake."""

from dataclasses import dataclass, field

import numpy as np
from firedrake import COMM_WORLD, Mesh
from firedrake.mesh import DEFAULT_MESH_NAME, MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.meshes import markers
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.stars import stars_of
from fd_qi.meshes.topology import Topology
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
    arrays: MeshArrays | None,
    comm: MPI.Comm = COMM_WORLD,
    reorder: bool | None = None,
    name: str = DEFAULT_MESH_NAME,
) -> MeshGeometry:
    """Make a distributed Firedrake mesh of rank 0's ``arrays``. The other ranks may pass None."""
    arrays = arrays if comm.rank == 0 else None
    dim, *names = comm.bcast(arrays and (arrays.points.shape[1], arrays.groups, arrays.cell_groups))
    arrays = arrays or MeshArrays(np.empty((0, dim)), np.empty((0, dim + 1), int))
    topology = Topology(_oriented(arrays), len(arrays.points))
    plex = topology.plex(arrays.points, comm)
    plex.createLabel(markers.FACET_LABEL)
    plex.createLabel(markers.CELL_LABEL)
    for marker, members in arrays.cell_markers.items():
        set_stratum(plex, markers.CELL_LABEL, marker, np.unique(members))
    for marker, points in _facet_points(topology, arrays.facet_markers).items():
        set_stratum(plex, markers.FACET_LABEL, marker, np.unique(points))
    plex.setName(f"{name}_topology")
    mesh = Mesh(plex, comm=comm, reorder=reorder, name=name)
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


def _facet_points(topology: Topology, marked: dict[int, IntArray]) -> dict[int, IntArray]:
    """Return the DMPlex points of the ``marked`` facets, which are given by their vertices."""
    if not marked:
        return {}
    facets, listed = topology.vertices[topology.dim - 1], np.vstack([*marked.values()])
    near = np.flatnonzero(np.isin(facets, listed).all(axis=1))
    first, classes = row_classes(np.vstack([facets[near], listed]))
    points = topology.strata[topology.dim - 1].start + near[first[classes[len(near) :]]]
    ends = np.cumsum([*map(len, marked.values())])
    return dict(zip(marked, np.split(points, ends[:-1]), strict=True))


def set_stratum(plex: PETSc.DMPlex, label: str, value: int, points: IntArray) -> None:
    """Give the DMPlex ``points``, which must ascend, a ``value`` of an existing ``label``."""
    members = PETSc.IS().createGeneral(points.astype(PETSc.IntType), PETSc.COMM_SELF)
    plex.getLabel(label).setStratumIS(value, members)


def mesh_arrays(mesh: MeshGeometry) -> MeshArrays:
    """Return the arrays of a serial Firedrake mesh with straight cells."""
    check_mesh(mesh)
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
