"""Cutting quadrilaterals, pyramids, prisms and hexahedra into conforming simplices.

Each quadrilateral is cut along a diagonal that depends on it alone, so the cells on its two sides
agree. A solid is then the cone from one point over the triangles of its surface. If the diagonals
start at the lowest-numbered corner of each face, the solid's lowest-numbered corner can be that
point, and no vertex is added. Where that gives a poor tetrahedron, the point is the centroid.
"""

import numpy as np

from fd_qi.errors import MeshError, place
from fd_qi.mesh_files.formats.incidence import as_sets, by_block, is_on_boundary
from fd_qi.mesh_files.formats.raw import SIMPLICES, Block
from fd_qi.mesh_files.formats.shapes import FACETS, side_of
from fd_qi.mesh_files.higher_order import STRAIGHT
from fd_qi.meshes.arrays import row_classes
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])  # for each diagonal
_POOR = 0.02  # a simplex with less than this share of the mean measure of its cell's simplices
_ROUNDING = 1e-12  # a face with less warp lies in a plane


def split_blocks(blocks: list[Block], points: FloatArray) -> tuple[list[Block], FloatArray]:
    """Return the cells and facets as simplices with the same markers, and the points, old first."""
    result = [block for block in blocks if block.shape in SIMPLICES]
    for shape in "quad", "pyramid", "wedge", "hexahedron":
        if not (alike := [block for block in blocks if block.shape == shape]):
            continue
        listed = np.vstack([block.corners for block in alike])
        first, classes = row_classes(listed)  # a cell that is in several groups is cut once
        if shape == "quad":
            pieces = _halves(listed[first], points)
        else:
            pieces, points = _tetrahedra(shape, listed[first], points)
        proper = _is_proper(pieces)
        for block, rows in zip(alike, by_block(classes, alike), strict=True):
            parents = block.chosen(np.nonzero(proper[rows])[0])
            result.append(Block(SIMPLICES[block.dim], pieces[rows][proper[rows]], parents.markers))
    return result, points


def _is_proper(simplices: IntArray) -> BoolArray:
    """Flag the simplices with no vertex twice. The others are what collapsed cells leave."""
    return (np.diff(np.sort(simplices, axis=-1), axis=-1) != 0).all(axis=-1)


def _halves(quads: IntArray, points: FloatArray) -> IntArray:
    """Return the two triangles (quads, 2, 3) of each quadrilateral, which turn as it does.

    The diagonal is the shorter one in the plane, and in space that from the lowest-numbered corner.
    It is the other one if that is needed to stay inside.
    """
    turned = (quads.argmin(axis=1)[:, None] + np.arange(4)) % 4
    quads = np.take_along_axis(quads, turned, axis=1)
    x = np.pad(points[quads] - points[quads[:, :1]], [(0, 0), (0, 0), (0, 3 - points.shape[1])])
    diagonals, corners = x[:, 2:] - x[:, :2], x[:, _HALVES]
    normal = np.cross(diagonals[:, 0], diagonals[:, 1])
    edges = corners[:, :, :, 1:] - corners[:, :, :, :1]
    normals = np.cross(edges[:, :, :, 0], edges[:, :, :, 1])
    # The triangles' signed areas, seen along the normal. For each diagonal their sum is |normal|².
    least = np.einsum("qdhi,qi->qdh", normals, normal).min(axis=2)
    fair = least > _POOR * (normal**2).sum(axis=1, keepdims=True) / 2
    # A warped face of a thin cell may only seem to cross itself. Its tetrahedra will tell.
    crossed = ~(least.max(axis=1) > 0)
    for quad in quads[_is_proper(quads) & crossed & ~(_warp(x) > _ROUNDING)][:1]:
        raise MeshError(
            f"The quadrilateral at {place(points[quad].mean(axis=0))} is flat or crosses itself. "
            "List its corners in order around it, or remesh."
        )
    lengths = np.linalg.norm(diagonals, axis=2)
    shorter = (points.shape[1] == 2) & (lengths[:, 1] < (1 - STRAIGHT) * lengths[:, 0])
    second = np.where(fair.all(axis=1), shorter, ~crossed & (least[:, 1] > least[:, 0]))
    return quads[np.arange(len(quads))[:, None, None], _HALVES[second.astype(int)]]


def _tetrahedra(shape: str, cells: IntArray, points: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the tetrahedra (cells, triangles, 4), and the old and new points.

    There is one over each triangle of a cell's surface, so some have their apex twice.
    """
    surface = np.hstack(
        [
            _halves(cells[:, face], points) if len(face) == 4 else cells[:, None, face]
            for face in FACETS[shape]
        ]
    )
    apexes = np.broadcast_to(cells.min(axis=1)[:, None, None], (*surface.shape[:2], 1))
    cones = np.dstack([surface, apexes])
    poor = np.flatnonzero(~(_least_share(cones, points) > _POOR))
    cones[poor, :, 3] = len(points) + np.arange(len(poor))[:, None]
    points = np.vstack([points, points[cells[poor]].mean(axis=1)])
    for cell in cells[poor[~(_least_share(cones[poor], points) > 0)]][:1]:
        raise MeshError(
            f"The cell at {place(points[cell].mean(axis=0))} is too flat or too distorted to be "
            "cut into tetrahedra. Check the order of its corners, or remesh."
        )
    return cones, points


def _least_share(cones: IntArray, points: FloatArray) -> FloatArray:
    """Return the least signed volume among each cell's proper ``cones``, over their mean."""
    proper = _is_proper(cones)
    volumes = np.where(proper, np.linalg.det(points[cones[:, :, :3]] - points[cones[:, :, 3:]]), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = volumes * (proper.sum(axis=1) / volumes.sum(axis=1))[:, None]
    return np.where(proper.any(axis=1), np.where(proper, shares, np.inf).min(axis=1), 0)


def warped_faces(bodies: list[Block], points: FloatArray) -> list[str]:
    """Return a note if any face of the ``bodies`` is not flat, since two triangles are not it."""
    faces = [side_of(b, face).nodes for b in bodies for face in FACETS[b.shape] if len(face) == 4]
    if not faces:
        return []
    quads = np.vstack(faces)
    warped = quads[_warp(points[quads]) > STRAIGHT]
    if not len(warped):
        return []
    warped = warped[row_classes(as_sets([warped]))[0]]
    outer = warped[is_on_boundary([Block("quad", warped)], bodies)[0]]
    x = points[outer if len(outer) else warped]
    warp = _warp(x)
    return [
        f"{len(warped)} of its faces are not flat, {len(outer)} of them on the boundary. That at "
        f"{place(x[warp.argmax()].mean(axis=0))} is warped by {warp.max():.2g} of its size. Each "
        "becomes two flat triangles, and all results are for that shape."
    ]


def _warp(corners: FloatArray) -> FloatArray:
    """Return the distance between the two diagonals of each face, over the longer of them."""
    diagonals = corners[:, 2:] - corners[:, :2]
    normal = np.cross(diagonals[:, 0], diagonals[:, 1])
    scale = np.linalg.norm(normal, axis=1) * np.linalg.norm(diagonals, axis=2).max(axis=1)
    height = np.abs(np.einsum("qi,qi->q", normal, corners[:, 1] - corners[:, 0]))
    return height / np.where(scale > 0, scale, 1)
