"""Geometry and connectivity of simplices given as plain arrays."""

from functools import cached_property, reduce
from math import factorial

import numpy as np

from fd_qi.errors import MeshError, place
from fd_qi.runtime import native
from fd_qi.runtime.types import FloatArray, IntArray

# A cell is flat if its least height is lost in the rounding of its coordinates.
_FLAT = 64 * np.finfo(float).eps


class Simplices:
    """Cells that are checked to be neither flat nor folded over their neighbours.

    Corner ``i`` of cell ``K`` has the number ``(d + 1) K + i``, and so has the facet opposite it.

    Attributes
    ----------
    points : (vertices, d)
    cells : (cells, d + 1)
    determinant : (cells,)
        Of the Jacobian B of the map from the reference cell.
    diameter : (cells,)
        h_K.
    height : (cells, d + 1)
        tau_K^a, the distance from each corner to the plane of the opposite facet.
    inverse_jacobian : (cells, d, d)
    metric : (cells, d (d + 1) + 1)
        The upper triangles of |det B| B⁻¹B⁻ᵀ and of its inverse, then a one. Stiffness matrices
        and flux mass matrices are linear in these numbers.
    star_start, star_corners : (vertices + 1,), (corners,)
        The corners at vertex ``a`` are ``star_corners[star_start[a]:star_start[a + 1]]``.
    across : (cells, d + 1)
        The other side of each facet, or -1.
    """

    def __init__(self, points: FloatArray, cells: IntArray) -> None:
        self.points = np.ascontiguousarray(points, dtype=float)
        self.cells = np.ascontiguousarray(cells, dtype=np.int32)
        self.dim = points.shape[1]
        kernels = native.load("meshes/simplices.c", exact=True, DIM=self.dim)
        self._measure(kernels)
        self._connect(kernels)

    def _measure(self, kernels: native.Library) -> None:
        count, d = len(self.cells), self.dim
        if not np.isfinite(self.points).all():
            point = self.points[~np.isfinite(self.points).all(axis=1)][0]
            raise MeshError(f"A vertex has the coordinates {place(point)}. Repair the mesh.")
        self.determinant = np.empty(count)
        self.diameter = np.empty(count)
        self.height = np.empty((count, d + 1))
        self.inverse_jacobian = np.empty((count, d, d))
        self.metric = np.empty((count, d * (d + 1) + 1))
        results = self.determinant, self.diameter, self.height, self.inverse_jacobian, self.metric
        kernels.call("measure", count, self.points, self.cells, *results)

        if not self.height.min(initial=np.inf) > _FLAT * np.abs(self.points).max(initial=0):
            extent = np.abs(self.points[self.cells]).max(axis=(1, 2))
            for cell in np.flatnonzero(~(self.height.min(axis=1) > _FLAT * extent))[:1]:
                raise MeshError(
                    f"The cell at {self.cell_place(cell)} is degenerate: it is flat, with no "
                    "volume. Remove it or remesh."
                )

    def _connect(self, kernels: native.Library) -> None:
        vertices = len(self.points)
        self.star_start = np.zeros(vertices + 1, np.int32)
        self.star_corners = np.empty(self.cells.size, np.int32)
        stars = self.star_start, self.star_corners
        kernels.call("sort_corners", len(self.cells), vertices, self.cells, *stars)

        self.across = np.full(self.cells.shape, -1, np.int32)
        head = np.full(vertices, -1, np.int32)
        scratch = np.empty((self.dim * self.valence.max(initial=0) + 1, self.dim + 3), np.int32)
        folded = kernels.call(
            "pair_facets",
            vertices,
            self.cells,
            self.determinant,
            *stars,
            self.across,
            head,
            scratch,
        )
        if folded >= 0:
            raise MeshError(
                f"The mesh is tangled: two cells overlap on the same side of the facet at "
                f"{self.facet_place(folded)}. Untangle it or remesh."
            )

    @property
    def valence(self) -> IntArray:
        """The number of cells at each vertex."""
        return np.diff(self.star_start)

    @property
    def volume(self) -> FloatArray:
        """|K| for each cell."""
        return np.abs(self.determinant) / factorial(self.dim)

    @cached_property
    def least_height(self) -> FloatArray:
        """The least height of each cell."""
        return reduce(np.minimum, self.height.T)

    @cached_property
    def blur(self) -> FloatArray:
        """What rounding a point's coordinates does to its barycentric ones, in each cell."""
        reach = reduce(np.maximum, np.abs(self.points).T)[self.cells[:, 0]] + self.diameter
        return np.finfo(float).eps * reach / self.least_height

    def barycentric(self, cells: IntArray, x: FloatArray) -> FloatArray:
        """Return the barycentric coordinates in ``cells`` of ``x`` (cells, points, d)."""
        offsets = x - self.points[self.cells[cells, :1]]
        rest = offsets @ self.inverse_jacobian[cells].swapaxes(1, 2)
        return np.concatenate([1 - rest.sum(axis=2, keepdims=True), rest], axis=2)

    def corners_at(self, vertices: IntArray) -> IntArray:
        """Return the corners at each of ``vertices``, one star after another."""
        start = self.star_start[vertices]
        counts = self.star_start[vertices + 1] - start
        shift = np.repeat(start - (np.cumsum(counts) - counts), counts)
        return self.star_corners[shift + np.arange(len(shift))]

    def facet_vertices(self, facets: IntArray) -> IntArray:
        """Return the vertices of ``facets``, with shape (facets, d)."""
        cell, opposite = np.divmod(facets, self.dim + 1)
        local = np.arange(self.dim)
        return self.cells[cell[:, None], local + (local >= opposite[:, None])]

    def find_facets(self, vertices: IntArray) -> IntArray:
        """Return one side of each of the facets with ``vertices`` (facets, d)."""
        corners = self.corners_at(vertices[:, 0])
        rows = np.repeat(np.arange(len(vertices)), self.valence[vertices[:, 0]])
        cells = corners // (self.dim + 1)
        shared = (self.cells[cells, :, None] == vertices[rows, None]).any(axis=2)
        found, sides = shared.sum(axis=1) == self.dim, np.full(len(vertices), -1)
        sides[rows[found]] = (cells * (self.dim + 1) + shared.argmin(axis=1))[found]
        return sides

    def cell_place(self, cell: int) -> str:
        """Format the centre of a cell for a message."""
        return place(self.points[self.cells[cell]].mean(axis=0))

    def facet_place(self, facet: int) -> str:
        """Format the centre of a facet for a message."""
        return place(self.points[self.facet_vertices(np.array([facet]))[0]].mean(axis=0))
