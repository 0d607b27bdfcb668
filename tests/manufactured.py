"""Diffusion problems with known solutions, and errors measured by Firedrake's own assembly."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from samples import unit_box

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
        e = self.u - u_h
        density = fd.dot(self.A * fd.grad(e), fd.grad(e)) + self.c * e**2
        form = density * fd.dx(degree=degree)
        if self.alpha is not None:
            sides = {*range(1, 2 * u_h.function_space().mesh().geometric_dimension + 1)}
            form += self.alpha * e**2 * fd.ds(tuple(sides - {self.dirichlet}), degree=degree)
        return np.sqrt(fd.assemble(form))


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


def interpolated_data(exact, problem, mesh, degree):
    """Return A, c, f and A ∇u as Functions, so that all problems share their compiled forms."""
    dim = mesh.geometric_dimension
    A = exact.A if fd.as_ufl(exact.A).ufl_shape else exact.A * fd.Identity(dim)
    entries = [A[index] for index in np.ndindex(dim, dim)]
    entries += [exact.c, problem.source, *(A * fd.grad(exact.u))]
    space = fd.VectorFunctionSpace(mesh, "DG", degree, dim=len(entries))
    data = iter(fd.Function(space).interpolate(fd.as_vector(entries)))
    A = fd.as_matrix([[next(data) for _ in range(dim)] for _ in range(dim)])
    return A, next(data), next(data), fd.as_vector([*data])


def by_global_solves(u_h, exact, problem):
    """Return the bound with the best flux in RT_p and the best potential in degree p + 1.

    Neumann oscillation and the lifting of g are left out, which can only lower it.
    """
    mesh, p = u_h.function_space().mesh(), max(u_h.ufl_element().degree(), 1)
    dim, n, dx = mesh.geometric_dimension, fd.FacetNormal(mesh), fd.dx(degree=2 * p + 6)
    A, c, f, exact_flux = interpolated_data(exact, problem, mesh, p + 3)
    direct = {"snes_type": "ksponly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    direct |= {"mat_type": "aij", "mat_mumps_icntl_14": 200}

    V, fixed = fd.FunctionSpace(mesh, "CG", p + 1), exact.dirichlet
    s, v = fd.Function(V), fd.TestFunction(V)
    gap = fd.dot(A * fd.grad(s - u_h), fd.grad(s - u_h)) + (c + 1e-9) * (s - u_h) ** 2
    conditions = [] if fixed is None else fd.DirichletBC(V, exact.u, fixed)
    fd.solve(fd.derivative(gap * dx, s, v) == 0, s, conditions, solver_parameters=direct)

    W = fd.FunctionSpace(mesh, "RT", p + 1) * fd.FunctionSpace(mesh, "DG", p)
    pair, (w, q) = fd.Function(W), fd.TestFunctions(W)
    (sigma, r), source = fd.split(pair), f - c * u_h
    flux = A * fd.grad(u_h) + sigma
    form = fd.dot(fd.inv(A) * flux, w) - r * fd.div(w)
    form = (form + (fd.div(sigma) - source + (c + 1e-9) * r) * q) * dx
    if fixed != "on_boundary":
        sides = fd.ds(tuple({*range(1, 2 * dim + 1)} - {fixed}), degree=2 * p + 6)
        form += 1e7 * fd.dot(sigma + exact_flux, n) * fd.dot(w, n) * sides
    fd.solve(form == 0, pair, solver_parameters=direct)

    cell = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    tensors = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)).interpolate(A).dat.data_ro
    rest = (source - fd.div(sigma) - c * r) * fd.CellDiameter(mesh) / fd.pi
    squares = fd.dot(fd.inv(A) * flux, flux), rest**2
    first, second = (np.sqrt(fd.assemble(x * cell * dx).dat.data_ro) for x in squares)
    eta = first + second / np.sqrt(np.linalg.eigvalsh(tensors)[:, 0])
    return np.sqrt(eta @ eta + fd.assemble((gap + c * r**2) * dx))
