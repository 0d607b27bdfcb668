"""The bilinear form of a problem on one mesh, which many loads can share."""

from typing import Protocol

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.diffusion.data.binding import DataBinding, FacetKind
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.diffusion.forms.coefficients import diffusion_coefficient, mass_coefficient
from fd_qi.diffusion.forms.energy import EnergyNorm
from fd_qi.diffusion.forms.system import System
from fd_qi.diffusion.forms.terms import DiffusionTerm, MassTerm, RobinTerm
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import WHOLE_BOUNDARY, marked_facets, resolve_markers
from fd_qi.meshes.stars import stars_of
from fd_qi.quadrature.hypotheses import check_underflow
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE, check_tolerance
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import Dirichlet, FloatArray


class Statement(Protocol):
    """The data as the user gave them: the fields of a ``Diffusion``."""

    source: object
    coefficient: object
    reaction: object
    dirichlet: Dirichlet
    boundary_value: object
    neumann: object
    robin: object
    ambient: object
    flux_source: object


class BilinearForm:
    """a(u, v) = (A∇u, ∇v) + (c u, v) + (α u, v)_∂ for a ``problem``, with checked coefficients.

    The values of Constants and Functions are read once. Integrals aim at the relative
    ``tolerance``. If the ``mesh`` has been ``refined`` from the user's, the bounds are for the
    domain of that one.

    Attributes
    ----------
    binding : DataBinding
        Reads the data of the form, and of all its loads, on this mesh.
    geometry : Geometry
        Pulls them back from curved cells. All terms and densities are those on the straight cells.
    integrals : Integrals
        Integrates them.
    cells, boundary : IntegrationDomain
        The owned cells, and their *natural* facets: those on the boundary that are not Dirichlet
        facets.
    is_natural : (cells, d + 1)
        Flags the facets of ``boundary``.
    energy : EnergyNorm
        The norm of the symmetric part, with its terms.
    frozen : FrozenForm
        That part with constant coefficients on each cell and facet. It also has the spaces.
    """

    @PETSc.Log.EventDecorator("fd_qi.operator")
    def __init__(
        self,
        problem: Statement,
        mesh: MeshGeometry,
        tolerance: float = DEFAULT_TOLERANCE,
        refined: bool = False,
    ) -> None:
        check_tolerance(tolerance)
        check_mesh(mesh, curved=True)
        self.binding = DataBinding(mesh)
        self.mesh, self.geometry, self.stars = mesh, self.binding.inputs, stars_of(mesh)
        self.comm = self.stars.comm
        self.stars.check_conforming()
        markers = resolve_markers(mesh, problem.dirichlet)
        self.is_natural = marked_facets(mesh, (WHOLE_BOUNDARY,)) & ~marked_facets(mesh, markers)
        self.integrals = Integrals(self.binding.inputs, tolerance)
        self.cells = IntegrationDomain(Cells(self.stars))
        self.boundary = FacetDomain(self.stars, np.flatnonzero(self.is_natural))

        tensor = self.binding.on_cells("coefficient", problem.coefficient, rank=2)
        A = diffusion_coefficient(tensor, self.integrals, self.cells.region)
        check_underflow("the coefficient", global_max(self.comm, A.least))
        diffusion = DiffusionTerm(A, self.cells, self.integrals)
        mass_terms = {
            term.domain: term
            for term in self._mass_terms(problem, diffusion)
            if term.varies or global_any(self.comm, term.coefficient.mean)
        }
        self.energy = EnergyNorm(mesh, markers, diffusion, mass_terms, refined)
        self.frozen = self.energy.frozen
        self._systems: dict[int, System] = {}

    def _mass_terms(self, problem: Statement, diffusion: DiffusionTerm) -> list[MassTerm]:
        binding, integrals, A = self.binding, self.integrals, diffusion.coefficient
        c = binding.on_cells("reaction", problem.reaction).item()
        alpha = binding.joined("robin", binding.parts("robin", problem.robin, self.natural_facets))
        terms = []
        if not c.equals(0):
            reaction = mass_coefficient("reaction", c, integrals, self.cells.region)
            terms.append(MassTerm(reaction, self.cells, integrals, A))
        if not alpha.equals(0):
            robin = mass_coefficient("robin", alpha, integrals, self.boundary.region)
            terms.append(RobinTerm(robin, self.boundary, integrals, A, binding))
        return terms

    @property
    def natural_facets(self) -> FacetKind:
        """Where α and the ambient value have a meaning."""
        return FacetKind("Neumann", self.is_natural, self.is_natural)

    def matrices(self, element: LagrangeElement) -> FloatArray | None:
        """Return the cell matrices (cells, nodes, nodes), or None if they are the frozen form's."""
        if not self.energy.varies:
            return None
        matrices = self.energy.diffusion.matrices(element)
        for term in self.energy.mass_terms.values():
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
