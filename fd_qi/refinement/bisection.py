"""Longest-edge refinement on arrays, by the rule of Plaza and Carey (2000).

It gives the same mesh as PETSc's refine_sbr.
"""

from dataclasses import replace
from functools import reduce
from itertools import combinations
from math import comb

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from fd_qi.meshes.arrays import MeshArrays
from fd_qi.meshes.simplices import Simplices
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

# The quarters of a triangle, where 3 + i is the midpoint opposite corner i.
_QUARTERS = [(0, 5, 4), (5, 1, 3), (3, 4, 5), (4, 3, 2)]
_UNCUT = np.iinfo(np.int32).max  # in the place of a midpoint


class Bisection:
    """Cuts the ``flagged`` edges, and the longest edge of each face or cell that has a cut one.

    ``flagged`` has one flag for each cell, or one for each edge of each cell. In a triangle, edge
    i is opposite corner i.

    Attributes
    ----------
    ends : (new vertices, 2)
        The two vertices that each new one lies between, longest edge first. The old vertices keep
        their numbers.
    """

    def __init__(self, old: Simplices, flagged: BoolArray) -> None:
        self._old = old
        self._keys, edges = np.unique(_edge_keys(old.cells), return_inverse=True)
        edges = edges.reshape(len(old.cells), -1)
        ends = np.column_stack(np.divmod(self._keys, _UNCUT))
        order = _longest_first(old.points, ends)
        ranks = np.empty(len(order), np.int32)
        ranks[order] = np.arange(len(order))
        flagged = np.broadcast_to(flagged.reshape(len(edges), -1), edges.shape)
        cut = order[_closure(ranks[edges], flagged, old.dim)]

        self.ends, self._midpoints = ends[cut], np.full(len(order), _UNCUT, np.int32)
        self._midpoints[cut] = len(old.points) + np.arange(len(cut))
        self._cells, self._parents = _children(old.cells, self._midpoints[edges], old.dim == 2)

    def split(self, simplices: IntArray) -> IntArray:
        """Return the pieces of old facets or edges, which are given by their vertices."""
        if simplices.shape[1] == 1:
            return simplices
        midpoints = self._midpoints[np.searchsorted(self._keys, _edge_keys(simplices))]
        return _children(simplices, midpoints, quartered=False)[0]

    def dofs(self, degree: int) -> int:
        """Return the dimension of the Lagrange space on the new mesh."""
        old = self._old
        outer = old.facet_vertices(np.flatnonzero(old.across < 0))
        cells, vertices = len(self._cells), len(old.points) + len(self.ends)
        facets = ((old.dim + 1) * cells + len(self.split(outer))) // 2
        counts = [vertices, facets, cells] if old.dim > 1 else [vertices, cells]
        if old.dim == 3:  # Euler's characteristic is that of the old mesh
            faces = (old.across.size + len(outer)) // 2
            euler = len(old.points) - len(self._keys) + faces - len(old.cells)
            counts.insert(1, vertices + facets - cells - euler)
        return sum(comb(degree - 1, k) * count for k, count in enumerate(counts))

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
    return np.array([*combinations(range(corners), 2)][::-1])


def _edge_keys(simplices: IntArray) -> IntArray:
    """Return a number for each edge of each simplex, from which its two vertices can be read."""
    first, second = (simplices[:, ends] for ends in _local_edges(simplices.shape[1]).T)
    return np.minimum(first, second).astype(np.int64) * _UNCUT + np.maximum(first, second)


def _longest_first(points: FloatArray, ends: IntArray) -> IntArray:
    """Return the order in which edges are cut. In a tie, the greater midpoint wins."""
    first, second = points[ends.T]
    lengths = np.sqrt(sum(np.square(first - second).T))
    return np.lexsort([*(first + second).T[::-1], lengths])[::-1]


def _closure(edges: IntArray, flagged: BoolArray, dim: int) -> IntArray:
    """Return the edges to cut, in order. The ``edges`` of the cells are numbered longest first."""
    groups = [edges]
    if dim == 3:
        groups += [edges[:, (_local_edges(4) != corner).all(axis=1)] for corner in range(4)]
    # An arrow leads from each edge to one that it forces, and from a root to the flagged ones.
    root = edges.max() + 1
    tails = [np.full(flagged.sum(), root), *(group.ravel() for group in groups)]
    heads = [edges[flagged], *(reduce(np.minimum, g.T).repeat(g.shape[1]) for g in groups)]
    arrows = np.concatenate(tails), np.concatenate(heads)
    graph = csr_array((np.ones(len(arrows[0])), arrows), (root + 1, root + 1))
    return np.sort(breadth_first_order(graph, root, return_predecessors=False)[1:])


def _children(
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
        full = reduce(np.maximum, midpoints.T) < _UNCUT
        quarters = np.hstack([simplices[full], midpoints[full]])[:, _QUARTERS]
        done.append((quarters.reshape(-1, 3), parents[full].repeat(4)))
        simplices, midpoints, parents = simplices[~full], midpoints[~full], parents[~full]

    for _ in range(len(local) + 1):
        cut = reduce(np.minimum, midpoints.T) < _UNCUT
        done.append((simplices[~cut], parents[~cut]))
        rows = np.flatnonzero(cut)
        edge, twice = midpoints[rows].argmin(axis=1), rows.repeat(2)
        simplices, midpoints, parents = simplices[twice], midpoints[twice], parents[twice]
        # In each half the midpoint replaces one end, and the edges at that corner are new.
        halves, lost = np.arange(len(twice)), local[edge].ravel()
        simplices[halves, lost] = midpoints[halves, edge.repeat(2)]
        midpoints[touches[lost]] = _UNCUT

    children, parents = map(np.concatenate, zip(*done, strict=True))
    # Children stay where their parent was, so that neighbours remain close in memory.
    order = np.argsort(parents, kind="stable")
    return children[order], parents[order]
