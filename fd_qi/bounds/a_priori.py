"""Constants that hold for every function, with no u at hand."""

from math import factorial
from numbers import Integral

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry

from fd_qi.bounds.formulas import BOUNDS, Bound
from fd_qi.errors import OptionError, check_choice
from fd_qi.patches.spaces import cell_function
from fd_qi.patches.stars import star_space
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import Dirichlet, FloatArray


class APrioriConstants:
    """The result of ``a_priori``.

    The order ``s`` runs from 0 to p. The seminorm |u|_{H^{1+s}} counts each mixed derivative once,
    and may be taken cell by cell. ω_K consists of the cells that share a vertex with K.

    Attributes
    ----------
    best_approximation
        C with min_v ‖∇(u − v)‖ ≤ ‖∇(u − Ju)‖ ≤ C ‖∇_h(u − πu)‖.
    stability
        C with ‖∇Ju‖ ≤ C ‖∇u‖. It is the same number, by Pythagoras on each cell.
    """

    def __init__(self, V: WithGeometry, bound: str, dirichlet: Dirichlet) -> None:
        check_choice("bound", bound, BOUNDS)
        self._mesh, self._space = V.mesh(), star_space(V, dirichlet)
        self._bound = Bound(self._space, bound)
        self.best_approximation = self.stability = self.h1(0)

    def _poincare(self, s: int, diameters: FloatArray) -> FloatArray:
        """Return the factors in e_K ≤ ((s + 1)!)^½ (h_K / π)^s |u|_{H^{1+s}(K)}."""
        degree = self._space.element.degree
        if not (isinstance(s, Integral) and 0 <= s <= degree):
            raise OptionError(f"s={s!r} must be a whole number from 0 to the degree, {degree}.")
        return np.sqrt(float(factorial(s + 1))) * (diameters / np.pi) ** s

    def _worst(self, s: int, weights: FloatArray) -> float:
        stars = self._space.stars
        factors = self._poincare(s, stars.diameter[stars.own_cells])
        return global_max(stars.comm, np.sqrt(weights) * factors)

    def _on_cells(self, s: int) -> tuple[FloatArray, FloatArray]:
        stars = self._space.stars
        factors = self._poincare(s, stars.diameter)
        return self._bound.on_cells(factors[stars.own_cells], stars.over_stars(np.maximum, factors))

    def h1(self, s: int) -> float:
        """Return C with ‖∇(u − Ju)‖ ≤ C |u|_{H^{1+s}(Ω)}. The power of h is part of C."""
        return self._worst(s, self._bound.h1_weights)

    def l2(self, s: int) -> float:
        """Return C with ‖u − Ju‖ ≤ C |u|_{H^{1+s}(Ω)}."""
        return sum(self._worst(s, weights) for weights in self._bound.l2_weights)

    def cell_h1(self, s: int) -> Function:
        """Return C_K in DG0 with ‖∇(u − Ju)‖_K ≤ C_K |u|_{H^{1+s}(ω_K)}.

        For s = 0, also ‖∇Ju‖_K ≤ C_K ‖∇u‖_{ω_K}.
        """
        return cell_function(self._mesh, self._on_cells(s)[0], "a_priori_h1")

    def cell_l2(self, s: int) -> Function:
        """Return C_K in DG0 with ‖u − Ju‖_K ≤ C_K |u|_{H^{1+s}(ω_K)}."""
        return cell_function(self._mesh, self._on_cells(s)[1], "a_priori_l2")


def a_priori(
    V: WithGeometry, bound: str = "localized", *, dirichlet: Dirichlet = "on_boundary"
) -> APrioriConstants:
    """Compute the constants of the error estimates for J that hold for all functions at once."""
    return APrioriConstants(V, bound, dirichlet)
