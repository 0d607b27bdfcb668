"""The classical residual estimator with no unknown constant, beside the equilibrated bound.

    ./run python experiments/residual_estimator.py

For −Δu = f and the Galerkin u_h, the residual vanishes on Jv. So with r = f + Δu_h, and j the jump
of the normal derivative,

    (∇(u − u_h), ∇v) = Σ_K (r, v − Jv)_K − Σ_F (j, v − Jv)_F ≤ Σ_K η_K ‖∇v‖ on ω_K,
    η_K = C_K ‖r‖_K + ½ Σ_F C_F ‖j‖_F.

If each cell lies in at most N of the ω_K, the error is at most (N Σ η_K²)^½.
"""

import firedrake as fd
import numpy as np
from scipy.sparse import csr_array
from ufl.core.expr import Expr

import fd_qi
from fd_qi.reporting.tables import aligned


def overlap(mesh: fd.MeshGeometry) -> int:
    """Return N: the most cells that share a vertex with one cell. The mesh must be serial."""
    vertices = mesh.coordinates.function_space().cell_node_list
    starts = np.arange(0, vertices.size + 1, vertices.shape[1])
    incidence = csr_array((np.ones(vertices.size), vertices.ravel(), starts))
    return int(np.diff((incidence @ incidence.T).tocsr().indptr).max())


def residual_bound(u_h: fd.Function, f: Expr, bound: str) -> float:
    """Return the residual estimator, with the constants of one of fd_qi's bounds."""
    mesh = u_h.function_space().mesh()
    constants = fd_qi.a_priori(u_h.function_space(), bound)
    cell, facet = constants.cell_l2(0), constants.facet_l2(0)

    on_cell, on_facet = (fd.TestFunction(C.function_space()) for C in (cell, facet))
    r, j = f + fd.div(fd.grad(u_h)), fd.jump(fd.grad(u_h), fd.FacetNormal(mesh))
    cell_terms = cell.dat.data_ro * np.sqrt(
        fd.assemble(r**2 * on_cell * fd.dx(degree=10)).dat.data_ro
    )
    jumps = np.sqrt(fd.assemble(j**2 * on_facet("+") * fd.dS).dat.data_ro)
    facet_terms = (facet.dat.data_ro * jumps)[facet.function_space().cell_node_list]
    eta = cell_terms + facet_terms.sum(axis=1) / 2
    return float(np.sqrt(overlap(mesh) * eta @ eta))


def effectivities(degree: int, count: int) -> list[float]:
    """Return three bounds over the error: by the paper's and the sharp constants, and by a flux."""
    mesh = fd.UnitSquareMesh(count, count, comm=fd.COMM_SELF)
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    f = 2 * fd.pi**2 * u
    problem = fd_qi.Diffusion(source=f)
    u_h = problem.galerkin(fd.FunctionSpace(mesh, "CG", degree))
    bounds = [residual_bound(u_h, f, bound) for bound in ("localized", "sharp")]
    return [b / fd.norm(fd.grad(u - u_h)) for b in (*bounds, fd_qi.estimate(u_h, problem).upper)]


if __name__ == "__main__":
    rows = [[str(p), *(f"{value:.4g}" for value in effectivities(p, 16))] for p in (1, 2, 3)]
    print(aligned([["p", "the paper's constants", "sharp constants", "equilibrated"], *rows]))
