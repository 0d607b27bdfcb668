"""Longest-edge refinement of triangles, on arrays. It gives the same mesh as PETSc's refine_sbr."""

from dataclasses import replace

import numpy as np

from fd_qi.meshes.arrays import MeshArrays
from fd_qi.meshes.simplices import Simplices
from fd_qi.runtime.types import BoolArray, IntArray

# Corner 0 is opposite the longest edge, and 3 + i is the midpoint opposite corner i. The key has
# bit i set if that edge is split.
_CHILDREN = {
    0: [(0, 1, 2)],
    1: [(0, 1, 3), (0, 3, 2)],
    3: [(0, 1, 3), (0, 3, 4), (4, 3, 2)],
    5: [(0, 5, 3), (5, 1, 3), (0, 3, 2)],
    7: [(0, 5, 4), (5, 1, 3), (3, 4, 5), (4, 3, 2)],
}


class Bisection:
    """Splits the flagged ``sides`` (cells, 3), and the longest edge of each cell with a split one.

    Attributes
    ----------
    ends : (new vertices, 2)
        The two vertices that each new one lies between. The old ones keep their numbers.
    """

    def __init__(self, triangles: Simplices, sides: BoolArray) -> None:
        self._old, across = triangles, triangles.across.ravel()
        self._longest = _longest_sides(triangles)
        split, new = np.zeros(len(across), bool), np.flatnonzero(sides)
        while len(new):
            new = np.append(new, across[new][across[new] >= 0])
            split[new] = True
            longest = new - new % 3 + self._longest[new // 3]
            new = np.unique(longest[~split[longest]])

        first = np.flatnonzero(split & (across < np.arange(len(across))))
        self.ends, twins = triangles.facet_vertices(first), across[first]
        self._midpoints = np.full(len(across), -1, np.int32)
        self._midpoints[first] = len(triangles.points) + np.arange(len(first))
        self._midpoints[twins[twins >= 0]] = self._midpoints[first[twins >= 0]]

    def dofs(self, degree: int) -> int:
        """Return the dimension of the Lagrange space on the new mesh."""
        split, outer = self._midpoints >= 0, self._old.across.ravel() < 0
        cells = len(self._old.cells) + int(split.sum())
        edges = (3 * cells + int(outer.sum() + (outer & split).sum())) // 2
        inner = cells * (degree - 1) * (degree - 2) // 2
        return len(self._old.points) + len(self.ends) + (degree - 1) * edges + inner

    def apply(self, arrays: MeshArrays) -> MeshArrays:
        """Return the new mesh, for the ``arrays`` of the same triangles with their markers."""
        turn = (self._longest[:, None] + np.arange(3)) % 3
        corners, midpoints = (
            np.take_along_axis(a.reshape(-1, 3), turn, 1) for a in (arrays.cells, self._midpoints)
        )
        nodes, kinds = np.hstack([corners, midpoints]), (midpoints >= 0) @ np.array([1, 2, 4])
        counts = 1 + np.bitwise_count(kinds).astype(int)
        # Children stay where their parent was, so that neighbours remain close in memory.
        starts, cells = np.cumsum(counts) - counts, np.empty((counts.sum(), 3), np.int32)
        for kind, children in _CHILDREN.items():
            rows = np.flatnonzero(kinds == kind)
            cells[starts[rows, None] + np.arange(len(children))] = nodes[rows][:, children]

        regions = {}
        for marker, members in arrays.cell_markers.items():
            flags = np.zeros(len(counts), bool)
            flags[members] = True
            regions[marker] = np.flatnonzero(flags.repeat(counts))
        return replace(
            arrays,
            points=np.vstack([arrays.points, arrays.points[self.ends].sum(axis=1) / 2]),
            cells=cells,
            facet_markers={
                marker: self._halved(edges) for marker, edges in arrays.facet_markers.items()
            },
            cell_markers=regions,
        )

    def _halved(self, edges: IntArray) -> IntArray:
        midpoints = self._midpoints[self._old.find_facets(edges)]
        split = midpoints >= 0
        halves = [np.column_stack([end, midpoints[split]]) for end in edges[split].T]
        return np.vstack([edges[~split], *halves])


def _longest_sides(triangles: Simplices) -> IntArray:
    """Return the corner opposite the longest edge. In a tie, the greater midpoint wins."""
    x = triangles.points[triangles.cells]
    first, second = x[:, [1, 2, 0]], x[:, [2, 0, 1]]
    lengths = np.sqrt(np.einsum("ksi,ksi->ks", first - second, first - second))
    longest = lengths.argmax(axis=1)
    greatest = np.take_along_axis(lengths, longest[:, None], 1)
    ties = np.flatnonzero((lengths == greatest) @ np.ones(3, int) > 1)
    middle = first[ties] + second[ties]
    longest[ties] = np.lexsort([middle[..., 1], middle[..., 0], lengths[ties]])[:, -1]
    return longest
