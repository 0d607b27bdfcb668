"""The ball about a point: its shape, its radius, and the cells and facets that it meets."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from mpi4py import MPI

from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.elements.lagrange import along_last
from fd_qi.errors import TargetError
from fd_qi.meshes.pieces import Pieces
from fd_qi.outputs.location import Location, curved_facets
from fd_qi.outputs.mean_value.graded import Grading, bounding_spheres
from fd_qi.outputs.mean_value.radial import SPHERE, Radial, combination
from fd_qi.quadrature.lower_bounds import lower_bound_of
from fd_qi.quadrature.regions import Facets, Sides
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import BoolArray, FloatArray

_LEAST_RADIUS = 1e-9  # of the size of the coordinates, and of the cells that meet the ball


@dataclass(frozen=True)
class Frame:
    """The mesh as seen from a point, in the coordinates y = (x − x₀) T in which A(x₀) is a scalar.

    All arrays are for the owned cells, and all methods that return one number are collective.
    """

    form: BilinearForm
    location: Location
    to_round: FloatArray  # T, with determinant one

    @cached_property
    def corners(self) -> FloatArray:
        """The vertices, with shape (cells, d + 1, d)."""
        stars = self.form.stars
        return ((stars.points - self.location.point) @ self.to_round)[stars.cells[stars.own_cells]]

    @cached_property
    def _spheres(self) -> tuple[FloatArray, FloatArray]:
        """The distance of a sphere around each cell, which may be negative, and its radius."""
        distances, radii = bounding_spheres(self.corners)
        if curved := self.form.geometry.curved:
            shifts = along_last(curved.displacement, curved.element.to_bernstein.T).swapaxes(1, 2)
            radii += np.linalg.norm(shifts @ self.to_round, axis=2).max(axis=1)
        return distances - radii, radii

    @property
    def sizes(self) -> FloatArray:
        """A bound on the diameter of each cell."""
        return 2 * self._spheres[1]

    @cached_property
    def curved_facets(self) -> BoolArray:
        """Flags the facets that are not straight."""
        if not (curved := self.form.geometry.curved):
            return np.zeros(self.form.is_natural.shape, bool)
        return curved_facets(curved)

    def offsets(self, pieces: Pieces) -> FloatArray:
        """Return the corners (pieces, m, d) of ``pieces`` of the cells."""
        if curved := self.form.geometry.curved:
            true = curved.positions(pieces.cells, pieces.each)
            return (true - self.location.point) @ self.to_round
        return pieces.corners @ self.corners[pieces.cells]

    def facet_distances(self, facets: BoolArray, up_to: float = np.inf) -> FloatArray:
        """Return the distances of the straight simplices of the flagged ``facets``.

        The others get ∞, and so may those beyond ``up_to``.
        """
        dim, found = self.form.stars.dim, np.full(facets.shape, np.inf)
        cells, local = np.nonzero(facets & (self._spheres[0] <= up_to)[:, None])
        kept = np.arange(dim) + (np.arange(dim) >= local[:, None])
        found[cells, local] = _distances(self.corners[cells[:, None], kept])
        return found

    def distance(self, facets: BoolArray) -> float:
        """Bound the distance of the flagged ``facets`` from below."""
        (near, radii), form = self._spheres, self.form
        up_to = (near + 2 * radii)[facets.any(axis=1)].min(initial=np.inf)
        nearest = self.facet_distances(facets & ~self.curved_facets, up_to).min(initial=np.inf)
        if form.geometry.curved:
            shifted = form.geometry.coordinates - self.location.point
            turned = np.array([combination(shifted, column) for column in self.to_round.T])
            bent = np.flatnonzero(facets & self.curved_facets & (near <= up_to)[:, None])
            target = form.integrals.target("the distance", turned @ turned)
            least = lower_bound_of(target, Facets(form.stars, bent)).bound.min(initial=np.inf)
            nearest = min(nearest, np.sqrt(max(least, 0)))
        return float(form.comm.allreduce(nearest, MPI.MIN))

    @cached_property
    def extent(self) -> float:
        """A radius that takes in the whole mesh."""
        return global_max(self.form.comm, self._spheres[0] + 2 * self._spheres[1])

    def cells_within(self, radius: float) -> BoolArray:
        """Flag the cells that may meet a ball."""
        return self.location.cells | (self._spheres[0] < radius)

    def is_tiny(self, radius: float) -> bool:
        """Tell whether rounding would spoil the integrals over a ball."""
        large = np.flatnonzero(self.cells_within(radius) & (_LEAST_RADIUS * self.sizes > radius))
        meets = self.location.cells[large] | (_distances(self.corners[large]) < 2 * radius)
        tiny = not radius > _LEAST_RADIUS * np.abs(self.location.point).max()
        return global_any(self.form.comm, meets) or tiny

    def check_radius(self, radius: float, obstacle: str, way_out: str) -> None:
        """Refuse a ball that an ``obstacle`` makes tiny."""
        if self.is_tiny(radius):
            raise TargetError(
                f"{self.location.name.capitalize()} is only {radius:.1e} away from {obstacle}, and "
                f"yet not on it. {way_out}"
            )

    def tangents(self) -> FloatArray:
        """Return the corners of the cells that hold the point, under their tangent maps there."""
        holding = np.flatnonzero(self.location.cells)
        if not (curved := self.form.geometry.curved):
            return self.corners[holding]
        points = self.location.coordinates[holding]
        slopes = curved.linearized(holding, points)[1].swapaxes(1, 2)
        return (np.eye(points.shape[1])[:, 1:] - points[:, None, 1:]) @ slopes @ self.to_round

    @cached_property
    def stretch(self) -> float:
        """Beside the point, r is at least this times the distance in the straight cells."""
        stars = self.form.stars
        straight = stars.points[stars.cells[np.flatnonzero(self.location.cells)]]
        edges = [x[:, 1:] - x[:, :1] for x in (straight, self.tangents())]
        least = np.linalg.svd(np.linalg.solve(*edges), compute_uv=False)[:, -1]
        return 0.9 / global_max(self.form.comm, 1 / least)

    def shares(self) -> FloatArray:
        """Return the share of the full solid angle that each cell at the point fills."""
        holding = self.location.coordinates[np.flatnonzero(self.location.cells)] > 0
        angles = [_angle(*each) for each in zip(self.tangents(), holding, strict=True)]
        return np.array(angles) / SPHERE[self.form.stars.dim]

    def radial(self, radius: float, degree: int, pole: FloatArray | None = None) -> Radial:
        """Return w and G about the point, or about another ``pole``."""
        pole = self.location.point if pole is None else pole
        return Radial(self.form.geometry.coordinates, pole, self.to_round, radius, degree)

    def grading(self, domain: IntegrationDomain, radius: float, core: float = 0.0) -> Grading:
        """Return where functions of this point are not smooth, on a ``domain``."""
        if isinstance(domain.region, Sides):
            holding = self.location.facets.flat[domain.region.sides]
        else:
            holding = self.location.cells[domain.region.cells]
        # In 3D, a pole beside a facet gives G a spike that counts in its L² norm there.
        peaked = isinstance(domain.region, Sides) and domain.region.dim == 2
        return Grading(self.offsets, radius, holding, core, peaked)


def _distances(corners: FloatArray) -> FloatArray:
    """Return the distance of the origin from simplices with ``corners`` (simplices, m, d)."""
    distances = np.linalg.norm(corners, axis=2).min(axis=1)
    for size in range(2, corners.shape[1] + 1 if len(corners) else 0):
        for chosen in combinations(range(corners.shape[1]), size):
            first, edges = corners[:, chosen[0]], corners[:, chosen[1:]] - corners[:, chosen[:1]]
            if size == 2:
                along = -first[:, None] @ edges.swapaxes(1, 2) / (edges @ edges.swapaxes(1, 2))
            else:
                along = -first[:, None] @ np.linalg.pinv(edges)
            within = (along >= 0).all(axis=(1, 2)) & (along.sum(axis=(1, 2)) <= 1)
            to_foot = np.linalg.norm(first + (along @ edges)[:, 0], axis=1)
            distances = np.where(within, np.minimum(distances, to_foot), distances)
    return distances


def _angle(corners: FloatArray, holding: BoolArray) -> float:
    """Return the solid angle of a cell at the origin, which lies among the ``holding`` corners."""
    dim, count = corners.shape[1], int((~holding).sum())
    sphere = SPHERE[dim]
    if count <= 1:
        return sphere / 2**count
    rays, along = corners[~holding] - corners[holding][0], np.diff(corners[holding], axis=0)
    if len(along):  # on an edge in 3D
        rays = np.cross(along, rays)
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    if count == 2:
        between = 2 * np.arctan2(*np.linalg.norm([rays[0] - rays[1], rays[0] + rays[1]], axis=1))
        return sphere * between / (2 * np.pi)
    # Van Oosterom and Strackee's formula for a spherical triangle
    return 2 * np.arctan2(abs(np.linalg.det(rays)), 1 + (rays * np.roll(rays, 1, axis=0)).sum())
