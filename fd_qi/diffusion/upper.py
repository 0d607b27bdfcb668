"""The upper bound on the error, from its terms on each cell."""

from dataclasses import replace

import numpy as np
from firedrake import Function

from fd_qi.diffusion.data import Data
from fd_qi.diffusion.equilibration import Flux
from fd_qi.diffusion.potential import Potential
from fd_qi.diffusion.residual import Residual
from fd_qi.elements.cell_problems import squared_gradients, squared_values
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import check_degree
from fd_qi.errors import SpaceError, TargetError
from fd_qi.quadrature.hypotheses import SMALLEST, check_underflow
from fd_qi.runtime.parallel import collective, global_max, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.functions import as_piecewise

_EPS = np.finfo(float).eps
RELATIVE_ROUNDING = 1e-12
_NEARLY_CONSTANT = 1.2  # the mean of c on a cell, over its least value


class UpperBound:
    """The bound for one u_h.

    Attributes
    ----------
    element, values
        u_h, as (cells, nodes) of P_p with p ≥ 1.
    squares : (cells,)
        The squared indicators.
    value
        The root of their sum. It includes the doubt of the quadrature.
    quadrature_error
        The share of ``value`` that is this doubt.
    noise
        The part of it that allows for rounding.
    """

    def __init__(self, data: Data, u_h: Function) -> None:
        self.data = data
        check_underflow("the coefficient", global_max(data.stars.comm, data.A.least))
        continuous = self._read(u_h)
        noise = self._rounding()
        self.noise = self._norm(noise)
        self.residual = Residual(data, self.element, self.values)
        basis, moments = self.residual.basis, self.residual.moments
        self.flux = Flux(data.medium, basis, moments, data.friedrichs, self.noise)

        self.parts = dict.fromkeys(("flux", "oscillation", "boundary", "nonconformity"), 0.0)
        self.parts["solver"] = self.noise + self._norm(self.flux.remainder**0.5)
        squares = self._with_remainder(self._residual_squares(noise))
        scale = self._norm(np.sqrt(squares))
        self.potential = Potential(data, self.element, self.values, continuous, scale)
        squares = squares + self.potential.energies
        whole = self._norm(np.sqrt(self.potential.energies[-1]))
        self.parts["boundary"] += whole if continuous else self.potential.lifting_norm()
        self.parts["nonconformity"] = 0.0 if continuous else whole

        self.squares = squares[-1] * (1 + RELATIVE_ROUNDING) ** 2
        self.value = self._norm(np.sqrt(self.squares))
        if self.value < SMALLEST:
            self._check_underflow()
        plain = self._norm(np.sqrt(squares[0])) * (1 + RELATIVE_ROUNDING)
        self.quadrature_error = max(1 - plain / self.value, 0.0) if self.value else 0.0
        self.miss = None
        if data.misses and self.quadrature_error > data.tolerance:
            worst = max(data.misses, key=lambda miss: miss.error)
            self.miss = replace(worst, error=self.quadrature_error)

    def _read(self, u_h: Function) -> bool:
        """Take the values of ``u_h``, and tell whether it is continuous."""
        stars = self.data.stars
        found = as_piecewise(u_h, self.data.medium.mesh, stars)
        if found.overlays:
            raise SpaceError(
                "u_h is in a macro element. Pass one that is a polynomial on each cell."
            )
        check_degree(stars.dim, max(found.degree, 1))
        self.element, self.values = polynomials(stars.dim, max(found.degree, 1)), found.values[:, 0]
        if found.element is not self.element:
            self.values = self.values @ found.element.at_nodes_of(self.element)
        with collective(stars.comm):
            if not np.isfinite(self.values.sum()):
                cell = np.abs(np.nan_to_num(self.values, nan=np.inf)).max(axis=1).argmax()
                where = stars.cell_place(int(cell))
                raise TargetError(f"u_h is NaN or infinite in the cell at {where}. Solve again.")
        return found.continuous

    def _check_underflow(self) -> None:
        terms = self.values, self.residual.load.moments, self.potential.gap
        sizes = [np.abs(term).max(initial=0) for term in terms if term is not None]
        check_underflow("u_h and the data", global_max(self.data.stars.comm, sizes))

    def _norm(self, terms: FloatArray) -> float:
        """Return the Euclidean norm of ``terms`` over all cells. Of two rows, the last counts."""
        terms = terms if terms.ndim == 1 else terms[-1]
        return float(np.sqrt(global_sum(self.data.stars.comm, terms @ terms)))

    def _rounding(self) -> FloatArray:
        """Return the energy norm on each cell of the rounding errors in the gradient of u_h."""
        medium, dim = self.data.medium, self.element.dim
        diagonal = np.pad(np.eye(dim)[np.triu_indices(dim)], (0, dim * (dim + 1) // 2 + 1))
        stiffness = medium.metric[medium.own] @ diagonal + medium.reaction * medium.determinant
        size = np.einsum("kn,kn->k", self.values, self.values) / self.element.size
        return (self.element.degree + 1) ** 2 * _EPS * np.sqrt(stiffness * size)

    def _residual_squares(self, noise: FloatArray) -> FloatArray:
        """Return η_K², with R(v) ≤ Σ η_K |||v|||_K but for the flux's remainder."""
        data, load = self.data, self.residual.load
        scale = data.A.least**-0.5
        poincare = data.stars.diameter[data.medium.own] / np.pi * scale
        flux, neumann = self._flux_term(), load.neumann * scale
        on_gradient, on_value, correction = self._correction_terms(poincare)
        on_gradient = on_gradient + noise + flux + neumann
        oscillation = poincare * load.oscillation
        squares = (on_gradient + oscillation) ** 2 + on_value**2
        if data.medium.reacts:
            with np.errstate(all="ignore"):
                by_reaction = load.oscillation / np.sqrt(data.c.least)
            other = on_gradient**2 + (on_value + by_reaction) ** 2
            oscillation = np.where(other < squares, by_reaction, oscillation)
            squares = np.fmin(squares, other)

        whole, own = self._norm(flux), self._norm(np.sqrt(self.flux.corrected))
        self.parts["flux"] = min(max(own, whole - correction), whole + correction)
        self.parts["oscillation"], self.parts["boundary"] = map(self._norm, (oscillation, neumann))
        return squares

    def _flux_term(self) -> FloatArray:
        """Return ‖A^-½ (A∇u_h + σ)‖ on each cell."""
        if not self.data.A.varies:
            return np.sqrt(self.flux.energies)
        higher, flow = self.residual.basis.higher, self.residual.reference_flow()
        sigma = self.data.field(higher, self.flux.values(flow))
        context = global_sum(self.data.stars.comm, self.flux.energies)
        return np.sqrt(self.data.flux_energies(self.residual.flow + sigma, higher.degree, context))

    def _correction_terms(self, poincare: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Return X and Y with (c̄δ, v)_K ≤ X ‖A^½ ∇v‖_K + Y ‖c^½ v‖_K, and ‖Ā^½ ∇δ‖."""
        data, medium, delta = self.data, self.data.medium, self.flux.correction
        on_gradient = on_value = np.zeros(len(poincare))
        if delta is None:
            return on_gradient, on_value, 0.0
        linear, c = medium.space(1).element, data.c
        slopes = np.sqrt(squared_gradients(linear, medium.metric[medium.own], delta[:, None]))
        if medium.reacts:
            values = squared_values(linear, medium.determinant, delta[:, None])
            on_value = c.mean * np.sqrt(values / np.where(c.least > 0, c.least, np.inf))
        if c.spread is not None:
            # c̄δ less c times the mean of δ has mean zero.
            mean, rough = delta.mean(axis=1), c.mean > _NEARLY_CONSTANT * c.least
            rest = squared_values(linear, medium.determinant, (delta - mean[:, None])[:, None])
            on_gradient = rough * poincare * (c.mean * np.sqrt(rest) + np.abs(mean) * c.spread)
            by_mean = np.sqrt(c.mean * data.stars.volume[medium.own]) * np.abs(mean)
            on_value = np.where(rough, by_mean, on_value)
        self.parts["solver"] += self._norm(np.hypot(slopes + on_gradient, on_value))
        return on_gradient, on_value, self._norm(slopes)

    def _with_remainder(self, squares: FloatArray) -> FloatArray:
        """Add the remainder's norm to that of ``squares``, and spread the square over the cells."""
        main, rest = self._norm(np.sqrt(squares)), self._norm(np.sqrt(self.flux.remainder))
        if rest == 0:
            return squares
        return (main + rest) * (squares / (main or 1) + self.flux.remainder / rest)
