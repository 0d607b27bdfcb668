"""The part of a mesh that a picture shows: its cells in one plane, and the materials' outlines."""

from dataclasses import astuple, dataclass

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.meshes import markers
from fd_qi.meshes.pieces import Pieces, whole
from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.reporting.tiles import Tiles, tiles_of
from fd_qi.runtime.types import FloatArray, IntArray

_MOST_MATERIALS = 16  # a coefficient with more values than this is taken to vary smoothly

# The edges that a plane cuts, in order around the section, by the number of corners below it.
_CUT_EDGES = {
    "triangle": np.array([[(0, 1), (0, 2)], [(0, 2), (1, 2)]]),
    "tetrahedron": np.array(
        [
            [(0, 1), (0, 2), (0, 3), (0, 3)],
            [(0, 2), (0, 3), (1, 3), (1, 2)],
            [(0, 3), (1, 3), (2, 3), (2, 3)],
        ]
    ),
}


@dataclass(frozen=True)
class Plane:
    """The points whose coordinate number ``axis`` equals ``level``."""

    axis: int
    level: float

    def __str__(self) -> str:
        return f"{'xyz'[self.axis]} = {self.level:.3g}"

    def meets(self, corners: FloatArray) -> IntArray:
        """Return the numbers of the simplices (simplices, corners, 3) that the plane cuts."""
        below = corners[:, :, self.axis] < self.level
        return np.flatnonzero(below.any(axis=1) & ~below.all(axis=1))

    def cut(self, corners: FloatArray) -> FloatArray:
        """Return the sections of triangles or tetrahedra, all of which the plane meets."""
        order = np.argsort(corners[:, :, self.axis])
        corners = np.take_along_axis(corners, order[:, :, None], axis=1)
        below = (corners[:, :, self.axis] < self.level).sum(axis=1)
        edges = _CUT_EDGES["triangle" if corners.shape[1] == 3 else "tetrahedron"][below - 1]
        low, high = (corners[np.arange(len(edges))[:, None], edges[:, :, end]] for end in (0, 1))
        along = (self.level - low[:, :, self.axis]) / (high - low)[:, :, self.axis]
        return np.delete(low + along[:, :, None] * (high - low), self.axis, axis=2)


@dataclass(frozen=True)
class Section:
    """The ``tiles`` of owned cells as ``polygons`` (tiles, corners, 2). In 3D, in a ``plane``.

    A straight cell is one tile.
    """

    stars: Stars
    tiles: Tiles
    polygons: FloatArray
    plane: Plane | None = None

    @property
    def cells(self) -> IntArray:
        """The cell of each polygon."""
        return self.tiles.pieces.cells

    @property
    def axis_names(self) -> str:
        return "xyz".replace("xyz"[self.plane.axis], "") if self.plane else "xy"

    def titled(self, title: str) -> str:
        """Add the place of the cut to a ``title``."""
        return f"{title}, cut at {self.plane}" if self.plane else title

    def in_space(self, points: FloatArray) -> FloatArray:
        """Return the coordinates in the mesh of ``points`` (points, 2) of the picture."""
        return np.insert(points, self.plane.axis, self.plane.level, 1) if self.plane else points


def own_corners(stars: Stars) -> FloatArray:
    """Return the corners of the owned cells, with shape (cells, d + 1, d)."""
    return stars.points[stars.cells[stars.own_cells]]


def section_of(stars: Stars, plane: Plane | None) -> Section:
    """Return the cut by a ``plane`` in 3D, the cells in 2D, and a strip of them in 1D."""
    cells = whole(np.arange(stars.cell_halo.owned), stars.dim)
    if plane:
        tiles = tiles_of(stars, cells, astuple(plane))
        tiles = tiles.take(plane.meets(tiles.corners))
        return Section(stars, tiles, plane.cut(tiles.corners), plane)
    tiles = tiles_of(stars, cells) if stars.dim == 2 else Tiles(cells, own_corners(stars))
    corners = tiles.corners
    if stars.dim == 1:
        x = corners[:, [0, 1, 1, 0], 0]
        corners = np.stack([x, np.broadcast_to([0.0, 0, 1, 1], x.shape)], axis=2)
    return Section(stars, tiles, corners)


def traces_of(stars: Stars, facets: IntArray, plane: Plane | None) -> FloatArray:
    """Return ``facets`` of owned cells as segments (segments, 2, 2), or in 1D as points."""
    cells, opposite = np.divmod(facets, stars.dim + 1)
    sides = Pieces(cells, whole(np.zeros(1, int), stars.dim).sides().corners[opposite])
    corners = tiles_of(stars, sides, astuple(plane) if plane else None).corners
    return plane.cut(corners[plane.meets(corners)]) if plane else corners


def centre_of_largest(stars: Stars, values: FloatArray) -> FloatArray:
    """Return the centre of the cell that has the largest of the ``values``, over all ranks."""
    best: tuple[float, list[float]] = (-np.inf, [])
    if len(values):
        centres = stars.points[stars.cells[np.flatnonzero(values == values.max())]].mean(axis=1)
        best = values.max(), centres[np.lexsort(centres.T[::-1])[-1]].tolist()
    return np.array(max(stars.comm.allgather(best))[1])


def materials_of(mesh: MeshGeometry, coefficient: FloatArray | None = None) -> IntArray:
    """Number the owned cells' materials, which differ in their markers or their ``coefficient``.

    That has a positive size for each cell, and counts only if it takes few values.
    """
    cells = stars_of(mesh).cell_halo.owned
    keys = np.zeros(cells, np.int64)
    for marker in markers.label_values(mesh, markers.CELL_LABEL):
        keys = _numbered(mesh, 2 * keys + markers.marked_cells(mesh, marker))
    if coefficient is not None:
        sizes = np.log(coefficient).round(6)
        few = np.unique(sizes)[: _MOST_MATERIALS + 1]
        if len(np.unique(np.concatenate(mesh.comm.allgather(few)))) <= _MOST_MATERIALS:
            keys = _numbered(mesh, _MOST_MATERIALS * keys + _numbered(mesh, sizes))
    return keys


def _numbered(mesh: MeshGeometry, keys: np.ndarray) -> IntArray:
    """Number the distinct ``keys`` from zero, alike on all ranks."""
    return np.searchsorted(np.unique(np.concatenate(mesh.comm.allgather(np.unique(keys)))), keys)


def outlines_of(mesh: MeshGeometry, materials: IntArray, plane: Plane | None) -> FloatArray:
    """Return the boundary and the interfaces of the ``materials``, from all ranks.

    They are segments (segments, 2, 2) of the picture, or in 1D points (points, 1, 1).
    """
    stars = stars_of(mesh)
    # The owner of any vertex of a facet has the cells on both its sides.
    materials = stars.cell_halo.extend(materials)
    drawn = (stars.across >= 0) & (materials[stars.across // (stars.dim + 1)] > materials[:, None])
    drawn = stars.cell_halo.reduce(drawn, np.logical_or)
    drawn |= markers.marked_facets(mesh, (markers.WHOLE_BOUNDARY,))
    return np.concatenate(stars.comm.allgather(traces_of(stars, np.flatnonzero(drawn), plane)))
