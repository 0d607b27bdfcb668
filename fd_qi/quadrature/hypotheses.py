"""Checking that u is continuous, and zero where the boundary condition says so."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.elements.lagrange import barycentric, quadrature_rule
from fd_qi.errors import BoundaryError, LimitError, TargetError, keyword
from fd_qi.meshes.pieces import Pieces, chunked, joined
from fd_qi.quadrature.jumps import INSET, check_inside, inside, narrowing, slack
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.runtime.exchange import Route, owner_of, rank_offsets
from fd_qi.runtime.parallel import collective, in_step
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target

SMALLEST = 1e-135  # the squares of a value's rounding errors are still normal doubles
_BEYOND = 1e-9  # how far past a side, in its cell, the other mesh's next cell is looked for


@cache
def _points(dim: int, degree: int) -> FloatArray:
    """Return barycentric points of a side, which determine a polynomial of half the ``degree``."""
    return barycentric(quadrature_rule(dim - 1, degree)[0])


def _traces(target: Target, sides: Pieces, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the values (sides, components, points), and what rounding may have done to them."""
    sides = inside(target, sides)
    fields = target.sample(sides, points, nudge=1e-6)
    noise = 4 * target.enclose(sides, 0).noise[:, None] if target.degree is None else 0
    return fields[:, :, 0], slack(target, sides, fields) + noise


def _with_corners(target: Target, degree: int) -> FloatArray:
    dim = target.stars.dim
    if target.degree is not None:
        return _points(dim, 2 * target.degree)
    return np.vstack([_points(dim, degree), np.eye(dim) + 1e-9 * (1 / dim - np.eye(dim))])


@PETSc.Log.EventDecorator("fd_qi.hypotheses")
def check_continuity(target: Target, region: Cells, tolerance: float) -> None:
    """Refuse a function that jumps by more than ``tolerance`` within a region."""
    if target.continuous and not target.may_break and not target.overlays:
        return
    stars = target.stars
    member = stars.cell_halo.extend(np.isin(np.arange(stars.cell_halo.owned), region.cells))
    with collective(stars.comm):
        suspects: list[Pieces] = []
        for roots in chunked([region.lift(group) for group in region.roots(target)], 2**15):
            breaks = target.enclose(roots, 0).breaks & target.may_break
            check_inside(target, roots[breaks], tolerance)
            sides = _suspect_sides(target, roots, breaks, member)
            suspects += narrowing(target, sides, tolerance, breaks=False)
    nothing = Pieces(region.cells[:0], np.empty((0, stars.dim, stars.dim + 1)))
    for sides in in_step(stars.comm, suspects, nothing):
        _compare(target, sides, tolerance)


def _suspect_sides(target: Target, roots: Pieces, breaks: np.ndarray, member: np.ndarray) -> Pieces:
    """Return the sides of ``roots`` across which u is not known to be continuous."""
    stars, suspect = target.stars, breaks | (not target.continuous)
    kept = suspect | bool(target.overlays)
    sides = roots[kept].sides()
    suspect, local = suspect[kept].repeat(stars.dim + 1), sides.facets()
    for column, overlay in enumerate(target.overlays):
        # Another mesh may have a slit where this one has none.
        suspect |= overlay.on_boundary(sides.physical(stars), sides.hosts[:, column])  # type: ignore[index]
    behind = stars.across[sides.cells, local] // (stars.dim + 1)
    on_facet = (local >= 0) & (behind >= 0) & member[behind]
    if not target.overlays and (target.sampled or target.degree is not None):
        on_facet &= behind > sides.cells  # samples tell the same from both sides
    return sides[suspect & (on_facet | ((local < 0) & bool(target.overlays)))]


def _other_sides(target: Target, sides: Pieces) -> Pieces:
    """Return the same sides as seen from beyond them, with global cell numbers."""
    stars, local, corners = target.stars, sides.facets(), sides.each.copy()
    cells, rows = sides.cells.astype(np.int64), np.flatnonzero(local >= 0)
    cells[rows], opposite = np.divmod(stars.across[cells[rows], local[rows]], stars.dim + 1)
    # Firedrake orders a facet's vertices alike on both sides.
    embed = np.array([np.delete(np.eye(stars.dim + 1), i, 0) for i in range(stars.dim + 1)])
    corners[rows] = corners[rows] @ (embed[local[rows]].swapaxes(1, 2) @ embed[opposite])
    return Pieces(stars.cell_halo.global_numbers()[cells], corners)


def _beyond(target: Target, sides: Pieces, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the traces at ``sides`` with no known host, from the hosts on each side of them."""
    stars = target.stars
    edges = sides.corners[:, 1:] - sides.corners[:, :1]
    normal = np.linalg.svd(np.hstack([edges, np.ones((len(sides), 1, stars.dim + 1))]))[2][:, -1:]
    normal *= (_BEYOND + INSET * stars.blur[sides.cells])[:, None, None]
    # At a facet of the cell, only the inner side is its own.
    inward = np.sign(normal[np.arange(len(sides)), 0, sides.facets()])[:, None, None]
    first = np.where(sides.facets()[:, None, None] < 0, 1, inward)
    signs = first, np.where(sides.facets()[:, None, None] < 0, -1, inward)
    fields = [target.sample(Pieces(sides.cells, sides.corners + s * normal), points) for s in signs]
    shift = 4 * (np.abs(normal).max(axis=2) * stars.diameter[sides.cells, None])
    errors = [
        slack(target, sides, f) + shift * np.abs(f[:, :, 1:]).sum(axis=(1, 2)) for f in fields
    ]
    return np.stack([f[:, :, 0] for f in fields], axis=1), np.add(*errors)


def _compare(target: Target, sides: Pieces, tolerance: float) -> None:
    """Refuse u if its traces on ``sides`` differ from those beyond. Collective."""
    stars, comm = target.stars, target.stars.comm
    points = (
        _points(stars.dim, 4) if target.sampled or target.overlays else _with_corners(target, 8)
    )
    others, offsets = _other_sides(target, sides), rank_offsets(comm, stars.cell_halo.owned)
    route = Route(comm, owner_of(others.cells, offsets))
    asked = Pieces(route.send(others.cells) - offsets[comm.rank], route.send(others.corners))
    with collective(comm):
        here, error = _traces(target, sides, points)
        answers = (_beyond if target.overlays else _traces)(target, asked, points)
    there, other_error = (route.reply(np.ascontiguousarray(rows)) for rows in answers)
    there = there if target.overlays else there[:, None]
    jump = np.abs(here[:, None] - there).max(axis=(1, 2))
    with collective(comm):
        for row in np.nonzero(jump > tolerance + error + other_error)[0][:1]:
            raise TargetError(
                f"{target.name} jumps by {jump[row].max():.3g} across the facet at "
                f"{sides.place(target.stars, row)}, so it is not in H¹ and no bound would "
                "hold. Pass a continuous function"
                + "; J itself accepts this one" * (target.name == "u")
                + "."
            )


def nonzero_traces(
    target: Target, roots: Pieces, tolerance: float, degree: int
) -> Iterator[tuple[Pieces, FloatArray]]:
    """Yield parts of the sides ``roots`` with |u| at their points, or zero if negligible."""
    points = _with_corners(target, degree)
    for sides in narrowing(target, roots, tolerance, breaks=False):
        values, error = _traces(target, sides, points)
        sizes = np.abs(values).max(axis=1)
        yield sides, np.where(sizes > tolerance + error, sizes, 0)


@PETSc.Log.EventDecorator("fd_qi.hypotheses")
def check_dirichlet(target: Target, facets: Facets, tolerance: float, degree: int) -> None:
    """Refuse u if it exceeds ``tolerance`` on ``facets``, sampled by a rule of ``degree``."""
    worst, points = (0.0, ""), _with_corners(target, degree)
    with collective(facets.stars.comm):
        roots = facets.lift(joined(facets.roots(target)))
        for sides, sizes in nonzero_traces(target, roots, tolerance, degree):
            if sizes.max() > worst[0]:
                row, point = np.unravel_index(sizes.argmax(), sizes.shape)
                where = sides[row : row + 1].parts(points[None, [point]])
                worst = sizes.max(), where.place(target.stars)
    value, place = max(facets.stars.comm.allgather(worst))
    if value:
        raise BoundaryError(
            f"u is not zero on the Dirichlet boundary (|u| reaches {value:.3g} at {place}), so the "
            f"bound would not hold. Pass {keyword('dirichlet=None')}, or the markers of the facets "
            "on which u vanishes."
        )


def check_underflow(name: str, size: float) -> None:
    """Refuse a ``size`` whose squares would vanish, and take the bound with them."""
    if 0 < size < SMALLEST:
        raise LimitError(
            f"The size of {name} is only {size:.1e}, so the squares of errors underflow. Change "
            "the units."
        )
