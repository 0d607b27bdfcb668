"""The residual R(v) = ℓ(v) − a(u_h, v), as polynomial data on each cell and facet.

With the *densities* d = f − c u_h on the cells and d = h − α u_h on facets,

    R(v) = (d, v) + (d, v)_facets − (A∇u_h, ∇v).

Here d and A∇u_h are projected onto the degree p of u_h; G is the projection of A∇u_h. What the
projections leave out is the oscillation, which the bounds treat apart.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.data.projections import DataIntegral, Projection
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Density, Load, ProjectedLoad
from fd_qi.elements.flux_moments import FluxMoments, flux_moments
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.runtime.types import FloatArray


@dataclass(frozen=True)
class Residual:
    """The residual of u_h for a ``load``, tested with the polynomials of its own degree."""

    load: Load
    element: LagrangeElement
    values: FloatArray  # (cells, nodes): u_h
    reduced: Load  # the load, less c u_h and α u_h where those coefficients vary
    projected: ProjectedLoad  # its projection
    gradient_integral: DataIntegral | None = None  # of A∇u_h, if A varies
    weighted_gradient: Projection | None = None  # its projection G

    @classmethod
    def of_zero(cls, load: Load, element: LagrangeElement) -> "Residual":
        """Return the residual of u_h = 0, which is the load."""
        zero = np.zeros((len(load.form.cells.region), element.size))
        return cls(load, element, zero, load, load.projected(element))

    @property
    def form(self) -> BilinearForm:
        return self.load.form

    @property
    def basis(self) -> FluxMoments:
        return flux_moments(self.element)

    def densities(self) -> Mapping[IntegrationDomain, FloatArray]:
        """Return the integrals (items, nodes) of d against the nodal basis, on each domain."""
        moments = self.projected.moments()
        for domain, term in self.form.energy.mass_terms.items():
            if not term.varies:
                absorbed = term.frozen.moments(self.element, self.values, self.element.degree)
                moments[domain] = moments.get(domain, 0) - absorbed
        return moments

    def gradient_moments(self) -> FloatArray:
        """Return the normal moments and the divergence of G, with shape (cells, FluxMoments)."""
        if self.weighted_gradient is None:
            return self.form.frozen.stiffness.residual(self.basis, self.element, self.values)
        of_fields = self.basis.of_fields
        return self.reference_gradient().reshape(-1, len(of_fields)) @ of_fields

    @cached_property
    def moments(self) -> FloatArray:
        """The data of the patch problems, with shape (cells, FluxMoments).

        A flux σ is equilibrated if G + σ has this divergence, and the jumps and the traces of
        these normal moments.
        """
        moments = self.gradient_moments()
        for domain, density in self.densities().items():
            domain.add_load(self.basis, moments, density)
        return moments

    def reference_gradient(self) -> FloatArray:
        """Return G pulled back to the reference cell by Piola's map, as (cells, d, nodes)."""
        frozen, element, G = self.form.frozen, self.element, self.weighted_gradient
        if G is None:
            fields = self.basis.gradients(frozen.metric, element, self.values, moments=False)
            return fields.reshape(len(fields), element.dim, element.size)
        pull_back = frozen.determinant[:, None, None] * frozen.stars.inverse_jacobian[frozen.own]
        return pull_back @ along_last(G.values, G.element.at_nodes_of(element))

    def refined(self, factor: float, gradient_too: bool = False) -> "Residual | None":
        """Integrate further, for errors that are smaller by ``factor``. None if that is no use."""
        projected, G = self.reduced.refined(self.projected, factor), None
        if gradient_too and self.gradient_integral and self.weighted_gradient:
            G = self.gradient_integral.refined(self.weighted_gradient, factor)
        if projected is None and G is None:
            return None
        G = G or self.weighted_gradient
        return replace(self, projected=projected or self.projected, weighted_gradient=G)


@PETSc.Log.EventDecorator("fd_qi.residual")
def residual_of(
    load: Load, element: LagrangeElement, values: FloatArray, allowed: float = np.inf
) -> Residual:
    """Return the residual of the u_h with nodal ``values`` (cells, nodes). Collective.

    If possible, the quadrature's errors in the integrals of d add up to at most ``allowed``.
    """
    form, energy, reduced = load.form, load.form.energy, load
    if energy.varies:
        u_h = form.integrals.scalar(element, values)
    if varying := [term for term in energy.mass_terms.values() if term.varies]:
        reduced = load.plus(
            {t.domain: Density(t.coefficient.name, -(t.node * u_h)) for t in varying}
        )
    residual = Residual(load, element, values, reduced, reduced.projected(element, allowed))
    if not energy.diffusion.varies:
        return residual
    nodes = energy.diffusion.weighted_gradient(u_h)
    integral = form.integrals.start("coefficient", nodes, element.degree, form.cells.region)
    return replace(residual, gradient_integral=integral, weighted_gradient=integral.within())
