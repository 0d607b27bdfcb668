"""Solutions in closed form, with errors and integrals by NumPy on the unit interval or square.

The rule is graded towards every side of each cell, and shares no code with fd_qi.
"""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from samples import coordinates

import fd_qi
from fd_qi.meshes.arrays import build_mesh, mesh_arrays


def graded_rule(levels):
    points, weights = np.polynomial.legendre.leggauss(5)
    half = np.append(0, 0.25 ** np.arange(levels, 0, -1) / 2)
    half = np.append(half, [0.25, 0.375])
    ends = np.concatenate([half, [0.5], 1 - half[::-1]])
    lengths = np.diff(ends)[:, None]
    return (ends[:-1, None] + lengths * (points + 1) / 2).ravel(), (lengths * weights / 2).ravel()


def samples_of(u_h, points, cells=slice(None)):
    """Return x (d, cells, points), u_h, its gradient like x, and |det B|, at reference points."""
    V, mesh = u_h.function_space(), u_h.function_space().mesh()
    corners = coordinates(mesh)[mesh.coordinates.function_space().cell_node_list[cells]]
    edges, dim = corners[:, 1:] - corners[:, :1], points.shape[1]
    table = V.finat_element.fiat_equivalent.tabulate(1, points)
    values = u_h.dat.data_ro[V.cell_node_list[cells]]
    slopes = [(values - values[:, :1]) @ table[tuple(row)] for row in np.eye(dim, dtype=int)]
    gradient = np.einsum("kij,jkq->ikq", np.linalg.inv(edges), slopes)
    x = (corners[:, :1] + points @ edges).transpose(2, 0, 1)
    return x, values @ table[(0,) * dim], gradient, np.abs(np.linalg.det(edges))[:, None]


def over_cells(u_h, density, levels=1):
    """Integrate ``density(x, u_h, gradient)``."""
    t, w = graded_rule(levels)
    points, weights = t[:, None], w
    if u_h.function_space().mesh().geometric_dimension == 2:
        points = np.column_stack([t.repeat(len(t)), np.outer(1 - t, t).ravel()])
        weights = np.outer(w * (1 - t), w).ravel()
    *fields, determinant = samples_of(u_h, points)
    return float((density(*fields) * determinant * weights).sum())


def over_sides(u_h, density, sides):
    """Integrate ``density(x, u_h)`` over the ``sides`` of the box, by Firedrake's markers."""
    dim, (t, w), total = u_h.function_space().mesh().geometric_dimension, graded_rule(1), 0.0
    vertices = np.eye(dim + 1, dim, -1)
    for facet in range(dim + 1):
        ends = np.delete(vertices, facet, 0)
        corners, *_ = samples_of(u_h, ends)
        length = np.linalg.norm(corners[..., 0] - corners[..., -1], axis=0) if dim == 2 else 1
        x, values, *_ = samples_of(u_h, ends[0] + t[:, None] * (ends[-1] - ends[0]))
        for side in sides:
            on_side = (np.abs(corners[(side - 1) // 2] - (side - 1) % 2) < 1e-12).all(axis=1)
            total += (density(x, values) @ w * length)[on_side].sum()
    return total


@dataclass
class Exact:
    """Each function takes the coordinates and a module, which is NumPy or Firedrake."""

    u: Callable
    gradient: Callable
    A: Callable = lambda x, m: 1.0
    c: float = 0.0
    alpha: float = 0.0
    dirichlet: tuple = (1, 2, 3, 4)

    def open_sides(self, dim):
        return tuple(side for side in range(1, 2 * dim + 1) if side not in self.dirichlet)

    def problem(self, mesh, **changes):
        x, dim = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
        u, A = self.u(x, fd), self.A(x, fd)
        flux, fixed = A * fd.as_vector(self.gradient(x, fd)), self.dirichlet
        data = {"source": self.c * u - fd.div(flux), "coefficient": A, "reaction": self.c}
        data["dirichlet"] = [side for side in fixed if side <= 2 * dim] or None
        if data["dirichlet"]:
            data["boundary_value"] = u
        if self.open_sides(dim):
            data |= {"neumann": fd.dot(flux, fd.FacetNormal(mesh)), "robin": self.alpha}
            data["ambient"] = u if self.alpha else 0
        return fd_qi.Diffusion(**data | changes)

    def error(self, u_h, levels=1):
        def inside(x, values, gradient):
            slopes = sum((a - b) ** 2 for a, b in zip(self.gradient(x, np), gradient, strict=True))
            return self.A(x, np) * slopes + self.c * (self.u(x, np) - values) ** 2

        sides = self.open_sides(u_h.function_space().mesh().geometric_dimension)
        outside = over_sides(u_h, lambda x, values: (self.u(x, np) - values) ** 2, sides)
        return np.sqrt(over_cells(u_h, inside, levels) + self.alpha * outside)


def rough(rng, dim):
    """Return a solution with two materials, whose source has a jump and a root within cells."""
    (a, b), (size, offset) = rng.uniform(0.05, 0.95, 2), rng.uniform(-2, 2, 2)
    contrast, wave = 10 ** rng.choice([0, rng.uniform(-6, 6)]), rng.uniform(0, 3) * (dim - 1)

    def ramp(t):
        return (t + abs(t)) / 2

    def flow(x):
        return ramp(x - a) + size * abs(x - b) ** 1.5

    def integral(x):
        return ramp(x - a) ** 2 / 2 + size * (x - b) * abs(x - b) ** 1.5 / 2.5

    def A(x, m):
        return (np.where if m is np else fd.conditional)(x[0] < 0.5, 1.0, contrast)

    def profile(x, m):
        return (integral(x[0]) - integral(0.5)) / A(x, m)

    def gradient(x, m):
        across = [-wave * profile(x, m) * m.sin(wave * x[dim - 1])] * (dim - 1)
        return [flow(x[0]) / A(x, m) * m.cos(wave * x[dim - 1]), *across]

    return Exact(
        u=lambda x, m: offset + profile(x, m) * m.cos(wave * x[dim - 1]),
        gradient=gradient,
        A=A,
        c=float(rng.choice([0, 1e-6, 10 ** rng.uniform(-3, 5)])),
        alpha=float(rng.choice([0, 10 ** rng.uniform(-4, 6)])),
        dirichlet=[(), (1,), (2, 3), (1, 2, 3, 4)][rng.integers(4)],
    )


def smooth(**data):
    """Return exp(x) cos(x + 2y)."""
    return Exact(
        lambda x, m: m.exp(x[0]) * m.cos(x[0] + 2 * x[1]),
        lambda x, m: [
            m.exp(x[0]) * (m.cos(x[0] + 2 * x[1]) - m.sin(x[0] + 2 * x[1])),
            -2 * m.exp(x[0]) * m.sin(x[0] + 2 * x[1]),
        ],
        **data,
    )


def marked(mesh, cells=(), facets=()):
    """Return a copy of a serial mesh with markers from 11 on, for tests of the centres."""
    arrays = mesh_arrays(mesh)
    every = np.unique(np.sort(facets_of(arrays.cells), axis=1), axis=0)
    for marker, test in enumerate(cells, 11):
        arrays.cell_markers[marker] = np.flatnonzero(test(arrays.points[arrays.cells].mean(1).T))
    for marker, test in enumerate(facets, 11):
        arrays.facet_markers[marker] = every[test(arrays.points[every].mean(axis=1).T)]
    return build_mesh(arrays)


def facets_of(cells):
    return np.vstack([np.delete(cells, i, axis=1) for i in range(cells.shape[1])])
