"""Curved meshes whose domains are known exactly, and a solution with all kinds of data on them."""

import firedrake as fd
import numpy as np
from curved_meshes import bulge, mapped

import fd_qi

PIPE_FLOW = 130 * 2 * np.pi / (1 / 50 + np.log(1.1) / 50 + np.log(0.1 / 0.055) / 0.04 + 1)
TENSOR = np.array([[2, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1.5]])


def box(dim, n, comm):
    return [fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh][dim - 1](*[n] * dim, comm=comm)


def warped_box(dim, n=2, comm=fd.COMM_WORLD):
    """Return the unit box itself in cubic cells, whose nodes also slide along its sides."""

    def warp(*x):
        return [s + 0.3 * s * (1 - s) * (0.5 + t) for s, t in zip(x, np.roll(x, 1, 0), strict=True)]

    return mapped(box(dim, n, comm), warp, 3)


def dome(dim, n=2, comm=fd.COMM_WORLD):
    """Return the box with a parabolic top, which has the marker 2 d. In 1D it is the interval."""
    return mapped(box(dim, n, comm), bulge, 3) if dim > 1 else warped_box(1, n, comm)


def over_dome(dim, f, top=False):
    """Integrate f(x) over the dome, or over its top, by Gauss's rule."""
    points, weights = np.polynomial.legendre.leggauss(30)
    axes = dim - top
    x = [*np.meshgrid(*[(points + 1) / 2] * axes, indexing="ij")]
    weights = np.prod(np.meshgrid(*[weights / 2] * axes, indexing="ij"), axis=0)
    lift = {1: 0, 2: 1, 3: 0.5}[dim]
    height = 1 + lift * x[0] * (1 - x[0]) if dim > 1 else 1
    if top:
        return np.sum(weights * np.hypot(1, lift * (1 - 2 * x[0]) if x else 0) * f([*x, height]))
    return np.sum(weights * height * f([*x[:-1], height * x[-1]]))


def solution(x, library=np):
    return library.exp(x[0] / 2) * library.cos(x[len(x) - 1])


def with_all_data(mesh):
    """Return u, A, c, α, and its problem: g at the bottom, α on the top, and h at the sides."""
    dim, x, n = mesh.topological_dimension, fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    u, A, c, alpha = solution(x, fd), fd.as_matrix(TENSOR[:dim, :dim].tolist()), 1 + x[0], 3
    F = fd.as_vector([x[0] * x[dim - 1]] * dim)
    flux = A * fd.grad(u) + F
    problem = fd_qi.Diffusion(
        source=c * u - fd.div(flux),
        coefficient=A,
        reaction=c,
        dirichlet={2 * dim - 1: u},
        neumann=fd.dot(flux, n),
        robin={2 * dim: alpha},
        ambient={2 * dim: u},
        flux_source=F,
    )
    return u, A, c, alpha, problem
