"""Shortest paths through the cells, which tell how well a part of the domain is held.

Think of each cell as a resistor. A function of small energy can have a large value on a cell only
if every path from there to a Dirichlet facet, or to a reaction, has a large resistance.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fd_qi.meshes.stars import Stars
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import FloatArray


def shortest_paths(stars: Stars, steps: FloatArray, ends: FloatArray) -> FloatArray:
    """Return for each cell K the least of steps(K) + … + steps(K_{n−1}) + ends(K_n). Collective.

    The minimum is over all paths K, …, K_n that cross facets. ``ends`` is infinite where no path
    may end. All three arrays have the shape (owned cells,).
    """
    halo, known = stars.cell_halo, stars.across >= 0
    steps, best = halo.extend(steps), halo.extend(ends)
    neighbours = stars.across[known] // (stars.dim + 1)
    row_starts = np.append(0, np.cumsum(known.sum(axis=1)))
    # Each rank follows the paths through its own cells, until none gets shorter. The graph has one
    # more vertex, which is joined to every cell by the best length so far.
    while True:
        reached = np.flatnonzero(np.isfinite(best))
        lengths = np.append(steps[neighbours], best[reached])
        pattern = np.append(neighbours, reached), np.append(row_starts, len(lengths))
        graph = csr_array((lengths, *(x.astype(np.int32) for x in pattern)), (len(best) + 1,) * 2)
        found = dijkstra(graph, indices=len(best))[:-1]
        best = halo.combine(found.copy(), np.minimum)
        if not global_any(stars.comm, best < found):
            return best[stars.own_cells]
