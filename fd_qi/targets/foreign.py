"""Functions that live on another mesh."""

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.errors import TargetError, place
from fd_qi.meshes.simplices import Simplices
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.exchange import Route
from fd_qi.runtime.parallel import collective, global_max
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Samples, Target

# How far a point may lie outside the source mesh, in units of the nearest cell.
_REACH = 1e-4


class ForeignTarget(Target):
    """A target on the ``source`` mesh, seen from the cells of another.

    Each point travels to the ranks whose part of the source may hold it.
    """

    foreign = True

    def __init__(self, inner: Target, source: MeshGeometry, cells: Simplices, stars: Stars) -> None:
        self.shape = inner.shape
        self._inner, self._source, self._stars = inner, source, stars
        self._volume, self._inverse_jacobian = cells.volume, cells.inverse_jacobian
        # On a facet of the source the gradient has two values. A nudge picks one on any partition.
        extent = global_max(stars.comm, np.abs(cells.points))
        self._nudge = 1e-14 * extent * np.sqrt([7.0, 2.0, 0.3])[: stars.dim]
        margin = _REACH * cells.diameter.max(initial=0)
        low = cells.points.min(axis=0, initial=np.inf) - margin
        high = cells.points.max(axis=0, initial=-np.inf) + margin
        self._boxes = stars.comm.allgather((low, high))

    def sample(self, cells: IntArray, points: FloatArray) -> Samples:
        comm, dim = self._stars.comm, self._stars.dim
        x = self._stars.to_physical(cells, points).reshape(-1, dim)
        inside = [((low <= x) & (x <= high)).all(axis=1) for low, high in self._boxes]
        rank, point = np.nonzero(inside)
        route = Route(comm, rank)
        answers = route.reply(self._evaluate(route.send(x[point])))

        distance = np.full(len(x), np.inf)
        np.minimum.at(distance, point, answers[:, 0])
        with collective(comm):
            for lost in np.flatnonzero(distance > _REACH)[:1]:
                raise TargetError(
                    f"u lives on a mesh that does not cover the point {place(x[lost])}. Use a "
                    "mesh of the same domain, or of a part of it."
                )
        best = answers[:, 0] == distance[point]
        rows = np.empty((len(x), answers.shape[1]))
        rows[point[best]] = answers[best]
        shape = len(cells), points.shape[1]
        fields = rows[:, 2:].reshape(*shape, self.components, 1 + dim).transpose(0, 2, 3, 1)
        return Samples(np.ascontiguousarray(fields), rows[:, 1].reshape(shape).min(axis=1))

    def _evaluate(self, x: FloatArray) -> FloatArray:
        """Return for each point its distance from the mesh, its cell's volume and its fields."""
        cells, points, distance = self._source.locate_cells_ref_coords_and_dists(x + self._nudge)
        found = np.flatnonzero(cells >= 0)
        points[found] -= self._inverse_jacobian[cells[found]] @ self._nudge
        width = self.components * (1 + x.shape[1])
        rows = np.full((len(x), 2 + width), np.inf)
        fields = self._inner.sample(cells[found], points[found, None]).fields
        rows[found, 0], rows[found, 1] = distance[found], self._volume[cells[found]]
        rows[found, 2:] = fields.reshape(-1, width)
        return rows
