"""The residual R(v) = ℓ(v) − a(u_h, v), as polynomial data on each cell and facet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.doubt import Doubted
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Load, Projected
from fd_qi.elements.cell_problems import squared_gradients
from fd_qi.elements.flux_moments import FluxMoments, flux_moments
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import FloatArray

_EPS = np.finfo(float).eps
_ROUNDS = 3
_WELL_SHAPED = 1e3  # up to this condition of a cell, the plain allowance for rounding suffices
_LOAD_ROUNDINGS = 8


@dataclass(frozen=True)
class Residual:
    """The residual of u_h, tested with the polynomials of its own degree.

    Let G be the projection of A∇u_h. A flux σ is equilibrated if G + σ has the divergence of these
    moments, and the jumps and the traces of their ports.
    """

    load: Load
    element: LagrangeElement
    values: FloatArray  # (cells, nodes): u_h
    moments: FloatArray  # (cells, FluxMoments)
    projected: Projected  # the load, less c u_h and α u_h where those coefficients vary
    flow: Projection | None  # G, if A varies

    @classmethod
    def of_zero(cls, load: Load, element: LagrangeElement) -> "Residual":
        """Return the residual of u_h = 0, which is the load."""
        projected = load.projected(element)
        zero = np.zeros((len(projected.integral_error), element.size))
        return cls(load, element, zero, projected.moments, projected, None)

    @property
    def form(self) -> BilinearForm:
        return self.load.form

    @property
    def basis(self) -> FluxMoments:
        return flux_moments(self.element)

    @cached_property
    def noise(self) -> FloatArray:
        """The energy norm on each cell of the rounding errors in u_h, its gradient and the data."""
        frozen, values = self.form.frozen, self.values
        errors = _EPS * np.sqrt(np.einsum("kn,kn->k", values, values) / self.element.size)
        if self.load.varies:
            # Data are read at rounded points, which far from the origin is as if u were moved.
            errors += frozen.stars.blur[frozen.own] * np.ptp(values, axis=1)
        errors *= np.sqrt(frozen.diagonal())
        # The rounding of a flow in the strong direction spills into the weak one.
        condition = frozen.stiffness.condition
        if len(cells := np.flatnonzero(condition > _WELL_SHAPED)):
            gain = np.sqrt(frozen.stiffness.diagonal()[cells] * condition[cells])
            errors[cells] += _EPS * gain * np.ptp(values[cells], axis=1)
        return (self.element.degree + 1) ** 2 * errors

    @property
    def relative_rounding(self) -> FloatArray:
        """The share by which rounding may change an energy norm on each cell."""
        condition = self.form.frozen.stiffness.condition
        return (2 * self.element.degree + 2) ** 2 * _EPS * condition

    @property
    def load_rounding(self) -> FloatArray:
        """What rounding may have done to the load on each cell, even if u_h cancels that load."""
        masses = np.zeros(len(self.values))
        for domain, found in self.projected.projections.items():
            errors = _LOAD_ROUNDINGS * _EPS * found.size
            if found.element.degree:
                rise = np.ptp(found.values[:, 0], axis=1)
                errors += domain.stars.blur[domain.cells] * rise * domain.region.measure
            if term := self.form.mass_terms.get(domain):
                errors *= term.frozen.relaxed == 0  # A strong c or α takes them, within the noise.
            masses += domain.gather(errors)
        return masses

    def reference_flow(self) -> FloatArray:
        """Return G on the reference cell, with shape (cells, d, nodes)."""
        return _on_reference_cell(self.form, self.element, self.values, self.flow)

    def sharpened(self, factor: float, flow_too: bool = False) -> "Residual | None":
        """Integrate again, for slips that are smaller by ``factor``. None if that is no use."""
        comm, integral_error, flow_slip = self.form.comm, np.inf, np.inf
        if not self.projected.exhausted:
            integral_error = factor * global_sum(comm, self.projected.integral_error) or np.inf
        if flow_too and self.flow is not None:
            flow_slip = factor * global_sum(comm, self.flow.integral_error) or np.inf
        if integral_error == flow_slip == np.inf:
            return None
        projected = self.projected if integral_error == np.inf else None
        flow = self.flow if flow_slip == np.inf else None
        return residual_of(
            self.load, self.element, self.values, integral_error, flow_slip, projected, flow
        )

    def at(self, v: FloatArray, accuracy: float) -> Doubted[float]:
        """Return R(v) for nodal values ``v``, with the quadrature's doubt near ``accuracy``."""
        residual, comm, doubt = self, self.form.comm, self._doubt_at(v)
        for _ in range(_ROUNDS):
            if doubt <= accuracy or not (sharper := residual.sharpened(accuracy / doubt / 2, True)):
                break
            residual, before, doubt = sharper, doubt, sharper._doubt_at(v)
            if doubt > accuracy and doubt > before / 2:
                break
        value = global_sum(comm, (residual.moments @ self.basis.to_nodes * v).sum(axis=1))
        return Doubted(value, doubt + self.rounding_at(v))

    def rounding_at(self, v: FloatArray) -> float:
        """Return the allowance for rounding in R(v). Its terms mostly cancel, and that does not."""
        return global_sum(self.form.comm, np.vdot(self._rounding, np.abs(v)))

    @cached_property
    def _rounding(self) -> FloatArray:
        terms = (np.abs(self.moments) + np.abs(self.projected.moments)) @ np.abs(
            self.basis.to_nodes
        )
        return (2 * self.element.degree + 2) ** 2 * _EPS * terms

    def _doubt_at(self, v: FloatArray) -> float:
        doubts = self.projected.integral_error * np.abs(v).max(axis=1)
        if self.flow is not None:
            metric = self.form.stars.metric[self.form.frozen.own]
            doubts += self.flow.shift * np.sqrt(squared_gradients(self.element, metric, v[:, None]))
        return global_sum(self.form.comm, doubts)


def _on_reference_cell(
    form: BilinearForm, element: LagrangeElement, values: FloatArray, flow: Projection | None
) -> FloatArray:
    frozen = form.frozen
    if flow is None:
        fields = flux_moments(element).gradients(frozen.metric, element, values, moments=False)
        return fields.reshape(len(fields), element.dim, element.size)
    pull_back = frozen.determinant[:, None, None] * frozen.stars.inverse_jacobian[frozen.own]
    return pull_back @ along_last(flow.values, flow.element.at_nodes_of(element))


@PETSc.Log.EventDecorator("fd_qi.residual")
def residual_of(
    load: Load,
    element: LagrangeElement,
    values: FloatArray,
    integral_error: float = np.inf,
    flow_slip: float = np.inf,
    projected: Projected | None = None,
    flow: Projection | None = None,
) -> Residual:
    """Return the residual of the nodal ``values`` (cells, nodes).

    The slips are those asked of the load and of G, unless those are ``projected`` already.
    """
    form, basis, diffusion = load.form, flux_moments(element), load.form.diffusion
    if any(term.varies for term in form.mass_terms.values()):
        u_h = form.integrals.scalar(element, values)
        projected = projected or load.less_absorbed(element, u_h, integral_error)
    projected = projected or load.projected(element, integral_error)

    if diffusion.varies:
        nodes = diffusion.flow(form.integrals.scalar(element, values))
        flow = flow or form.integrals.project(
            "coefficient", nodes, element.degree, form.cells.region, integral_error=flow_slip
        )
        fields = _on_reference_cell(form, element, values, flow)
        moments = fields.reshape(-1, len(basis.of_fields)) @ basis.of_fields
    else:
        moments = diffusion.frozen.residual(basis, element, values)
    moments += projected.moments
    for term in form.mass_terms.values():
        if not term.varies:
            term.frozen.add_residual(basis, element, values, moments)
    return Residual(load, element, values, moments, projected, flow)
