"""Finding a vertex, and cutting its patch out of the mesh."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from fd_qi.elements.layout import StarSpace
from fd_qi.errors import OptionError
from fd_qi.meshes.arrays import MeshArrays

# Facet markers of a patch mesh: opposite the vertex, or containing it and on the boundary.
OUTER, DIRICHLET, NEUMANN = 1, 2, 3


def find_vertex(space: StarSpace, vertex: int | ArrayLike) -> tuple[int, int]:
    """Return the owner of a vertex, and its local number there."""
    stars = space.stars
    if isinstance(vertex, Integral):
        distance = np.abs(stars.vertex_halo.global_numbers()[stars.own_vertices] - int(vertex))
    elif np.shape(vertex) == (stars.dim,):
        distance = np.linalg.norm(stars.points[stars.own_vertices] - np.asarray(vertex), axis=1)
    else:
        raise OptionError(f"vertex={vertex!r} is neither a number nor a point in {stars.dim}D.")
    nearest = (distance.min(), int(distance.argmin())) if len(distance) else (np.inf, 0)
    candidates = stars.comm.allgather((*nearest, stars.vertex_halo.owned))
    owner = candidates.index(min(candidates))
    if isinstance(vertex, Integral) and candidates[owner][0] > 0:
        last = sum(count for _, _, count in candidates) - 1
        raise OptionError(f"There is no vertex {vertex}. Choose a number from 0 to {last}.")
    return owner, candidates[owner][1]


def extract(space: StarSpace, vertex: int) -> MeshArrays:
    """Return the cells at an owned vertex, with their facets marked by kind."""
    stars = space.stars
    corners = stars.corners_at(np.array([vertex]))
    cells = corners // (stars.dim + 1)
    used = np.unique(stars.cells[cells])
    active = np.setdiff1d(cells[:, None] * (stars.dim + 1) + np.arange(stars.dim + 1), corners)
    dirichlet, boundary = space.dirichlet.flat[active], stars.across.flat[active] < 0
    kinds = {OUTER: corners, DIRICHLET: active[dirichlet], NEUMANN: active[boundary & ~dirichlet]}
    markers = {
        kind: np.searchsorted(used, stars.facet_vertices(facets))
        for kind, facets in kinds.items()
        if len(facets)
    }
    return MeshArrays(stars.points[used], np.searchsorted(used, stars.cells[cells]), markers)
