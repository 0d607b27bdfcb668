"""The flux σ and the potential s for one u_h, from which all bounds follow.

``reconstruct`` takes four steps:

1. It projects the residual R onto polynomials (residual.py), and bounds its rounding errors
   (perturbation.py).
2. It equilibrates σ (flux.py).
3. It repeats both with a finer quadrature, while the errors in the cells' integrals show in M.
4. It builds s (potential.py).

Throughout the source, a variable named ``fields`` is such a ``Reconstruction``.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import Function

from fd_qi.arithmetic.intervals import Interval, exactly
from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.dirichlet.values import BoundaryValues, greatest
from fd_qi.diffusion.estimator.flux import Flux, equilibrate
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.perturbation import Perturbation, perturbation_of
from fd_qi.diffusion.estimator.potential import Potential, potential_of
from fd_qi.diffusion.estimator.residual import Residual, residual_of
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Load, ProjectedLoad
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.elements.spaces import check_degree
from fd_qi.errors import LimitError, SpaceError, TargetError
from fd_qi.quadrature.refining import ratio, refine_until
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.functions import as_piecewise

# The share of a bound that the quadrature's errors in the cells' integrals may take, over the
# tolerance. At a jump they fall slowly.
_SMOOTH_SHARE, _JUMP_SHARE = 0.2, 2


@dataclass(frozen=True)
class Reconstruction:
    """All that the bounds need to know of one u_h, for one load and its boundary values ``g``."""

    residual: Residual
    g: BoundaryValues
    flux: Flux
    scaled_flux: Projection | None  # A^-½ (A∇u_h + F + σ), if A varies
    potential: Potential
    noise: FloatArray  # (cells,): the weights of ``Perturbation``, for the rounding in R
    quadrature_term: FloatArray  # (cells,): contributions to M², for the quadrature of the load

    @property
    def form(self) -> BilinearForm:
        return self.residual.form

    @cached_property
    def flux_squares(self) -> Interval[FloatArray]:
        """‖A^-½ (A∇u_h + F + σ)‖² on each cell. Unless A varies, F stands for its projection."""
        return self.scaled_flux.squares() if self.scaled_flux else exactly(self.flux.energies)

    @cached_property
    def _of_potential(self) -> "Reconstruction":
        """The reconstruction for s_h, made continuous to the last digit."""
        given, potential, frozen = self.residual, self.potential, self.form.frozen
        space = frozen.space(potential.element.degree)
        values = given.values @ given.element.at_nodes_of(potential.element) - potential.gap
        nodes = space.nodes[frozen.own]
        return reconstruct(
            given.load, self.g, potential.element, greatest(space, nodes, values)[nodes]
        )

    @property
    def conforming(self) -> "Reconstruction":
        """The same for s_h in the place of a u_h with jumps. The first use is collective."""
        return self._of_potential if self.potential.jump else self

    @cached_property
    def relative_rounding(self) -> FloatArray:
        """The share by which rounding may change an energy norm on each cell."""
        return self.form.energy.relative_rounding(self.residual.element.degree)


def nodal_values(form: BilinearForm, u_h: Function) -> tuple[LagrangeElement, FloatArray]:
    """Return P_p with p ≥ 1, and the values (cells, nodes) of ``u_h`` in it."""
    stars = form.stars
    found = as_piecewise(u_h, form.mesh, stars)
    if found.overlays:
        raise SpaceError("u_h is in a macro element. Pass one that is a polynomial on each cell.")
    check_degree(stars.dim, max(found.degree, 1))
    element, values = polynomials(stars.dim, max(found.degree, 1)), found.values[:, 0]
    with collective(stars.comm):
        if not np.isfinite(values.sum()):
            cell = np.abs(np.nan_to_num(values, nan=np.inf)).max(axis=1).argmax()
            where = stars.cell_place(int(cell))
            raise TargetError(f"u_h is NaN or infinite in the cell at {where}. Solve again.")
    same = found.element is element
    return element, values if same else values @ found.element.at_nodes_of(element)


def oscillation_of(load: ProjectedLoad) -> float:
    """Return about the dual norm of what the projection of a ``load`` leaves out. Collective.

    It is (Σ ‖o‖² / (a_K / C² + k))^½ over all items, for their Poincaré or trace constants C and k
    = c or α. It only steers the quadrature, and is no bound.
    """
    energy, squares = load.form.energy, 0.0
    for domain, found in load.projections.items():
        weights = energy.diffusion.coefficient.least[domain.cells] / domain.poincare**2
        if term := energy.mass_terms.get(domain):
            weights += term.coefficient.least
        squares += global_sum(energy.comm, found.oscillation.midpoint / weights)
    return float(np.sqrt(squares))


def least_mean_term(form: BilinearForm, imbalances: FloatArray, target: float) -> FloatArray:
    """Return the cell contributions to M², where Σ m_K |v̄_K| ≤ M |||v||| for m_K = ``imbalances``.

    It tries the three bounds of docs/estimates.md, from the cheapest, and stops at the first that
    is below ``target``.
    """
    squares = mean_bounds(form.energy).bound(imbalances, target)
    simple = root_of_sum(form.comm, squares)
    if target < simple < np.inf:
        with suppress(LimitError):
            return squares * min(_as_a_source(form, imbalances) / simple, 1) ** 2
    return squares


def _as_a_source(form: BilinearForm, imbalances: FloatArray) -> float:
    """Bound M by the dual norm of the source m_K / |K|, since |v| has the energy of v."""
    frozen, means = form.energy.frozen_below, mean_bounds(form.energy)
    if frozen.null_space.dim != form.frozen.null_space.dim:
        return np.inf
    A, basis = form.energy.diffusion.coefficient, flux_moments(frozen.space(1).element)
    sinks = means.pins * frozen.null_space.totals(imbalances)
    residual = np.zeros((len(imbalances), basis.size))
    form.cells.add_load(basis, residual, np.outer(imbalances - sinks, basis.element.means))
    flux = equilibrate(frozen, means, basis, residual)
    squares = flux.energies * (A.largest_of_mean / A.least if A.varies else 1)
    for mass in frozen.masses:
        if mass.domain in flux.absorbed:
            squares += mass.dual_squares(flux.absorbed[mass.domain], 1)
    terms = squares, flux.mean_term, sinks**2 * means.resistance
    return sum(root_of_sum(form.comm, term) for term in terms)


class _Equilibrated(NamedTuple):
    """A residual with its flux, at one accuracy of the quadrature."""

    residual: Residual
    flux: Flux
    quadrature_term: FloatArray
    scale: float  # about the size of the bound
    excess: float  # the quadrature term, over what it may be


def _equilibrated(residual: Residual, rounding: Perturbation, improve: bool) -> _Equilibrated:
    """Equilibrate a ``residual``, and compare the quadrature's part of M with the bound's size."""
    form, comm, means = residual.form, residual.form.comm, mean_bounds(residual.form.energy)
    noise, given = root_of_sum(comm, rounding.noise**2), (residual.basis, residual.moments)
    flux = equilibrate(form.frozen, means, *given, noise, rounding.imbalance, improve)
    scale = root_of_sum(comm, np.maximum(flux.energies, flux.corrected)) + flux.rounding
    scale += oscillation_of(residual.projected)
    if residual.reduced.flux and (G := residual.weighted_gradient):
        scale += root_of_sum(comm, G.oscillation.midpoint / form.energy.diffusion.coefficient.least)
    share = _JUMP_SHARE if residual.load.has_conditionals else _SMOOTH_SHARE
    allowed = share * form.integrals.tolerance * scale + flux.rounding
    term = least_mean_term(form, residual.projected.integral_error, allowed)
    return _Equilibrated(residual, flux, term, scale, ratio(root_of_sum(comm, term), allowed))


def reconstruct(
    load: Load,
    g: BoundaryValues,
    element: LagrangeElement,
    values: FloatArray,
    improve: bool = True,
) -> Reconstruction:
    """Return σ and s for the u_h with nodal ``values`` (cells, nodes). Collective.

    The load is integrated further until its quadrature no longer shows in the bound. See
    ``equilibrate`` for ``improve``.
    """
    form, diffusion = load.form, load.form.energy.diffusion
    if global_any(form.comm, form.energy.relative_rounding(element.degree) > 1):
        raise form.frozen.breakdown("The energy on some cells cannot be found")
    rounding = perturbation_of(first := residual_of(load, element, values))

    def refined(found: _Equilibrated, factor: float) -> _Equilibrated | None:
        better = found.residual.refined(factor)
        return _equilibrated(better, rounding, improve) if better else None

    found = refine_until(_equilibrated(first, rounding, improve), lambda x: x.excess, refined)
    residual, flux, scaled_flux = found.residual, found.flux, None
    if diffusion.varies:
        integrals, higher = form.integrals, residual.basis.higher
        sigma = integrals.field(higher, flux.values(residual.reference_gradient()))
        whole = residual.integrand() + sigma
        context = global_sum(form.comm, flux.energies)
        scaled_flux = diffusion.scaled_flux(whole, higher.degree, context)
    potential = potential_of(g, element, values, found.scale)
    return Reconstruction(
        residual, g, flux, scaled_flux, potential, rounding.noise, found.quadrature_term
    )
