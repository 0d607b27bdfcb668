"""J as a matrix between two meshes. The times are those of the process."""

from collections.abc import Callable
from time import process_time

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

import fd_qi
from benchmarks.measuring import cost
from benchmarks.samples import jittered
from fd_qi.meshes.stars import forget
from fd_qi.reporting.tables import aligned


def least_time(work: Callable[[], object], fresh: list[fd.MeshGeometry]) -> float:
    """Return the best of three times, after dropping all that is kept on the ``fresh`` meshes."""
    times = []
    for _ in range(3):
        for mesh in fresh:
            forget(mesh)
        start = process_time()
        work()
        times.append(process_time() - start)
    return min(times)


def pairs() -> dict[str, tuple[WithGeometry, WithGeometry]]:
    """Return coarse and fine spaces, by name."""
    squares = fd.UnitSquareMesh(16, 16), fd.UnitSquareMesh(128, 128)
    plane, solid = (jittered(2, 13), jittered(2, 80)), (jittered(3, 3), jittered(3, 8))
    alike = jittered(2, 47), jittered(2, 50)

    def lagrange(meshes: tuple, p: int) -> tuple[WithGeometry, WithGeometry]:
        return fd.FunctionSpace(meshes[0], "CG", p), fd.FunctionSpace(meshes[1], "CG", p)

    linear = lagrange(plane, 1)[0]
    return {
        "2D nested, P1": lagrange(squares, 1),
        "2D, P1": lagrange(plane, 1),
        "2D, P3": lagrange(plane, 3),
        "2D, vector P2": (lagrange(plane, 2)[0], fd.VectorFunctionSpace(plane[1], "CG", 2)),
        "2D, DG1 to P1": (linear, fd.FunctionSpace(plane[1], "DG", 1)),
        "2D, RT1 to P1": (linear, fd.FunctionSpace(plane[1], "RT", 1)),
        "2D, like sizes, P2": lagrange(alike, 2),
        "3D, P1": lagrange(solid, 1),
        "3D, P2": lagrange(solid, 2),
        "2D, one mesh, P1": lagrange((squares[1],) * 2, 1),
    }


def against_one_call(V: WithGeometry, W: WithGeometry) -> list[float]:
    """Return the time of the matrix over that of J(w): with their set-up, and without."""
    J, w = fd_qi.QuasiInterpolator(V), fd.Function(W)
    return [
        least_time(lambda: J.matrix_from(W).destroy(), fresh) / least_time(lambda: J(w), fresh)
        for fresh in ([V.mesh(), W.mesh()], [])
    ]


def growth_row(count: int) -> list[str]:
    """Measure P1 on a fine mesh of ``count`` squares a side, over a coarse one of an eighth."""
    coarse, fine = jittered(2, count // 8), jittered(2, count)
    J, W = (
        fd_qi.QuasiInterpolator(fd.FunctionSpace(coarse, "CG", 1)),
        fd.FunctionSpace(fine, "CG", 1),
    )
    _, gigabytes = cost(lambda: J.matrix_from(W).destroy(), fine, repeats=0)
    time = least_time(lambda: J.matrix_from(W).destroy(), [coarse, fine])
    lengths = np.diff(J.matrix_from(W).getValuesCSR()[0])
    figures = 1e6 * time / W.dim(), 1e9 * gigabytes / W.dim(), np.median(lengths), lengths.max()
    return [str(W.dim()), *(f"{figure:.0f}" for figure in figures)]


def matrix() -> None:
    """J.matrix_from(W) against one J(w), and on larger and larger meshes."""
    rows = [["spaces", "fine cells", "matrix / J(w), set up", "again"]]
    for name, (V, W) in pairs().items():
        ratios = (f"{ratio:.2f}" for ratio in against_one_call(V, W))
        rows.append([name, str(W.mesh().num_cells()), *ratios])
    print(aligned(rows))
    header = ["fine vertices", "µs a vertex", "bytes a vertex", "entries in a row", "at most"]
    print(aligned([header, *map(growth_row, (80, 160, 320))]))
