"""The bounds, as formulas in the cell errors e_K and the patch errors E_a."""

from functools import reduce

import numpy as np

from fd_qi.elements.layout import StarSpace
from fd_qi.errors import check_choice
from fd_qi.interpolation.constants.optimal import check_size, nonconformity
from fd_qi.interpolation.constants.table import batched_table
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import FloatArray

LOCAL_BOUNDS = ("uniform", "localized", "sharp")  # these need patch problems alone
BOUNDS = (*LOCAL_BOUNDS, "optimal")


def check_bound(space: StarSpace, kind: str) -> None:
    """Refuse a bound that is not known, or too costly on ``space``."""
    check_choice("bound", kind, BOUNDS)
    if kind == "optimal":
        check_size(space)


class BoundWeights:
    """The weights that one of BOUNDS puts on the e_K, on the owned cells of a space.

    Globally, each bound is a sum of weighted norms of the e_K:

        ‖∇(u − Ju)‖ ≤ Σ_t (Σ_K weights[t] e_K²)^½, and likewise ‖u − Ju‖.

    The optimal bound is the lesser of the sharp one and of another such sum. Its cell bounds and
    indicators are the sharp ones.

    Attributes
    ----------
    c_omega
        The paper's c_Ω, whichever the bound.
    """

    def __init__(self, space: StarSpace, kind: str) -> None:
        check_bound(space, kind)
        self._space, self._stars = space, (stars := space.stars)
        self._uniform, self._optimal, d = kind == "uniform", kind == "optimal", stars.dim
        sharp = kind in ("sharp", "optimal")
        table = batched_table(space, sharp)
        h1, l2 = table.factors(sharp)
        self.c_omega = global_max(stars.comm, table.rho * table.lambda_)

        # These three have shape (cells, d + 1).
        self._c, self._c0, self._h = (stars.at_corners(values) for values in (h1, l2, table.h))
        self._poincare = stars.diameter[stars.own_cells] / np.pi
        self._local = {
            "h1": 1 + (d + 1) * _sum_of_squares(self._c)[None],
            "l2": np.array([self._poincare**2, (d + 1) * _sum_of_squares(self._c0)]),
        }

    def weights(self, norm: str) -> list[FloatArray]:
        """Return the weights (terms, cells) of each sum that bounds the norm "h1" or "l2"."""
        d, c, ones = self._stars.dim, self.c_omega, np.ones((1, len(self._c)))
        if self._uniform and norm == "h1":
            return [(1 + (d + 1) ** 2 * c**2) * ones]
        if self._uniform:
            factor = 1 / (np.pi * np.sqrt(d + 1)) + 2 / d * np.sqrt(d + 1) * c
            return [factor**2 * _sum_of_squares(self._h)[None]]
        if not self._optimal or (mu := nonconformity(self._space, norm)) == np.inf:
            return [self._local[norm]]
        weights = 1 + mu if norm == "h1" else ((1 + np.pi * np.sqrt(mu)) * self._poincare) ** 2
        return [self._local[norm], weights * ones]

    def total(self, norm: str, e2: FloatArray) -> tuple[float, FloatArray]:
        """Return the bound in the norm "h1" or "l2", and the squares of its indicators.

        Those of the uniform bound are the localized ones.
        """

        def root(weights: FloatArray) -> float:
            return float(np.sqrt(global_sum(self._stars.comm, weights * e2)))

        # With terms A and B, the weights (A + B) / A and (A + B) / B make the squares add up.
        terms = np.array([*map(root, self._local[norm])])
        shares = terms.sum() / np.where(terms > 0, terms, np.inf)
        bound = min(sum(map(root, weights)) for weights in self.weights(norm))
        return bound, shares @ self._local[norm] * e2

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
