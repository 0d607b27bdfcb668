"""The connected parts of a mesh."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fd_qi.meshes.stars import Stars
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import IntArray


def components(stars: Stars) -> tuple[int, IntArray]:
    """Return the number of parts that share no vertex, and the part of each owned cell."""
    cells, size = stars.cells, len(stars.points)
    ends = cells[:, 0].repeat(stars.dim), cells[:, 1:].ravel()
    count, local = connected_components(
        coo_array((np.ones(len(ends[0]), bool), ends), (size, size)), directed=False
    )
    # Each part takes the least number of its vertices, which spreads from rank to rank.
    labels = stars.vertex_halo.global_numbers()
    while True:
        least = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(least, local, labels)
        labels = stars.vertex_halo.combine(least[local], np.minimum)
        if not global_any(stars.comm, labels != least[local]):
            break
    names = np.unique(np.concatenate(stars.comm.allgather(least)))
    return len(names), np.searchsorted(names, labels[cells[stars.own_cells, 0]])
