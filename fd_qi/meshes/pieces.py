"""Simplices within the cells of a mesh."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations

import numpy as np

from fd_qi.errors import place
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import FloatArray, IntArray

_ON_FACET = 1e-9  # a barycentric coordinate this small counts as zero

# The corners of the children of a simplex, each the midpoint of two of its corners. On tetrahedra,
# this order keeps the descendants to three shapes.
_CHILDREN = {
    corners: np.array([[[*map(int, pair)] for pair in child.split()] for child in text.split(",")])
    for corners, text in {
        1: "00",
        2: "00 01, 01 11",
        3: "00 01 02, 01 11 12, 02 12 22, 12 02 01",
        4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
        "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
    }.items()
}


@dataclass(frozen=True)
class Pieces:
    """Simplices of m corners, each within one cell.

    Attributes
    ----------
    cells : (pieces,)
    corners : (pieces or 1, m, d + 1)
        In the barycentric coordinates of the cell.
    hosts : (pieces, other meshes)
        The cell of each other mesh that holds the piece, if that is known.
    """

    cells: IntArray
    corners: FloatArray
    hosts: IntArray | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, index: slice | np.ndarray) -> "Pieces":
        corners = self.corners[index] if len(self.corners) == len(self) else self.corners
        return Pieces(self.cells[index], corners, None if self.hosts is None else self.hosts[index])

    @property
    def each(self) -> FloatArray:
        """The corners, with a row for each piece."""
        if len(self.corners) == len(self):
            return self.corners
        return np.broadcast_to(self.corners, (len(self), *self.corners.shape[1:]))

    @property
    def size(self) -> FloatArray:
        """The extent of each piece, as a part of its cell's."""
        sizes = (self.corners.max(axis=1) - self.corners.min(axis=1)).max(axis=1)
        return sizes if len(sizes) == len(self) else np.broadcast_to(sizes, len(self))

    @cached_property
    def share(self) -> FloatArray:
        """The part of its cell's volume that each piece fills, with shape (pieces or 1,)."""
        return np.abs(np.linalg.det(self.corners[:, 1:, 1:] - self.corners[:, :1, 1:]))

    def parts(self, weights: FloatArray) -> "Pieces":
        """Return simplices within each piece, whose corners have ``weights`` (parts, k, m)."""
        corners = (weights @ self.each[:, None]).reshape(-1, weights.shape[1], self.each.shape[2])
        hosts = None if self.hosts is None else self.hosts.repeat(len(weights), axis=0)
        return Pieces(self.cells.repeat(len(weights)), corners, hosts)

    def children(self) -> "Pieces":
        """Halve all edges."""
        count = self.corners.shape[1]
        return self.parts(np.eye(count)[_CHILDREN[count]].mean(axis=2))

    def halves(self, x: FloatArray) -> "Pieces":
        """Halve the longest edge, given the corners' coordinates ``x``."""
        ends = np.array([*combinations(range(x.shape[1]), 2)])
        lengths = (np.diff(x[:, ends], axis=2) ** 2).sum(axis=(2, 3))
        # The first of the nearly longest, so that rounding does not decide.
        longest = ends[(lengths > 0.999 * lengths.max(axis=1, keepdims=True)).argmax(axis=1)]
        both = self.parts(np.stack([np.eye(x.shape[1])] * 2))
        middle = self.each[np.arange(len(self))[:, None], longest].mean(axis=1)
        both.corners[np.arange(len(both)), longest.ravel()] = middle.repeat(2, axis=0)
        return both

    def faces(self, corners: int) -> "Pieces":
        """Return the faces with so many ``corners``. Side i is the one opposite corner i."""
        count = self.corners.shape[1]
        return self.parts(np.eye(count)[np.array([*combinations(range(count), corners)][::-1])])

    def sides(self) -> "Pieces":
        """Return the m sides of each piece."""
        return self.faces(self.corners.shape[1] - 1)

    def facets(self) -> IntArray:
        """Return the facet of its cell that each piece lies in, or −1."""
        heights = np.abs(self.each).max(axis=1)
        return np.where(heights.min(axis=1) < _ON_FACET, heights.argmin(axis=1), -1)

    def inset(self, amounts: FloatArray) -> "Pieces":
        """Move each piece towards the centre of its cell, by a part of the way."""
        shift = amounts[:, None, None] * (1 / self.corners.shape[2] - self.corners)
        return Pieces(self.cells, self.corners + shift, self.hosts)

    def physical(self, stars: Stars) -> FloatArray:
        """Return the coordinates of the corners, with shape (pieces, m, d)."""
        return self.corners @ stars.points[stars.cells[self.cells]]

    def place(self, stars: Stars, row: int = 0) -> str:
        """Format the centre of one piece for a message."""
        digits = 6 - int(np.log10(stars.diameter[self.cells[row]]))
        return place(self[row : row + 1].physical(stars)[0].mean(axis=0).round(digits))


def joined(parts: list[Pieces]) -> Pieces:
    """Return the pieces of all ``parts``, of which there must be one at least."""
    cells, corners = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("cells", "each")
    )
    hosts = [part.hosts for part in parts if part.hosts is not None]
    return Pieces(cells, corners, np.concatenate(hosts) if hosts else None)


def whole(cells: IntArray, dim: int) -> Pieces:
    """Return ``cells`` as pieces, with their corners in Firedrake's order."""
    return Pieces(cells, np.eye(dim + 1)[None])


def ordered(cells: IntArray, keys: FloatArray) -> list[Pieces]:
    """Group ``cells`` by the order of their corners' ``keys`` (m, cells), and sort the corners so.

    Firedrake's vertex order depends on the partition, and a key made from the coordinates does not.
    """
    pairs = list(combinations(range(len(keys)), 2))
    code = np.zeros(len(cells), np.uint8)
    for bit, (i, j) in enumerate(pairs):
        code += (keys[i] < keys[j]) * np.uint8(2**bit)
    groups = []
    for order in permutations(range(len(keys))):
        wanted = sum((order.index(i) < order.index(j)) << bit for bit, (i, j) in enumerate(pairs))
        groups.append(Pieces(cells[code == wanted], np.eye(len(keys))[None, list(order)]))
    return groups


def chunked(groups: list[Pieces], size: int) -> list[Pieces]:
    """Cut ``groups`` into chunks of at most ``size`` pieces."""
    return [group[part] for group in groups for part in slices(len(group), size)]
