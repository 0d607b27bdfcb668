"""The point of some facets, straight or curved, that is nearest to a given one."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.geometry import Geometry
from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.lagrange import along_last, polynomials
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_STEPS = 12  # of Gauss and Newton's method, which gains the distance times the curvature in each


class Foot(NamedTuple):
    """The nearest point. One rank has its ``cell`` and ``facet``, and the others have −1."""

    distance: float
    point: FloatArray
    normal: FloatArray  # of the straight facet, out of its cell
    coordinates: FloatArray  # barycentric
    cell: int
    facet: int


def neighbours(stars: Stars, values: FloatArray) -> FloatArray:
    """Return the ``values`` (owned cells,) of the cell behind each facet, or NaN. Collective."""
    found = stars.cell_halo.extend(values)[stars.across // (stars.dim + 1)]
    # The owner of a cell need not have its neighbours, but the owners of its vertices do.
    found = stars.cell_halo.reduce(np.where(stars.across >= 0, found, -np.inf), np.maximum)
    return np.where(found > -np.inf, found, np.nan)


def nearest_on(
    geometry: Geometry, facets: BoolArray, x: FloatArray, metric: FloatArray | None = None
) -> Foot | None:
    """Find it on the flagged ``facets`` (owned cells, d + 1), if there are any. Collective.

    The length of a vector y is |y ``metric``|. On a curved facet, ``x`` must be near enough to have
    one nearest point; otherwise the result is some point of the facets.
    """
    stars, curved = geometry.stars, geometry.curved
    T = np.eye(stars.dim) if metric is None else metric
    cells, local = np.nonzero(facets)
    corners = stars.points[stars.cells[cells]]
    lengths = np.linalg.norm(
        (stars.points[stars.facet_vertices(np.flatnonzero(facets))] - x) @ T, axis=2
    )
    reach = np.linalg.norm(np.ptp(corners @ T, axis=1), axis=1)
    if curved:
        shifts = along_last(curved.displacement[cells], curved.element.to_bernstein.T)
        reach += np.linalg.norm(shifts.swapaxes(1, 2) @ T, axis=2).max(axis=1)
    near = lengths.min(axis=1) - reach <= lengths.min(initial=np.inf)
    cells, local, corners, found = cells[near], local[near], corners[near], None
    if len(cells):
        element = curved.element if curved else polynomials(stars.dim, 1)
        shifts = curved.displacement[cells] if curved else np.zeros_like(corners.swapaxes(1, 2))
        row, coordinates, ray = _search(CellMaps(corners, element, shifts), local, x, T)
        inverse, cell, facet = stars.inverse_jacobian[cells[row]], int(cells[row]), int(local[row])
        normal = inverse.sum(axis=0) if facet == 0 else -inverse[facet - 1]
        distance = float(np.linalg.norm(ray @ T))
        found = Foot(distance, x + ray, normal / np.linalg.norm(normal), coordinates, cell, facet)
    every = [(f.distance, rank, f) for rank, f in enumerate(stars.comm.allgather(found)) if f]
    if not every:
        return None
    _, rank, best = min(every, key=lambda entry: entry[:2])
    return best if rank == stars.comm.rank else best._replace(cell=-1, facet=-1)


def _search(
    maps: CellMaps, local: IntArray, x: FloatArray, T: FloatArray
) -> tuple[int, FloatArray, FloatArray]:
    """Project onto each face of the facets. Return the best one's row, coordinates and ray."""
    dim, rows = len(x), np.arange(len(local))
    vertices = np.eye(dim + 1)[np.arange(dim) + (np.arange(dim) >= local[:, None])]
    best = np.inf, 0, x, x
    for size in range(1, dim + 1):
        for chosen in combinations(range(dim), size):
            face = vertices[:, list(chosen)]
            points, edges = face.mean(axis=1), face[:, 1:] - face[:, :1]
            for _ in range((_STEPS if maps.is_curved.any() else 1) if size > 1 else 0):
                values, slopes = maps.linearized(rows, points)
                tangents = edges[:, :, 1:] @ slopes.swapaxes(1, 2) @ T
                gaps = (x - maps.corners[:, 0] - values) @ T
                points = points + (gaps[:, None] @ np.linalg.pinv(tangents) @ edges)[:, 0]
                points = np.maximum(points, 0) / np.maximum(points, 0).sum(axis=1, keepdims=True)
            rays = maps.corners[:, 0] - x + maps.linearized(rows, points)[0]
            lengths = np.linalg.norm(rays @ T, axis=1)
            if lengths.min() < best[0]:
                row = int(lengths.argmin())
                best = lengths[row], row, points[row], rays[row]
    return best[1:]
