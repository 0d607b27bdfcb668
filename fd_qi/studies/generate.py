"""The domains and the families of meshes of the studies."""

import numpy as np
from firedrake import RectangleMesh, UnitSquareMesh
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.simplices import Simplices
from fd_qi.refinement.bisection import Bisection
from fd_qi.refinement.mmg import remesh
from fd_qi.runtime.parallel import collective

_GRADING_PASSES = 3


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
    for _ in range(level + 1):
        sides = np.ones(arrays.cells.shape, bool)
        arrays = Bisection(Simplices(arrays.points, arrays.cells), sides).apply(arrays)
    return build_mesh(arrays, comm)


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
