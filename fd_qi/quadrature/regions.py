"""What is integrated over: some of the owned cells, or sides of them."""

from math import factorial

import numpy as np

from fd_qi.errors import TargetError
from fd_qi.meshes.pieces import Pieces, joined, ordered, whole
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Target

_SKEW = np.sqrt([1, 0.2, 0.03])  # a direction in which no two vertices of a cell are level
_LAYERS = 1e-12, 1e-9, 1e-7  # barycentric distances within which a piece may count as on a side
_TILED, _NEARLY_TILED = 1e-10, 1e-3  # the parts of a side that may be missed or counted twice


class Cells:
    """Some owned ``cells``, or all. The pieces of a region count its own items, from zero.

    Attributes
    ----------
    cells : (items,)
        The cell of each item.
    determinant : (items,)
        Its measure, over that of the reference simplex.
    """

    def __init__(self, stars: Stars, cells: IntArray | None = None) -> None:
        self.stars, self.dim, self._all = stars, stars.dim, cells is None
        self.cells = np.arange(stars.cell_halo.owned, dtype=np.int32) if cells is None else cells
        self.determinant: FloatArray = np.abs(stars.determinant[self.cells])

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def measure(self) -> FloatArray:
        """The volume, area or length of each item."""
        return self.determinant / factorial(self.dim)

    def corners(self) -> IntArray:
        """Return which corners of its cell each item has, with shape (items or 1, dim + 1)."""
        return np.arange(self.dim + 1)[None]

    def _vertices(self) -> IntArray:
        return self.stars.cells[self.cells]

    def subset(self, items: IntArray) -> "Cells":
        """Return the region of some ``items``, in ascending order."""
        return Cells(self.stars, self.cells[items])

    def whole(self) -> list[Pieces]:
        """Return the items as pieces, with their corners in an order that no partition affects."""
        keys = (self.stars.points @ _SKEW[: self.stars.dim])[self._vertices().T]
        return ordered(np.arange(len(self), dtype=np.int32), keys)

    def lift(self, pieces: Pieces) -> Pieces:
        """Express pieces of the items as pieces of the cells."""
        return (
            pieces if self._all else Pieces(self.cells[pieces.cells], pieces.corners, pieces.hosts)
        )

    def roots(self, target: Target) -> list[Pieces]:
        """Return the pieces on which to start integrating. Cut ones come as one group."""
        groups = self.whole()
        roots = [target.roots(self.lift(group)) for group in groups]
        if not target.overlays and all(
            len(a) == len(b) for a, b in zip(roots, groups, strict=True)
        ):
            return groups
        cut = joined(roots)
        return [Pieces(np.searchsorted(self.cells, cut.cells), cut.corners, cut.hosts)]

    def unordered_roots(self, target: Target) -> Pieces:
        """Return the items, cut along the other meshes of ``target``, with corners in any order."""
        if target.overlays:
            return joined(self.roots(target))
        return whole(np.arange(len(self), dtype=np.int32), self.dim)


class Sides(Cells):
    """Some ``sides`` of the items of a ``parent`` region, in ascending order.

    Side i of item K has the number (dim + 1) K + i, for the parent's dimension.

    Attributes
    ----------
    local : (items,)
        The corner of the parent's item that each lies opposite.
    """

    def __init__(self, parent: Cells, sides: IntArray) -> None:
        self.parent, self.sides = parent, sides
        self._items, self.local = np.divmod(sides, parent.dim + 1)
        super().__init__(parent.stars, parent.cells[self._items])
        self.dim, eye = parent.dim - 1, np.eye(parent.dim + 1)
        self._embedding = np.array([np.delete(eye, i, 0) for i in range(len(eye))])
        if parent.dim == self.stars.dim:
            self.determinant = self.determinant / self.stars.height[self.cells, self.local]
        else:
            ends = self.stars.points[self._vertices()]
            self.determinant = np.linalg.norm(ends[:, -1] - ends[:, 0], axis=1)

    def corners(self) -> IntArray:
        whole = np.broadcast_to(self.parent.corners(), (len(self.parent), self.dim + 2))
        kept = self._embedding.argmax(axis=2)[self.local]
        return np.take_along_axis(whole[self._items], kept, axis=1)

    def _vertices(self) -> IntArray:
        return self.stars.cells[self.cells[:, None], self.corners()]

    def lift(self, pieces: Pieces) -> Pieces:
        corners = pieces.corners @ self._embedding[self.local[pieces.cells]]
        return self.parent.lift(Pieces(self._items[pieces.cells], corners, pieces.hosts))

    def roots(self, target: Target) -> list[Pieces]:
        items = np.unique(self._items)
        roots = joined(self.parent.subset(items).roots(target))
        if len(roots) == len(items) and not target.overlays:
            return self.whole()
        parts = Pieces(items[roots.cells], roots.corners, roots.hosts)
        # Another mesh may run within a hair of a side. The slivers between them have to be left
        # out, so each side takes the layer whose pieces cover it most nearly once.
        tilings = [self._tiling(parts, layer) for layer in _LAYERS]
        covered = np.array([np.bincount(t.cells, t.share, len(self)) for t in tilings])
        misfits = np.maximum(np.abs(covered - 1), _TILED)
        for item in np.flatnonzero(misfits.min(axis=0) > _NEARLY_TILED)[:1]:
            raise TargetError(
                f"{target.name} lives on a mesh whose cells do not fit the side of the cell at "
                f"{self.stars.cell_place(self.cells[item])}. Interpolate it onto this mesh first."
            )
        best = misfits.argmin(axis=0)
        return [joined([t[best[t.cells] == layer] for layer, t in enumerate(tilings)])]

    def _tiling(self, parts: Pieces, layer: float) -> Pieces:
        """Return the sides within a ``layer`` of the items, of the ``parts`` that reach past it."""
        within = np.abs(parts.each) < layer  # (parts, corners, sides of the parent's item)
        part, local = np.nonzero(within.sum(axis=1) == self.dim + 1)
        numbers = parts.cells[part] * (self.dim + 2) + local
        kept = np.isin(numbers, self.sides)
        parts, local, within = parts[part[kept]], local[kept], within[part[kept], :, local[kept]]
        corners = parts.each[within].reshape(-1, self.dim + 1, self.dim + 2)
        corners = corners @ self._embedding[local].swapaxes(1, 2)
        return Pieces(np.searchsorted(self.sides, numbers[kept]), corners, parts.hosts)

    def subset(self, items: IntArray) -> "Sides":
        return Sides(self.parent, self.sides[items])


class Facets(Sides):
    """The ``facets`` of owned cells. Facet i of cell K is (d + 1) K + i."""

    def __init__(self, stars: Stars, facets: IntArray) -> None:
        super().__init__(Cells(stars), facets)
