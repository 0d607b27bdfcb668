"""The three bounds, as formulas in the cell errors e_K and the patch errors E_a."""

from functools import reduce

import numpy as np

from fd_qi.constants.table import batched_table
from fd_qi.elements.layout import StarSpace
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import FloatArray

BOUNDS = ("uniform", "localized", "sharp")


class Bound:
    """One of BOUNDS, on the owned cells of a space.

    Globally, each bound is a sum of weighted norms of the e_K:

        ‖∇(u − Ju)‖ ≤ (Σ_K h1_weights e_K²)^½,    ‖u − Ju‖ ≤ Σ_t (Σ_K l2_weights[t] e_K²)^½.

    Attributes
    ----------
    h1_weights, indicator_weights : (cells,)
        They differ only for the uniform bound, whose indicators are the localized ones.
    l2_weights, l2_indicator_weights : (terms, cells)
    c_omega
        The paper's c_Ω, whichever the bound.
    """

    def __init__(self, space: StarSpace, kind: str) -> None:
        self._stars = stars = space.stars
        self._uniform, d = kind == "uniform", stars.dim
        table = batched_table(space, sharp=kind == "sharp")
        h1, l2 = table.factors(sharp=kind == "sharp")
        self.c_omega = c = global_max(stars.comm, table.rho * table.lambda_)

        # These three have shape (cells, d + 1).
        self._c, self._c0, self._h = (stars.at_corners(values) for values in (h1, l2, table.h))
        self._poincare = stars.diameter[stars.own_cells] / np.pi
        self.h1_weights = self.indicator_weights = 1 + (d + 1) * _sum_of_squares(self._c)
        self.l2_weights = self.l2_indicator_weights = np.array(
            [self._poincare**2, (d + 1) * _sum_of_squares(self._c0)]
        )
        if self._uniform:
            factor = 1 / (np.pi * np.sqrt(d + 1)) + 2 / d * np.sqrt(d + 1) * c
            self.h1_weights = np.full(len(self._c), 1 + (d + 1) ** 2 * c**2)
            self.l2_weights = factor**2 * _sum_of_squares(self._h)[None]

    def total(self, norm: str, e2: FloatArray) -> tuple[float, FloatArray]:
        """Return the bound in the norm "h1" or "l2", and the squares of its indicators."""

        def root(weights: FloatArray) -> float:
            return float(np.sqrt(global_sum(self._stars.comm, weights * e2)))

        if norm == "h1":
            return root(self.h1_weights), self.indicator_weights * e2
        # With terms A and B, the weights (A + B) / A and (A + B) / B make the squares add up.
        terms = np.array([*map(root, self.l2_indicator_weights)])
        shares = terms.sum() / np.where(terms > 0, terms, np.inf)
        return sum(map(root, self.l2_weights)), shares @ self.l2_indicator_weights * e2

    def on_cells(self, e: FloatArray, patch_errors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Bound both errors on each owned cell, given e_K there and E_a at the owned vertices."""
        d, E = self._stars.dim, self._stars.at_corners(patch_errors)
        if self._uniform:
            c_cell = reduce(np.maximum, self._c.T)
            return (
                np.sqrt((1 / (d + 1) + (d + 1) * c_cell**2) * _sum_of_squares(E)),
                (1 / np.pi + 2 * c_cell / d) * _dot(self._h, E),
            )
        return np.hypot(e, _dot(self._c, E)), self._poincare * e + _dot(self._c0, E)


def _dot(x: FloatArray, y: FloatArray) -> FloatArray:
    return np.einsum("ka,ka->k", x, y)


def _sum_of_squares(values: FloatArray) -> FloatArray:
    return _dot(values, values)
