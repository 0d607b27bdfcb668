"""Adaptive loops for −Δu = 1 in NGSolve, on one thread: pip install '.[benchmark]'."""

from time import perf_counter

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from netgen.meshing import Mesh as NetgenMesh

from fd_qi.meshes.arrays import MeshArrays
from fd_qi.meshes.simplices import Simplices

CORNERS = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
SOLVERS = "multigrid", "sparsecholesky"


def lshape() -> ng.Mesh:
    geometry = SplineGeometry()
    points = [geometry.AppendPoint(*corner) for corner in CORNERS]
    for start, end in zip(points, points[1:] + points[:1], strict=True):
        geometry.Append(["line", start, end], bc="wall")
    return ng.Mesh(geometry.GenerateMesh(maxh=0.5))


def mesh_of(arrays: MeshArrays) -> ng.Mesh:
    """Return the mesh of these tetrahedra, whose whole boundary is the wall."""
    simplices, mesh = Simplices(arrays.points, arrays.cells), NetgenMesh(dim=3)
    cells = simplices.cells.copy()
    cells[simplices.determinant > 0, :2] = cells[simplices.determinant > 0, 1::-1]
    wall = simplices.facet_vertices(np.flatnonzero(simplices.across < 0))
    mesh.AddPoints(simplices.points)
    mesh.AddElements(dim=3, index=mesh.AddRegion("inside", dim=3), data=cells, base=0)
    mesh.AddElements(dim=2, index=mesh.AddRegion("wall", dim=2), data=wall, base=0)
    return ng.Mesh(mesh)


def _refine_half(mesh: ng.Mesh, squares: np.ndarray) -> None:
    """Refine the fewest cells that hold half of the squared indicators."""
    ordered = np.sort(squares)[::-1]
    least = ordered[np.searchsorted(ordered.cumsum(), squares.sum() / 2)]
    cells = mesh.ngmesh.Elements2D() if mesh.dim == 2 else mesh.ngmesh.Elements3D()
    cells.NumPy()["refine"] = squares >= least
    mesh.Refine()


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
    mesh = lshape()
    while True:
        u_h = _galerkin(mesh, degree)
        squares = _squared_indicators(u_h, degree)
        if squares.sum() <= tolerance**2:
            return u_h.space.ndof, float(np.sqrt(squares.sum())), ng.Integrate(u_h, mesh)
        _refine_half(mesh, squares)


def uncertified(mesh: ng.Mesh, degree: int, solver: str, energy: float, patience: float) -> int:
    """Refine by a recovered flux until ‖∇u_h‖² reaches ``energy``, and return the unknowns.

    Return 0 if that takes more seconds than ``patience``.
    """
    ng.SetNumThreads(1)
    end = perf_counter() + patience
    V = ng.H1(mesh, order=degree, dirichlet="wall", autoupdate=True)
    W = ng.HDiv(mesh, order=degree - 1, autoupdate=True)
    (u, v), u_h, flux = (
        V.TnT(),
        ng.GridFunction(V, autoupdate=True),
        ng.GridFunction(W, autoupdate=True),
    )
    left = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True)
    right = ng.LinearForm(v * ng.dx)
    cycle = ng.Preconditioner(left, solver) if solver == "multigrid" else None
    while perf_counter() < end:
        matrix, load = left.Assemble().mat, right.Assemble().vec
        if cycle is None:
            inverse = matrix.Inverse(V.FreeDofs(), inverse=solver)
        else:
            inverse = ng.CGSolver(matrix, cycle.mat, tol=1e-8, maxiter=1000)
        u_h.vec.data = inverse * load
        if ng.InnerProduct(u_h.vec, load) >= energy:
            return V.ndof
        flux.Set(ng.grad(u_h))
        difference = ng.grad(u_h) - flux
        squares = ng.Integrate(difference * difference, mesh, order=2 * degree, element_wise=True)
        _refine_half(mesh, squares.NumPy())
    return 0
