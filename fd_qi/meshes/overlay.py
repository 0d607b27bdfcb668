"""The cells of another mesh, laid over those of this one."""

import numpy as np
from numpy.typing import NDArray

from fd_qi.errors import TargetError, place
from fd_qi.meshes.boxes import BoxTree, route_by_boxes
from fd_qi.meshes.pieces import Pieces, joined
from fd_qi.meshes.simplices import Simplices
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.parallel import collective, global_max, slices
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_REACH = 1e-4  # how far a point may lie outside the other mesh, in units of the nearest cell
_COVERED, _NEARLY_COVERED = 1e-10, 1e-6  # the parts of a piece that may be left over
_BEHIND = 4 * _REACH  # how far past a boundary facet another host is looked for
_HOLE = 1 / 4  # how far past it a hole is looked for, in least heights of its host
_GAP_LEVELS = 24  # halvings that take a piece below the width of any gap that is refused
_SNAP = 16  # barycentric coordinates within this many roundings of zero are zero


class Overlay:
    """Copies of the simplices of all ranks that may meet this rank's own cells.

    Parameters
    ----------
    corners : (simplices, d + 1, d)
        The simplices that this rank offers.
    exposed : (simplices, d + 1)
        Which of their facets are on the boundary of their mesh.

    Attributes
    ----------
    hosts : Simplices
        The copies.
    """

    def __init__(self, stars: Stars, corners: FloatArray, exposed: BoolArray) -> None:
        self._stars, comm, dim = stars, stars.comm, stars.dim
        margin = 2 * _REACH * global_max(comm, np.ptp(corners, axis=1))
        self._route, self._sent = route_by_boxes(comm, corners, stars.points, margin)
        self._corners, self._exposed = self.fetch(corners), self.fetch(exposed)
        points = self._corners.reshape(-1, dim)
        with collective(comm):
            self.hosts = Simplices(points, np.arange(len(points)).reshape(-1, dim + 1))
        self._tree = BoxTree(self._corners, 2 * _REACH * self.hosts.diameter)

    def fetch(self, rows: NDArray) -> NDArray:
        """Return the hosts' rows, given those of the simplices offered here. Collective."""
        return self._route.send(rows[self._sent])

    def _depths(self, x: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
        """Return pairs of a point and a host near it, with its least barycentric coordinate."""
        point, host = self._tree.meeting(x[:, None])
        return point, host, self.hosts.barycentric(host, x[point, None]).min(axis=(1, 2))

    def locate(self, x: FloatArray) -> IntArray:
        """Return the host that each of the points ``x`` lies deepest in."""
        point, host, depth = self._depths(x)
        order = np.argsort(depth)
        hosts, best = np.zeros(len(x), int), np.full(len(x), -np.inf)
        hosts[point[order]], best[point[order]] = host[order], depth[order]
        for lost in np.flatnonzero(best < -2 * _REACH)[:1]:
            raise _not_covered(x[lost])
        return hosts

    def on_boundary(self, x: FloatArray, hosts: IntArray) -> BoolArray:
        """Flag the sides with corners ``x`` (sides, d, d) that lie in the other mesh's boundary."""
        heights = np.abs(self.hosts.barycentric(hosts, x)).max(axis=1)
        flat = heights < 1e-12 + _SNAP * self.hosts.blur[hosts, None]
        return (flat & self._exposed[hosts]).any(axis=1)

    def cut(self, pieces: Pieces) -> Pieces:
        """Cut ``pieces`` along the hosts, and append the host of each part to those that it has."""
        parts = [self._cut(pieces[part]) for part in slices(len(pieces), 2**10) or [slice(0)]]
        return joined(parts)

    def _cut(self, pieces: Pieces) -> Pieces:
        x = pieces.physical(self._stars)
        parents, hosts, corners = self._intersect(pieces, x)
        left_over = self._left_over(pieces, parents, corners)
        surplus = left_over[parents] < -_NEARLY_COVERED
        if surplus.any():
            self._check_one_host(Pieces(pieces.cells[parents[surplus]], corners[surplus]))
        lacking = left_over > _COVERED
        if lacking.any():
            # The two boundaries differ a little, so the outermost hosts are extended.
            kept, again = ~lacking[parents], np.flatnonzero(lacking)
            more = self._intersect(pieces[again], x[again], extended=True)
            parents = np.append(parents[kept], again[more[0]])
            hosts, corners = np.append(hosts[kept], more[1]), np.vstack([corners[kept], more[2]])
            self._check_filled(pieces[again], self._left_over(pieces, parents, corners)[again])
        known = np.empty((len(parents), 0), int) if pieces.hosts is None else pieces.hosts[parents]
        return Pieces(pieces.cells[parents], corners, np.column_stack([known, hosts]))

    def _check_one_host(self, parts: Pieces) -> None:
        """Refuse hosts that overlap at the centre of one of ``parts``."""
        x = parts.physical(self._stars).mean(axis=1)
        point, _, depth = self._depths(x)
        for shared in np.flatnonzero(np.bincount(point[depth > _REACH]) > 1)[:1]:
            raise TargetError(
                f"u lives on a mesh whose cells overlap at {place(x[shared])}, so it has two "
                "values there. Use a mesh that covers each point once."
            )

    def _check_filled(self, pieces: Pieces, left_over: FloatArray) -> None:
        """Refuse what the extended hosts leave over or count twice, but for wedges between them."""
        refused, lacking = np.abs(left_over) > _NEARLY_COVERED, left_over > _COVERED
        piece, host = self._tree.meeting(pieces.physical(self._stars))
        piece, host = piece[lacking[piece]], host[lacking[piece]]
        # However little is lacking, it is no wedge if it lies between two lips,
        lips = self._exposed[host] & ~self._open_facets(pieces[piece], host)
        refused[piece[lips.any(axis=1)]] = True
        for first in np.flatnonzero(refused)[:1]:
            raise _not_covered(self._gap_in(pieces[first : first + 1]))
        # or if it is about as wide as a host beside it.
        pair, facet = np.nonzero(self._exposed[host])
        piece, host = piece[pair], host[pair]
        step = _HOLE * self.hosts.least_height[host] / self.hosts.height[host, facet]
        _, band = self._past(pieces[piece], host, facet, step, 2 * step)
        x = band.physical(self._stars).mean(axis=1)
        for point in x[~self._covers(x)][:1]:
            raise _not_covered(point)

    def _covers(self, x: FloatArray) -> BoolArray:
        """Flag the points ``x`` that lie in a host."""
        point, host, depth = self._depths(x)
        return np.isin(np.arange(len(x)), point[depth > -_SNAP * self.hosts.blur[host]])

    def _open_facets(self, pieces: Pieces, hosts: IntArray) -> BoolArray:
        """Flag the boundary facets of each piece's host, but not a lip that faces other hosts."""
        flags = self._exposed[hosts]
        pair, facet = np.nonzero(flags)
        which, band = self._past(pieces[pair], hosts[pair], facet, 0.0, _BEHIND)
        covered = self._covers(band.physical(self._stars).mean(axis=1))
        flags[pair, facet] = np.bincount(which, band.share * (0.5 - covered), len(pair)) >= 0
        return flags

    def _past(
        self,
        pieces: Pieces,
        hosts: IntArray,
        facets: IntArray,
        near: float | FloatArray,
        far: float | FloatArray,
    ) -> tuple[IntArray, Pieces]:
        """Cut each piece down to the band from ``near`` to ``far`` past a facet of its host.

        Those are in heights of the host. Return the row that each part comes from, and the parts.
        """
        heights, rows = self.hosts.barycentric(hosts, pieces.physical(self._stars)), len(pieces)
        past = -heights[np.arange(rows), :, facets]
        heights[np.arange(rows), :, facets] = past - np.reshape(near, (-1, 1))
        heights = np.dstack([heights, np.reshape(far, (-1, 1)) - past])
        row, corners = _clip(pieces.each, heights, _SNAP * self.hosts.blur[hosts])
        return row, Pieces(pieces.cells[row], corners)

    def _gap_in(self, piece: Pieces) -> FloatArray:
        """Return a point that no host covers, by following the child that lacks the most."""
        for _ in range(_GAP_LEVELS):
            children = piece.children()
            parents, _, corners = self._intersect(children, children.physical(self._stars))
            worst = self._left_over(children, parents, corners).argmax()
            piece = children[worst : worst + 1]
            if worst not in parents:
                break
        return piece.physical(self._stars)[0].mean(axis=0)

    def _left_over(self, pieces: Pieces, parents: IntArray, corners: FloatArray) -> FloatArray:
        covered = np.bincount(parents, Pieces(parents, corners).share, len(pieces))
        return pieces.share - covered - 16 * _SNAP * self._stars.blur[pieces.cells]

    def _intersect(
        self, pieces: Pieces, x: FloatArray, extended: bool = False
    ) -> tuple[IntArray, IntArray, FloatArray]:
        """Return the piece, the host and the corners of each simplex of the intersections."""
        stars, (piece, host) = self._stars, self._tree.meeting(x)
        cells, corners = pieces.cells[piece], pieces.each[piece]
        heights, blur = self.hosts.barycentric(host, x[piece]), self.hosts.blur[host]
        if extended:
            heights += _REACH * self._open_facets(pieces[piece], host)[:, None]
        # Clipping the smaller simplex by the larger one makes the fewer parts.
        whole = np.broadcast_to(pieces.share == 1, len(pieces))[piece] & (not extended)
        small = np.flatnonzero(whole & (self.hosts.volume[host] < stars.volume[cells]))
        corners[small] = heights[small] = stars.barycentric(
            cells[small], self._corners[host[small]]
        )
        blur[small] = stars.blur[cells[small]]
        pair, corners = _clip(corners, heights, _SNAP * blur)
        solid = Pieces(pair, corners).share > 0
        return piece[pair[solid]], host[pair[solid]], corners[solid]


def _clip(
    corners: FloatArray, heights: FloatArray, blur: FloatArray
) -> tuple[IntArray, FloatArray]:
    """Cut simplices down to where the linear ``heights`` (simplices, m, planes) are all positive.

    Return the simplex that each part comes from, and its corners.
    """
    planes = heights.shape[2]
    source = np.flatnonzero((heights.max(axis=1) > blur[:, None]).all(axis=1))
    table = np.concatenate([heights[source], corners[source]], axis=2)
    for plane in range(planes):
        sources, tables = [source[:0]], [table[:0]]
        while len(source):
            height = table[:, :, plane]
            height[np.abs(height) <= blur[source, None]] = 0
            above, below = height.max(axis=1) > 0, height.min(axis=1) < 0
            sources.append(source[above & ~below])
            tables.append(table[above & ~below])
            # Split each of the others in two, at an edge that crosses the plane.
            source, table = source[above & below], table[above & below]
            rows, height = np.arange(len(source)), table[:, :, plane]
            top, bottom = height.argmax(axis=1), height.argmin(axis=1)
            along = height[rows, top] / (height[rows, top] - height[rows, bottom])
            point = table[rows, top] + along[:, None] * (table[rows, bottom] - table[rows, top])
            point[:, plane], other = 0, table.copy()
            table[rows, top] = other[rows, bottom] = point
            source, table = np.tile(source, 2), np.vstack([table, other])
        source, table = np.concatenate(sources), np.vstack(tables)
    return source, table[:, :, planes:]


def _not_covered(point: FloatArray) -> TargetError:
    return TargetError(
        f"u lives on a mesh that does not cover the point {place(point)}. Use a mesh of the same "
        "domain, or of a part of it."
    )


def overlay_of(stars: Stars, source: Stars) -> Overlay:
    """Return the cells of ``source`` over those of ``stars``. The newest overlay is kept."""
    if stars.memo.get("overlay", [None])[0] is not source:
        own = source.own_cells
        corners, exposed = source.points[source.cells[own]], source.across[own] < 0
        stars.memo["overlay"] = source, Overlay(stars, corners, exposed)
    return stars.memo["overlay"][1]
