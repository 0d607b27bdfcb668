"""The ball about a point in which a mean value property turns its value into an integral."""

from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
from mpi4py import MPI

from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.elements.lagrange import along_last
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node, Op
from fd_qi.outputs.location import Location
from fd_qi.quadrature.lower_bounds import lower_bound_of
from fd_qi.quadrature.regions import Facets
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import BoolArray, FloatArray

_SAME = 1e-13  # coefficients that differ by this share are one material
_LEAST_RADIUS = 1e-9  # of the size of the coordinates, and of the cells that meet the ball
_SMALL_RADIUS = 1e-5  # of such a cell
_WAY_OUT = "Mark a small part around it, and ask for the Mean over that."


@dataclass(frozen=True)
class Ball:
    """The nodes of a w / κ and of G / κ, which vanish outside the flagged owned ``cells``."""

    location: Location
    cells: BoolArray
    bump: Node
    green: Node


def ball_around(form: BilinearForm, location: Location, degree: int) -> Ball:
    """Return the largest ball that is free of Dirichlet facets, and alike along its rays.

    It is round in the coordinates in which A is a scalar. The bump is smooth enough for ``degree``.
    """
    stars, dim = form.stars, form.stars.dim
    scalars, to_round = _materials(form, location)
    corners = (stars.points[stars.cells] - location.point) @ to_round
    obstacles, curved = _obstacles(form, location), form.geometry.curved
    shifted = form.geometry.coordinates - location.point
    turned = np.array([_combination([*shifted], column) for column in to_round.T])
    nearest = _distance_of_curved(form, obstacles & _curved_facets(form), turned @ turned)
    cells, local = np.nonzero(obstacles & ~_curved_facets(form))
    kept = np.arange(dim) + (np.arange(dim) >= local[:, None])
    nearest = _distances(corners[cells[:, None], kept]).min(initial=nearest)
    radius = form.comm.allreduce(nearest, MPI.MIN)
    own, holding = corners[stars.own_cells], np.flatnonzero(location.cells)
    extents = np.linalg.norm(np.ptp(own, axis=1), axis=1)
    if curved:
        shifts = along_last(curved.displacement, curved.element.to_bernstein.T).swapaxes(1, 2)
        extents += np.linalg.norm(shifts @ to_round, axis=2).max(axis=1)
        # The angles at the point are those of the cells' tangent maps.
        points = location.coordinates[holding]
        tangents = curved.linearized(holding, points)[1].swapaxes(1, 2)
        own = own.copy()
        own[holding] = (np.eye(dim + 1)[:, 1:] - points[:, None, 1:]) @ tangents @ to_round
    near = location.cells | (np.linalg.norm(own, axis=2).min(axis=1) < radius + extents)
    large = np.flatnonzero(near & (_SMALL_RADIUS * extents > radius))
    around = global_max(form.comm, extents[large][_distances(own[large]) < 2 * radius])
    if curved and not radius > 0:
        raise TargetError(
            f"{location.name.capitalize()} lies on a curved side or interface, or all but does, so "
            f"its value there has no formula. {_WAY_OUT}"
        )
    if radius < _LEAST_RADIUS * max(np.abs(location.point).max(), around):
        raise TargetError(
            f"{location.name.capitalize()} is only {radius:.1e} away from the boundary or from "
            "another material, and yet not on it. Move it there, or further away."
        )

    angles = [_angle(own[cell], location.coordinates[cell] > 0) for cell in holding]
    kappa = form.comm.allreduce(float(scalars[holding] @ angles))
    turned = np.array([_combination([*shifted], column / radius) for column in to_round.T])
    bump, green = _profiles(_combination([y**2 for y in turned], np.ones(dim)), dim, degree)
    return Ball(
        location=location,
        cells=near,
        bump=form.integrals.constants(scalars / (kappa * radius**dim)).item() * bump,
        green=radius ** (2 - dim) / kappa * green,
    )


def _combination(nodes: list[Node], factors: FloatArray) -> Node:
    terms = [node * float(factor) for node, factor in zip(nodes, factors, strict=True) if factor]
    return sum(terms[1:], terms[0])


def _varying(form: BilinearForm) -> BoolArray:
    A, volume = form.energy.diffusion.coefficient.true, form.cells.region.measure
    return A.varies & (A.spread > _SAME * A.largest_of_mean * np.sqrt(volume))


def _materials(form: BilinearForm, location: Location) -> tuple[FloatArray, FloatArray]:
    """Write A as a Â at the point, with det Â = 1. Return a on all cells, and a root of Â⁻¹."""
    comm, dim, mean = form.comm, form.stars.dim, form.energy.diffusion.coefficient.true.mean
    if global_any(comm, _varying(form)[location.cells]):
        raise TargetError(
            f"The coefficient varies within a cell at {location.name}, so its value there has no "
            f"formula. {_WAY_OUT}"
        )
    if mean.ndim == 1:
        return mean, np.eye(dim)
    scalars = np.exp(np.linalg.slogdet(mean)[1] / dim)
    shapes = np.concatenate(comm.allgather((mean / scalars[:, None, None])[location.cells]))
    root = np.linalg.inv(np.linalg.cholesky(shapes[0])).T
    if np.abs(root.T @ shapes @ root - np.eye(dim)).max() > 8 * _SAME * np.linalg.cond(shapes[0]):
        raise TargetError(
            f"Tensors that are no multiples of each other meet at {location.name}, so its value "
            f"there has no formula. {_WAY_OUT}"
        )
    return scalars, root


def _obstacles(form: BilinearForm, location: Location) -> BoolArray:
    """Flag the facets of the local cells that the ball may not meet."""
    stars, extend = form.stars, form.stars.cell_halo.extend
    A = form.energy.diffusion.coefficient.true
    mean = extend(A.mean.reshape(len(location.cells), A.nodes.size))
    behind = np.where(
        stars.across >= 0, stars.across // (stars.dim + 1), np.arange(len(mean))[:, None]
    )
    interfaces = np.zeros(behind.shape, bool)
    for entry in mean.T:
        interfaces |= np.abs(entry[behind] - entry[:, None]) > _SAME * np.abs(entry[:, None])
    along_rays = (location.coordinates == 0) & ~_curved_facets(form)
    crossed = (interfaces | extend(form.is_natural)) & ~along_rays
    return crossed | extend(form.frozen.dirichlet | _varying(form)[:, None])


def _curved_facets(form: BilinearForm) -> BoolArray:
    """Flag the facets of the local cells that are not straight."""
    if not (curved := form.geometry.curved):
        return np.zeros(form.stars.cells.shape, bool)
    moved = curved.displacement.any(axis=1)[:, curved.element.facet_nodes].any(axis=2)
    return form.stars.cell_halo.extend(moved)


def _distance_of_curved(form: BilinearForm, facets: BoolArray, square: Node) -> float:
    """Bound the root of an expression from below, on the flagged local ``facets``. Collective."""
    if not form.geometry.curved:
        return np.inf
    owned = form.stars.cell_halo.reduce(facets.astype(float)) > 0
    region = Facets(form.stars, np.flatnonzero(owned))
    least = lower_bound_of(form.integrals.target("the distance", square), region).bound
    return float(np.sqrt(max(least.min(initial=np.inf), 0)))


def _distances(corners: FloatArray) -> FloatArray:
    """Return the distance of the origin from simplices with ``corners`` (simplices, m, d)."""
    distances = np.linalg.norm(corners, axis=2).min(axis=1)
    for size in range(2, corners.shape[1] + 1):
        for chosen in combinations(range(corners.shape[1]), size):
            first, edges = corners[:, chosen[0]], corners[:, chosen[1:]] - corners[:, chosen[:1]]
            along = -first[:, None] @ np.linalg.pinv(edges)
            within = (along >= 0).all(axis=(1, 2)) & (along.sum(axis=(1, 2)) <= 1)
            to_foot = np.linalg.norm(first + (along @ edges)[:, 0], axis=1)
            distances = np.where(within, np.minimum(distances, to_foot), distances)
    return distances


def _angle(corners: FloatArray, holding: BoolArray) -> float:
    """Return the solid angle of a cell at the origin, which lies among the ``holding`` corners."""
    dim, count = corners.shape[1], int((~holding).sum())
    sphere = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}[dim]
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


def _profiles(square: Node, dim: int, degree: int) -> tuple[Node, Node]:
    """Return w and G on the unit ball, from the ``square`` of the distance from its centre."""
    power, zero = min(max(degree + 1, 4), 6), square.graph.lift(0.0)
    terms = [comb(power, k) * (-1) ** k / (2 * k + dim) for k in range(power + 1)]
    height, inside = 1 / sum(terms), -square + 1.0
    # G is the fundamental solution, less the polynomial whose Laplacian is −w and that meets it.
    rises = [height * term / (2 * k + 2) for k, term in enumerate(terms)]
    polynomial = zero
    for rise in reversed(rises):
        polynomial = (polynomial + rise) * square
    fundamental = {
        1: -(square**0.5) + 1.0,
        2: -0.5 * square.apply(Op.LOG),
        3: square**-0.5 - 1.0,
    }[dim]
    green = inside.pick(fundamental + polynomial - sum(rises), zero)
    return height * inside.maximum(zero) ** power, green
