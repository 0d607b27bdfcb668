"""Bounds from the small matrices between the modes: Ritz's, and Lehmann and Goerisch's.

Nothing here knows of a mesh. The matrices of a and b are intervals of shape (modes, modes), which
hold the errors of quadrature and rounding. The bounds are true for all symmetric matrices in them.

The lower bounds need a *separator* ρ, below which lie no more positive eigenvalues than there are
modes. With a shift σ ≥ 0, let (a + σb)(Tu, v) = b(u, v), and ρ′ = ρ + σ. On the modes' span put

    N(u) = (a + σb)(u − ρ′Tu, u − ρ′Tu),      P(u) = (ρ (ρb − a)(u, u) − σ N(u)) / ρ′.

If N ≤ νP on a subspace of dimension n where P is positive definite, then n eigenvalues lie in
[ρ / (1 + ν), ρ). docs/eigenvalues.md has the proof.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import Interval
from fd_qi.runtime.types import FloatArray


class SmallMatrices(NamedTuple):
    """All that the bounds know of some pairs (Λ_i, u_i), which need not be eigenpairs."""

    a: Interval[FloatArray]  # a(u_i, u_j)
    b: Interval[FloatArray]  # b(u_i, u_j)
    residuals: FloatArray  # r: above the products of Λ_i b(u_i, ·) − a(u_i, ·), dual to a + σb
    ritz: FloatArray  # Λ_i
    shift: float = 0.0  # σ


def above(matrix: Interval[FloatArray], padding: FloatArray | float = 0.0) -> FloatArray:
    """Return a matrix whose quadratic form exceeds that of any symmetric one in the interval.

    For the radii D and any positive d, it is the midpoint with Σ_j D_ij d_i / d_j added to the
    diagonal. Here d_i² is the size of the diagonal, plus some ``padding``.
    """
    radius = matrix.width / 2 + rounding.FEW_OPERATIONS / 2 * np.abs(matrix.midpoint)
    sizes = np.sqrt(np.abs(np.diag(matrix.midpoint)) + np.diag(radius) + padding)
    sizes[sizes == 0] = 1
    with np.errstate(invalid="ignore"):
        return matrix.midpoint + np.diag(sizes * (radius @ (1 / sizes)))


def below(matrix: Interval[FloatArray]) -> FloatArray:
    """Return a matrix whose quadratic form is less than that of any in the interval."""
    return -above(-matrix)


def largest_quotient(top: FloatArray, bottom: FloatArray) -> float:
    """Bound xᵀ top x / xᵀ bottom x, for a definite ``top``. Infinite unless ``bottom`` is too."""
    if not (np.isfinite(top + bottom).all() and (np.diag(bottom) > 0).all()):
        return np.inf
    scaling = np.outer(*[np.diag(bottom) ** -0.5] * 2)
    error = rounding.of_dense_eigenvalue(len(top), eigvalsh(bottom * scaling)[0])
    if error == np.inf:
        return np.inf
    largest = eigvalsh(top * scaling, bottom * scaling)[-1]
    return float(largest * (1 + error)) if largest > 0 else np.inf


def upper_bounds(
    a: Interval[FloatArray], b: Interval[FloatArray], indices: Iterable[int]
) -> FloatArray:
    """Bound λ_k for each k of ``indices`` by the largest Rayleigh quotient in u_0, ..., u_k."""
    top, bottom = above(a), below(b)
    spans = (slice(k + 1) for k in indices)
    return np.array([largest_quotient(top[s, s], bottom[s, s]) for s in spans])


def numerator(matrices: SmallMatrices, separator: float) -> FloatArray:
    """Bound the matrix of N from above. With s_i = (ρ − Λ_i) / (Λ_i + σ), it is

    (ρ (s_i + s_j) − σ s_i s_j) b_ij − (s_i + s_j + s_i s_j) a_ij + (1 + s_i)(1 + s_j) r_ij.
    """
    a, b, residuals, ritz, shift = matrices
    steps = (separator - ritz) / (ritz + shift)
    sums, products = steps[:, None] + steps, np.outer(steps, steps)
    exact_part = b * (separator * sums - shift * products) - a * (sums + products)
    return above(exact_part) + (1 + sums + products) * residuals


def denominator(matrices: SmallMatrices, separator: float) -> FloatArray:
    """Bound the matrix of P from below. With no shift, it is ρ b_ij − a_ij. With one, it is

    ρ′ (Λ_i Λ_j b_ij + σ a_ij − σ r_ij) / ((Λ_i + σ)(Λ_j + σ)) − a_ij,

    in which nothing of the size of σ cancels. So an eigenvalue far below σ keeps its digits.
    """
    a, b, residuals, ritz, shift = matrices
    if not shift:
        return below(b * separator - a)
    shares, lifted = ritz / (ritz + shift), separator + shift
    factors = np.outer(lifted / (ritz + shift), shift / (ritz + shift))
    exact_part = b * (lifted * np.outer(shares, shares)) + a * (factors - 1)
    return below(exact_part) - factors * residuals


def lower_bounds(matrices: SmallMatrices, separator: float, indices: Iterable[int]) -> FloatArray:
    """Bound λ_k for each k of ``indices`` by ρ / (1 + ν), with ν = max N / P in u_k, u_k+1, ...."""
    N, P = numerator(matrices, separator), denominator(matrices, separator)
    return separator / (1 + np.array([largest_quotient(N[k:, k:], P[k:, k:]) for k in indices]))
