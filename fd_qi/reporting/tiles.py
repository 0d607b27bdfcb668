"""Curved cells and facets as many small straight simplices, which is all that can be drawn."""

from typing import NamedTuple

import numpy as np

from fd_qi.elements.curved import curved_cells
from fd_qi.meshes.pieces import Pieces, joined
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import FloatArray, IntArray

_GAP = 2e-4  # between a tile and its cell, over the least extent of the mesh: a part of a pixel
_LEVELS = {2: 6, 3: 5, 4: 3}  # of halving, at most, by the number of corners


class Tiles(NamedTuple):
    """The ``pieces`` of owned cells, and their true ``corners`` (pieces, m, d)."""

    pieces: Pieces
    corners: FloatArray

    def take(self, rows: IntArray) -> "Tiles":
        """Return the tiles in ``rows``."""
        return Tiles(self.pieces[rows], self.corners[rows])

    def barycentric(self, x: FloatArray) -> FloatArray:
        """Return the coordinates in its cell of one true point (pieces, d) of each solid tile."""
        edges = (self.corners[:, 1:] - self.corners[:, :1]).swapaxes(1, 2)
        along = np.linalg.solve(edges, (x - self.corners[:, 0])[..., None])
        corners = self.pieces.each
        return corners[:, 0] + (along * (corners[:, 1:] - corners[:, :1])).sum(axis=1)


def tiles_of(stars: Stars, pieces: Pieces, cut: tuple[int, float] | None = None) -> Tiles:
    """Halve the ``pieces`` of curved cells until they look straight. Collective.

    A ``cut`` is an axis and a level on it. Curved cells that stay clear of it are left out.
    """
    curved = curved_cells(stars.mesh()) if stars.order > 1 else None
    if curved is None:
        return Tiles(pieces, pieces.physical(stars))
    points = stars.points
    ends = stars.comm.allgather([points.min(0, initial=np.inf), points.max(0, initial=-np.inf)])
    extent = (np.max(ends, axis=0)[1] - np.min(ends, axis=0)[0]).min()
    bends = np.abs(curved.displacement).max(axis=(1, 2))
    if cut:
        heights = curved.corners[pieces.cells, :, cut[0]] - cut[1]
        clearance = np.maximum(heights.min(axis=1), -heights.max(axis=1))
        pieces = pieces[clearance <= 2 * bends[pieces.cells]]

    done = []
    for level in range(_LEVELS.get(pieces.corners.shape[1], 0)):
        bent = bends[pieces.cells] > 4**level * _GAP * extent
        done.append(pieces[~bent])
        pieces = pieces[bent].children()
    pieces = joined([*done, pieces])
    corners = np.empty((*pieces.corners.shape[:2], stars.dim))
    for part in slices(len(pieces), 2**13):
        corners[part] = curved.positions(pieces.cells[part], pieces.corners[part])
    return Tiles(pieces, corners)
