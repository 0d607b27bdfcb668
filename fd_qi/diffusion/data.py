"""The data of a problem on one mesh, and the energy norms that they define."""

from functools import cached_property
from typing import Protocol

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.diffusion import coefficients
from fd_qi.diffusion.integrals import Integrals
from fd_qi.diffusion.medium import Medium
from fd_qi.diffusion.reader import Reader
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.expressions.translation import gradient
from fd_qi.meshes.markers import resolve_markers
from fd_qi.meshes.stars import stars_of
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.resolved import Miss
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE, check_tolerance
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import Dirichlet, FloatArray
from fd_qi.targets.piecewise import Piecewise


class Statement(Protocol):
    """The data as the user gave them."""

    source: object
    coefficient: object
    reaction: object
    dirichlet: Dirichlet
    boundary_value: object
    neumann: object


class Data:
    """The checked data. The values of Constants and Functions are read once.

    Attributes
    ----------
    A, c : Coefficient
    source
        The node of f.
    boundary_value, neumann : list of Part
    inside, on_boundary : Integrals
        For the Neumann data there is the second, and for all others the first.
    misses
        The shortfalls of the quadrature so far.
    memo
        Integrals of the data that several steps need.
    """

    @PETSc.Log.EventDecorator("fd_qi.data")
    def __init__(
        self, problem: Statement, mesh: MeshGeometry, tolerance: float = DEFAULT_TOLERANCE
    ) -> None:
        check_tolerance(tolerance)
        self.stars, self.tolerance = stars_of(mesh), tolerance
        self.stars.check_conforming()
        self.misses: list[Miss] = []
        self.memo: dict = {}
        markers, self.cells = resolve_markers(mesh, problem.dirichlet), Cells(self.stars)
        reader, facet_reader = Reader(mesh), Reader(mesh, on_facets=True)
        self.inside = inside = Integrals(reader.inputs, tolerance, self.misses)
        self.on_boundary = Integrals(facet_reader.inputs, tolerance, self.misses)

        tensor = reader.on_cells("coefficient", problem.coefficient, coefficient=True)
        self.A = coefficients.diffusivity(tensor, inside)
        self.c = coefficients.reaction(reader.on_cells("reaction", problem.reaction), inside)
        self.source = reader.on_cells("source", problem.source).item()
        self.medium = medium = Medium(mesh, markers, self.A.mean, self.c.mean)
        self.boundary_value = reader.on_facets(
            "boundary_value", problem.boundary_value, medium.dirichlet, "Dirichlet"
        )
        self.neumann = facet_reader.on_facets("neumann", problem.neumann, medium.neumann, "Neumann")

    def field(self, element: LagrangeElement, values: FloatArray) -> np.ndarray:
        """Return the nodes of the polynomials with ``values`` (cells, [components,] nodes)."""
        shape = values.shape[1:-1]
        values = values if shape else values[:, None]
        return self.inside.inputs.field(Piecewise(self.stars, element, values, shape))

    @cached_property
    def matrix(self) -> np.ndarray:
        """The nodes of A, as a matrix."""
        nodes = self.A.nodes
        return nodes if nodes.shape else np.eye(self.stars.dim).astype(object) * nodes

    def gradient(self, nodes: object) -> np.ndarray:
        """Return the nodes of the gradient of a scalar."""
        return gradient(np.asarray(nodes, object), self.inside.inputs)

    def energies_of(
        self, name: str, v: object, degree: int, cells: Cells, context: float = 0.0
    ) -> FloatArray:
        """Return |||v|||² on ``cells`` in two rows, for the node of nearly a polynomial."""
        c = self.c.nodes.item()
        terms = [*coefficients.cholesky(self.matrix).T @ self.gradient(v)]
        terms += [abs(c) ** 0.5 * np.asarray(v).item()] * self.medium.reacts
        return self.inside.squared_norms(name, terms, degree, cells, context)

    def energies(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Return |||v|||² on each cell in two rows, for nodal ``values`` (cells, nodes)."""
        frozen = self.medium.energies(element, values)
        if self.A.varies or self.c.varies:
            v, context = self.field(element, values), global_sum(self.stars.comm, frozen)
            return self.energies_of("coefficient", v, element.degree + 1, self.cells, context)
        return np.broadcast_to(frozen, (2, len(values)))

    def flux_energies(self, flux: np.ndarray, degree: int, context: float) -> FloatArray:
        """Return ‖A^-½ flux‖² on each cell in two rows, for the nodes of nearly a polynomial."""
        factor, solved = coefficients.cholesky(self.matrix), np.empty(0, object)
        for i, component in enumerate(flux):
            solved = np.append(solved, (component - sum(factor[i, :i] * solved)) / factor[i, i])
        return self.inside.squared_norms("coefficient", solved, degree, self.cells, context)

    @cached_property
    def friedrichs(self) -> float:
        """A C with ‖v‖ ≤ C |||v||| for all test functions. It is infinite if none is known."""
        comm, points = self.stars.comm, self.stars.points
        a, c = (comm.allreduce(x.least.min(initial=np.inf), MPI.MIN) for x in (self.A, self.c))
        if self.medium.enclosed:
            # The least eigenvalue of the domain is no less than that of a box around it.
            lows = [comm.allreduce(x.min(initial=np.inf), MPI.MIN) for x in points.T]
            sides = [global_max(comm, x - low) for x, low in zip(points.T, lows, strict=True)]
            c += a * np.sum((np.pi / np.array(sides)) ** 2)
        return c**-0.5 if c > 0 else np.inf
