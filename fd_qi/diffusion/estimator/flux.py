"""The equilibrated flux σ, which turns the dual norm of a residual into an L² norm.

If σ in H(div) balances the residual R of u_h, then R(v) = −(A∇u_h + σ, ∇v) for all test functions.
``equilibrate`` finds one that makes this field small, in three stages:

1. It adds up the fluxes of the patch problems, each of which balances R(ψ_a ·).
2. A patch off the Dirichlet facets can do so only if R(ψ_a) = 0. If too much is left over, u_h gets
   a correction δ of degree one, and the patch problems are solved again.
3. Steps of steepest descent, from the same patches, lower the energy further.

What is still left enters the bound as cell imbalances. docs/estimates.md has the formulas.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from finat.ufl import BrokenElement
from firedrake import Function, FunctionSpace
from firedrake.petsc import PETSc

from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.arithmetic.rounding import growth
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.estimator.means import MeanBounds, mean_bounds
from fd_qi.diffusion.estimator.relaxation import FluxEnergy
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.frozen import FrozenForm, edges_of
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.elements.lagrange import along_last
from fd_qi.elements.spaces import from_cell_values
from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import FloatArray

_SMALL = 1e-3  # of the flux term: a remainder below this is bounded, and not solved for
_FEW_CELLS = 4000  # on which that solve costs nothing, so that only rounding is left to bound
_SMALL_ON_FEW_CELLS = 1e-10
_WORTHWHILE = 0.85  # a pass that leaves less than this share of the energy is followed by another
_MAX_PASSES = 8
_MAX_SOLVES = 8


def tolerated_error(form: BilinearForm, bound: float) -> float:
    """Return a solver's error that adds next to nothing to ``bound``, and needs no second solve."""
    friedrichs, stars = mean_bounds(form.energy).friedrichs, form.stars
    if friedrichs == np.inf:
        return _SMALL * bound
    # An iteration spreads its residual over the vertices, so small cells get a large remainder.
    gains = form.energy.diffusion.coefficient.least / stars.least_height[stars.own_cells] ** 2
    gain = np.sqrt(global_sum(stars.comm, gains) / stars.comm.allreduce(len(gains)))
    return 0.1 * _SMALL * bound / max(friedrichs * gain, 1)


@dataclass(frozen=True)
class Flux:
    """σ for the residual R of a function u_h, where G is the projection of A∇u_h.

    For test functions, R(v) = −(G + σ, ∇v) + (ρ, v) + (τ, v)_∂ + (e, v), with a constant e on each
    cell.
    """

    frozen: FrozenForm
    basis: FluxMoments
    moments: FloatArray  # (cells, FluxMoments): those of G + σ
    energies: FloatArray  # (cells,): ‖Ā^-½ (G + σ)‖²
    absorbed: Mapping[IntegrationDomain, FloatArray]  # (items, nodes): ρ and τ, unless zero
    correction: FloatArray | None  # (cells, d + 1): δ, the solver's error as degree one sees it
    corrected: FloatArray  # (cells,): the energy of all three fields for u_h + δ
    imbalances: FloatArray  # (cells,): a bound on |∫_K e|, rounding included
    mean_term: FloatArray  # (cells,): their contributions to M²
    rounding: float  # the allowance for rounding in the dual norm of R, which no iteration lowers

    def on_reference_cells(self, gradient: FloatArray) -> FloatArray:
        """Return σ pulled back by Piola's map, with shape (cells, d, nodes of P_{p+1}).

        ``gradient`` (cells, d, nodes) is G, pulled back likewise.
        """
        basis = self.basis
        whole = basis.fields(self.frozen.metric[self.frozen.own], self.moments)
        return whole - along_last(gradient, basis.element.at_nodes_of(basis.higher))

    def values(self, gradient: FloatArray) -> FloatArray:
        """Return the same on the cells themselves: B σ̂ / |det B|."""
        edges, determinant = edges_of(self.frozen.stars), self.frozen.determinant
        return edges.swapaxes(1, 2) / determinant[:, None, None] @ self.on_reference_cells(gradient)

    def function(self, gradient: FloatArray, broken: bool) -> Function:
        """Return σ in RT, or if it may jump, in the ``broken`` space."""
        frozen, basis = self.frozen, self.basis
        W = FunctionSpace(frozen.mesh, BrokenElement(basis.flux) if broken else basis.flux)
        fields = self.on_reference_cells(gradient).reshape(-1, len(basis.to_dofs))
        signs = np.sign(frozen.stars.determinant[frozen.own, None])
        return from_cell_values(W, (signs * (fields @ basis.to_dofs))[:, None], "flux")


@PETSc.Log.EventDecorator("fd_qi.equilibrate")
def equilibrate(
    frozen: FrozenForm,
    means: MeanBounds,
    basis: FluxMoments,
    residual: FloatArray,
    noise: float = 0.0,
    imbalance: FloatArray | float = 0.0,
    improve: bool = True,
) -> Flux:
    """Return the flux for a ``residual`` (cells, FluxMoments). Collective.

    The residual's rounding errors are a ``noise`` in the dual norm, and an ``imbalance`` (cells,).
    Unless it is to ``improve``, the flux is the plain sum of the patches' fluxes.
    """
    comm, energy, degree = frozen.stars.comm, FluxEnergy(frozen, basis), basis.element.degree
    moments, corrected = _balanced(frozen, basis, energy, residual)
    small = _SMALL if comm.allreduce(len(residual)) > _FEW_CELLS else _SMALL_ON_FEW_CELLS
    scale = root_of_sum(comm, corrected)
    rounding = _rounding(basis, residual) + imbalance
    noise += root_of_sum(comm, means.bound(rounding, 1e-3 * small * scale + noise))

    correction, enough = None, small * scale + noise
    if _unbalanced(frozen, means, basis, residual, enough) > enough:
        correction, residual = _corrected(frozen, means, basis, residual, small, scale, noise)
        moments, corrected = _balanced(frozen, basis, energy, residual)
        rounding += _rounding(basis, residual)
    for _ in range(_MAX_PASSES if improve else 0):
        share, corrected = _improve(frozen, energy, moments, residual, corrected)
        if share > _WORTHWHILE:
            break

    absorbed = energy.split_off_imbalances(moments, residual)
    imbalances = np.abs(moments @ basis.to_nodes.sum(axis=1)) + rounding
    if correction is not None:  # Go back from u_h + δ to u_h, so that c̄δ joins ρ and ᾱδ joins τ.
        linear = frozen.space(1).element
        moments -= frozen.stiffness.residual(basis, linear, correction)
        for mass in frozen.masses:
            relaxed = absorbed.get(mass.domain, 0)
            absorbed[mass.domain] = relaxed + mass.moments(linear, correction, degree)
    energies = corrected
    if energy.is_relaxed or correction is not None:
        energies = np.maximum(basis.energy.products(frozen.metric, moments, moments)[0], 0)
    enough = small * root_of_sum(comm, energies) + noise
    return Flux(
        frozen=frozen,
        basis=basis,
        moments=moments,
        energies=energies,
        absorbed={domain: domain.values(x, degree) for domain, x in absorbed.items()},
        correction=correction,
        corrected=corrected,
        imbalances=imbalances,
        mean_term=means.bound(imbalances, enough),
        rounding=noise,
    )


def _rounding(basis: FluxMoments, residual: FloatArray) -> FloatArray:
    """Bound what rounding may have done to the balance of each cell."""
    return np.abs(residual) @ np.full(basis.size, growth(basis.element.degree))


def _balanced(
    frozen: FrozenForm, basis: FluxMoments, energy: FluxEnergy, residual: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the moments of G + Σ σ_a, and its energy on each cell."""
    moments = energy.patch_sum(residual, residual, localize=True)
    moments[:, basis.divergence] = residual[:, basis.divergence]
    energies = energy.products(moments, None, residual)[0]
    if not np.isfinite(global_sum(frozen.stars.comm, energies)):
        raise frozen.breakdown("The patch problems cannot be solved")
    return moments, energies


def _on_hats(basis: FluxMoments, residual: FloatArray) -> FloatArray:
    """Return each cell's part of R(ψ_a) for its corners a, with shape (cells, d + 1)."""
    return residual @ (basis.to_nodes @ basis.element.hat)


def _unbalanced(
    frozen: FrozenForm, means: MeanBounds, basis: FluxMoments, residual: FloatArray, enough: float
) -> float:
    """Return M for what the patches cannot balance, or any bound on it that is below ``enough``.

    That is R(ψ_a), which each patch leaves in its cells in proportion to a_K |K|.
    """
    stars, linear, weights = frozen.stars, frozen.space(1), frozen.stiffness.weights
    excess = linear.assemble(_on_hats(basis, residual)) * ~linear.fixed[: linear.node_halo.owned]
    densities = linear.on_cells(excess / stars.over_stars(np.add, weights))
    imbalances = np.abs(densities @ np.ones(stars.dim + 1)) * weights[frozen.own]
    return root_of_sum(stars.comm, means.bound(imbalances, enough))


def _corrected(
    frozen: FrozenForm,
    means: MeanBounds,
    basis: FluxMoments,
    residual: FloatArray,
    small: float,
    scale: float,
    noise: float,
) -> tuple[FloatArray, FloatArray]:
    """Return δ, and the residual of u_h + δ, which all but vanishes on the hat functions.

    δ has the shape (cells, d + 1), and solves the frozen problem of degree one for the load R. It
    is refined iteratively, until what the patches cannot balance is a ``small`` share of the
    bound's ``scale``, or within the ``noise``, or no longer halves.
    """
    linear, left = frozen.space(1), np.inf
    correction = np.zeros((len(residual), linear.element.size))
    for _ in range(_MAX_SOLVES):
        step = frozen.linear_system.solve(_on_hats(basis, residual), 1e-8, 1e-8 * scale)
        step = linear.on_cells(step)
        correction += step
        residual = residual + frozen.residual(basis, linear.element, step)
        size = scale + root_of_sum(frozen.stars.comm, frozen.energies(linear.element, correction))
        before, left = left, _unbalanced(frozen, means, basis, residual, small * size + noise)
        if not small * size + noise < left < before / 2:
            break
    if not left <= 0.1 * size + 30 * noise:
        raise frozen.breakdown("The solver's error cannot be found")
    return correction, residual


def _improve(
    frozen: FrozenForm,
    energy: FluxEnergy,
    moments: FloatArray,
    residual: FloatArray,
    old: FloatArray,
) -> tuple[float, FloatArray]:
    """Take the best step along the sum of the patches' steps, in place.

    Return the share of the energy that is left, and the energies (cells,) that replace the ``old``.
    """
    step = energy.patch_sum(moments, residual, localize=False)
    before, mixed, own = energy.products(moments, step, residual)
    total, slope, curvature = (global_sum(frozen.stars.comm, x) for x in (before, mixed, own))
    if not (curvature > 0 and total > 0):
        return 1.0, old
    length = -slope / curvature
    step *= length
    moments += step
    share = 1 + length * slope / total
    if share < 1e-4:  # too many digits have cancelled
        return share, energy.products(moments, None, residual)[0]
    return share, np.maximum(before + length * (2 * mixed + length * own), 0)
