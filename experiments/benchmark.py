"""Time fd_qi against Firedrake's own solve of the global-best problem, in the same run.

    ./run python experiments/benchmark.py [PART ...]
    ./run mpiexec -n 2 python experiments/benchmark.py ranks

Kernels are compiled before any clock starts, and all that fd_qi keeps on a mesh is dropped before
each timing. Each time is the best of a few repeats. The memory figures need Linux.
"""

import argparse
import ctypes
import gc
import resource
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from math import factorial, prod
from time import perf_counter
from unittest.mock import patch

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from scipy.spatial import Delaunay
from ufl.core.expr import Expr

import fd_qi
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.stars import forget
from fd_qi.output.tables import aligned
from fd_qi.patches import batched
from fd_qi.refinement.refine import refine

# The dimension, the degree, and the cells along a side.
SPACES = [(2, 1, 400), (2, 2, 200), (2, 3, 150), (3, 1, 36), (3, 2, 20)]


def jittered(dim: int, count: int, comm: MPI.Comm = fd.COMM_WORLD) -> MeshGeometry:
    """Return the unit square or cube with its inner vertices moved, so no two patches agree."""
    mesh = {2: fd.UnitSquareMesh, 3: fd.UnitCubeMesh}[dim](*[count] * dim, comm=comm)
    x = mesh.coordinates.dat.data
    inner = ((x > 0) & (x < 1)).all(axis=1)
    x[inner] += np.random.default_rng(0).uniform(-0.15, 0.15, x[inner].shape) / count
    return mesh


def smooth(mesh: MeshGeometry) -> Expr:
    return fd.as_ufl(prod(fd.sin(fd.pi * x) for x in fd.SpatialCoordinate(mesh)))


def global_best(V: WithGeometry) -> fd.Function:
    """The baseline: assemble with Firedrake's default quadrature, and solve by CG with GAMG."""
    trial, test = fd.TrialFunction(V), fd.TestFunction(V)
    left, right = (fd.inner(fd.grad(w), fd.grad(test)) * fd.dx for w in (trial, smooth(V.mesh())))
    solver = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
    best, condition = fd.Function(V), fd.DirichletBC(V, 0, "on_boundary")
    fd.solve(left == right, best, bcs=condition, solver_parameters=solver)
    return best


def seconds(work: Callable[[], object], fresh: MeshGeometry | None, repeats: int = 3) -> float:
    """Time ``work``. The first call only warms the kernels, unless there are no ``repeats``."""
    times = []
    for _ in range(1 + repeats):
        if fresh is not None:
            forget(fresh)
        gc.collect()
        # Small problems would reuse freed memory, while large ones pay for new pages.
        ctypes.CDLL(None).malloc_trim(0)
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return min(times[-max(repeats, 1) :])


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


def poisson(mesh: MeshGeometry) -> fd_qi.Diffusion:
    return fd_qi.Diffusion(source=mesh.geometric_dimension * fd.pi**2 * smooth(mesh))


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


def resident_bytes() -> int:
    with open("/proc/self/statm") as status:
        return int(status.read().split()[1]) * resource.getpagesize()


def cost(work: Callable[[], object], mesh: MeshGeometry, repeats: int = 2) -> tuple[float, float]:
    """Return the seconds and the peak gigabytes that ``work`` takes, beyond the mesh."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before = resident_bytes()
    with open("/proc/self/clear_refs", "w") as control:
        control.write("5")  # Linux then forgets the peak that building the mesh reached
    time = seconds(work, mesh, repeats)
    with open("/proc/self/status") as status:
        peak = next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return time, (peak - before) / 1e9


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


def adapt() -> None:
    """A whole adaptive run, against Firedrake's refinement of the same meshes."""
    case, meshes = fd_qi.case("lshape-corner"), []
    first = case.mesh()
    run = fd_qi.adapt(
        case.function, first, 1, 0, 70_000, callback=lambda _, r: meshes.append(r.indicators)
    )
    start, made = perf_counter(), 0
    for indicators in meshes[:-1]:
        marked = fd_qi.mark(indicators, fraction=0.7)
        made += marked.function_space().mesh().refine_marked_elements(marked).num_cells()
    theirs = (perf_counter() - start) / made
    meshes.clear()
    whole = seconds(lambda: fd_qi.adapt(case.function, first, 1, 0, 70_000), first, repeats=1)
    ours = whole / sum(step.cells for step in run.steps)
    print(
        f"adapt to {run.steps[-1].dofs} unknowns: {whole:.1f} s, {1e6 * ours:.1f} µs a cell, "
        f"{ours / theirs:.2f} times refine_marked_elements"
    )


def tetrahedra() -> None:
    """One refinement of every seventh tetrahedron, against Firedrake's of the same cells."""
    for count in 4, 6:
        mesh = jittered(3, count)
        marked = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        marked.dat.data[::7] = 1
        ours = seconds(partial(refine, mesh, marked.dat.data_ro > 0), mesh)
        theirs = seconds(partial(mesh.refine_marked_elements, marked), None, repeats=0)
        print(
            f"refining {mesh.num_cells()} tetrahedra: {ours:.2f} s, "
            f"and refine_marked_elements takes {theirs / ours:.0f} times as long"
        )


def solve() -> None:
    """solve for f = 1 on the L-shape, against the same loop in NGSolve if that is installed."""
    case = fd_qi.case("poisson-lshape")
    for degree, tolerance in (1, 3e-3), (2, 1e-4):
        fd_qi.solve(case.problem, case.mesh(), degree, max_steps=2)
        start = perf_counter()
        dofs = fd_qi.solve(case.problem, case.mesh(), degree, tolerance).steps[-1].dofs
        ours = perf_counter() - start
        print(f"solve, p={degree}, to {tolerance:g}: {dofs} unknowns in {ours:.1f} s")
        if find_spec("ngsolve"):
            import ngsolve_loop

            start = perf_counter()
            dofs, bound, energy = ngsolve_loop.solve(degree, tolerance)
            theirs, effectivity = perf_counter() - start, bound / np.sqrt(case.energy - energy)
            print(
                f"  NGSolve: {dofs} unknowns in {theirs:.1f} s, effectivity {effectivity:.2f}. "
                f"Ours takes {ours / theirs:.2f} times as long."
            )


def best() -> None:
    """best_constant against worst_case on 10⁴ vertices, and then on 10⁵."""
    fd_qi.best_constant(fd.FunctionSpace(jittered(2, 3), "CG", 1))
    V = fd.FunctionSpace(jittered(2, 99), "CG", 1)
    worst, _ = cost(partial(fd_qi.worst_case, V), V.mesh(), repeats=0)
    print(f"worst_case, {V.dim()} vertices: {worst:.1f} s")
    for count in 99, 315:
        time, memory = best_cost(2, 1, count)
        print(f"best_constant, {(count + 1) ** 2} vertices: {time:.1f} s, {memory:.2f} GB")


def limits() -> None:
    """best_constant near the size limits of other spaces."""
    for dim, degree, count in (2, 2, 180), (2, 5, 83), (3, 1, 13), (3, 2, 9), (3, 3, 6):
        time, memory = best_cost(dim, degree, count)
        cells = factorial(dim) * count**dim
        print(f"best_constant, {dim}D p={degree}, {cells} cells: {time:.0f} s, {memory:.1f} GB")


def best_cost(dim: int, degree: int, count: int) -> tuple[float, float]:
    V = fd.FunctionSpace(jittered(dim, count), "CG", degree)
    return cost(partial(fd_qi.best_constant, V), V.mesh(), repeats=0)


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


if __name__ == "__main__":
    usual = operator, estimate, scale, engines, valence, adapt, tetrahedra, solve, best, traces
    serial = {part.__name__: part for part in usual}
    parts = serial | {"ranks": ranks, "limits": limits}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    for name in parser.parse_args().parts or serial:
        if name not in parts:
            parser.error(f"unknown part {name!r}")
        parts[name]()
        sys.stdout.flush()
