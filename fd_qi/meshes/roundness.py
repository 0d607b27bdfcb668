"""Whether a straight mesh seems to stand for a round shape, so that its results would mislead.

The boundary, the border of each cell marker and the inner facets of each facet marker are looked at
one by one. Facets that lie in one plane (or line) are joined into a *side*, which undoes any
refinement. Two sides meet in a *kink*. A polygon or a polyhedron that stands for something round
has a run of small kinks that all turn the same way, between sides of like width.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fd_qi.errors import place
from fd_qi.meshes import markers
from fd_qi.meshes.arrays import row_classes
from fd_qi.meshes.coordinates import coordinate_basis, on_cells
from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.runtime.parallel import global_any, on_root
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_FLAT = 5e-3  # an angle that the rounding in a file may cause
_BOWED = 0.05  # a side whose facets differ by this angle is an arc with very many kinks
_SMALL = np.radians(53)  # a circle of 7 segments is round, and a hexagon is not
_GENTLE = np.radians(33)  # below the kinks of a chamfer, also at a corner of a box
# The ratio up to which widths are alike: in general, and in a run with gentle kinks alone.
_ALIKE, _ROUGHLY_ALIKE = 1.3, 3.0


class _Sheets(NamedTuple):
    """Facets. Vertices in different sheets have different numbers."""

    vertices: IntArray  # (facets, d)
    points: FloatArray  # (facets, d, d)


class _Ridges(NamedTuple):
    """The vertices (2D) or edges (3D) in which just two facets meet. Axis 1 is for those two."""

    facets: IntArray  # (ridges, 2)
    centre: FloatArray  # (ridges, d)
    inwards: FloatArray  # (ridges, 2, d): the unit vector across the ridge and into each facet
    angle: FloatArray  # (ridges,): by which the sheet turns

    def chosen(self, rows: BoolArray | IntArray) -> "_Ridges":
        return _Ridges(self.facets[rows], self.centre[rows], self.inwards[rows], self.angle[rows])


def seems_round(mesh: MeshGeometry) -> str | None:
    """Return a place at which straight cells seem to follow something round, or None. Collective.

    A mesh with curved cells gives None.
    """
    stars = stars_of(mesh)
    if stars.dim == 1 or _has_curved_cells(mesh, stars):
        return None
    shares = mesh.comm.gather(_local_sheets(mesh, stars))

    def look() -> str | None:
        sheets = _joined(shares)
        return _round_place(sheets) or _place_on_netgen_curve(mesh, sheets)

    return on_root(mesh.comm, look)


def _place_on_netgen_curve(mesh: MeshGeometry, sheets: _Sheets) -> str | None:
    """Find a bent curve of a Netgen geometry. It may have too few facets to show any run."""
    if not hasattr(mesh, "netgen_mesh"):
        return None
    vertices = sheets.points.reshape(-1, mesh.geometric_dimension)
    close = 1e-7 * np.ptp(vertices, axis=0).max()
    for curve in _netgen_curves(mesh.netgen_mesh.GetGeometry()):
        x = np.array(curve)[:, : vertices.shape[1]]
        is_bent = np.linalg.svd(x - x[0], compute_uv=False)[1] > close
        # A mesh that has been moved or loaded may have a geometry that is not its own.
        if is_bent and all(np.abs(vertices - end).max(axis=1).min() < close for end in x[[0, -1]]):
            return place(x[len(x) // 2])
    return None


def _netgen_curves(geometry: Any) -> Iterator[list[list[float]]]:
    """Yield points from end to end of each curve of an OpenCASCADE or a spline geometry."""
    steps = np.linspace(0, 1, 5)
    for edge in getattr(geometry, "edges", ()):
        if edge.mass > 0:  # the pole of a sphere is an edge too
            first, last = edge.parameter_interval
            points = (edge.Value(first + t * (last - first)) for t in steps)
            yield [[point.x, point.y, point.z] for point in points]
    for index in range(geometry.GetNSplines() if hasattr(geometry, "GetNSplines") else 0):
        spline = geometry.GetSpline(index)
        start, end, normal = (
            np.array([v[0], v[1]])
            for v in (spline.StartPoint(), spline.EndPoint(), spline.GetNormal(0))
        )
        # It tells no point between its ends. This one is about its middle.
        middle = (start + end) / 2 - _dot(end - start, _unit(normal)) * _unit(normal) / 4
        yield [start.tolist(), middle.tolist(), end.tolist()]


def _has_curved_cells(mesh: MeshGeometry, stars: Stars) -> bool:
    if stars.order == 1:
        return False
    points = np.array([[1, 1, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 2, 0]])[:, : stars.dim] / 3.7
    points = np.vstack([points, np.full(stars.dim, 1 / stars.dim)])
    x = coordinate_basis(mesh, points) @ on_cells(mesh.coordinates)
    cells = np.arange(len(x))
    moved = np.abs(stars.barycentric(cells, x)[:, :, 1:] - points).max(axis=(1, 2), initial=0)
    return global_any(mesh.comm, moved > 1e-9 + 1e4 * stars.blur[cells])


def _local_sheets(mesh: MeshGeometry, stars: Stars) -> list[_Sheets]:
    """Return this rank's facets of each sheet, by global vertex numbers. Some come twice."""
    inner, behind = stars.across >= 0, stars.across // (stars.dim + 1)
    sheets = [markers.marked_facets(mesh, (markers.WHOLE_BOUNDARY,))]
    for marker in markers.label_values(mesh, markers.CELL_LABEL):
        # The owner of any vertex of a facet has the cells on both its sides.
        inside = stars.cell_halo.extend(markers.marked_cells(mesh, marker))
        sheets.append(inner & inside[:, None] & ~inside[behind])
    for marker in markers.label_values(mesh, markers.FACET_LABEL):
        sheets.append(markers.marked_facets(mesh, (marker,)) & ~sheets[0])
    numbers = stars.vertex_halo.global_numbers()
    vertices = (stars.facet_vertices(np.flatnonzero(flags)) for flags in sheets)
    return [_Sheets(numbers[each], stars.points[each]) for each in vertices]


def _joined(shares: list[list[_Sheets]]) -> _Sheets:
    """List each facet of each sheet once, in an order that depends on its place alone."""
    parts = [(sheet, part) for share in shares for sheet, part in enumerate(share)]
    count = len(shares[0])
    vertices = np.vstack([part.vertices.astype(np.int64) * count + sheet for sheet, part in parts])
    first = row_classes(vertices)[0]
    vertices, points = vertices[first], np.vstack([part.points for _, part in parts])[first]
    corners = np.lexsort(points.transpose(2, 0, 1)[::-1])
    vertices = np.take_along_axis(vertices, corners, axis=1)
    points = np.take_along_axis(points, corners[:, :, None], axis=1)
    order = np.lexsort(points.reshape(len(points), -1).T[::-1])
    return _Sheets(vertices[order], points[order])


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _dot(first: FloatArray, second: FloatArray) -> FloatArray:
    return (first * second).sum(axis=-1)


def _ridges(sheets: _Sheets) -> _Ridges:
    dim = sheets.vertices.shape[1]
    others = np.array([[k for k in range(dim) if k != apex] for apex in range(dim)])
    classes = row_classes(sheets.vertices[:, others].reshape(-1, dim - 1))[1]
    shared = np.flatnonzero(np.bincount(classes)[classes] == 2)
    facets, apexes = np.divmod(
        shared[np.argsort(classes[shared], kind="stable")].reshape(-1, 2), dim
    )
    ends = sheets.points[facets[:, :1], others[apexes[:, 0]]]
    inwards = sheets.points[facets, apexes] - ends[:, :1]
    if dim == 3:
        along = _unit(ends[:, 1:] - ends[:, :1])
        inwards -= _dot(inwards, along)[:, :, None] * along
    inwards = _unit(inwards)
    angle = 2 * np.arcsin(np.minimum(np.linalg.norm(inwards.sum(axis=1), axis=1) / 2, 1))
    return _Ridges(facets, ends.mean(axis=1), inwards, angle)


def _round_place(sheets: _Sheets) -> str | None:
    ridges, count = _ridges(sheets), len(sheets.vertices)
    flat = ridges.facets[ridges.angle < _FLAT]
    links = coo_array((np.ones(len(flat), bool), tuple(flat.T)), (count, count))
    side_of = connected_components(links, directed=False)[1]
    edges = sheets.points[:, 1:] - sheets.points[:, :1]
    in_plane = edges.shape[1] == 1
    normals = _unit(edges[:, 0, ::-1] * [1, -1] if in_plane else np.cross(edges[:, 0], edges[:, 1]))
    side_normals = normals[np.unique(side_of, return_index=True)[1]]

    bowed = np.abs(_dot(normals, side_normals[side_of])) < np.cos(_BOWED)
    small = (ridges.angle >= _FLAT) & (ridges.angle < _SMALL)
    kinks = _kinks(sheets, ridges.chosen(small), side_of, side_normals)
    found = np.vstack([sheets.points[bowed].mean(axis=1), kinks.centre[_in_runs(kinks)]])
    return place(found[np.lexsort(found.T[::-1])[0]]) if len(found) else None


class _Kinks(NamedTuple):
    """One small kink for each pair of sides that have any. Axis 1 is for those two."""

    centre: FloatArray  # (kinks, d)
    angle: FloatArray  # (kinks,)
    turn: IntArray  # (kinks, 2): twice the side, plus one if the kink turns towards its normal
    width: FloatArray  # (kinks, 2): how far the side reaches from the kink


def _kinks(sheets: _Sheets, ridges: _Ridges, side_of: IntArray, normals: FloatArray) -> _Kinks:
    order = np.lexsort(ridges.centre.T[::-1])
    chosen = order[row_classes(side_of[ridges.facets[order]])[0]]
    facets, centre, inwards, angle = ridges.chosen(chosen)
    sides = side_of[facets]
    turn = 2 * sides + (_dot(inwards[:, ::-1], normals[sides]) > 0)
    # A side reaches farthest at a corner of its outline. These directions find nearly all of them.
    corners = _outline_corners(sheets.points, side_of)[sides]
    width = _dot(corners - centre[:, None, None], inwards[:, :, None]).max(axis=2, initial=0)
    return _Kinks(centre, angle, turn, width)


def _outline_corners(points: FloatArray, side_of: IntArray) -> FloatArray:
    """Return the vertices (sides, directions, d) at which each side ends in some directions."""
    dim = points.shape[2]
    order = np.argsort(side_of, kind="stable")
    x, sides = points[order].reshape(-1, dim), side_of[order].repeat(dim)
    starts = np.searchsorted(sides, np.arange(sides[-1] + 1))
    # These are turned off the axes, since no side should be at right angles to one.
    directions = np.array([*np.ndindex((3,) * dim)]) - 1 + 0.01 * np.sqrt([2, 3, 5])[:dim]
    corners = []
    for direction in directions:
        heights = x @ direction
        highest = heights == np.maximum.reduceat(heights, starts)[sides]
        corners.append(x[np.maximum.reduceat(highest * np.arange(len(x)), starts)])
    return np.stack(corners, axis=1)


def _in_runs(kinks: _Kinks) -> BoolArray:
    """Flag the middle one of three kinks that turn alike, and either of two gentle ones."""
    ratio = kinks.width.max(axis=1) / np.maximum(kinks.width.min(axis=1), np.finfo(float).tiny)
    gentle = kinks.angle < _GENTLE

    def goes_on(among: BoolArray) -> BoolArray:
        """Tell for each side of each of these kinks whether another of them turns it likewise."""
        counts = np.bincount(kinks.turn[among].ravel(), minlength=kinks.turn.max(initial=0) + 1)
        return among[:, None] & (counts[kinks.turn] > 1)

    return (
        (goes_on(np.ones(len(gentle), bool)).all(axis=1) & (ratio < _ALIKE))
        | (goes_on(gentle).all(axis=1) & (ratio < _ROUGHLY_ALIKE))
        | goes_on(gentle & (ratio < _ALIKE)).any(axis=1)
    )
