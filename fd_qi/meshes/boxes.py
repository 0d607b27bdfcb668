"""Finding which boxes meet, on one rank and between ranks."""

import numpy as np
from mpi4py import MPI
from rtree.index import Index, Property

from fd_qi.runtime.exchange import Route
from fd_qi.runtime.types import FloatArray, IntArray


def _bounds(corners: FloatArray, margin: float | FloatArray) -> tuple[FloatArray, FloatArray]:
    margin = np.reshape(margin, (-1, 1))
    return corners.min(axis=1) - margin, corners.max(axis=1) + margin


class BoxTree:
    """The bounding boxes of simplices with ``corners`` (simplices, m, d), widened by a margin."""

    def __init__(self, corners: FloatArray, margin: float | FloatArray = 0.0) -> None:
        self._pad = [(0, 0), (0, corners.shape[2] == 1)]  # the tree needs two dimensions
        low, high = (np.pad(ends, self._pad) for ends in _bounds(corners, margin))
        layout = Property(dimension=low.shape[1])
        self._tree = (
            Index((np.arange(len(low)), low, high), properties=layout) if len(low) else None
        )

    def meeting(self, corners: FloatArray) -> tuple[IntArray, IntArray]:
        """Return all pairs of a row of ``corners`` and a simplex of the tree whose boxes meet."""
        if self._tree is None or len(corners) == 0:
            return np.empty(0, int), np.empty(0, int)
        found, counts = self._tree.intersection_v(
            *(np.pad(e, self._pad) for e in _bounds(corners, 0))
        )
        return np.arange(len(corners)).repeat(counts.astype(int)), found


def route_by_boxes(
    comm: MPI.Comm, offered: FloatArray, wanted: FloatArray, margin: float
) -> tuple[Route, IntArray]:
    """Route the simplices with corners ``offered`` to the ranks whose ``wanted`` points are near.

    Return the route, and the simplex that each of its rows is.
    """
    box = wanted.min(axis=0, initial=np.inf), wanted.max(axis=0, initial=-np.inf)
    low, high = _bounds(offered, margin)
    meets = [((low <= top) & (high >= bottom)).all(axis=1) for bottom, top in comm.allgather(box)]
    rank, item = np.nonzero(meets)
    return Route(comm, rank), item
