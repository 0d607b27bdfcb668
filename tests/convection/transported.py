"""Problems with a velocity and a flux source whose solution is known, and their true errors."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from sampling import OnCells, OnFacets

import fd_qi

DEGREE = 14  # of the reference quadrature


@dataclass
class Transported:
    """The problem that u solves. The sides that are not ``dirichlet`` have Robin data."""

    mesh: object
    u: object
    b: object
    A: object = 1.0
    c: object = 0.0
    alpha: object = 0.0
    dirichlet: tuple = (1,)
    F: object = None

    def __post_init__(self):
        dim, u = self.mesh.geometric_dimension, self.u
        self.natural = [k for k in range(1, 2 * dim + 1) if k not in self.dirichlet]
        self.flow = self.A * fd.grad(u) if self.F is None else self.A * fd.grad(u) + self.F
        self.normal, data = fd.FacetNormal(self.mesh), {}
        if self.natural:
            data = {"robin": self.alpha, "neumann": fd.dot(self.flow, self.normal) + self.alpha * u}
        self.problem = fd_qi.Diffusion(
            -fd.div(self.flow) + fd.dot(self.b, fd.grad(u)) + self.c * u,
            self.A,
            self.c,
            dirichlet=list(self.dirichlet) or None,
            boundary_value=u if self.dirichlet else 0,
            flux_source=0 if self.F is None else self.F,
            velocity=self.b,
            **data,
        )
        self.cells = OnCells(self.mesh, DEGREE)

    def on(self, markers):
        return OnFacets(self.mesh, DEGREE, markers)

    def error(self, u_h):
        """Return the norm of u − u_h, with the positive parts of the symmetric coefficients."""
        e, cells = self.u - u_h, self.cells
        square = cells.total(fd.dot(self.A * fd.grad(e), fd.grad(e)))
        square += cells.total(np.maximum(cells(self.c - fd.div(self.b) / 2), 0) * cells(e) ** 2)
        if self.natural:
            facets, s = self.on(self.natural), self.alpha + fd.dot(self.b, self.normal) / 2
            square += facets.total(np.maximum(facets(s), 0) * facets(e) ** 2)
        return np.sqrt(square)

    def outflow(self, marker):
        return -self.on([marker]).total(fd.dot(self.flow, self.normal))


def holds(interval, value):
    return interval.lower <= value <= interval.upper
