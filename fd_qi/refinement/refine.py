"""Local refinement that gives the same mesh on any number of ranks, and lets the old mesh go."""

from functools import reduce
from math import comb

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.curved import curved_cells
from fd_qi.errors import MeshError, keyword, place
from fd_qi.meshes.coordinates import on_cells
from fd_qi.meshes.markers import WHOLE_BOUNDARY, closure, marked_facets
from fd_qi.meshes.stars import stars_of
from fd_qi.meshes.topology import column_of, columns, local_entities
from fd_qi.refinement.balance import even_ranks, is_balanced
from fd_qi.refinement.bisection import UNCUT, Forcing, children, longest_first
from fd_qi.refinement.inheritance import distribution, inherit, vertex_coordinates
from fd_qi.refinement.labels import carry_labels
from fd_qi.refinement.part import Part
from fd_qi.refinement.restriction import (
    central_determinants,
    curved_mesh,
    flattened,
    midpoint_shifts,
    restricted,
)
from fd_qi.refinement.wrapping import wrap
from fd_qi.runtime.exchange import Route
from fd_qi.runtime.forests import any_copy, ghost_flags, point_numbers
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.selection import sum_over_ranks
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

# The vertices of a refined curved mesh carry a rounding that depends on the partition. So its edges
# are measured after this map, which leaves no two sides of a cell equally long.
_SKEW = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
# Further bisection, until the straight simplices of curved cells are sound, has so many rounds.
# It may multiply the cells by a factor, or bring them up to a number.
_MOST_ROUNDS, _MOST_GROWTH, _FEW_CELLS = 40, 4, 20_000


class Refinement:
    """The plan to refine the ``marked`` owned cells, and as many others as conformity needs.

    All edges of a marked cell are cut, but only the longest if it is flagged as ``halved`` too.
    The ``maps`` of curved cells may be given beside the ``mesh`` of their straight simplices.
    """

    @PETSc.Log.EventDecorator("fd_qi.bisect")
    def __init__(
        self,
        mesh: MeshGeometry,
        marked: BoolArray | bool = True,
        halved: BoolArray | bool = False,
        maps: CellMaps | None = None,
    ) -> None:
        self._old, self._dim = mesh, mesh.topological_dimension
        self._maps = maps or curved_cells(mesh)
        dim, plex = self._dim, mesh.topology_dm
        self._places, order = _places_and_order(mesh, skewed=self._maps is not None)
        edges = closure(mesh)[:, columns(dim, 1)]
        if self._maps:
            self._places[edges] += midpoint_shifts(self._maps)
        ranks = np.empty(plex.getChart()[1], np.int32)
        ranks[order] = np.arange(len(order))
        ranks = ranks[edges]

        # Each rank cuts what its own cells force, until the cuts of the others force nothing new.
        forcing, self._cut = Forcing(ranks, len(order), dim), np.zeros(plex.getChart()[1], bool)
        marked = np.broadcast_to(marked, len(edges))
        news = np.append(ranks[marked & np.logical_not(halved)], ranks[marked & halved].min(axis=1))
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
        """Return the dimension of the Lagrange space on the new mesh. Collective.

        Thin curved cells may need further bisection, which this does not count.
        """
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
        new, maps = self._bisect()
        if maps:
            new = inherit(curved_mesh(*_untangled(new, maps)), self._old)
        stars_of(new).conforming = stars_of(self._old).conforming
        return new

    def _bisect(self) -> tuple[MeshGeometry, CellMaps | None]:
        """Return the mesh of the straight children, and the maps of the curved ones."""
        old, comm = self._old, self._old.comm
        overlap, masks = distribution(old)["overlap_type"], self._oriented_corners()
        cells, route = self._own_cells(masks)
        part = Part(comm, cells, len(self._places), overlap)
        del cells
        points = part.inherited(self._places, part.topology.strata[0])
        plex = part.topology.plex(points, comm, part.forest, overlap[1])
        carry_labels(old.topology_dm, plex, part)
        plex.setName(f"{old.name}_topology")
        new = inherit(wrap(plex, part.topology, comm, old.name), old)
        if self._maps is None:
            return new, None
        element = self._maps.element
        shifts = restricted(element, self._maps.displacement, self._parents, np.transpose(masks))
        shifts = route.send(shifts) if route else shifts
        # Firedrake has put the cells, and the corners of each, in an order of its own.
        cells, vertices = closure(new)[:, -1], closure(new)[:, : self._dim + 1]
        ours = part.topology.closure[cells, : self._dim + 1]
        order = 1 << (vertices[:, :, None] == ours[:, None]).argmax(axis=2)
        shifts = restricted(element, shifts, cells, order)
        return new, CellMaps(on_cells(new.coordinates), element, shifts)

    def _oriented_corners(self) -> list[IntArray]:
        """Return the children's corners as DMPlex orients them: tetrahedra negatively."""
        signs = central_determinants(self._maps) if self._maps else stars_of(self._old).determinant
        flip = ((signs > 0) == (self._dim == 3))[self._parents]
        first, second, *others = self._corners.T
        return [np.where(flip, second, first), np.where(flip, first, second), *others]

    def _own_cells(self, corners: list[IntArray]) -> tuple[IntArray, Route | None]:
        """Return the origins of the closure of each new cell that this rank is to own.

        Also return the route by which the children have come here, if any has left its rank.
        """
        mesh, comm, dim = self._old, self._old.comm, self._dim
        old = closure(mesh)
        rows = self._parents * old.shape[1]
        origins = np.empty((len(rows), old.shape[1]), old.dtype)
        entities = (entity for k in range(dim + 1) for entity in local_entities(dim, k))
        for column, entity in enumerate(entities):
            between = reduce(np.bitwise_or, [corners[corner] for corner in entity])
            origins[:, column] = old.take(rows + column_of(dim).take(between))
        if comm.size == 1:
            return origins, None
        cells = point_numbers(mesh.topology_dm, comm).take(origins)
        if is_balanced(comm, len(cells)):
            return cells, None
        centres = sum(self._places.take(origins[:, i], axis=0) for i in range(dim + 1)) / (dim + 1)
        route = Route(comm, even_ranks(comm, centres))
        return route.send(cells), route


def _untangled(straight: MeshGeometry, maps: CellMaps) -> tuple[MeshGeometry, CellMaps]:
    """Bisect the curved cells whose ``straight`` simplices are flattened, until none is."""
    comm = straight.comm
    most = max(_MOST_GROWTH * comm.allreduce(len(maps.corners)), _FEW_CELLS)
    for _ in range(_MOST_ROUNDS):
        if not global_any(comm, marked := flattened(maps)):
            return straight, maps
        if comm.allreduce(len(marked)) > most:
            break
        straight, children = Refinement(straight, marked, halved=True, maps=maps)._bisect()
        maps = children or maps
    with collective(comm):
        for corners in maps.corners[flattened(maps)][:1]:
            raise MeshError(
                f"The curved cells at {place(corners.mean(axis=0))} are too thin for their bend to "
                "be refined: the straight simplices through their vertices turn over. Use shorter "
                f"or thicker cells there, or {keyword('order=1')}."
            )
    return straight, maps


def refine(mesh: MeshGeometry, marked: BoolArray | bool = True) -> MeshGeometry:
    """Carry out a Refinement. The domain stays as it is."""
    return Refinement(mesh, marked).build()


def _places_and_order(mesh: MeshGeometry, skewed: bool) -> tuple[FloatArray, IntArray]:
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
    if skewed:
        first, second = (
            sum(x[:, [i]] * _SKEW[i, :dim] for i in range(dim)) for x in (first, second)
        )
    return places, start + longest_first(first, second)
