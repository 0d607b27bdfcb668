"""Longest-edge refinement on arrays, by the rule of Plaza and Carey (2000)."""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from fd_qi.meshes.arrays import MeshArrays
from fd_qi.meshes.simplices import Simplices
from fd_qi.meshes.topology import local_entities
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

# The quarters of a triangle, where 3 + i is the midpoint opposite corner i.
_QUARTERS = [(0, 5, 4), (5, 1, 3), (3, 4, 5), (4, 3, 2)]
UNCUT = np.iinfo(np.int64).max  # in the place of a midpoint
_BASE = 2**31  # of the keys of edges


class Bisection:
    """Cuts the ``flagged`` edges, and the longest edge of each face or cell that has a cut one.

    This is for a mesh that is not yet Firedrake's. ``flagged`` has one flag for each edge of each
    cell. In a triangle, edge i is opposite corner i.

    Attributes
    ----------
    ends : (new vertices, 2)
        The two vertices that each new one lies between, longest edge first. The old vertices keep
        their numbers.
    """

    def __init__(self, old: Simplices, flagged: BoolArray) -> None:
        self._keys, edges = np.unique(_edge_keys(old.cells), return_inverse=True)
        edges = edges.reshape(len(old.cells), -1)
        ends = np.column_stack(np.divmod(self._keys, _BASE))
        order = longest_first(*old.points[ends.T])
        ranks = np.empty(len(order), np.int32)
        ranks[order] = np.arange(len(order))
        forcing = Forcing(ranks[edges], len(order), old.dim)
        cut = order[np.sort(forcing.closure(ranks[edges.ravel()[flagged.ravel()]]))]

        self.ends, self._midpoints = ends[cut], np.full(len(order), UNCUT)
        self._midpoints[cut] = len(old.points) + np.arange(len(cut))
        self._cells, self._parents = children(old.cells, self._midpoints[edges], old.dim == 2)

    def split(self, simplices: IntArray) -> IntArray:
        """Return the pieces of old facets or edges, which are given by their vertices."""
        if simplices.shape[1] == 1:
            return simplices
        midpoints = self._midpoints[np.searchsorted(self._keys, _edge_keys(simplices))]
        return children(simplices, midpoints, quartered=False)[0]

    def apply(self, arrays: MeshArrays) -> MeshArrays:
        """Return the new mesh, for the ``arrays`` of the old one with their markers."""
        return replace(
            arrays,
            points=np.vstack([arrays.points, arrays.points[self.ends].sum(axis=1) / 2]),
            cells=self._cells,
            facet_markers={
                marker: self.split(facets) for marker, facets in arrays.facet_markers.items()
            },
            cell_markers={
                marker: np.flatnonzero(np.isin(self._parents, members))
                for marker, members in arrays.cell_markers.items()
            },
        )


def _local_edges(corners: int) -> IntArray:
    return local_entities(corners - 1, 1)


def _edge_keys(simplices: IntArray) -> IntArray:
    """Return a number for each edge of each simplex, from which its two vertices can be read."""
    first, second = (simplices[:, ends] for ends in _local_edges(simplices.shape[1]).T)
    return np.minimum(first, second).astype(np.int64) * _BASE + np.maximum(first, second)


def longest_first(first: FloatArray, second: FloatArray) -> IntArray:
    """Return the order in which edges with these ends are cut. In a tie, the greater midpoint wins.

    So the order depends on neither the numbering nor the partition.
    """
    lengths = np.sqrt(sum(np.square(first - second).T))
    return np.lexsort([*(first + second).T[::-1], lengths])[::-1]


class Forcing:
    """A cut edge forces the longest edge of each face and each cell that it belongs to.

    The ``edges`` of the cells are among ``count`` that are numbered longest first.
    """

    def __init__(self, edges: IntArray, count: int, dim: int) -> None:
        groups = [edges]
        if dim == 3:
            groups += [edges[:, (_local_edges(4) != corner).all(axis=1)] for corner in range(4)]
        tails = np.concatenate([group.ravel() for group in groups])
        heads = np.concatenate([reduce(np.minimum, g.T).repeat(g.shape[1]) for g in groups])
        self._arrows = csr_array((np.ones(len(tails), bool), (tails, heads)), (count, count))

    def closure(self, cut: IntArray) -> IntArray:
        """Return the ``cut`` edges and all that they force, directly or not."""
        root, arrows = self._arrows.shape[0], self._arrows
        heads = np.concatenate([arrows.indices, cut], dtype=np.int32)
        starts = np.append(arrows.indptr, len(heads)).astype(np.int32)
        graph = csr_array((np.ones(len(heads)), heads, starts), (root + 1, root + 1))
        return breadth_first_order(graph, root, return_predecessors=False)[1:]


def children(
    simplices: IntArray, midpoints: IntArray, quartered: bool
) -> tuple[IntArray, IntArray]:
    """Cut ``simplices`` at their edges' ``midpoints``, lowest number first.

    Return the children, and their parents. If ``quartered``, a triangle with three midpoints gets
    four similar children.
    """
    corners, parents = np.arange(simplices.shape[1]), np.arange(len(simplices))
    local, done = _local_edges(len(corners)), []
    touches = (local[None] == corners[:, None, None]).any(axis=2)
    if quartered:
        full = reduce(np.maximum, midpoints.T) < UNCUT
        quarters = np.hstack([simplices[full], midpoints[full]])[:, _QUARTERS]
        done.append((quarters.reshape(-1, 3), parents[full].repeat(4)))
        simplices, midpoints, parents = simplices[~full], midpoints[~full], parents[~full]

    for _ in range(len(local) + 1):
        cut = reduce(np.minimum, midpoints.T) < UNCUT
        done.append((simplices[~cut], parents[~cut]))
        rows = np.flatnonzero(cut)
        edge, twice = midpoints[rows].argmin(axis=1), rows.repeat(2)
        simplices, midpoints, parents = simplices[twice], midpoints[twice], parents[twice]
        # In each half the midpoint replaces one end, and the edges at that corner are new.
        halves, lost = np.arange(len(twice)), local[edge].ravel()
        simplices[halves, lost] = midpoints[halves, edge.repeat(2)]
        midpoints[touches[lost]] = UNCUT

    pieces, parents = map(np.concatenate, zip(*done, strict=True))
    # Children stay where their parent was, so that neighbours remain close in memory.
    order = np.argsort(parents, kind="stable")
    return pieces[order], parents[order]
