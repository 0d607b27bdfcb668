"""A bound on ∫ |δ| |∇Γ|, by cutting the domain along the levels of Green's function Γ.

Here |δ|² stands for δ·A⁻¹δ, and |∇Γ|² for ∇Γ·A∇Γ. Let E(t) bound ∫ |δ|² over the set where Γ > t.
For levels 0 = t_0 < t_1 < ... and any weights 0 = w_−1 < w_0 ≤ w_1 ≤ ..., Young's inequality gives

    ∫ |δ| |∇Γ| ≤ ½ Σ_j (w_j − w_j−1) E(t_j) + ½ Σ_j (t_j+1 − t_j) / w_j,

up to the last level. This is Lemma 5 of docs/extremes.md.
"""

import numpy as np
from mpi4py import MPI
from scipy.optimize import isotonic_regression

from fd_qi.diffusion.maximum.green import GreenBounds
from fd_qi.runtime.parallel import global_max, global_sum, slices
from fd_qi.runtime.types import FloatArray

_RATIO = 1.08  # of one level to the one before: the bound loses at most the root of this
_MOST_LEVELS = 400
_DECAYS = 40  # at the last level, each cell's part of E has fallen by this power of e
_CHUNK_VALUES = 2**18  # cells times levels, held at once


def best_weights(steps: FloatArray, squares: FloatArray) -> FloatArray:
    """Return the w_j for the ``steps`` t_j+1 − t_j and the ``squares`` E(t_j).

    They are 1 / √(−Ê′), for the greatest convex function Ê below E.
    """
    slopes = -np.diff(squares, append=0) / steps
    convex = isotonic_regression(slopes, weights=steps, increasing=False).x
    least = 1e-24 * squares[0] / steps.sum()
    return np.maximum.accumulate(np.maximum(convex, least) ** -0.5)


def against_gradient(
    comm: MPI.Comm, green: GreenBounds, norms: FloatArray, peaks: FloatArray
) -> FloatArray:
    """Return the cells' shares (cells,) of the bound on ∫ |δ| |∇Γ|. Collective.

    The ``norms`` bound ‖δ‖_K, and the ``peaks`` bound √|K| sup_K |δ|. The second count only by
    their logarithm, so they may be crude, except where the reaction is strong.
    """
    if not (scale := global_max(comm, norms)):
        return np.zeros(len(norms))
    cells = np.flatnonzero(norms)
    squares, rate = (norms[cells] / scale) ** 2, green.rate[cells]
    # From this level on, the area where Γ is higher can no longer hold all of ‖δ‖²_K.
    logarithm = 2 * (np.log(np.maximum(peaks, norms)[cells]) - np.log(norms[cells])) - np.log(2)
    knee = green.level[cells] + np.maximum(logarithm, 0) / rate

    first, last = 1 / global_max(comm, 1 / knee), global_max(comm, knee + _DECAYS / rate)
    # Where the reaction is strong, ∫ cΓ ≤ 1. So those cells together hold at most ceiling / t.
    absorption = np.broadcast_to(green.absorption, len(norms))[cells]
    strong = absorption > 0
    ceiling = global_max(
        comm, (np.maximum(peaks, norms)[cells] / scale)[strong] ** 2 / absorption[strong]
    )
    if ceiling:
        first = min(first, ceiling / (global_sum(comm, squares[strong]) or 1))
    count = min(int(np.log(last / first) / np.log(_RATIO)) + 2, _MOST_LEVELS)
    levels = np.append(0, np.geomspace(first, last, count))
    steps, chunks = np.diff(levels), slices(len(cells), _CHUNK_VALUES // count)

    def held(part: slice) -> FloatArray:
        """Return the part (cells, levels) of each ‖δ‖²_K that may lie where Γ is above t_j."""
        return np.exp(-np.clip(rate[part, None] * (levels[:-1] - knee[part, None]), 0, 700))

    # E(t_j), in the cells with a weak and with a strong reaction. ``kept`` cuts the second sum down
    # to ceiling / t.
    groups = squares * np.array([~strong, strong])
    sums = sum((groups[:, part] @ held(part) for part in chunks), np.zeros((2, count)))
    elsewhere, in_strong = comm.allreduce(sums)
    kept = 1 / np.maximum(levels[:-1] * in_strong / (ceiling or 1), 1)
    E = elsewhere + kept * in_strong
    # The bound is the sum of Lemma 5. The cells share it as they share Σ (w_j − w_j−1) E(t_j).
    weights = best_weights(steps, E)
    rises, shares = np.diff(weights, prepend=0), np.zeros(len(norms))
    for part in chunks:
        both = held(part) @ np.column_stack([rises, kept * rises])
        shares[cells[part]] = (groups[:, part].T * both).sum(axis=1)
    shares *= scale * (rises @ E + steps @ (1 / weights)) / (2 * global_sum(comm, shares))
    # Above the last level, each cell has a geometric series of its own.
    shares[cells] += norms[cells] * np.exp(-_DECAYS / 2) / (np.sqrt(rate) * (1 - np.exp(-0.5)))
    return shares
