"""The domains and the families of meshes of the studies."""

import numpy as np
from firedrake import RectangleMesh
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.mmg import remesh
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
