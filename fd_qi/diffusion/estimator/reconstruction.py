"""The fields from which all bounds follow, for one load and one u_h."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import Function

from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.doubt import Doubted, certain, root_of_sum
from fd_qi.diffusion.estimator.flux import Flux, equilibrate
from fd_qi.diffusion.estimator.potential import Potential, potential_of
from fd_qi.diffusion.estimator.residual import Residual, residual_of
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Load, Projected
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.elements.spaces import check_degree
from fd_qi.errors import LimitError, SpaceError, TargetError
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.functions import as_piecewise

# The share of a bound that the slips may take, over the tolerance. At a jump they fall slowly.
_SMOOTH_SHARE, _JUMP_SHARE = 0.2, 2
_ROUNDS = 4


@dataclass(frozen=True)
class Reconstruction:
    """σ, δ and s, with what the projections and the quadrature leave out."""

    residual: Residual
    flux: Flux
    scaled_flux: Projection | None  # A^-½ (A∇u_h + σ), if A varies
    integral_error: FloatArray  # (cells,): shares of the squared bound on the slips of the load
    potential: Potential

    @property
    def form(self) -> BilinearForm:
        return self.residual.form

    @cached_property
    def flux_squares(self) -> Doubted[FloatArray]:
        """‖A^-½ (A∇u_h + σ)‖² on each cell."""
        return self.scaled_flux.squares() if self.scaled_flux else certain(self.flux.energies)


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


def oscillation_of(form: BilinearForm, load: Projected) -> float:
    """Return about the norm of what a projected load leaves out."""
    squares, least = 0.0, form.diffusion.coefficient.least
    for domain, found in load.projections.items():
        weights = least[domain.cells] / domain.poincare**2
        if term := form.mass_terms.get(domain):
            weights += term.coefficient.least
        squares += global_sum(form.comm, found.rest.computed / weights)
    return float(np.sqrt(squares))


def slip_squares(form: BilinearForm, masses: FloatArray, enough: float) -> FloatArray:
    """Return shares of a squared bound on ``masses``. One that is ``enough`` is not improved."""
    squares = form.means.bound(masses, enough)
    simple = root_of_sum(form.comm, squares)
    if enough < simple < np.inf:
        with suppress(LimitError):
            return squares * min(_as_a_source(form, masses) / simple, 1) ** 2
    return squares


def _as_a_source(form: BilinearForm, masses: FloatArray) -> float:
    """Bound ``masses`` as the load that they are on |v|, which has the energy of v."""
    frozen, means, A = form.cautious, form.means, form.diffusion.coefficient
    if frozen.floating[0] != form.frozen.floating[0]:
        return np.inf
    basis, sinks = flux_moments(frozen.space(1).element), means.pins * frozen.over_floating(masses)
    residual = np.zeros((len(masses), basis.size))
    form.cells.add_load(basis, residual, np.outer(masses - sinks, basis.element.means))
    flux = equilibrate(frozen, means, basis, residual)
    squares = flux.energies * (A.largest_of_mean / A.least if A.varies else 1)
    for mass in frozen.masses:
        if mass.domain in flux.absorbed:
            absorbed = mass.domain.squares(flux.absorbed[mass.domain], 1)
            squares += mass.domain.gather(absorbed / np.where(mass.weight > 0, mass.weight, 1))
    terms = squares, flux.remainder, sinks**2 * means.resistance
    return sum(root_of_sum(form.comm, term) for term in terms)


def reconstruct(
    load: Load, element: LagrangeElement, values: FloatArray, improve: bool = True
) -> Reconstruction:
    """Return the fields for the u_h with nodal ``values`` (cells, nodes). Collective."""
    form, comm = load.form, load.form.comm
    residual = residual_of(load, element, values)
    if global_any(comm, residual.relative_rounding > 1):
        raise form.frozen.breakdown("The energy on some cells cannot be found")
    noise = root_of_sum(comm, residual.noise**2)
    share = (_JUMP_SHARE if load.has_conditionals else _SMOOTH_SHARE) * form.integrals.tolerance
    for round_ in range(1, _ROUNDS + 1):
        flux = equilibrate(
            form.frozen,
            form.means,
            residual.basis,
            residual.moments,
            noise,
            residual.load_rounding,
            improve,
        )
        scale = root_of_sum(comm, np.maximum(flux.energies, flux.corrected)) + flux.rounding
        scale += oscillation_of(form, residual.projected)
        allowed = share * scale + flux.rounding
        integral_error = slip_squares(form, residual.projected.integral_error, allowed)
        size = root_of_sum(comm, integral_error)
        if not allowed < size < np.inf or round_ == _ROUNDS:
            break
        if (sharper := residual.sharpened(allowed / size / 2)) is None:
            break
        residual = sharper

    scaled_flux, higher = None, residual.basis.higher
    if form.diffusion.varies:
        integrals, diffusion = form.integrals, form.diffusion
        sigma = integrals.field(higher, flux.values(residual.reference_flow()))
        whole = diffusion.flow(integrals.scalar(element, values)) + sigma
        scaled_flux = diffusion.scaled_flux(whole, higher.degree, global_sum(comm, flux.energies))
    potential = potential_of(load.values, element, values, scale)
    return Reconstruction(residual, flux, scaled_flux, integral_error, potential)
