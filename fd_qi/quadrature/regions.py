"""What is integrated over: some of the owned cells, or some of their facets."""

import numpy as np

from fd_qi.meshes.pieces import Pieces, joined, ordered
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Target

_SKEW = np.sqrt([1, 0.2, 0.03])  # a direction in which no two vertices of a cell are level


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

    def _vertices(self) -> IntArray:
        return self.stars.cells[self.cells]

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


class Facets(Cells):
    """The ``facets`` of owned cells, in ascending order. Facet i of cell K is (d + 1) K + i."""

    def __init__(self, stars: Stars, facets: IntArray) -> None:
        super().__init__(stars, facets // (stars.dim + 1))
        self.dim, self.facets, self.local = stars.dim - 1, facets, facets % (stars.dim + 1)
        self.determinant = self.determinant / stars.height.flat[facets]
        eye = np.eye(stars.dim + 1)
        self._embedding = np.array([np.delete(eye, i, 0) for i in range(len(eye))])

    def _vertices(self) -> IntArray:
        return self.stars.facet_vertices(self.facets)

    def lift(self, pieces: Pieces) -> Pieces:
        corners = pieces.corners @ self._embedding[self.local[pieces.cells]]
        return Pieces(self.cells[pieces.cells], corners, pieces.hosts)

    def roots(self, target: Target) -> list[Pieces]:
        cells = Cells(self.stars, np.unique(self.cells))
        roots = joined(cells.roots(target))
        if len(roots) == len(cells) and not target.overlays:
            return self.whole()
        sides = cells.lift(roots).sides()
        local = sides.facets()
        facets = sides.cells * (self.dim + 2) + local
        kept = np.flatnonzero((local >= 0) & np.isin(facets, self.facets))
        corners = sides.corners[kept] @ self._embedding[local[kept]].swapaxes(1, 2)
        return [Pieces(np.searchsorted(self.facets, facets[kept]), corners, sides[kept].hosts)]
