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

    def problem(self, mesh, **changes):
        flux = self.A * fd.grad(self.u)
        data = {
            "source": self.c * self.u - fd.div(flux),
            "coefficient": self.A,
            "reaction": self.c,
            "dirichlet": self.dirichlet,
            "boundary_value": self.u,
            "neumann": fd.dot(flux, fd.FacetNormal(mesh)),
        }
        return fd_qi.Diffusion(**data | changes)

    def error(self, u_h, degree=12):
        e = self.u - u_h
        density = fd.dot(self.A * fd.grad(e), fd.grad(e)) + self.c * e**2
        return np.sqrt(fd.assemble(density * fd.dx(degree=degree)))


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
