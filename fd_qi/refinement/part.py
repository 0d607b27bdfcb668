"""A rank's part of a new mesh: its own cells, the overlap, and the owners of all their points.

A point of the new mesh has an *origin*: the least point of the old mesh that holds it. Origins are
numbered over all ranks. No two vertices have the same one, so theirs serve as global names, and
ranks that share a vertex meet at the owner of its origin.
"""

from functools import reduce

import numpy as np
from firedrake import DistributedMeshOverlapType
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import coo_array

from fd_qi.meshes.arrays import row_classes
from fd_qi.meshes.topology import Topology, local_entities
from fd_qi.runtime.exchange import Halo, Route, owner_of, rank_offsets
from fd_qi.runtime.forests import star_forest
from fd_qi.runtime.types import BoolArray, IntArray

Overlap = tuple[DistributedMeshOverlapType, int]
_CODIMENSIONS = {"FACET": 1, "RIDGE": 2, "VERTEX": 3}  # of what neighbours share, at most


class Part:
    """Completes the ``cells`` that a rank owns, which are the origins of their closures.

    This rank numbers ``old_points`` of the origins.

    Attributes
    ----------
    topology : Topology
        Its first cells are the owned ones.
    forest
        The star forest that ties each ghost point to its owner, or None on one rank.
    """

    def __init__(self, comm: MPI.Comm, cells: IntArray, old_points: int, overlap: Overlap) -> None:
        self.comm, self._old_points = comm, old_points
        self._offsets = rank_offsets(comm, old_points)
        self._corners = corners = (cells.shape[1] + 1).bit_length() - 1
        own, sources = cells, np.empty((0, 2), int)
        kind, layers = overlap
        for _ in range(layers if comm.size > 1 else 0):
            k = max(corners - 1 - _CODIMENSIONS[kind.name], 0)
            ranks, lent = self._wanted_elsewhere(cells[:, :corners].copy(), len(own), k)
            route = Route(comm, ranks)
            cells = np.concatenate([own, route.send(own[lent])])
            sources = route.send(np.column_stack([np.full(len(lent), comm.rank), lent]))

        self._halo = halo = Halo(comm, old_points, cells)
        local = halo.localize(cells)
        present = np.zeros(halo.size, np.int32)
        present[local[:, :corners]] = 1
        names, vertices = halo.global_numbers(), np.flatnonzero(present)
        vertices = vertices[np.argsort(names[vertices], kind="stable")]
        numbers = np.empty(halo.size, np.int32)
        numbers[vertices] = np.arange(len(vertices))
        self.topology = Topology(numbers[local[:, :corners]], len(vertices))
        self._origins = np.empty(self.topology.size, np.int32)
        self._origins[self.topology.closure] = local

        self.forest = None
        if comm.size > 1:
            shared = halo.combine(present)[vertices] > 1
            ghosts, owners = self._ghosts(names[vertices], shared, len(own))
            ghosts = np.concatenate([np.arange(len(own), len(cells)), ghosts])
            self.forest = star_forest(
                comm, self.topology.size, ghosts, np.vstack([sources, owners])
            )

    def inherited(self, rows: NDArray, points: slice) -> NDArray:
        """Return the ``rows`` that the origins of some ``points`` have. Collective."""
        return self._halo.extend(rows).take(self._origins[points], axis=0)

    def descent(self, points: IntArray) -> PETSc.SF:
        """Return the star forest that leads from their origins to ``points``. Collective."""
        origins = self._halo.global_numbers()[self._origins[points]]
        ranks = owner_of(origins, self._offsets)
        roots = np.column_stack([ranks, origins - self._offsets[ranks]])
        return star_forest(self.comm, self._old_points, points, roots)

    def _meet(self, entities: IntArray) -> tuple[Route, int, IntArray]:
        """Send ``entities``, given by their vertices, to where their copies on other ranks go too.

        Return the route, how many distinct ones arrive here, and which of them each row is.
        """
        route = Route(self.comm, owner_of(entities.min(axis=1), self._offsets))
        distinct, which = row_classes(route.send(entities))
        return route, len(distinct), which

    def _wanted_elsewhere(self, cells: IntArray, owned: int, k: int) -> tuple[IntArray, IntArray]:
        """Pair other ranks with the owned cells that touch their ``cells`` in dimension ``k``."""
        comm, halo = self.comm, Halo(self.comm, self._old_points, cells)
        local, present = halo.localize(cells), np.zeros(halo.size, np.int32)
        present[local] = 1
        shared = (halo.combine(present) > 1)[local]
        near = np.flatnonzero(reduce(np.logical_or, shared.T))
        corners = local_entities(self._corners - 1, k)
        row, entity = np.nonzero(shared[near][:, corners].all(axis=2))
        route, count, which = self._meet(cells[near[row, None], corners[entity]])
        rank, cell = route.send(np.column_stack([np.full(len(row), comm.rank), near[row]])).T

        offers = np.flatnonzero(route.send(near[row] < owned))
        holders = coo_array((np.ones(len(rank), bool), (which, rank)), (count, comm.size)).tocsr()
        offer, asker = holders[which[offers]].nonzero()
        offer = offers[offer]
        requests = np.column_stack([asker, cell[offer]])[asker != rank[offer]]
        requests = Route(comm, rank[offer][asker != rank[offer]]).send(requests)
        return np.divmod(np.unique(requests[:, 0] * owned + requests[:, 1]), max(owned, 1))

    def _ghosts(self, names: IntArray, shared: BoolArray, owned: int) -> tuple[IntArray, IntArray]:
        """Return the ghosts other than cells, and the rank and the point that each is a copy of.

        A point belongs to the last rank that has it in an owned cell.
        """
        topology, entities, candidates = self.topology, [], []
        for k in range(topology.dim):
            vertices = topology.vertices[k]
            rows = np.flatnonzero(shared[vertices[:, 0]])
            rows = rows[shared[vertices[rows]].all(axis=1)]
            padding = (0, 0), (0, topology.dim - 1 - k)
            entities.append(np.pad(names[vertices[rows]], padding, "edge"))
            candidates.append(topology.strata[k].start + rows)
        points, in_own_cell = np.concatenate(candidates), np.zeros(topology.size, bool)
        in_own_cell[topology.closure[:owned]] = True

        route, count, which = self._meet(np.vstack(entities))
        bids = np.where(in_own_cell[points], (self.comm.rank << 32) + points, -1)
        best = np.full(count, -1)
        np.maximum.at(best, which, route.send(bids))
        owners = np.column_stack(np.divmod(route.reply(best[which]), 1 << 32))
        foreign = owners[:, 0] != self.comm.rank
        return points[foreign], owners[foreign]
