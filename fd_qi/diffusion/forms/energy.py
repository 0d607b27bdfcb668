"""The energy norm |||v|||² = (A∇v, ∇v) + (c v, v) + (α v, v)_∂, in which errors are bounded.

The estimator needs nothing else of the bilinear form: any other part only changes the residual.
With a velocity, this is the energy E of docs/convection.md, and c and α stand for its k̃.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import Interval
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.forms.distortion import distortion_of
from fd_qi.diffusion.forms.frozen import FrozenForm
from fd_qi.diffusion.forms.terms import DiffusionTerm, EnergyTerm, MassTerm
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.expressions.graph import Node
from fd_qi.meshes.markers import Markers
from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import BoolArray, FloatArray

# Bounds on the weight w of a form (w u, v), on each item of some integration domains.
Weights = Mapping[IntegrationDomain, FloatArray]


class EnergyNorm:
    """The sum of a ``diffusion`` term and some ``mass_terms``, for v = 0 on the ``markers``.

    If the mesh has been ``refined`` from that of the user, its new vertices have been rounded.

    Attributes
    ----------
    diffusion : DiffusionTerm
        (A∇u, ∇v).
    mass_terms : dict of MassTerm
        (c u, v) and (α u, v)_∂ by their integration domain, unless they are zero.
    varies
        Whether any coefficient varies within a cell or a facet.
    frozen : FrozenForm
        The same with the mean of each coefficient on each cell and facet.
    distortion : (cells,)
        The share by which the rounding of a cell's geometry may change any integral over it.
    """

    def __init__(
        self,
        mesh: MeshGeometry,
        markers: Markers,
        diffusion: DiffusionTerm,
        mass_terms: Mapping[IntegrationDomain, MassTerm],
        refined: bool,
    ) -> None:
        self.diffusion, self.mass_terms, self.comm = diffusion, mass_terms, mesh.comm
        self.terms: list[EnergyTerm] = [diffusion, *mass_terms.values()]
        self.varies = any(term.varies for term in self.terms)
        masses = [term.frozen for term in mass_terms.values()]
        self.frozen = FrozenForm(mesh, markers, diffusion.frozen, masses)
        self.distortion = distortion_of(mesh, diffusion.frozen, refined)

    @cached_property
    def frozen_below(self) -> FrozenForm:
        """``frozen``, with the lower bounds on c and α in the place of their means."""
        terms, frozen = self.mass_terms.values(), self.frozen
        if not any(term.varies for term in terms):
            return frozen
        masses = [replace(term.frozen, weight=term.coefficient.least) for term in terms]
        return FrozenForm(frozen.mesh, frozen.markers, frozen.stiffness, masses)

    @cached_property
    def mass_coefficients_below(self) -> Weights:
        """Lower bounds on c and α that allow for rounding."""
        return {
            domain: term.coefficient.least
            * (1 - self.mass_rounding(domain) - term.relative_error).clip(min=0)
            for domain, term in self.mass_terms.items()
        }

    def mass_rounding(self, domain: IntegrationDomain) -> FloatArray:
        """Return the share by which the cells' rounding may change (w v, v) on each item."""
        return rounding.of_mass(self.distortion[domain.cells], 0)

    def squares(self, element: LagrangeElement, values: FloatArray) -> Interval[FloatArray]:
        """Return |||v|||² on each cell, for the nodal ``values`` (cells, nodes). Collective."""
        context = global_sum(self.comm, self.frozen.energies(element, values)) if self.varies else 0
        return reduce(add, (term.energies(element, values, context) for term in self.terms))

    def squares_of(
        self,
        name: str,
        v: Node,
        degree: int,
        cells: BoolArray,
        context: float = 0.0,
        finite: bool = False,
    ) -> Interval[FloatArray]:
        """Return |||v|||² in the flagged ``cells``, and zero in the others. Collective.

        The expression v is nearly a polynomial of ``degree``. See ``Integrals.start`` for the
        other arguments.
        """
        return reduce(
            add, (t.energies_of(name, v, degree, cells, context, finite) for t in self.terms)
        )

    def relative_rounding(self, degree: int) -> FloatArray:
        """Return the share by which rounding may change the norm of a polynomial, on each cell."""
        shares = rounding.of_energy(self.frozen.stiffness.condition, degree) + self.distortion
        return reduce(np.add, (t.domain.gather(t.relative_error) for t in self.terms), shares)
