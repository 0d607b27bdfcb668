"""The bilinear form a(u, v) of a problem on one mesh, which many loads can share.

Building it checks the hypotheses on the mesh, the markers and the coefficients. Three forms then
stand side by side:

- a itself, whose ``system`` gives the Galerkin solution;
- its ``energy``, which the estimator works with. Without a velocity, that is a;
- the ``frozen`` energy, with constant coefficients on each cell, for the patch problems.
"""

from typing import Protocol

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.diffusion.data.binding import DataBinding, FacetKind
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.diffusion.forms.coefficients import diffusion_coefficient, mass_coefficient
from fd_qi.diffusion.forms.convection import NAME as VELOCITY
from fd_qi.diffusion.forms.convection import Convection
from fd_qi.diffusion.forms.energy import EnergyNorm
from fd_qi.diffusion.forms.normal_jumps import negative_jumps
from fd_qi.diffusion.forms.system import System
from fd_qi.diffusion.forms.terms import DiffusionTerm, MassTerm, RobinTerm
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.expressions.graph import Node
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
    velocity: object


class BilinearForm:
    """a(u, v) = (A∇u, ∇v) + (b·∇u + c u, v) + (α u, v)_∂ for a ``problem``, with checked data.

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
    mass_terms : dict of MassTerm
        The terms with c and α by their integration domain, unless they are zero. Beside the
        divergence of a velocity, c may be negative.
    convection : Convection or None
        The term with b. ``normal_jumps`` has the weights on inner facets where b·n may jump.
    energy : EnergyNorm
        The energy E. With a velocity it has other mass terms than the form: see convection.py.
    frozen : FrozenForm
        E with constant coefficients on each cell and facet. It also has the spaces.
    """

    @PETSc.Log.EventDecorator("fd_qi.bilinear_form")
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
        given = self._given(problem)
        self.convection = self.normal_jumps = None
        kept, c = given, given[self.cells]  # The energy's c̃ and α̃ are c and α, unless b ≠ 0.
        if (b := self.binding.vector(VELOCITY, problem.velocity)) is not None:
            self.convection = Convection(b, given, self.binding, self.integrals)
            inner = ~marked_facets(mesh, (*markers, WHOLE_BOUNDARY))
            self.normal_jumps = negative_jumps(b, self.integrals, inner, self.convection.speed)
            kept = {domain: split.kept for domain, split in self.convection.splits.items()}
        self.mass_terms = energy_terms = self._mass_terms(kept, diffusion)
        if self.convection and kept != given:  # Then a has other mass terms than the energy.
            signed = self.convection.signed_reaction(c)
            checked = given | {self.cells: self.binding.zero} if signed else given
            self.mass_terms = self._mass_terms(checked, diffusion)
            if signed:
                self.mass_terms[self.cells] = MassTerm(signed, self.cells, self.integrals, A)
        self.energy = EnergyNorm(mesh, markers, diffusion, energy_terms, refined)
        self.frozen = self.energy.frozen
        self._systems: dict[tuple[int, bool], System] = {}

    def _given(self, problem: Statement) -> dict[IntegrationDomain, Node]:
        """Read c and α, on the true cells."""
        binding = self.binding
        c = binding.on_cells("reaction", problem.reaction).item()
        alpha = binding.joined("robin", binding.parts("robin", problem.robin, self.natural_facets))
        return {self.cells: c, self.boundary: alpha}

    def _mass_terms(
        self, nodes: dict[IntegrationDomain, Node], diffusion: DiffusionTerm
    ) -> dict[IntegrationDomain, MassTerm]:
        """Check the coefficients on the cells and on the boundary. Leave out what is zero."""
        integrals, A, terms = self.integrals, diffusion.coefficient, []
        if not (c := nodes[self.cells]).equals(0):
            reaction = mass_coefficient("reaction", c, integrals, self.cells.region)
            terms.append(MassTerm(reaction, self.cells, integrals, A))
        if not (alpha := nodes[self.boundary]).equals(0):
            robin = mass_coefficient("robin", alpha, integrals, self.boundary.region)
            terms.append(RobinTerm(robin, self.boundary, integrals, A, self.binding))
        return {t.domain: t for t in terms if t.varies or global_any(self.comm, t.coefficient.mean)}

    @property
    def natural_facets(self) -> FacetKind:
        """Where α and the ambient value have a meaning."""
        return FacetKind("Neumann", self.is_natural, self.is_natural)

    @property
    def velocity_weight(self) -> FloatArray:
        """β ≥ b·A⁻¹b on each cell, so that |(b·∇u, v)| ≤ ‖A^½ ∇u‖ (β v, v)^½."""
        assert self.convection is not None
        return self.convection.speed_squared / self.energy.diffusion.coefficient.true.least

    def matrices(self, element: LagrangeElement, adjoint: bool = False) -> FloatArray | None:
        """Return the cell matrices (cells, test, trial), or None if they are the frozen form's.

        The ``adjoint`` form has its two arguments exchanged.
        """
        if not (self.energy.varies or self.convection):
            return None
        matrices = self.energy.diffusion.matrices(element)
        for term in self.energy.mass_terms.values():
            term.add_matrices(element, matrices)
        if self.convection:
            self.convection.add_matrices(element, matrices)
        return matrices.swapaxes(1, 2) if adjoint and self.convection else matrices

    def system(self, degree: int, adjoint: bool = False) -> System:
        """Return the Galerkin system of ``degree``, or its transpose, kept until ``release``."""
        key, frozen = (degree, adjoint and self.convection is not None), self.frozen
        if key in self._systems:
            return self._systems[key]
        space = frozen.space(degree)
        matrices = self.matrices(space.element, adjoint)
        if self.convection and matrices is not None:
            given = space, matrices, frozen.null_space, frozen.breakdown
            self._systems[key] = System(*given, lambda: self.system(1, adjoint), symmetric=False)
        else:
            self._systems[key] = frozen.system(degree, matrices)
        return self._systems[key]

    def release(self) -> None:
        """Free the systems and their factorizations."""
        self._systems.clear()
