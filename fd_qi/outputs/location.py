"""Where a point lies in the mesh, and the values there that need no solve."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from fd_qi.arithmetic.intervals import Interval
from fd_qi.arithmetic.rounding import EPS, of_sum
from fd_qi.diffusion.data.geometry import Geometry
from fd_qi.diffusion.dirichlet.values import BoundaryValues, values_at
from fd_qi.elements.curved import CurvedCells
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.errors import OptionError, TargetError, place
from fd_qi.meshes.pieces import Pieces
from fd_qi.meshes.polygons import round_place
from fd_qi.meshes.stars import Stars
from fd_qi.outputs.nearest import Foot, nearest_on, neighbours
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_ROUNDINGS = 16  # of the coordinates: a point this near to a plane lies in it
_FARTHEST = 16 * _ROUNDINGS  # that a point may be moved, into an edge or a vertex of such planes
_UNREPORTED = 4  # a move by no more roundings is the error of computing it
# Of the least side of the box around the mesh: how far outside a point may lie, if the mesh follows
# something round and if not, and how near to a curved facet it stands for the point on that.
_HAIR, _STRAIGHT_HAIR, _ON_CURVE = 1e-3, 1e-7, 1e-8


@dataclass(frozen=True)
class Location:
    """Where a point lies in the mesh."""

    point: FloatArray
    coordinates: FloatArray  # (local cells, d + 1): barycentric, and zero where it is in a plane
    cells: BoolArray  # (owned cells,): those that hold it
    facets: BoolArray  # (owned cells, d + 1): likewise
    preimages: FloatArray  # (owned cells, d + 1): the coordinates in the curved cells near it
    distance: float = 0.0  # from the point that was asked for

    @property
    def name(self) -> str:
        return f"the point {place(self.point)}"


def vector_of(given: object, dim: int, what: str = "point") -> FloatArray:
    """Read the coordinates of a point, or of a direction."""
    try:
        x = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError, OverflowError):
        x = np.empty(0)
    if x.shape != (dim,) or not np.isfinite(x).all():
        raise OptionError(f"A {what} of this mesh has {dim} coordinates, and {given!r} has not.")
    return x


def locate(geometry: Geometry, point: object) -> Location:
    """Find a point, or refuse one at which u has no value, or two. Collective.

    One that is a hair outside the mesh stands for the nearest point of it.
    """
    stars, curved = geometry.stars, geometry.curved
    x = vector_of(point, stars.dim)
    high, low = (
        sign * np.max(stars.comm.allgather((sign * stars.points).max(0, initial=-np.inf)), axis=0)
        for sign in (1, -1)
    )
    if ((x > high + (high - low).max()) | (x < low - (high - low).max())).any():
        raise TargetError(f"The point {place(x)} is outside the domain. Choose one inside.")
    vertices = stars.vertex_halo.global_numbers()[stars.cells]
    found = _in_curved(stars, curved, x) if curved else _coordinates(stars, x)[stars.own_cells]
    claims = np.flatnonzero((found >= 0).all(axis=1))
    if foot := _stand_in(geometry, x, found, claims, float((high - low).min())):
        x, claims = foot.point, np.arange(len(found))[max(foot.cell, 0) : foot.cell + 1]
        least = _ROUNDINGS * _rounding(stars, claims)
        found[claims] = foot.coordinates * (foot.coordinates > least)

    # Each cell rounds in its own way. All go by the one that finds the face of least dimension.
    face, weights, moved = _least_face(
        stars, vertices[claims], found[claims], claims, None if curved else x
    )
    distance = foot.distance if foot else 0.0
    if not curved:
        # Far from the origin, the step onto a facet can show in the value. So it is reported.
        step, x = float(np.linalg.norm(moved - x)), moved
        distance += step * bool(step > _UNREPORTED * EPS * np.abs([low, high]).max())
    on_face = vertices[:, :, None] == face
    holding = on_face.any(axis=1).all(axis=1)
    coordinates = _coordinates(stars, x)
    coordinates[holding] = on_face[holding] @ weights
    cells = holding[stars.own_cells]
    own = coordinates[stars.own_cells]
    preimages = np.where(cells[:, None], own, found) if curved else own
    location = Location(x, coordinates, cells, cells[:, None] & (own == 0), preimages, distance)

    star = np.concatenate(stars.comm.allgather(vertices[np.union1d(claims, np.flatnonzero(cells))]))
    shared = (star[:, None, :, None] == star[None, :, None, :]).sum(axis=(2, 3))
    if connected_components(shared >= stars.dim)[0] > 1:
        raise TargetError(
            f"{location.name.capitalize()} lies on a slit, or where two parts of the domain touch, "
            "so u has two values there. Move it into one part, or ask for the Mean over one lip."
        )
    return location


def _stand_in(
    geometry: Geometry, x: FloatArray, found: FloatArray, claims: IntArray, size: float
) -> Foot | None:
    """Return the point of the mesh that ``x`` stands for, or None if that is ``x`` itself."""
    stars, curved = geometry.stars, geometry.curved
    if global_any(stars.comm, len(claims)):
        if not curved:
            return None
        beside = np.zeros(found.shape, bool)
        depths = found[claims] * stars.height[claims]
        beside[claims] = (depths <= _ON_CURVE * size) & curved_facets(curved)[claims]
        on_one = global_any(stars.comm, beside & (found == 0))
        return None if on_one else nearest_on(geometry, beside, x)
    foot = nearest_on(geometry, np.isnan(neighbours(stars, np.zeros(len(found)))), x)
    assert foot is not None
    hair = _STRAIGHT_HAIR
    if _STRAIGHT_HAIR < foot.distance / size <= _HAIR and (curved or round_place(stars.mesh())):
        hair = _HAIR
    if not foot.distance <= hair * size:
        raise TargetError(
            f"The point {place(x)} is outside the domain, by {foot.distance:.1e}. Choose one "
            f"inside, or the nearest one, {place(foot.point)}."
        )
    return foot


def curved_facets(curved: CurvedCells) -> BoolArray:
    """Flag the facets of the owned cells that are not straight."""
    return curved.displacement.any(axis=1)[:, curved.element.facet_nodes].any(axis=2)


def _rounding(stars: Stars, cells: IntArray | slice) -> FloatArray:
    """Return what rounding a point in the ``cells`` does to its barycentric coordinates.

    Each axis counts with the size of its own coordinates. The shape is (cells, d + 1).
    """
    inverse, sizes = stars.inverse_jacobian[cells], np.abs(stars.points[stars.cells[cells]])
    shares = np.abs(inverse) @ sizes.max(axis=1)[:, :, None]
    return EPS * np.hstack([shares.sum(axis=1), shares[..., 0]])


def _coordinates(stars: Stars, x: FloatArray) -> FloatArray:
    """Return the barycentric coordinates in all local cells, with zeros for mere rounding."""
    every = np.arange(len(stars.cells))
    with np.errstate(all="ignore"):
        found = stars.barycentric(every, np.broadcast_to(x, (len(every), 1, stars.dim)))[:, 0]
    found = np.where(np.isfinite(found), found, -1.0)
    scale = _ROUNDINGS * np.abs(found).max(axis=1, initial=1)
    # The blur bounds the rounding from above, and is known already.
    near = np.flatnonzero(
        (np.abs(found) <= (2 * stars.dim * stars.blur * scale)[:, None]).any(axis=1)
    )
    found[near] *= np.abs(found[near]) > scale[near, None] * _rounding(stars, near)
    return found


def _in_curved(stars: Stars, curved: CurvedCells, x: FloatArray) -> FloatArray:
    """Return the same in the owned curved cells. Those that are far from x get negative ones."""
    coordinates = np.full((stars.cell_halo.owned, stars.dim + 1), -1.0)
    with collective(stars.comm), np.errstate(all="ignore"):
        cells, found = curved.preimage(x)
    coordinates[cells] = found * (np.abs(found) > _ROUNDINGS * _rounding(stars, cells))
    return coordinates


def _least_face(
    stars: Stars, vertices: IntArray, coordinates: FloatArray, cells: IntArray, x: FloatArray | None
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the vertices of that face, and the weights and the place of its nearest point to x.

    With no x, that is the point of the straight cell with the given ``coordinates``.
    """
    gathered = (
        np.concatenate(stars.comm.allgather(rows))
        for rows in (vertices, coordinates, stars.points[stars.cells[cells]])
    )
    vertices, coordinates, corners = gathered
    best = np.lexsort([*corners.sum(axis=1).T, (coordinates > 0).sum(axis=1)])[0]
    kept, x = (
        coordinates[best] > 0,
        coordinates[best] / coordinates[best].sum() @ corners[best] if x is None else x,
    )
    if kept.all():
        return vertices[best], coordinates[best], x
    first, *others = corners[best, kept]
    edges = np.reshape(others, (-1, stars.dim)) - first
    along = np.linalg.lstsq(edges.T, x - first)[0]
    weights, distance = np.append(1 - along.sum(), along), np.abs(along @ edges - (x - first)).max()
    if (weights <= 0).any() or distance > _FARTHEST * EPS * np.abs(corners[best]).max():
        raise TargetError(
            f"The point {place(x)} is within rounding of several facets of a long cell, and yet "
            f"{distance:.1e} away from where they meet. Move it there, or further away."
        )
    return vertices[best, kept], weights, first + along @ edges


def value_at(
    stars: Stars, location: Location, element: LagrangeElement, values: FloatArray
) -> Interval[float]:
    """Return the continuous function with nodal ``values`` (cells, nodes) at a location."""
    cells = np.flatnonzero(location.cells)
    terms = element.values(location.coordinates[cells]) * values[cells]
    rounding = of_sum(np.abs(terms).sum(axis=1), element.degree)
    slope = 2 * element.degree**2 * np.ptp(values[cells], axis=1)  # Markov's inequality
    errors = rounding + _ROUNDINGS * _rounding(stars, cells).max(axis=1) * slope
    return _hull(stars, [*terms.sum(axis=1) - errors, *terms.sum(axis=1) + errors])


def dirichlet_value(g: BoundaryValues, location: Location) -> Interval[float] | None:
    """Return g at a point on a Dirichlet facet, and None for any other."""
    form, dim, ends = g.form, g.form.stars.dim, list[float]()
    for part in g.parts:
        cells, local = np.divmod(part.facets[location.facets.flat[part.facets]], dim + 1)
        if global_any(form.comm, len(cells)):
            points = Pieces(cells, location.coordinates[cells, None])
            centres = (1 - np.eye(dim + 1)[local, None]) / dim
            values, errors = values_at(form, part.node, points, centres)
            ends += [*values - errors, *values + errors]
    return _hull(form.stars, ends) if global_any(form.comm, len(ends)) else None


def _hull(stars: Stars, ends: list[float]) -> Interval[float]:
    every = np.concatenate(stars.comm.allgather(ends))
    return Interval(float(every.min()), float(every.max()))
