"""Meshes and functions for the tests, and errors measured by a quadrature that is not fd_qi's."""

from functools import partial
from math import prod

import firedrake as fd
import numpy as np
from hypothesis import strategies
from sampling import OnCells
from scipy.spatial import Delaunay

from fd_qi.meshes.arrays import MeshArrays, build_mesh

seeds = strategies.integers(0, 2**31)
# Up to GCC 12, loading one of Firedrake's kernels turns subnormals off for the whole process.
floats = partial(strategies.floats, allow_subnormal=False)
CONDITIONS = ["on_boundary", 1, None]

_ANGLES = np.arange(6) * np.pi / 3
HEXAGON = (
    np.vstack([[0, 0], np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])]),
    np.array([[0, i + 1, (i + 1) % 6 + 1] for i in range(6)]),
)
OCTAHEDRON = (
    np.vstack([[0, 0, 0], np.eye(3), -np.eye(3)]),
    np.array([[0, a, b, c] for a in (1, 4) for b in (2, 5) for c in (3, 6)]),
)


def arrays_of(points, cells):
    """Give the marker 1 to the facets in the plane x = 0."""
    points, cells = np.array(points, float), np.array(cells)
    facets = np.vstack([np.delete(cells, i, axis=1) for i in range(cells.shape[1])])
    side = facets[(points[facets, 0] == 0).all(axis=1)]
    return MeshArrays(points, cells, {1: side} if len(side) else {})


def mesh_of(points, cells, comm=fd.COMM_WORLD):
    return build_mesh(arrays_of(points, cells), comm)


def random_arrays(dim, seed, kind="jittered", count=None):
    """Return a mesh of the unit box. Only the side x = 0 stays flat."""
    rng, count = np.random.default_rng(seed), count or {1: 5, 2: 3, 3: 2}[dim]
    if kind == "delaunay" and dim == 2:
        points = np.vstack(
            [[[0, 0], [0, 1], [1, 0], [1, 1]], rng.uniform(0.05, 0.95, (count**2, 2))]
        )
        return arrays_of(points, Delaunay(points).simplices)
    box = unit_box(dim, count, fd.COMM_SELF)
    points = coordinates(box)
    shift = rng.uniform(-0.18, 0.18, points.shape) / count
    shift[points[:, 0] == 0, 0] = 0
    if kind == "graded":
        points, shift = points**3, shift / count**2
    points = points + shift
    if kind == "stretched":
        points[:, -1] *= 10 ** rng.uniform(1, 3)
    return arrays_of(points, box.coordinates.function_space().cell_node_list)


def random_mesh(dim, seed, kind="jittered", count=None, comm=fd.COMM_WORLD):
    return build_mesh(random_arrays(dim, seed, kind, count), comm)


def unit_box(dim, count, comm=fd.COMM_WORLD):
    make = {1: fd.UnitIntervalMesh, 2: fd.UnitSquareMesh, 3: fd.UnitCubeMesh}[dim]
    return make(*[count] * dim, comm=comm)


def crossed(count):
    return fd.RectangleMesh(count, count, 1, 1, originX=-1, originY=-1, diagonal="crossed")


def fan(spokes):
    angles = 2 * np.pi * np.arange(spokes) / spokes
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    return points, np.array([[0, i + 1, (i + 1) % spokes + 1] for i in range(spokes)])


def CG(mesh, degree, variant=None):
    """The variants differ only from degree 3 on, and each one has to be compiled."""
    return fd.FunctionSpace(mesh, "CG", degree, variant=variant if degree > 2 else None)


def smooth(mesh):
    return prod(fd.sin(fd.pi * x) for x in fd.SpatialCoordinate(mesh))


def random_function(mesh, degree, seed, dirichlet=None):
    u = fd.Function(CG(mesh, degree))
    u.dat.data[:] = np.random.default_rng(seed).standard_normal(len(u.dat.data))
    if dirichlet is not None:
        u.dat.data[u.function_space().boundary_nodes(dirichlet)] = 0
    return u


def coordinates(mesh):
    return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).copy()


def vertex_numbers(mesh, points):
    distances = np.linalg.norm(coordinates(mesh) - np.array(points)[:, None], axis=2)
    return distances.argmin(axis=1)


def values(function):
    return function.dat.data_ro


def cell_norms(expression, mesh, degree):
    """Return the L² norm of ``expression`` on each cell."""
    return np.sqrt(OnCells(mesh, degree).integrals(fd.inner(expression, expression)))


def assert_bounds_hold(certificate):
    for norm in "h1", "l2":
        assert getattr(certificate, f"error_{norm}") <= getattr(certificate, f"bound_{norm}")
        error, bound = (
            values(getattr(certificate, f"cell_{k}_{norm}")) for k in ("error", "bound")
        )
        assert (error <= bound * (1 + 1e-12)).all()
