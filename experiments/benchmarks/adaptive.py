"""Refinement and whole adaptive runs."""

from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

import fd_qi
from benchmarks.measuring import cost, seconds, wait_for_all
from benchmarks.samples import corner, fichera_arrays, jittered
from fd_qi.refinement.refine import refine
from fd_qi.reporting.tables import aligned

_DOMAINS = {2: "L-shape", 3: "Fichera"}


class Task(NamedTuple):
    """A run of solve for f = 1, on the L-shape or on Fichera's corner."""

    dim: int
    degree: int
    tolerance: float

    def __str__(self) -> str:
        return f"{_DOMAINS[self.dim]}, p={self.degree}, to {self.tolerance:.2g}"


class Outcome(NamedTuple):
    """What a Task took on the slowest and on the fullest rank, and its last ‖∇u_h‖²."""

    dofs: int
    energy: float
    seconds: float
    gigabytes: float


def carry_out(task: Task, comm: MPI.Comm = fd.COMM_WORLD) -> Outcome:
    """Run ``task`` once, after a few steps that load its kernels."""
    work = partial(fd_qi.solve, fd_qi.Diffusion(source=1), corner(task.dim, comm), task.degree)
    work(tolerance=0, max_dofs=3000)
    runs = []
    taken = cost(lambda: runs.append(work(tolerance=task.tolerance)), None, repeats=0)
    time, memory = (comm.allreduce(amount, MPI.MAX) for amount in taken)
    u_h = runs.pop().solution
    energy = fd.assemble(u_h * fd.dx)
    return Outcome(dofs=u_h.function_space().dim(), energy=energy, seconds=time, gigabytes=memory)


def best_of_two(task: Task, comm: MPI.Comm = fd.COMM_WORLD) -> Outcome:
    """Return the faster of two runs."""
    return min((carry_out(task, comm) for _ in range(2)), key=lambda outcome: outcome.seconds)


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


def uncertified() -> None:
    """solve against NGSolve's usual loop, which runs until it has the same Galerkin energy."""
    if not find_spec("ngsolve"):
        print("uncertified needs NGSolve: pip install '.[benchmark]'")
        return
    import ngsolve_loop

    rows = [["run", "unknowns", "s", "NGSolve's unknowns", "s", "solver", "ours over its"]]
    for task in Task(2, 1, 3e-3), Task(2, 2, 1e-4), Task(3, 1, 0.06), Task(3, 2, 0.012):
        ours = best_of_two(task)
        first = (
            ngsolve_loop.lshape
            if task.dim == 2
            else partial(ngsolve_loop.mesh_of, fichera_arrays())
        )
        dofs, theirs, fastest = 0, np.inf, ""
        for solver in 2 * ngsolve_loop.SOLVERS:
            mesh, start = first(), perf_counter()
            reached = ngsolve_loop.uncertified(mesh, task.degree, solver, ours.energy, theirs)
            if reached and (time := perf_counter() - start) < theirs:
                dofs, theirs, fastest = reached, time, solver
        rows.append(
            [str(task), str(ours.dofs), f"{ours.seconds:.2f}", str(dofs), f"{theirs:.2f}", fastest]
            + [f"{ours.seconds / theirs:.2f}"]
        )
    print(aligned(rows))


def growth() -> None:
    """The time and the memory of solve, for ten times the unknowns."""
    for task in Task(2, 1, 1.6e-3), Task(3, 2, 0.006):
        # The error falls as the unknowns to the power −p/d.
        coarser = task._replace(tolerance=task.tolerance * 10 ** (task.degree / task.dim))
        small, large = best_of_two(coarser), carry_out(task)
        tenfold = 10 * small.dofs / large.dofs
        print(
            f"{task}: {large.dofs} unknowns in {large.seconds:.1f} s and {large.gigabytes:.2f} GB, "
            f"against {small.dofs}. Scaled to ten times the unknowns, that is "
            f"{tenfold * large.seconds / small.seconds:.1f} times the time and "
            f"{tenfold * large.gigabytes / small.gigabytes:.1f} times the memory."
        )


def speedup() -> None:
    """solve on all ranks, against rank 0 alone. Run this under mpiexec."""
    world = fd.COMM_WORLD
    for task in Task(2, 1, 3e-3), Task(3, 2, 0.012):
        together = best_of_two(task, world)
        if world.rank == 0:
            alone = best_of_two(task, fd.COMM_SELF)
            print(
                f"{task}: {alone.dofs} unknowns in {alone.seconds:.1f} s on one rank, and "
                f"{together.dofs} in {together.seconds:.1f} s on {world.size}. The speed-up is "
                f"{alone.seconds / together.seconds:.2f}, and a rank needs "
                f"{together.gigabytes / alone.gigabytes:.0%} of the {alone.gigabytes:.2f} GB."
            )
        wait_for_all(world)
