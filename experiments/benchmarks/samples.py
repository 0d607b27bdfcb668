"""The meshes and functions of the benchmark, and its baseline."""

from math import prod

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from ufl.core.expr import Expr

import fd_qi
from fd_qi.meshes.arrays import MeshArrays, build_mesh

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


def poisson(mesh: MeshGeometry) -> fd_qi.Diffusion:
    return fd_qi.Diffusion(source=mesh.geometric_dimension * fd.pi**2 * smooth(mesh))


def global_best(V: WithGeometry) -> fd.Function:
    """The baseline: assemble with Firedrake's default quadrature, and solve by CG with GAMG."""
    trial, test = fd.TrialFunction(V), fd.TestFunction(V)
    left, right = (fd.inner(fd.grad(w), fd.grad(test)) * fd.dx for w in (trial, smooth(V.mesh())))
    solver = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
    best, condition = fd.Function(V), fd.DirichletBC(V, 0, "on_boundary")
    fd.solve(left == right, best, bcs=condition, solver_parameters=solver)
    return best


def fichera_arrays() -> MeshArrays:
    """Return (−1, 1)³ less an octant, in 336 tetrahedra."""
    cube = fd.UnitCubeMesh(4, 4, 4, comm=fd.COMM_SELF).coordinates
    points, cells = 2 * cube.dat.data_ro - 1, cube.function_space().cell_node_list
    cells = cells[points[cells].mean(axis=1).min(axis=1) < 0]
    used, numbers = np.unique(cells, return_inverse=True)
    return MeshArrays(points[used], numbers.reshape(cells.shape))


def corner(dim: int, comm: MPI.Comm = fd.COMM_WORLD) -> MeshGeometry:
    """Return the first mesh of the L-shape, or of Fichera's corner."""
    if dim == 2:
        return fd_qi.case("poisson-lshape").mesh(comm=comm)
    return build_mesh(fichera_arrays(), comm)
