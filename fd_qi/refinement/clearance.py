"""Whether a point keeps clear of a boundary that moves onto a Netgen geometry as it is refined.

A point on the round boundary itself lies just inside each polygon, or just outside. A run for its
value would refine towards it for ever. So a few cells about it are refined ahead of the run.
"""

import warnings
from collections.abc import Iterable

import numpy as np
from firedrake.mesh import MeshGeometry
from numpy.typing import ArrayLike

from fd_qi.errors import MeshError, MeshWarning, place
from fd_qi.meshes.stars import stars_of
from fd_qi.refinement.inheritance import vertex_coordinates
from fd_qi.refinement.refine import Refinement
from fd_qi.refinement.snapping import follow, geometry_of
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import BoolArray, FloatArray

_ROUNDS = 10  # each takes the gap between the facets and the geometry down to about a quarter
_CLEAR = 4  # times the last move of the boundary: a distance that the later ones do not add up to
_NEAR = 0.5  # how far outside a cell a point is still near it, in barycentric coordinates
_ON = 1e-9  # and how far it is on it


def _surroundings(mesh: MeshGeometry, x: FloatArray) -> tuple[FloatArray, BoolArray, float]:
    """Look at the owned cells about x.

    Return its barycentric coordinates in each, flag those near it that have a boundary facet, and
    give its least distance from the planes of those facets on any rank.
    """
    stars = stars_of(mesh)
    cells = np.arange(stars.cell_halo.owned)
    inside = stars.barycentric(cells, np.tile(x, (len(cells), 1, 1)))[:, 0]
    facets = (stars.across[cells] < 0) & (inside.min(axis=1) > -_NEAR)[:, None]
    distance = np.abs(inside * stars.height[cells])[facets].min(initial=np.inf)
    return inside, facets.any(axis=1), min(mesh.comm.allgather(distance))


def _stays_inside(geometry: MeshGeometry, x: FloatArray) -> bool:
    mesh, comm, move = geometry, geometry.comm, np.inf
    for _ in range(_ROUNDS):
        inside, near, distance = _surroundings(mesh, x)
        holding = inside[inside.min(axis=1) > -_ON]
        if not global_any(comm, np.array(len(holding))):
            return mesh is geometry  # A point outside the first mesh has a refusal of its own.
        at_vertex = global_any(comm, holding > 1 - _ON)  # and those never move
        if at_vertex or not global_any(comm, near) or distance >= _CLEAR * move:
            return True
        stars = stars_of(mesh)
        size = global_max(comm, stars.diameter[stars.own_cells][near])
        finer = Refinement(mesh, near).build()
        before = vertex_coordinates(finer)
        mesh = follow(finer, geometry)
        moves = np.linalg.norm(vertex_coordinates(mesh) - before, axis=1)
        close = np.linalg.norm(before - x, axis=1) < size
        move = global_max(comm, moves * close * (moves > _ON * size))
    return False


def check_clearance(mesh: MeshGeometry, sources: Iterable[MeshGeometry], point: ArrayLike) -> None:
    """Refuse a ``point`` that the boundary would reach, as it follows a geometry. Collective.

    ``mesh`` and ``sources`` are as in ``geometry_of``.
    """
    x = np.array(point, float).ravel()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MeshWarning)  # The run itself will give them.
        if geometry_of(mesh, sources) is None or _stays_inside(mesh, x):
            return
    raise MeshError(
        f"The point {place(x)} lies on or beyond a round boundary, which the straight cells of a "
        "Netgen mesh approach as they are refined. So no interval would settle there. Make the "
        'mesh with netgen_flags={"degree": 4}, or give the geometry a vertex at that point.'
    )
