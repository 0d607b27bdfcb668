"""The loop of fd_qi.solve for f = 1 on the L-shape, in NGSolve: pip install '.[benchmark]'."""

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry

CORNERS = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]


def _lshape() -> ng.Mesh:
    geometry = SplineGeometry()
    points = [geometry.AppendPoint(*corner) for corner in CORNERS]
    for start, end in zip(points, points[1:] + points[:1], strict=True):
        geometry.Append(["line", start, end], bc="wall")
    return ng.Mesh(geometry.GenerateMesh(maxh=0.5))


def _galerkin(mesh: ng.Mesh, degree: int) -> ng.GridFunction:
    V = ng.H1(mesh, order=degree, dirichlet="wall")
    (u, v), u_h = V.TnT(), ng.GridFunction(V)
    matrix = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble().mat
    load = ng.LinearForm(v * ng.dx).Assemble().vec
    u_h.vec.data = matrix.Inverse(V.FreeDofs(), inverse="sparsecholesky") * load
    return u_h


def _squared_indicators(u_h: ng.GridFunction, degree: int) -> np.ndarray:
    """Equilibrate in RT_p by vertex patches, with the continuity as a constraint."""
    mesh, flow, n = u_h.space.mesh, ng.grad(u_h), ng.specialcf.normal(2)
    spaces = (
        ng.HDiv(mesh, order=degree, RT=True, discontinuous=True)
        * ng.L2(mesh, order=degree)
        * ng.FacetFESpace(mesh, order=degree, dirichlet="wall")
    )
    (sigma, r, on_facet), (w, q, at_facet) = spaces.TnT()
    sides = ng.dx(element_boundary=True)
    left = (sigma * w + ng.div(sigma) * q + ng.div(w) * r - 1e-10 * r * q) * ng.dx
    left += -(sigma * n * at_facet + w * n * on_facet) * sides
    correction = ng.GridFunction(spaces)
    residual = 1 + ng.Trace(u_h.Operator("hesse"))
    right = residual * q * ng.dx - flow * n * at_facet * sides
    ng.comp.PatchwiseSolve(left, right, correction)
    tau = correction.components[0]
    return ng.Integrate(tau * tau, mesh, order=2 * degree + 2, element_wise=True).NumPy().copy()


def solve(degree: int, tolerance: float) -> tuple[int, float, float]:
    """Return the unknowns, the bound and ‖∇u_h‖² of the last mesh. Marking is bulk, at 0.5."""
    ng.SetNumThreads(1)
    mesh = _lshape()
    while True:
        u_h = _galerkin(mesh, degree)
        squares = _squared_indicators(u_h, degree)
        if squares.sum() <= tolerance**2:
            return u_h.space.ndof, float(np.sqrt(squares.sum())), ng.Integrate(u_h, mesh)
        ordered = np.sort(squares)[::-1]
        least = ordered[np.searchsorted(ordered.cumsum(), squares.sum() / 2)]
        mesh.ngmesh.Elements2D().NumPy()["refine"] = squares >= least
        mesh.Refine()
