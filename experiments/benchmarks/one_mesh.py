"""The operator, the constants and the estimate, each on one mesh."""

from functools import partial
from unittest.mock import patch

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from scipy.spatial import Delaunay

import fd_qi
from benchmarks.measuring import cost, seconds
from benchmarks.samples import SPACES, global_best, jittered, poisson, smooth
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.stars import forget
from fd_qi.patches import batched
from fd_qi.reporting.tables import aligned


def constants_cost(V: WithGeometry, method: str = "batched", repeats: int = 3) -> float:
    """Time patch_constants on the slowest rank."""
    time = seconds(lambda: fd_qi.patch_constants(V, method), V.mesh(), repeats)
    return V.comm.allreduce(time, MPI.MAX)


def costs_in_turn(spaces: list[WithGeometry]) -> np.ndarray:
    """Time patch_constants on each space. Taking turns evens out a machine's slow spells."""
    return np.min([[constants_cost(V, repeats=1) for V in spaces] for _ in range(6)], axis=0)


def operator() -> None:
    """The main table."""
    rows = [["space", "vertices", "baseline µs/vertex", "J, set up", "J again", "λ_a", "κ_a / λ_a"]]
    rows[0].append("certify")
    for dim, degree, count in SPACES:
        rows.append([f"{dim}D p={degree}", *operator_row(jittered(dim, count), degree)])
    print(aligned(rows))


def operator_row(mesh: MeshGeometry, degree: int) -> list[str]:
    V, u = fd.FunctionSpace(mesh, "CG", degree), smooth(mesh)
    baseline, J = seconds(lambda: global_best(V), None), fd_qi.QuasiInterpolator(V)
    again = seconds(lambda: J(u), None)
    set_up = seconds(lambda: fd_qi.quasi_interpolate(u, V), mesh)
    paper = constants_cost(V)
    sharp = seconds(lambda: fd_qi.sharp_constants(V), mesh)
    certified = seconds(lambda: fd_qi.certify(u, V), mesh)
    ratios = (
        set_up / baseline,
        again / baseline,
        paper / baseline,
        sharp / paper,
        certified / baseline,
    )
    vertices = mesh.num_vertices()
    return [str(vertices), f"{1e6 * baseline / vertices:.1f}", *(f"{r:.2f}" for r in ratios)]


def estimate() -> None:
    """The upper bound on the error of the baseline's solution, and its memory at 10⁶ vertices."""
    rows = [["space", "baseline µs/vertex", "estimate", "galerkin"]]
    for dim, degree, count in SPACES:
        mesh = jittered(dim, count)
        V, problem = fd.FunctionSpace(mesh, "CG", degree), poisson(mesh)
        works = partial(fd_qi.estimate, global_best(V), problem), partial(problem.galerkin, V)
        baseline = seconds(partial(global_best, V), None)
        ratios = [f"{seconds(work, mesh) / baseline:.2f}" for work in works]
        rows.append([f"{dim}D p={degree}", f"{1e6 * baseline / mesh.num_vertices():.1f}", *ratios])
    print(aligned(rows))
    mesh = jittered(2, 999)
    u_h = global_best(fd.FunctionSpace(mesh, "CG", 1))
    time, memory = cost(lambda: fd_qi.estimate(u_h, poisson(mesh)), mesh)
    print(f"estimate, 10⁶ vertices: {time:.1f} s, {memory:.2f} GB")


def certify_cost(count: int) -> tuple[float, float]:
    mesh = jittered(2, count)
    V = fd.FunctionSpace(mesh, "CG", 1)
    return cost(lambda: fd_qi.certify(smooth(mesh), V), mesh)


def scale() -> None:
    """certify on 10⁵ and on 10⁶ vertices."""
    (small, _), (large, memory) = certify_cost(315), certify_cost(999)
    print(f"certify, 10⁶ vertices: {large:.1f} s, {large / small:.1f} times 10⁵, {memory:.2f} GB")


def engines() -> None:
    """The batched engine against the patch meshes, for each patch."""
    costs = {}
    for method, count in ("patch_mesh", 10), ("batched", 300):
        V = fd.FunctionSpace(jittered(2, count), "CG", 1)
        costs[method] = constants_cost(V, method) / V.dim()
    slow, fast = costs.values()
    print(
        f"patch, 2D p=1: {1e3 * slow:.1f} ms, batched {1e6 * fast:.1f} µs, {slow / fast:.0f} times"
    )


def holed(spokes: int) -> WithGeometry:
    """Return P1 on a Delaunay mesh of 10⁵ vertices, one of which has ``spokes`` cells."""
    points = jittered(2, 315).coordinates.dat.data_ro
    angles = 2 * np.pi * np.arange(spokes) / spokes
    ring = 0.5 + 0.05 * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([points[np.hypot(*(points - 0.5).T) > 0.052], ring, [[0.5, 0.5]]])
    return fd.FunctionSpace(build_mesh(MeshArrays(points, Delaunay(points).simplices)), "CG", 1)


def valence() -> None:
    """One vertex with 200 cells, against one with 50."""
    crowded, plain = costs_in_turn([holed(200), holed(50)])
    print(f"patch_constants with a vertex of 200 cells: {crowded / plain:.2f} times as long")


def traces() -> None:
    """The cost and the gain of richer traces for κ_a."""
    rows = [["space", "traces", "κ_a / λ_a", "κ_a over attained"]]
    for dim, degree, count in (2, 1, 300), (2, 3, 100), (3, 1, 28), (3, 2, 14):
        V, small = (
            fd.FunctionSpace(jittered(dim, n), "CG", degree) for n in (count, 8 // 2 ** (dim - 1))
        )
        centre = np.abs(small.mesh().coordinates.dat.data_ro - 0.5).sum(axis=1).argmin()
        for richer in range(0, 3, 4 - dim):
            with patch.dict(batched.RICHER, {dim: richer}):
                time = seconds(partial(fd_qi.sharp_constants, V), V.mesh(), 1) / constants_cost(V)
                forget(small.mesh())
                kappa = fd_qi.sharp_constants(small)
            gap = (kappa.h1.dat.data_ro / kappa.h1_lower.dat.data_ro)[centre]
            rows.append([f"{dim}D p={degree}", f"p+{richer}", f"{time:.1f}", f"{gap:.3f}"])
    print(aligned(rows))


def ranks() -> None:
    """The constants on all ranks, against rank 0 alone. Run this under mpiexec."""
    world = fd.COMM_WORLD
    for dim, degree, count in (2, 1, 700), (2, 3, 250), (3, 1, 40), (3, 2, 24):
        comms = [fd.COMM_SELF, world] if world.rank == 0 else [world]
        costs = costs_in_turn(
            [fd.FunctionSpace(jittered(dim, count, c), "CG", degree) for c in comms]
        )
        if world.rank == 0:
            speed_up = costs[0] / costs[1]
            print(f"{dim}D p={degree}: {world.size} ranks are {speed_up:.2f} times as fast as one")
