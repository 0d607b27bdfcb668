"""A priori estimates for J, as numbers and arrays."""

from math import factorial
from numbers import Integral

import numpy as np

from fd_qi.elements.layout import StarSpace
from fd_qi.errors import OptionError
from fd_qi.interpolation.constants.weights import BoundWeights
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import FloatArray


class Estimates:
    """One of BOUNDS, with e_K replaced by its bound for a function of smoothness 1 + s."""

    def __init__(self, space: StarSpace, bound: str) -> None:
        self._space, self._bound = space, BoundWeights(space, bound)
        self.best_approximation = self.stability = self.h1(0)

    def _poincare(self, s: int, diameters: FloatArray) -> FloatArray:
        """Return the factors in e_K ≤ ((s + 1)!)^½ (h_K / π)^s |u|_{H^{1+s}(K)}."""
        degree = self._space.element.degree
        if not (isinstance(s, Integral) and 0 <= s <= degree):
            raise OptionError(f"s={s!r} must be a whole number from 0 to the degree, {degree}.")
        return np.sqrt(float(factorial(s + 1))) * (diameters / np.pi) ** s

    def _worst(self, s: int, norm: str) -> float:
        stars = self._space.stars
        factors = self._poincare(s, stars.diameter[stars.own_cells])
        return min(
            sum(global_max(stars.comm, np.sqrt(term) * factors) for term in weights)
            for weights in self._bound.weights(norm)
        )

    def _on_cells(self, s: int) -> tuple[FloatArray, FloatArray]:
        stars = self._space.stars
        factors = self._poincare(s, stars.diameter)
        return self._bound.on_cells(factors[stars.own_cells], stars.over_stars(np.maximum, factors))

    def h1(self, s: int) -> float:
        """Return C with ‖∇(u − Ju)‖ ≤ C |u|_{H^{1+s}(Ω)}. The power of h is part of C."""
        return self._worst(s, "h1")

    def l2(self, s: int) -> float:
        """Return C with ‖u − Ju‖ ≤ C |u|_{H^{1+s}(Ω)}."""
        return self._worst(s, "l2")
