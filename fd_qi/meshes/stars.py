"""The complete star of every vertex that a rank owns."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.errors import MeshError, place
from fd_qi.meshes.checks import check_mesh, order_of
from fd_qi.meshes.conformity import check_boundary
from fd_qi.meshes.coordinates import linear_coordinates
from fd_qi.meshes.nodes import global_cell_nodes
from fd_qi.meshes.simplices import Simplices
from fd_qi.runtime.exchange import Halo, Route, owner_of, rank_offsets
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import FloatArray, IntArray


class Stars(Simplices):
    """A rank's own cells, followed by the foreign cells that touch its own vertices.

    Firedrake's overlap may lack part of a star, so it is not used: each cell's owner tells the
    owners of its vertices about it. Owned cells and vertices keep the numbers of DG0 and CG1.
    Of a curved mesh, these are the straight simplices through its vertices.

    Attributes
    ----------
    cell_halo, vertex_halo : Halo
    mesh
        A weak reference to the mesh.
    order
        The degree of the mesh's coordinates.
    conforming
        Whether the mesh is known to have no hanging node and no overlap.
    memo
        Results that stay valid until the mesh moves. They hold no reference to the mesh.
    """

    @PETSc.Log.EventDecorator("fd_qi.stars")
    def __init__(self, mesh: MeshGeometry) -> None:
        self.comm = comm = mesh.comm
        self.mesh = weakref.ref(mesh)
        self.order, linear = order_of(mesh), linear_coordinates(mesh)
        coordinates = linear.dat.data_ro.reshape(-1, mesh.geometric_dimension).copy()
        cells = global_cell_nodes(linear.function_space())
        self.cell_halo = Halo(comm, len(cells), self._announce(cells, len(coordinates)))
        cells = self.cell_halo.extend(cells)
        self.vertex_halo = Halo(comm, len(coordinates), cells)
        points = self.vertex_halo.extend(coordinates)
        with self._naming_straight_cells(), collective(comm):
            super().__init__(points, self.vertex_halo.localize(cells))
        self.own_cells = slice(self.cell_halo.owned)
        self.own_vertices = slice(self.vertex_halo.owned)
        self.conforming = False
        self.memo: dict[Any, Any] = {}
        straight = self.order == 1
        self._nodes = self.points[self.own_vertices] if straight else _owned_nodes(mesh).copy()

    def has_moved(self, mesh: MeshGeometry) -> bool:
        """Tell whether a node that this rank owns is no longer where it was."""
        return not np.array_equal(self._nodes, _owned_nodes(mesh))

    @contextmanager
    def _naming_straight_cells(self) -> Iterator[None]:
        """Say of a curved mesh that a fault is one of its straight simplices."""
        try:
            yield
        except MeshError as error:
            if self.order > 1:
                error.reword(
                    "The straight simplices through the vertices of a curved mesh must form a mesh "
                    f"too, and here they do not. {error.marked} If the curved cells are sound, use "
                    "shorter ones where they bend."
                )
            raise

    def _announce(self, cells: IntArray, owned_vertices: int) -> IntArray:
        """Return the global numbers of the foreign cells that touch an owned vertex."""
        comm = self.comm
        if comm.size == 1:
            return np.empty(0, int)
        offsets = rank_offsets(comm, owned_vertices)
        first, end = offsets[comm.rank : comm.rank + 2].tolist()
        corners = np.flatnonzero((cells < first) | (cells >= end))
        route = Route(comm, owner_of(cells.take(corners), offsets))
        return route.send(corners // cells.shape[1] + rank_offsets(comm, len(cells))[comm.rank])

    def check_conforming(self) -> None:
        """Refuse hanging nodes and overlaps. Only the constants ask: J is defined regardless."""
        if not self.conforming:
            owned = np.arange(len(self.points)) < self.vertex_halo.owned
            with self._naming_straight_cells():
                check_boundary(self, self.vertex_halo.global_numbers(), owned, self.comm)
            self.conforming = True

    def over_stars(self, operation: np.ufunc, values: FloatArray) -> FloatArray:
        """Reduce over the star of each owned vertex.

        ``values`` covers all local cells, with shape (cells,) or (cells, d + 1).
        """
        start = self.star_start[: self.vertex_halo.owned + 1]
        corners = self.star_corners[: start[-1]]
        gathered = values[corners // (self.dim + 1)] if values.ndim == 1 else values.take(corners)
        return operation.reduceat(gathered, start[:-1])

    def at_corners(self, values: FloatArray) -> FloatArray:
        """Spread values at the owned vertices to the owned cells, with shape (cells, d + 1)."""
        return self.vertex_halo.extend(values)[self.cells[self.own_cells]]

    def cell_maxima(self, values: FloatArray) -> FloatArray:
        """Return the largest of the vertex ``values`` on each owned cell."""
        return reduce(np.maximum, self.at_corners(values).T)

    def place_of_largest(self, values: FloatArray) -> str:
        """Name the cell of any rank with the largest of ``values`` on the owned cells."""
        own = [(values.max(), self.cell_place(int(values.argmax())))] if len(values) else []
        return max(sum(self.comm.allgather(own), []))[1]

    def vertex_name(self, vertex: int) -> str:
        """Name a local vertex in a message, by its global CG1 number and its place."""
        return f"vertex {self.vertex_halo.global_numbers()[vertex]} at {place(self.points[vertex])}"


def _owned_nodes(mesh: MeshGeometry) -> FloatArray:
    return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def stars_of(mesh: MeshGeometry) -> Stars:
    """Return the stars of ``mesh``, which are kept on it until one of its nodes moves."""
    check_mesh(mesh, curved=True)
    stars = getattr(mesh, "_fd_qi_stars", None)
    if global_any(mesh.comm, stars is None or stars.has_moved(mesh)):
        mesh._fd_qi_stars = Stars(mesh)
    return mesh._fd_qi_stars


def forget(mesh: MeshGeometry) -> None:
    """Drop everything that is kept on ``mesh``."""
    mesh._fd_qi_stars = None
