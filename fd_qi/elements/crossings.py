"""The points where facets of different curved cells cross, however thin those cells are.

Each facet is moved a little into its cell, so that cells which only touch have no such point. It
lies in the convex hull of its Bernstein coefficients, and a plane between two hulls rules out most
pairs. For the others, the Gauss–Newton method looks for a common point.
"""

from itertools import product

import numpy as np

from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.lagrange import along_last, barycentric, facet_points, polynomials
from fd_qi.meshes.boxes import BoxTree
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_STEPS = 20  # Near a tangency, each only halves the distance.
_ESCAPES = 3  # A search ends once so many of its steps have left a facet.
_MET = 1e-3  # points meet if they are this part of the inset apart, in the cells' coordinates
_CHUNK = 2**11  # pairs


def crossings(maps: CellMaps, facets: IntArray, inset: float) -> FloatArray:
    """Return points (points, d) that lie within two cells, near ``facets`` of both.

    ``inset`` is the part of the way by which a facet is moved to the centre of its cell.
    """
    dim, found = maps.element.dim, [np.empty((0, maps.element.dim))]
    if dim == 1 or not len(facets):
        return found[0]
    cells, sides = np.divmod(facets, dim + 1)
    element = polynomials(dim - 1, maps.element.degree)
    frames, nodes = (
        (1 - inset) * barycentric(facet_points(dim, hat[:, 1:])) + inset / (dim + 1)
        for hat in (np.eye(dim), element.hat)
    )
    hulls = np.empty((len(facets), element.size, dim))
    for side, points in enumerate(nodes):
        x = maps.positions(cells[sides == side], points)
        rises = along_last((x - x[:, :1]).swapaxes(1, 2), element.to_bernstein.T)
        hulls[sides == side] = x[:, :1] + rises.swapaxes(1, 2)

    pairs = np.array(BoxTree(hulls).meeting(hulls))
    pairs = pairs[:, cells[pairs[0]] < cells[pairs[1]]]
    for part in slices(pairs.shape[1], _CHUNK):
        some = pairs[:, part]
        some = some[:, ~_apart(hulls[some], maps.corners[cells[some]])]
        found.append(_common_points(maps, cells[some], frames[sides[some]], _MET * inset))
    return np.concatenate(found)


def _apart(hulls: FloatArray, corners: FloatArray) -> BoolArray:
    """Flag the pairs of ``hulls`` (2, pairs, points, d) that one of a few planes separates.

    Those are normal to the line between their centres, or parallel to facets of the straight
    cells with the ``corners`` (2, pairs, d + 1, d).
    """
    hulls = hulls - hulls[0].mean(axis=1, keepdims=True)
    slopes = np.linalg.inv(corners[:, :, 1:] - corners[:, :, :1])
    line = hulls[1].mean(axis=1)[..., None]
    first, second = hulls @ np.dstack([line, *slopes, *slopes.sum(axis=3, keepdims=True)])
    return ((first.max(1) < second.min(1)) | (second.max(1) < first.min(1))).any(axis=1)


def _common_points(maps: CellMaps, cells: IntArray, frames: FloatArray, gap: float) -> FloatArray:
    """Search pairs of facets in ``cells`` (2, pairs), from near each pair of their corners.

    ``frames`` (2, pairs, d, d + 1) has those corners, in the barycentric coordinates of the cells.
    """
    dim, found = maps.element.dim, [np.empty((0, maps.element.dim))]
    starts = np.array([*product(0.75 * np.eye(dim) + 0.25 / dim, repeat=2)]).swapaxes(0, 1)
    at = np.tile(starts, (1, cells.shape[1], 1))  # (2, searches, d), barycentric in the facets
    cells, frames = cells.repeat(dim**2, axis=1), frames.repeat(dim**2, axis=1)
    escapes = np.zeros(cells.shape[1], int)
    for _ in range(_STEPS):
        if not len(escapes):
            break
        points = np.einsum("ski,skij->skj", at, frames).reshape(-1, dim + 1)
        x, J = (a.reshape(2, -1, *a.shape[1:]) for a in maps.linearized(cells.ravel(), points))
        origins = maps.corners[cells, 0]
        residual = ((origins[1] - origins[0]) + (x[1] - x[0]))[..., None]
        met = np.abs(np.linalg.solve(J, residual)).max(axis=(0, 2, 3)) < gap
        found.append((origins[0] + x[0])[met])

        tangents = J @ (frames[:, :, 1:, 1:] - frames[:, :, :1, 1:]).swapaxes(2, 3)
        step = np.linalg.pinv(np.dstack([tangents[0], -tangents[1]])) @ residual
        at = barycentric(at[..., 1:] + step.reshape(-1, 2, dim - 1).swapaxes(0, 1))
        escapes += (at < 0).any(axis=(0, 2))
        going = ~met & (escapes < _ESCAPES)
        at, cells, frames = at[:, going].clip(min=0), cells[:, going], frames[:, going]
        at, escapes = at / at.sum(axis=2, keepdims=True), escapes[going]
    return np.concatenate(found)
