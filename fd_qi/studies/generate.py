"""The domains and the families of meshes of the studies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
from firedrake import Function, Mesh, RectangleMesh, UnitSquareMesh, VectorFunctionSpace
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from fd_qi.elements.lagrange import polynomials
from fd_qi.meshes.arrays import MeshArrays, build_mesh, by_marker
from fd_qi.meshes.coordinates import on_cells, set_from_cells
from fd_qi.meshes.simplices import Simplices
from fd_qi.refinement.bisection import Bisection
from fd_qi.refinement.inheritance import inherit
from fd_qi.refinement.mmg import remesh
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import BoolArray, FloatArray
from fd_qi.studies.standards import Box

_GRADING_PASSES = 3
_RING_ORDER = 8  # with 16 segments, a circle is then right to about 1e-13 of its radius


def _polygon(corners: list[list[int]], cells: list[list[int]]) -> MeshArrays:
    """Return a mesh whose side from corner i to the next has the marker i + 1."""
    count = len(corners)
    sides = {i + 1: np.array([[i, (i + 1) % count]]) for i in range(count)}
    return MeshArrays(np.array(corners, float), np.array(cells), sides)


def square() -> MeshArrays:
    """Return (−1, 1)², in two triangles."""
    return _polygon([[-1, -1], [1, -1], [1, 1], [-1, 1]], [[0, 1, 2], [0, 2, 3]])


def lshape() -> MeshArrays:
    """Return (−1, 1)² less [0, 1]², in four triangles."""
    corners = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]
    return _polygon(corners, [[0, 1, 3], [1, 2, 3], [3, 4, 5], [3, 5, 0]])


def structured(domain: str, level: int, comm: MPI.Comm) -> MeshGeometry:
    """Return the "unit" square, or (−1, 1)² as a "square", an "lshape" or with a "slit".

    The last two are the sectors from the positive x-axis to the angles 3π/2 and 2π.
    """
    if domain == "unit":
        return UnitSquareMesh(2 * 2**level, 2 * 2**level, comm=comm)
    rim = [[1, 0], [1, 1], [0, 1], [-1, 1], [-1, 0], [-1, -1], [0, -1], [1, -1], [1, 0]]
    rim = rim[: {"lshape": 7, "square": 8, "slit": 9}[domain]]
    fan = [[0, i, i + 1] for i in range(1, len(rim))]
    if domain == "square":
        arrays = _polygon(rim, [[8, i, (i + 1) % 8] for i in range(8)])
        arrays.points = np.vstack([arrays.points, [0, 0]])
    else:
        arrays = _polygon([[0, 0], *rim], fan)
    return build_mesh(halved(arrays, level + 1), comm)


def halved(arrays: MeshArrays, times: int) -> MeshArrays:
    """Cut every edge in two, so many ``times``."""
    for _ in range(times):
        count, corners = arrays.cells.shape
        edges = np.ones((count, corners * (corners - 1) // 2), bool)
        arrays = Bisection(Simplices(arrays.points, arrays.cells), edges).apply(arrays)
    return arrays


def blocks(
    lines: Sequence[Sequence[float]],
    materials: Mapping[str, Sequence[Box]],
    faces: Mapping[str, Box],
) -> MeshArrays:
    """Mesh a union of boxes, on the grid that has the given ``lines`` along each axis.

    A later material takes the place of an earlier one. Each of the ``faces`` is the part of the
    boundary that lies in its box. Both become named groups, with markers from 1 in their order.
    """
    dim, shape = len(lines), [len(line) for line in lines]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dim)
    numbers = np.arange(len(points)).reshape(shape)
    # Kuhn's simplices walk from a box's first corner to its last, along the axes in any order.
    strides = np.array(numbers.strides) // numbers.itemsize
    walks = np.cumsum([[0, *order] for order in permutations(strides)], axis=1)
    cells = (numbers[(slice(-1),) * dim].reshape(-1, 1, 1) + walks).reshape(-1, dim + 1)

    material = np.zeros(len(cells), int)
    for marker, boxes in enumerate(materials.values(), start=1):
        material[np.any([_within(points[cells], box) for box in boxes], axis=0)] = marker
    used, cells = np.unique(cells[material > 0], return_inverse=True)
    simplices = Simplices(points[used], cells.reshape(-1, dim + 1))
    outer = simplices.facet_vertices(np.flatnonzero(simplices.across < 0))
    return MeshArrays(
        points=simplices.points,
        cells=simplices.cells,
        facet_markers={
            marker: outer[_within(simplices.points[outer], box)]
            for marker, box in enumerate(faces.values(), start=1)
        },
        cell_markers=by_marker(np.arange(len(simplices.cells)), material[material > 0]),
        groups={name: (marker,) for marker, name in enumerate(faces, start=1)},
        cell_groups={name: (marker,) for marker, name in enumerate(materials, start=1)},
    )


def ring(arrays: MeshArrays, comm: MPI.Comm) -> MeshGeometry:
    """Return the curved mesh for one in the radius and the turn, which runs from 0 to 1."""
    polar, new = np.unique(np.mod(arrays.points, [np.inf, 1]), axis=0, return_inverse=True)
    closed = replace(
        arrays,
        points=_cartesian(polar[:, 0] * np.exp(2j * np.pi * polar[:, 1])),
        cells=new[arrays.cells],
        facet_markers={marker: new[facets] for marker, facets in arrays.facet_markers.items()},
    )
    straight, hat = build_mesh(closed, comm), polynomials(2, _RING_ORDER).hat
    corners = on_cells(straight.coordinates) @ [1, 1j]
    first = corners[:, :1] / np.abs(corners[:, :1])
    nodes = (np.abs(corners) @ hat.T) * first * np.exp(1j * np.angle(corners / first) @ hat.T)
    coordinates = Function(VectorFunctionSpace(straight, "CG", _RING_ORDER))
    set_from_cells(coordinates, _cartesian(nodes))
    return inherit(Mesh(coordinates, comm=comm), straight)


def _cartesian(points: np.ndarray) -> FloatArray:
    return np.stack([points.real, points.imag], axis=-1)


def _within(corners: FloatArray, box: Box) -> BoolArray:
    low, high = np.transpose(box)
    return ((low <= corners) & (corners <= high)).all(axis=(1, 2))


def crossed_squares(count: int, comm: MPI.Comm) -> MeshGeometry:
    """Return (−1, 1)² in ``count`` × ``count`` squares, each cut into four triangles."""
    return RectangleMesh(count, count, 1, 1, originX=-1, originY=-1, diagonal="crossed", comm=comm)


def graded_sizes(points: np.ndarray, h_max: float) -> np.ndarray:
    """Return the paper's size field for a corner at the origin: max(h^(3/2), |x|^(1/3) h)."""
    return np.maximum(h_max**1.5, np.linalg.norm(points, axis=1) ** (1 / 3) * h_max)


def mmg_mesh(domain: MeshArrays, h_max: float, graded: bool, comm: MPI.Comm) -> MeshGeometry:
    """Mesh ``domain`` with mmg on rank 0, uniformly or graded towards the origin."""
    arrays = None
    with collective(comm):
        if comm.rank == 0:
            # One pass from a mesh this coarse can leave a sliver, which a second one removes.
            arrays = remesh(remesh(domain, h_max), h_max)
            # mmg knows the size only at the vertices that it has, so each pass sees more of it.
            for _ in range(_GRADING_PASSES * graded):
                arrays = remesh(arrays, graded_sizes(arrays.points, h_max))
    return build_mesh(arrays, comm)
