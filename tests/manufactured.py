"""Diffusion problems with known solutions, and their errors by a quadrature that is not fd_qi's."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from samples import unit_box, values
from sampling import OnCells, OnFacets, Samples, diameters, interpolated
from scipy.sparse import block_array
from scipy.sparse.linalg import spsolve

import fd_qi


def jittered(dim, count, seed=0, comm=fd.COMM_WORLD):
    """Return the unit box. Its sides stay flat, and so does the plane x = 1/2."""
    mesh = unit_box(dim, count, comm)
    x = mesh.coordinates.dat.data.reshape(-1, dim)
    # A shift that depends on the place alone is the same for any partition.
    shift = (
        0.15
        / count
        * np.sin(
            1e3 * (1 + seed % 997) * x @ np.sqrt(np.arange(2, 2 + dim * dim).reshape(dim, dim))
        )
    )
    x += shift * ((x > 1e-9) & (x < 1 - 1e-9) & (np.abs(x - 0.5) > 1e-9))
    return mesh


def halves(mesh):
    """Give the cells left of x = 1/2 the marker 21, and the others 22."""
    left = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    flags = [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(f) for f in (left, 1 - left)]
    return fd.RelabeledMesh(mesh, flags, [21, 22])


class Known(NamedTuple):
    u: object
    A: object = 1.0
    c: object = 0.0
    dirichlet: object = "on_boundary"
    alpha: object = None

    def problem(self, mesh, **changes):
        flux = self.A * fd.grad(self.u)
        data = {
            "source": self.c * self.u - fd.div(flux),
            "coefficient": self.A,
            "reaction": self.c,
            "dirichlet": self.dirichlet,
        }
        if self.dirichlet is not None:
            data["boundary_value"] = self.u
        if self.dirichlet != "on_boundary":
            data["neumann"] = fd.dot(flux, fd.FacetNormal(mesh))
        if self.alpha is not None:
            data |= {"robin": self.alpha, "ambient": self.u}
        return fd_qi.Diffusion(**data | changes)

    def error(self, u_h, degree=12):
        mesh, e = u_h.function_space().mesh(), self.u - u_h
        density = fd.dot(self.A * fd.grad(e), fd.grad(e)) + self.c * e**2
        square = OnCells(mesh, degree).total(density)
        if self.alpha is not None:
            square += OnFacets(mesh, degree, self.free_sides(mesh)).total(self.alpha * e**2)
        return np.sqrt(square)

    def free_sides(self, mesh):
        """Return the markers of the box's sides, without the one Dirichlet side."""
        return tuple({*range(1, 2 * mesh.geometric_dimension + 1)} - {self.dirichlet})


def known(mesh, kind):
    x, dim = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    u = fd.exp(x[0] / 2) * fd.cos(2 * sum((1 + i / 2) * x[i] for i in range(dim)))
    tensor = fd.as_matrix((np.diag(np.arange(1.0, dim + 1)) + 0.6).tolist())
    return {
        "dirichlet": Known(u),
        "tensor": Known(u, tensor, dirichlet=1),
        "reaction": Known(u, 2.0, 5.0, None),
        "neumann": Known(u, dirichlet=None),
        "varying": Known(u, 2 + fd.sin(3 * x[0]), 4 * x[0] ** 2, 2),
        "varying tensor": Known(u, tensor + fd.outer(x, x)),
    }[kind]


KINDS = ["dirichlet", "tensor", "reaction", "neumann", "varying", "varying tensor"]


def solve_with(matrix, load, fixed, given=0):
    """Solve for the unknowns that are not ``fixed``. Those take the ``given`` values."""
    x, free = np.zeros(len(load)), np.setdiff1d(np.arange(len(load)), fixed)
    x[fixed] = given
    x[free] = spsolve(matrix[free][:, free].tocsc(), (load - matrix @ x)[free])
    return x


def mixed_solve(W, A, flow, source, c, walls=(), inflow=None):
    """Return the σ in W and the r that minimize ‖flow + σ‖² in A⁻¹, plus ‖r‖² in c.

    They balance div σ + c r = source in the broken polynomials. On the ``walls``, σ·n is zero, or
    a penalty draws it to −``inflow``·n.
    """
    mesh, p = W.mesh(), W.ufl_element().degree() - 1
    Q, dx = fd.FunctionSpace(mesh, "DG", p), OnCells(mesh, 2 * p + 6)
    w, q = dx.basis(W), dx.basis(Q)
    weighted = w @ np.linalg.inv(dx(A))
    mass, load = dx.matrix(W, weighted, W, w), -dx.vector(W, weighted, dx(flow))
    fixed = np.zeros(0, int)
    if inflow is not None:
        ds = OnFacets(mesh, 2 * p + 6, walls)
        traces = np.einsum("kqni,ki->kqn", ds.basis(W), ds.normal)
        mass += 1e7 * ds.matrix(W, traces, W, traces)
        load -= 1e7 * ds.vector(W, traces, ds(fd.dot(inflow, fd.FacetNormal(mesh))))
    elif walls:
        fixed = W.boundary_nodes(walls)
    divergence = dx.matrix(Q, q, W, dx.divergences(W))
    reaction = dx.matrix(Q, q, Q, dx(c)[..., None] * q)
    matrix = block_array([[mass, -divergence.T], [divergence, reaction]], format="csr")
    solution = solve_with(matrix, np.concatenate([load, dx.vector(Q, q, dx(source))]), fixed)
    return fd.Function(W, val=solution[: W.dim()]), fd.Function(Q, val=solution[W.dim() :])


def best_potential(V, u_h, A, c, exact, dx):
    """Return the function in V with u's Dirichlet values that is nearest to u_h in energy."""
    v, slopes = dx.basis(V), dx.gradients(V)
    flows, reactions = slopes @ dx(A), dx(c)[..., None] * v
    matrix = dx.matrix(V, flows, V, slopes) + dx.matrix(V, reactions, V, v)
    load = dx.vector(V, flows, dx(fd.grad(u_h))) + dx.vector(V, reactions, dx(u_h))
    fixed = np.zeros(0, int) if exact.dirichlet is None else V.boundary_nodes(exact.dirichlet)
    given = values(interpolated(V, exact.u))[fixed]
    return fd.Function(V, val=solve_with(matrix, load, fixed, given))


def by_global_solves(u_h, exact, problem):
    """Return the bound with the best flux in RT_p and the best potential in degree p + 1.

    Neumann oscillation and the lifting of g are left out, which can only lower it.
    """
    mesh, p = u_h.function_space().mesh(), max(u_h.ufl_element().degree(), 1)
    dim, dx, c = mesh.geometric_dimension, OnCells(mesh, 2 * p + 6), exact.c
    A = exact.A if fd.as_ufl(exact.A).ufl_shape else exact.A * fd.Identity(dim)
    definite = c + 1e-9

    s = best_potential(fd.FunctionSpace(mesh, "CG", p + 1), u_h, A, definite, exact, dx)
    gap = fd.dot(A * fd.grad(s - u_h), fd.grad(s - u_h)) + definite * (s - u_h) ** 2

    flow, source = A * fd.grad(u_h), problem.source - c * u_h
    neumann = {"walls": exact.free_sides(mesh), "inflow": A * fd.grad(exact.u)}
    neumann = {} if exact.dirichlet == "on_boundary" else neumann
    W = fd.FunctionSpace(mesh, "RT", p + 1)
    sigma, r = mixed_solve(W, A, flow, source, definite, **neumann)

    flux = dx(flow + sigma)
    first = dx.integrals(np.einsum("kqi,kqij,kqj->kq", flux, np.linalg.inv(dx(A)), flux))
    second = dx.integrals((source - fd.div(sigma) - c * r) ** 2) * (diameters(mesh) / np.pi) ** 2
    at_centres = Samples(mesh, np.full((1, 1, dim), 1 / (dim + 1)))(A)[:, 0]
    eta = np.sqrt(first) + np.sqrt(second / np.linalg.eigvalsh(at_centres)[:, 0])
    return np.sqrt(eta @ eta + dx.total(gap + c * r**2))
