"""The best constant, whose cost is that of sparse factorizations."""

from functools import partial
from math import factorial

import firedrake as fd

import fd_qi
from benchmarks.measuring import cost
from benchmarks.samples import jittered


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
