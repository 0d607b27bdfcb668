"""Local refinement that gives the same mesh on any number of ranks, and lets the old mesh go."""

from functools import reduce
from math import comb

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import WHOLE_BOUNDARY, closure, marked_facets
from fd_qi.meshes.stars import stars_of
from fd_qi.meshes.topology import column_of, columns, local_entities
from fd_qi.refinement.balance import even_ranks, is_balanced
from fd_qi.refinement.bisection import UNCUT, Forcing, children, longest_first
from fd_qi.refinement.inheritance import distribution, inherit, vertex_coordinates
from fd_qi.refinement.labels import carry_labels
from fd_qi.refinement.part import Part
from fd_qi.refinement.wrapping import wrap
from fd_qi.runtime.exchange import Route
from fd_qi.runtime.forests import any_copy, ghost_flags, point_numbers
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.selection import sum_over_ranks
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray


class Refinement:
    """The plan to refine the ``marked`` owned cells, and as many others as conformity needs."""

    @PETSc.Log.EventDecorator("fd_qi.bisect")
    def __init__(self, mesh: MeshGeometry, marked: BoolArray | bool = True) -> None:
        check_mesh(mesh)
        self._old, self._stars, self._dim = mesh, stars_of(mesh), mesh.topological_dimension
        dim, plex = self._dim, mesh.topology_dm
        self._places, order = _places_and_order(mesh)
        edges = closure(mesh)[:, columns(dim, 1)]
        ranks = np.empty(plex.getChart()[1], np.int32)
        ranks[order] = np.arange(len(order))
        ranks = ranks[edges]

        # Each rank cuts what its own cells force, until the cuts of the others force nothing new.
        forcing, self._cut = Forcing(ranks, len(order), dim), np.zeros(plex.getChart()[1], bool)
        news = ranks[np.broadcast_to(marked, len(edges))].ravel()
        while global_any(mesh.comm, len(news)):
            self._cut[order[forcing.closure(news)]] = True
            known, self._cut = self._cut, any_copy(plex, self._cut)
            news = np.flatnonzero((self._cut & ~known)[order])

        # A child's corner is named by the bit mask of the parent's corners that it lies between.
        masks, bits = 1 << np.arange(dim + 1), dim + 1
        midpoints = (ranks.astype(np.int64) << bits) + masks[local_entities(dim, 1)].sum(axis=1)
        corners = np.tile(masks, (len(edges), 1))
        corners, self._parents = children(
            corners, np.where(self._cut[edges], midpoints, UNCUT), quartered=dim == 2
        )
        self._corners = (corners & ((1 << bits) - 1)).astype(np.uint8)

    def dofs(self, degree: int) -> int:
        """Return the dimension of the Lagrange space on the new mesh. Collective."""
        mesh, dim, plex = self._old, self._dim, self._old.topology_dm
        owned = ~ghost_flags(plex)
        old = [np.count_nonzero(owned[slice(*plex.getDepthStratum(k))]) for k in range(dim + 1)]
        # A boundary facet falls into one piece more than it has cut edges.
        cell, opposite = np.nonzero(marked_facets(mesh, (WHOLE_BOUNDARY,)))
        on_facet = (local_entities(dim, 1) != opposite[:, None, None]).all(axis=2)
        outer = len(cell) + (self._cut[closure(mesh)[cell, columns(dim, 1)]] & on_facet).sum()
        euler = sum(old[::2]) - sum(old[1::2])
        local = old[0] + np.count_nonzero(self._cut & owned), len(self._parents), outer, euler
        vertices, cells, outer, euler = map(int, sum_over_ranks(mesh.comm, np.array(local)))

        facets = ((dim + 1) * cells + outer) // 2
        counts = {
            1: [vertices, cells],
            2: [vertices, facets, cells],
            3: [vertices, vertices + facets - cells - euler, facets, cells],
        }[dim]
        return sum(comb(degree - 1, k) * count for k, count in enumerate(counts))

    @PETSc.Log.EventDecorator("fd_qi.refine")
    def build(self) -> MeshGeometry:
        """Return the new mesh, which is nested in the old one. Collective."""
        old, comm = self._old, self._old.comm
        overlap = distribution(old)["overlap_type"]
        part = Part(comm, self._own_cells(), len(self._places), overlap)
        points = part.inherited(self._places, part.topology.strata[0])
        plex = part.topology.plex(points, comm, part.forest, overlap[1])
        carry_labels(old.topology_dm, plex, part)
        new = inherit(wrap(plex, part.topology, comm), old)
        del part
        stars_of(new).conforming = self._stars.conforming
        return new

    def _own_cells(self) -> IntArray:
        """Return the origins of the closure of each new cell that this rank is to own."""
        mesh, comm, dim = self._old, self._old.comm, self._dim
        # DMPlex wants one orientation, which for its tetrahedra is the negative one.
        flip = ((self._stars.determinant > 0) == (dim == 3))[self._parents]
        first, second, *others = self._corners.T
        corners = [np.where(flip, second, first), np.where(flip, first, second), *others]
        old = closure(mesh)
        origins, rows = np.empty((len(flip), old.shape[1]), old.dtype), self._parents * old.shape[1]
        entities = (entity for k in range(dim + 1) for entity in local_entities(dim, k))
        for column, entity in enumerate(entities):
            between = reduce(np.bitwise_or, [corners[corner] for corner in entity])
            origins[:, column] = old.take(rows + column_of(dim).take(between))
        if comm.size == 1:
            return origins
        cells = point_numbers(mesh.topology_dm, comm).take(origins)
        if is_balanced(comm, len(cells)):
            return cells
        centres = sum(self._places.take(origins[:, i], axis=0) for i in range(dim + 1)) / (dim + 1)
        return Route(comm, even_ranks(comm, centres)).send(cells)


def refine(mesh: MeshGeometry, marked: BoolArray | bool = True) -> MeshGeometry:
    """Carry out a Refinement. The domain stays as it is."""
    return Refinement(mesh, marked).build()


def _places_and_order(mesh: MeshGeometry) -> tuple[FloatArray, IntArray]:
    """Return the centre of each point that is a vertex or an edge, and the edges in order."""
    plex, dim = mesh.topology_dm, mesh.topological_dimension
    places = np.zeros((plex.getChart()[1], dim))
    places[slice(*plex.getDepthStratum(0))] = vertex_coordinates(mesh)
    cells = mesh.cell_closure.reshape(-1, 2 ** (dim + 1) - 1)
    start, end = plex.getDepthStratum(1)
    edges, ends = cells[:, columns(dim, 1)] - start, np.empty((2, end - start), cells.dtype)
    for side, corners in zip(ends, local_entities(dim, 1).T, strict=True):
        side[edges] = cells[:, corners]
    first, second = places.take(ends, axis=0)
    places[start:end] = (first + second) / 2
    return places, start + longest_first(first, second)
