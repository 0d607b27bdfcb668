"""An equilibrated flux for a residual, from patch problems. docs/estimates.md has the method."""

import numpy as np
from finat.ufl import BrokenElement
from firedrake import Function, FunctionSpace
from firedrake.petsc import PETSc

from fd_qi.diffusion.data import Data
from fd_qi.diffusion.medium import Medium
from fd_qi.diffusion.residual import applied
from fd_qi.elements.flux_moments import FluxMoments
from fd_qi.elements.lagrange import along_last
from fd_qi.elements.spaces import from_cell_values
from fd_qi.errors import LimitError
from fd_qi.meshes.markers import WHOLE_BOUNDARY, marked_facets
from fd_qi.patches.batched import BatchedEngine
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import FloatArray

_SMALL = 1e-3  # of the flux term: a remainder below this is bounded, and not solved for
_FEW_CELLS = 4000  # on which that solve costs nothing, so that only rounding is left to bound
_WORTHWHILE = 0.85  # a pass that leaves less than this share of the energy is followed by another
_MAX_PASSES = 8
_MAX_SOLVES = 5


def tolerated_error(data: Data, bound: float) -> float:
    """Return a solver's error that adds next to nothing to ``bound``, and needs no second solve."""
    if data.friedrichs == np.inf:
        return _SMALL * bound
    stars = data.stars
    # An iteration spreads its residual over the vertices, so small cells get a large remainder.
    gains = data.A.least / stars.least_height[stars.own_cells] ** 2
    gain = np.sqrt(global_sum(stars.comm, gains) / stars.comm.allreduce(len(gains)))
    return 0.1 * _SMALL * bound / max(data.friedrichs * gain, 1)


class Flux:
    """σ for the ``residual`` of a function u_h, and for the correction δ that it needs.

    Parameters
    ----------
    residual : (cells, FluxMoments)
    friedrichs
        The constant with which a remainder may be bounded, or infinity.
    noise
        The energy norm of the rounding errors in the residual.

    Attributes
    ----------
    correction : (cells, d + 1) or None
        δ at the corners.
    moments : (cells, FluxMoments)
        Those of G + σ, where G stands for A∇u_h.
    energies, corrected : (cells,)
        The squared norms of Ā^-½ (G + σ) and of Ā^-½ (G + Ā∇δ + σ).
    remainder : (cells,)
        The squares of what the divergence of σ lacks, times ``friedrichs``; or zero.
    """

    @PETSc.Log.EventDecorator("fd_qi.equilibrate")
    def __init__(
        self,
        medium: Medium,
        basis: FluxMoments,
        residual: FloatArray,
        friedrichs: float = np.inf,
        noise: float = 0.0,
    ) -> None:
        self._medium, self._basis, self._comm = medium, basis, medium.stars.comm
        self._engine = BatchedEngine(medium.space(basis.element.degree), medium.metric)
        self._friedrichs, self._noise = friedrichs, noise
        self.correction: FloatArray | None = None
        self._balance(residual)
        small = _SMALL if self._comm.allreduce(len(residual)) > _FEW_CELLS else 1e-10
        # On tiny cells even rounding is too much for that bound, and a second correction follows.
        for constant in dict.fromkeys([friedrichs, np.inf]):
            if friedrichs < np.inf and self._norm(self.remainder) <= small * self._scale() + noise:
                break
            self._friedrichs = constant
            self._balance(residual := self._correct(residual))
        for _ in range(_MAX_PASSES):
            if self._improve() > _WORTHWHILE:
                break
        self.energies = self.corrected
        if self.correction is not None:
            linear = medium.space(1).element
            self.moments -= basis.gradients(medium.metric, linear, self.correction)
            self.energies = self._products(self.moments)[0]
        if not np.isfinite(self._norm(self.energies)):
            raise LimitError(
                "Rounding or overflow broke the patch problems. Check that u_h is finite, and "
                "lower the contrast of the coefficient or the stretching of the cells."
            )

    def _norm(self, squares: FloatArray) -> float:
        return float(np.sqrt(global_sum(self._comm, squares)))

    def _scale(self) -> float:
        return self._norm(self.corrected)

    def _products(self, x: FloatArray, y: FloatArray | None = None) -> FloatArray:
        products = self._basis.energy.products(self._medium.metric, x, x if y is None else y)
        np.maximum(products[0], 0, out=products[0])
        return products

    def _sum(self, given: FloatArray, localize: bool) -> FloatArray:
        halo = self._medium.stars.cell_halo
        given = halo.extend(given)
        with collective(self._comm):
            total = self._engine.sum_fluxes(given, localize)
        return halo.reduce(total)

    def _balance(self, residual: FloatArray) -> None:
        basis = self._basis
        self.moments = self._sum(residual, localize=True)
        self.moments[:, basis.divergence] = residual[:, basis.divergence]
        self.corrected = self._products(self.moments)[0]
        self.remainder = np.zeros(len(residual))
        if self._friedrichs < np.inf:
            lacking = self.moments @ basis.to_nodes.sum(axis=1)
            volume = self._medium.stars.volume[self._medium.own]
            self.remainder = (self._friedrichs * lacking) ** 2 / volume

    def _correct(self, residual: FloatArray) -> FloatArray:
        """Find δ, and return the residual of u_h + δ, which vanishes on the hat functions."""
        medium, basis, linear = self._medium, self._basis, self._medium.space(1)
        to_hats, scale = basis.to_nodes @ basis.element.hat, self._scale()
        # What is not bounded afterwards must be left at the level of rounding.
        accuracy = 1e-12 if self._friedrichs == np.inf else 1e-8
        if self.correction is None:
            self.correction = np.zeros((len(residual), linear.element.size))
        for _ in range(_MAX_SOLVES):
            step = medium.linear_system.solve(residual @ to_hats, 1e-8, accuracy * scale)
            step = linear.on_cells(step)
            self.correction += step
            residual = residual + applied(medium, basis, linear.element, step)
            size = self._norm(medium.energies(linear.element, step))
            if not size > 1e6 * accuracy * scale + self._noise:
                return residual
        raise LimitError(
            "The linear system for the solver's error is singular to rounding. Lower the contrast "
            "of the coefficient or the stretching of the cells, or give Dirichlet facets."
        )

    def _improve(self) -> float:
        """Take the best step along the sum of the patches' steps, and return the energy's share."""
        direction = self._sum(self.moments, localize=False)
        before, mixed, own = self._products(self.moments, direction)
        energy, slope, curvature = (global_sum(self._comm, x) for x in (before, mixed, own))
        if not curvature > 0:
            return 1.0
        length = -slope / curvature
        direction *= length
        self.moments += direction
        share = 1 + length * slope / energy
        self.corrected = np.maximum(before + length * (2 * mixed + length * own), 0)
        if share < 1e-4:  # too many digits have cancelled
            self.corrected = self._products(self.moments)[0]
        return share

    def on_reference_cells(self, flow: FloatArray) -> FloatArray:
        """Return σ as (cells, d, nodes of P_{p+1}), from the ``flow`` G as (cells, d, nodes)."""
        basis = self._basis
        whole = basis.fields(self._medium.metric[self._medium.own], self.moments)
        return whole - along_last(flow, basis.element.at_nodes_of(basis.higher))

    def values(self, flow: FloatArray) -> FloatArray:
        """Return the same on the cells themselves."""
        push_forward = self._medium.edges.swapaxes(1, 2) / self._medium.determinant[:, None, None]
        return push_forward @ self.on_reference_cells(flow)

    def function(self, flow: FloatArray) -> Function:
        """Return σ in RT. It is broken if there are Dirichlet facets inside the domain."""
        medium, basis = self._medium, self._basis
        slits = medium.dirichlet & ~marked_facets(medium.mesh, (WHOLE_BOUNDARY,))
        broken = global_any(self._comm, slits)
        W = FunctionSpace(medium.mesh, BrokenElement(basis.flux) if broken else basis.flux)
        fields = self.on_reference_cells(flow).reshape(-1, len(basis.to_dofs))
        signs = np.sign(medium.stars.determinant[medium.own, None])
        return from_cell_values(W, (signs * (fields @ basis.to_dofs))[:, None], "flux")
