"""All the vertices, edges and faces of a list of cells, and the DMPlex that they form."""

import ctypes
from functools import cache
from itertools import combinations

import numpy as np
from firedrake.mesh import DEFAULT_MESH_NAME
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.runtime import native
from fd_qi.runtime.types import FloatArray, IntArray

# The facets of a triangle and of a tetrahedron, as DMPlex lists them in a cone.
_CONES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1, 2), (0, 3, 1), (0, 2, 3), (2, 1, 3)]}
_CELL_TYPES = "POINT", "SEGMENT", "TRIANGLE", "TETRAHEDRON"
_CHAINS = 8  # in which the edges or faces at a vertex are looked up


def local_entities(dim: int, k: int) -> IntArray:
    """Return the corners of each entity of dimension ``k`` in a cell, in Firedrake's order."""
    entities = [*combinations(range(dim + 1), k + 1)]
    return np.array(entities[::-1] if k else entities, np.int32)


def columns(dim: int, k: int) -> slice:
    """Return where the entities of dimension ``k`` stand in the closure of a cell."""
    start = sum(len(local_entities(dim, lower)) for lower in range(k))
    return slice(start, start + len(local_entities(dim, k)))


@cache
def column_of(dim: int) -> IntArray:
    """Return the place in a closure of each set of corners, which is given as a bit mask."""
    masks = np.concatenate([(1 << local_entities(dim, k)).sum(axis=1) for k in range(dim + 1)])
    places = np.zeros(len(masks) + 1, np.int32)
    places[masks] = np.arange(len(masks))
    return places


def _kernels() -> native.Library:
    return native.load("meshes/topology.c", CHAINS=_CHAINS)


class _Entities:
    """The distinct edges (``width`` 2) or triangles (3) that have been met, up to ``most``."""

    def __init__(self, width: int, most: int, vertices: int) -> None:
        self._count, self._found = 0, np.empty((most, width), np.int32)
        self._chains = np.full(_CHAINS * vertices, -1, np.int32), np.empty(most, np.int32)

    @property
    def vertices(self) -> IntArray:
        return self._found[: self._count]

    def number(self, simplices: IntArray, local: IntArray) -> tuple[IntArray, IntArray]:
        """Return the numbers and the orientations of the ``local`` entities of each simplex."""
        numbers, orientations = (np.empty((len(simplices), len(local)), np.int32) for _ in range(2))
        given = *simplices.shape, simplices, *local.shape, local
        known = self._count, self._found, *self._chains
        self._count = _kernels().call("number_entities", *given, *known, numbers, orientations)
        return numbers, orientations


class Topology:
    """The points of a DMPlex: first the cells, then the vertices, the faces and the edges.

    Edges and faces list their vertices in ascending order. So ranks that order their vertices
    alike agree on the cones of the points that they share, as DMPlex demands.

    Attributes
    ----------
    vertices
        For each dimension k, the vertices of its entities, with shape (entities, k + 1).
    strata
        For each dimension, its points.
    closure : (cells, 2^(d + 1) - 1)
        The points of each cell, by ``columns`` and ``local_entities``.
    """

    def __init__(self, cells: IntArray, vertex_count: int) -> None:
        cells = np.ascontiguousarray(cells, np.int32)
        self.dim = dim = cells.shape[1] - 1
        self.vertices = {dim: cells, 0: np.arange(vertex_count, dtype=np.int32)[:, None]}
        self._cones: dict[int, tuple[IntArray, IntArray]] = {}
        of_cells = {0: cells, dim: np.arange(len(cells), dtype=np.int32)[:, None]}
        for k in range(dim - 1, 0, -1):
            above, local = self.vertices[k + 1], local_entities(dim, k)
            entities = _Entities(k + 1, len(cells) * len(local), vertex_count)
            self._cones[k + 1] = entities.number(above, np.array(_CONES[k + 1], np.int32))
            self.vertices[k] = entities.vertices
            of_cells[k] = entities.number(cells, local)[0]
        self._cones[1] = self.vertices[1], np.zeros_like(self.vertices[1])

        self.size, self.strata = 0, {}
        self.closure = np.empty((len(cells), 2 ** (dim + 1) - 1), np.int32)
        for k, vertices in self.vertices.items():
            self.strata[k] = slice(self.size, self.size + len(vertices))
            self.closure[:, columns(dim, k)] = of_cells[k] + self.size
            self.size += len(vertices)

    def cone(self, k: int) -> IntArray:
        """Return the points of the facets of each entity of dimension ``k``."""
        return self._cones[k][0] + self.strata[k - 1].start

    def ordered_points(self, classes: IntArray) -> IntArray:
        """Sort the points by their ``classes``, and then by the first cell that has them."""
        sizes, order = np.bincount(classes), np.empty(self.size, np.int32)
        scratch = np.cumsum(sizes) - sizes, np.zeros(self.size, bool)
        _kernels().call("order_points", *self.closure.shape, self.closure, classes, *scratch, order)
        return order

    def sorted_closures(self, cells: IntArray, keys: IntArray) -> IntArray:
        """Return the closures of ``cells``, with their corners sorted by the points' ``keys``."""
        closures = np.empty((len(cells), self.closure.shape[1]), np.int32)
        given = len(cells), self.dim + 1, cells, self.closure, keys, column_of(self.dim)
        _kernels().call("sort_closures", *given, closures)
        return closures

    def orientations(self, closures: IntArray) -> IntArray:
        """Return Firedrake's orientation of each point in the ``closures`` of some cells."""
        dim, result = self.dim, np.zeros_like(closures)
        for k in range(1, dim + 1):
            bits = 1 << local_entities(dim, k)
            facets = np.sort(column_of(dim)[bits.sum(axis=1, keepdims=True) - bits], axis=1)
            given = *closures.shape, closures, columns(dim, k).start, *facets.shape, facets
            cones = self._cones[k][0], self.strata[k].start, self.strata[k - 1].start
            _kernels().call("rank_permutations", *given, *cones, result)
        return result

    def plex(
        self, points: FloatArray, comm: MPI.Comm, forest: PETSc.SF | None = None, overlap: int = 0
    ) -> PETSc.DMPlex:
        """Return the DMPlex with these vertex coordinates. Collective.

        A ``forest`` ties the points to their owners on other ranks, through ``overlap`` layers.
        """
        plex = PETSc.DMPlex().create(comm)
        plex.setName(f"{DEFAULT_MESH_NAME}_topology")
        plex.setDimension(self.dim)
        if forest is not None:
            plex.setPointSF(forest)
            _call_petsc("DMPlexSetOverlap", plex, None, overlap)
        counts = np.array([len(self.vertices[k]) for k in range(self.dim + 1)], PETSc.IntType)
        order = [*self.strata]
        sizes = np.array([k + 1 if k else 0 for k in order], PETSc.IntType).repeat(counts[order])
        cones, orientations = (
            np.concatenate([part(k).ravel() for k in order if k], dtype=PETSc.IntType)
            for part in (self.cone, lambda k: self._cones[k][1])
        )
        points = np.ascontiguousarray(points, PETSc.ScalarType)
        _call_petsc(
            "DMPlexCreateFromDAG", plex, self.dim, counts, sizes, cones, orientations, points
        )
        # PETSc would find the types out point by point.
        plex.createLabel("celltype")
        for k, stratum in self.strata.items():
            if counts[k]:
                members = PETSc.IS().createStride(counts[k], stratum.start, 1, PETSc.COMM_SELF)
                kind = getattr(PETSc.DM.PolytopeType, _CELL_TYPES[k])
                plex.getLabel("celltype").setStratumIS(kind, members)
        return plex


@cache
def _petsc() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)


def _call_petsc(name: str, plex: PETSc.DMPlex, *arguments: np.ndarray | int | None) -> None:
    """Call a function of PETSc's C interface that petsc4py lacks."""
    integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    converted = [
        a.ctypes if isinstance(a, np.ndarray) else a if a is None else integer(a) for a in arguments
    ]
    if code := getattr(_petsc(), name)(ctypes.c_void_p(plex.handle), *converted):
        raise PETSc.Error(code)
