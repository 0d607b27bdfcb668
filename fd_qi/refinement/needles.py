"""The needles of an ungraded first mesh, which refinement should not reproduce.

A mesher that joins a finely divided curve to distant vertices makes fans of needles. Cutting all
edges of such a cell gives children of the same shape, and they multiply where the error is.
Cutting the longest edge alone lets their shapes improve. But in a boundary layer the short edges
are the ones to cut. There, unlike at the tip of a needle, every vertex has a short edge.
"""

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.curved import maps_of
from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import BoolArray

_UNGRADED = 20  # the shortest edge at the tip of a needle, over the needle's own shortest edge
_THIN = 8  # the diameter over the least height, for a cell that has yet to improve


def _needles(stars: Stars) -> BoolArray:
    """Flag the owned cells with a vertex at which all edges are far longer than one of theirs."""
    corners, count = stars.points[stars.cells], stars.dim + 1
    lengths = [np.linalg.norm(corners - np.roll(corners, i, 1), axis=2) for i in range(1, count)]
    at_corners = np.min(lengths, axis=0)
    at_vertices = stars.over_stars(np.minimum, at_corners)
    return stars.cell_maxima(at_vertices) > _UNGRADED * at_corners[stars.own_cells].min(axis=1)


def thin_parts_of_needles(first: MeshGeometry, mesh: MeshGeometry) -> BoolArray:
    """Flag the thin owned cells of ``mesh`` that lie in a needle of ``first``. Collective."""
    home, stars = stars_of(first), stars_of(mesh)
    if "needles" not in home.memo:
        home.memo["needles"] = _needles(home)
    needles, flags = home.memo["needles"], np.zeros(stars.cell_halo.owned, bool)
    if not global_any(mesh.comm, needles):
        return flags
    thin = np.flatnonzero((stars.diameter > _THIN * stars.least_height)[stars.own_cells])
    centres = maps_of(mesh).positions(thin, np.full((1, stars.dim + 1), 1 / (stars.dim + 1)))[:, 0]
    maps = maps_of(first)
    hosts = CellMaps(maps.corners[needles], maps.element, maps.displacement[needles])
    hosts = hosts.near(mesh.comm, centres)[0]
    point, cell = hosts.candidates(centres)
    flags[thin[point[hosts.invert(cell, centres[point]).min(axis=1) > 0]]] = True
    return flags
