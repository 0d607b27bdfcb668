"""Bounds from the small matrices of the modes: those of Ritz, and of Lehmann and Goerisch."""

import numpy as np
from scipy.linalg import eigvalsh

from fd_qi.arithmetic.intervals import Interval
from fd_qi.arithmetic.rounding import FEW_OPERATIONS
from fd_qi.runtime.types import FloatArray


def above(matrix: Interval[FloatArray]) -> FloatArray:
    """Return a matrix whose quadratic form exceeds that of any symmetric one in the interval."""
    radius = matrix.width / 2 + FEW_OPERATIONS / 2 * np.abs(matrix.midpoint)
    sizes = np.sqrt(np.abs(np.diag(matrix.midpoint)) + np.diag(radius))
    sizes[sizes == 0] = 1
    with np.errstate(invalid="ignore"):
        return matrix.midpoint + np.diag(sizes * (radius @ (1 / sizes)))


def below(matrix: Interval[FloatArray]) -> FloatArray:
    """Return one whose form is smaller."""
    return -above(-matrix)


def _largest_ratio(top: FloatArray, bottom: FloatArray) -> float:
    """Bound xᵀ top x / xᵀ bottom x, for a definite ``top``. Infinite unless ``bottom`` is too."""
    if not (np.isfinite(top + bottom).all() and (np.diag(bottom) > 0).all()):
        return np.inf
    scaling = np.outer(*[np.diag(bottom) ** -0.5] * 2)
    slack = len(top) * FEW_OPERATIONS
    if not (least := eigvalsh(bottom * scaling)[0]) > 100 * len(top) * slack:
        return np.inf
    largest = eigvalsh(top * scaling, bottom * scaling)[-1]
    return float(largest * (1 + slack / least)) if largest > 0 else np.inf


def upper_bounds(a: Interval[FloatArray], b: Interval[FloatArray]) -> FloatArray:
    """Return the largest Rayleigh quotient in the span of the first 1, 2, ... modes."""
    top, bottom = above(a), below(b)
    return np.array([_largest_ratio(top[:k, :k], bottom[:k, :k]) for k in range(1, len(top) + 1)])


def lower_bounds(
    a: Interval[FloatArray],
    b: Interval[FloatArray],
    residuals: Interval[FloatArray],
    ritz: FloatArray,
    separator: float,
) -> FloatArray:
    """Bound as many positive eigenvalues as there are modes, if the next is at least ρ.

    ``residuals`` bounds the products of ``ritz`` b(u_i, ·) − a(u_i, ·) in the dual norm.
    """
    steps = (separator - ritz) / ritz
    sums, products = steps[:, None] + steps, np.outer(steps, steps)
    # These bound a(u − ρTu, u − ρTu) and −a(u − ρTu, u), where a(Tu, v) = b(u, v).
    top = above(b * (separator * sums) - a * (sums + products))
    top += (1 + sums + products) * above(residuals)
    bottom = below(b * separator - a)
    largest = [_largest_ratio(top[k:, k:], bottom[k:, k:]) for k in range(len(ritz))]
    return separator / (1 + np.array(largest))
