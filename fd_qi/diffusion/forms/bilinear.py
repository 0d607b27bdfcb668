"""The operator of a problem on one mesh, which many loads can share."""

from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from typing import Protocol

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.diffusion.data.binding import DataBinding, FacetKind
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.projections import Integrals
from fd_qi.diffusion.doubt import Doubted
from fd_qi.diffusion.estimator.means import MeanBounds
from fd_qi.diffusion.forms import coefficients
from fd_qi.diffusion.forms.frozen import FrozenForm
from fd_qi.diffusion.forms.system import System
from fd_qi.diffusion.forms.terms import DiffusionTerm, MassTerm, RobinTerm, Term
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.expressions.graph import Node
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import WHOLE_BOUNDARY, marked_facets, resolve_markers
from fd_qi.meshes.stars import stars_of
from fd_qi.quadrature.hypotheses import check_underflow
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE, check_tolerance
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import BoolArray, Dirichlet, FloatArray


class Statement(Protocol):
    """The data as the user gave them."""

    source: object
    coefficient: object
    reaction: object
    dirichlet: Dirichlet
    boundary_value: object
    neumann: object
    robin: object
    ambient: object


class BilinearForm:
    """a(u, v) = (A∇u, ∇v) + (c u, v) + (α u, v)_∂, with checked coefficients.

    The values of Constants and Functions are read once.

    Attributes
    ----------
    reader, integrals
        They read and integrate the data of the operator, and of all its loads.
    cells, boundary : Support
        The owned cells, and those of their facets on the boundary that are not Dirichlet facets.
    is_open : (cells, d + 1)
        Flags the facets of ``boundary``.
    conduction : Conduction
    absorptions : dict of Absorption
        The other terms that are not zero, by their support.
    medium : Medium
        The same with frozen coefficients.
    means : Means
    """

    @PETSc.Log.EventDecorator("fd_qi.operator")
    def __init__(
        self, problem: Statement, mesh: MeshGeometry, tolerance: float = DEFAULT_TOLERANCE
    ) -> None:
        check_tolerance(tolerance)
        check_mesh(mesh)
        self.mesh, self.stars = mesh, stars_of(mesh)
        self.comm = self.stars.comm
        self.stars.check_conforming()
        markers = resolve_markers(mesh, problem.dirichlet)
        self.is_open = marked_facets(mesh, (WHOLE_BOUNDARY,)) & ~marked_facets(mesh, markers)
        self.binding = DataBinding(mesh)
        self.integrals = Integrals(self.binding.inputs, tolerance)
        self.cells = IntegrationDomain(Cells(self.stars))
        self.boundary = FacetDomain(self.stars, np.flatnonzero(self.is_open))

        tensor = self.binding.on_cells("coefficient", problem.coefficient, coefficient=True)
        A = coefficients.diffusion_coefficient(tensor, self.integrals, self.cells.region)
        check_underflow("the coefficient", global_max(self.comm, A.least))
        self.diffusion = DiffusionTerm(A, self.cells, self.integrals)
        self.mass_terms = {
            term.domain: term
            for term in self._mass_terms(problem)
            if term.varies or global_any(self.comm, term.coefficient.mean)
        }
        self.terms: list[Term] = [self.diffusion, *self.mass_terms.values()]
        masses = [term.frozen for term in self.mass_terms.values()]
        self.frozen = FrozenForm(mesh, markers, self.diffusion.frozen, masses)
        self.means = MeanBounds(self.frozen, A.least, [*self.mass_terms.values()])
        self._systems: dict[int, System] = {}

    def _mass_terms(self, problem: Statement) -> list[MassTerm]:
        binding, integrals, A = self.binding, self.integrals, self.diffusion.coefficient
        c = binding.on_cells("reaction", problem.reaction).item()
        alpha = binding.joined("robin", binding.parts("robin", problem.robin, self.open_kind))
        terms = []
        if not c.equals(0):
            reaction = coefficients.mass_coefficient("reaction", c, integrals, self.cells.region)
            terms.append(MassTerm(reaction, self.cells, integrals, A))
        if not alpha.equals(0):
            robin = coefficients.mass_coefficient("robin", alpha, integrals, self.boundary.region)
            terms.append(RobinTerm(robin, self.boundary, integrals, A, binding))
        return terms

    @property
    def open_kind(self) -> FacetKind:
        """Where α and the ambient value have a meaning."""
        return FacetKind("Neumann", self.is_open, self.is_open)

    @cached_property
    def cautious(self) -> FrozenForm:
        """The medium with the lower bounds of c and α in the place of their means."""
        terms, frozen = self.mass_terms.values(), self.frozen
        if not any(term.varies for term in terms):
            return frozen
        masses = [replace(term.frozen, weight=term.coefficient.least) for term in terms]
        return FrozenForm(self.mesh, frozen.markers, frozen.stiffness, masses)

    def energies(self, element: LagrangeElement, values: FloatArray) -> Doubted[FloatArray]:
        """Return |||v|||² on each cell, for nodal ``values`` (cells, nodes)."""
        context = 0.0
        if any(term.varies for term in self.terms):
            context = global_sum(self.comm, self.frozen.energies(element, values))
        return reduce(add, (term.energies(element, values, context) for term in self.terms))

    def energies_of(
        self,
        name: str,
        v: Node,
        degree: int,
        cells: BoolArray,
        context: float = 0.0,
        finite: bool = False,
    ) -> Doubted[FloatArray]:
        """Return |||v|||² in the flagged ``cells``, and zero in the others.

        v is nearly a polynomial of ``degree``. See ``Integrals.project`` for the other arguments.
        """
        return reduce(
            add, (t.energies_of(name, v, degree, cells, context, finite) for t in self.terms)
        )

    def matrices(self, element: LagrangeElement) -> FloatArray | None:
        """Return the cell matrices, unless they are those of the medium."""
        if not any(term.varies for term in self.terms):
            return None
        matrices = self.diffusion.matrices(element)
        for term in self.mass_terms.values():
            term.add_matrices(element, matrices)
        return matrices

    def system(self, degree: int) -> System:
        """Return the Galerkin system of ``degree``. It is kept until ``release``."""
        if degree not in self._systems:
            matrices = self.matrices(self.frozen.space(degree).element)
            self._systems[degree] = self.frozen.system(degree, matrices)
        return self._systems[degree]

    def release(self) -> None:
        """Free the systems and their factorizations."""
        self._systems.clear()
