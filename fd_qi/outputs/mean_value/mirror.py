"""The mirror image of a pole in a boundary or an interface beside it.

Beside a side, the adjoint solution has the singularity of that image, and a mesh would have to
resolve the gap to follow it. With the image in G, the width does not depend on the gap. The choice
of an image changes the width alone: the formula holds with any.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.outputs.mean_value.ball import Frame
from fd_qi.outputs.nearest import nearest_on, neighbours
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import BoolArray, FloatArray

_GAIN = 4  # an image is taken if its ball is this many times larger than the gap
_ROUNDINGS = 16  # of the coordinates: a vertex this near to the mirror lies in it


class Mirror(NamedTuple):
    """G = direct · G(x − x₀) + reflected · G(x − image), with two factors on each cell."""

    image: FloatArray
    direct: FloatArray
    reflected: FloatArray
    facets: BoolArray  # (cells, d + 1): those that lie in the mirror
    radius: float  # up to which that G is continuous
    margin: float = 0.0  # by which the image's ball may reach beyond that of the point


def mirror_for(frame: Frame, crossed: BoolArray, a: FloatArray, radius: float) -> Mirror | None:
    """Reflect the point in the nearest of the ``crossed`` facets, if that gains enough.

    ``a`` has the scalar coefficients of the cells. No ball may exceed the ``radius``. Collective.
    """
    form, x, T = frame.form, frame.location.point, frame.to_round
    stars, comm = form.stars, form.comm
    if stars.dim == 1:
        return None
    # A gap that the mesh resolves needs no image.
    limit = min(radius / _GAIN, global_max(comm, frame.sizes[frame.location.cells]))
    crossed_near = crossed & frame.cells_within(limit)[:, None]
    if not frame.distance(crossed_near) < limit:
        return None
    foot = nearest_on(form.geometry, crossed_near, x, T)
    if foot is None or not _GAIN * foot.distance < radius:
        return None
    behind = neighbours(form.stars, a)
    mine = (
        (a[foot.cell], behind[foot.cell, foot.facet], frame.curved_facets[foot.cell, foot.facet])
        if foot.cell >= 0
        else None
    )
    near, far, is_curved = next(each for each in comm.allgather(mine) if each)
    if is_curved:
        return (
            _in_curve(frame, 2 * foot.point - x, foot.distance, radius) if np.isnan(far) else None
        )

    normal = _plane_normal(frame, crossed, foot.point, foot.normal)
    gap = normal @ (foot.point - x)
    if np.isnan(far) and gap <= 0:
        return None
    if gap < 0:
        normal, gap, near, far = -normal, -gap, far, near
    heights = ((stars.points - foot.point) @ normal)[stars.cells[stars.own_cells]]
    sizes = np.abs(stars.points).max(axis=1)[stars.cells[stars.own_cells]] + np.abs(x).max()
    heights *= np.abs(heights) > _ROUNDINGS * EPS * sizes
    beyond, before = (heights > 0).any(axis=1), (heights < 0).any(axis=1)
    flat = ((heights == 0).sum(axis=1, keepdims=True) == stars.dim) & (heights != 0)
    flat &= ~frame.curved_facets
    # G may not jump, so the ball ends where the two sides meet in anything but the mirror.
    outer, other = np.isnan(far), neighbours(form.stars, 1.0 * beyond)
    ends = (other == ~beyond[:, None]) & (outer | ~flat) | (beyond & before)[:, None]
    if form.geometry.curved:
        ends |= frame.curved_facets & (heights == 0).any(axis=1)[:, None] & beyond[:, None]
    radius = min(radius, frame.distance(ends))
    holds = global_any(comm, beyond & frame.location.cells)
    if holds or not _GAIN * foot.distance < radius:
        return None
    conormal = np.linalg.solve(T @ T.T, normal)
    share = 1.0 if outer else (near - far) / (near + far)
    through = 0.0 if outer else 2 * near / (near + far)
    image = x + 2 * gap * conormal / (normal @ conormal)
    if curved := form.geometry.curved:  # A cell may bulge through the mirror.
        with np.errstate(all="ignore"):
            cells, found = curved.preimage(image)
        if global_any(comm, ~beyond[cells] & (found >= 0).all(axis=1)):
            return None
    return Mirror(image, np.where(beyond, through, 1), np.where(beyond, 0, share), flat, radius)


def _plane_normal(
    frame: Frame, crossed: BoolArray, point: FloatArray, normal: FloatArray
) -> FloatArray:
    """Refit the ``normal`` of one small facet to all the ``crossed`` facets in its plane."""
    stars = frame.form.stars
    rays = stars.points[stars.facet_vertices(np.flatnonzero(crossed))] - point
    level = np.abs(rays @ normal) <= 1e-10 * np.linalg.norm(rays, axis=2).max(axis=1)[:, None]
    rays = rays[level.all(axis=1)].reshape(-1, stars.dim)
    rows = np.concatenate(stars.comm.allgather(np.linalg.qr(rays, "r") if len(rays) else rays))
    if not len(rows) or np.count_nonzero(normal) == 1:
        return normal
    fitted = np.linalg.svd(rows)[2][-1]
    return fitted * np.sign(fitted @ normal)


def _in_curve(frame: Frame, image: FloatArray, gap: float, radius: float) -> Mirror | None:
    """Add the image on all cells, if it lies well outside the domain."""
    form = frame.form
    assert form.geometry.curved
    with np.errstate(all="ignore"):
        inside = (form.geometry.curved.preimage(image)[1] >= 0).all(axis=1)
    outer = np.isnan(neighbours(form.stars, np.zeros(len(frame.corners))))
    foot = nearest_on(form.geometry, outer, image, frame.to_round)
    if global_any(form.comm, inside) or foot is None or foot.distance < gap / 2:
        return None
    one = np.ones(len(frame.corners))
    return Mirror(image, one, one, np.zeros_like(outer), radius - 2 * gap, 2 * gap)
