"""The residual R(v) = ℓ(v) − a(u_h, v), as polynomial data on each cell and facet.

With the *densities* d = f − c u_h on the cells and d = h − α u_h on facets,

    R(v) = (d, v) + (d, v)_facets − (A∇u_h + F, ∇v).

Here d is projected onto the degree p of u_h, and so is A∇u_h + F, which gives G. What the
projections leave out is the oscillation, which the bounds treat apart.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.arithmetic.rounding import growth
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.data.projections import DataIntegral, Projection
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Density, Load, ProjectedLoad, on_reference_cells
from fd_qi.elements.flux_moments import FluxMoments, flux_moments
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.expressions.graph import Node
from fd_qi.runtime.types import FloatArray


@dataclass(frozen=True)
class Residual:
    """The residual of u_h for a ``load``, tested with the polynomials of its own degree."""

    load: Load
    element: LagrangeElement
    values: FloatArray  # (cells, nodes): u_h
    reduced: Load  # the load, less any convection of u_h, and less c u_h and α u_h if they vary
    projected: ProjectedLoad  # its projection
    gradient_integral: DataIntegral | None = None  # of the part of G that needs quadrature
    # Its projection: that of A∇u_h + F if A varies, and else that of F, if there is one.
    weighted_gradient: Projection | None = None

    @classmethod
    def of_zero(cls, load: Load, element: LagrangeElement) -> "Residual":
        """Return the residual of u_h = 0, which is the load."""
        zero = np.zeros((len(load.form.cells.region), element.size))
        residual = cls(load, element, zero, load, load.projected(element))
        return residual._with_gradient(load.flux_integral(element.degree))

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
                of_u_h = term.frozen.moments(self.element, self.values, self.element.degree)
                moments[domain] = moments.get(domain, 0) - of_u_h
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
        if G is not None and self.form.energy.diffusion.varies:
            return on_reference_cells(G, element)
        fields = self.basis.gradients(frozen.metric, element, self.values, moments=False)
        fields = fields.reshape(len(fields), element.dim, element.size)
        return fields if G is None else fields + on_reference_cells(G, element)

    def integrand(self) -> np.ndarray:
        """Return the expression for A∇u_h + F."""
        form, F = self.form, self.reduced.flux
        nodes = form.energy.diffusion.weighted_gradient(self.u_h)
        return nodes + F.nodes if F else nodes

    @property
    def u_h(self) -> Node:
        """The expression for u_h."""
        return self.form.integrals.scalar(self.element, self.values)

    def _with_gradient(self, integral: DataIntegral | None) -> "Residual":
        """Take the newest projection of an ``integral``, with the rounding of what is done to F."""
        if integral is None:
            return self
        G, energy = integral.within(), self.form.energy
        if self.reduced.flux:
            share = growth(self.element.degree) * np.sqrt(energy.frozen.stiffness.condition)
            norms = np.sqrt(np.abs(G.squares().midpoint))
            G = replace(G, rounding=G.rounding + (share + energy.distortion) * norms)
        return replace(self, gradient_integral=integral, weighted_gradient=G)

    def refined(self, factor: float, gradient_too: bool = False) -> "Residual | None":
        """Integrate further, for errors that are smaller by ``factor``. None if that is no use."""
        projected = self.reduced.refined(self.projected, factor)
        G, better = self.weighted_gradient, self
        if gradient_too and self.gradient_integral and G:
            newer = self.gradient_integral.refined(G, factor)
            if newer and newer.values is not G.values:
                better = self._with_gradient(self.gradient_integral)
        if projected is None:
            return None if better is self else better
        return replace(better, projected=projected)


@PETSc.Log.EventDecorator("fd_qi.residual")
def residual_of(
    load: Load, element: LagrangeElement, values: FloatArray, allowed: float = np.inf
) -> Residual:
    """Return the residual of the u_h with nodal ``values`` (cells, nodes). Collective.

    If possible, the quadrature's errors in the integrals of d add up to at most ``allowed``.
    """
    given, load = load, load.less_convection(element, values)
    form, energy, reduced = load.form, load.form.energy, load
    if varying := [term for term in energy.mass_terms.values() if term.varies]:
        u_h = form.integrals.scalar(element, values)
        reduced = load.plus(
            {t.domain: Density(t.coefficient.name, -(t.node * u_h)) for t in varying}
        )
    residual = Residual(given, element, values, reduced, reduced.projected(element, allowed))
    if not energy.diffusion.varies:
        return residual._with_gradient(load.flux_integral(element.degree))
    name = f"coefficient or {load.flux.name}" if load.flux else "coefficient"
    integral = form.integrals.start(name, residual.integrand(), element.degree, form.cells.region)
    return residual._with_gradient(integral)
