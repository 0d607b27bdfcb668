"""dual_norm of a Galerkin residual, against estimate for the same solution."""

from functools import partial

import firedrake as fd

import fd_qi
from benchmarks.measuring import seconds
from benchmarks.samples import SPACES, global_best, jittered, poisson
from fd_qi.reporting.tables import aligned


def ratios(dim: int, degree: int, count: int) -> list[float]:
    """Return the time for each component over that of estimate, for one component and for d."""
    mesh = jittered(dim, count)
    V, problem = fd.FunctionSpace(mesh, "CG", degree), poisson(mesh)
    u_h, f = global_best(V), fd.as_ufl(problem.source)
    W = fd.VectorFunctionSpace(mesh, "CG", degree)
    w_h, v, w = fd.Function(W), fd.TestFunction(V), fd.TestFunction(W)
    w_h.dat.data[:] = u_h.dat.data_ro[:, None]
    scalar = (fd.inner(fd.grad(u_h), fd.grad(v)) - f * v) * fd.dx
    vector = (fd.inner(fd.grad(w_h), fd.grad(w)) - f * sum(w)) * fd.dx
    one, many = (seconds(partial(fd_qi.dual_norm, form), mesh) for form in (scalar, vector))
    baseline = seconds(partial(fd_qi.estimate, u_h, problem), mesh)
    return [one / baseline, many / dim / baseline]


def dual_norm() -> None:
    """The upper bound of dual_norm for each component, over that of estimate."""
    rows = [["space", "scalar", "vector"]]
    for dim, degree, count in SPACES:
        rows.append([f"{dim}D p={degree}", *(f"{x:.2f}" for x in ratios(dim, degree, count))])
    print(aligned(rows))
