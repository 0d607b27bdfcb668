"""Weighted quantiles of numbers that are spread over the ranks, and stay there."""

import numpy as np
from mpi4py import MPI

from fd_qi.runtime.types import FloatArray, IntArray

_SIGN = np.uint64(1 << 63)
_DIGITS = 256


def sum_over_ranks(comm: MPI.Comm, values: FloatArray) -> FloatArray:
    """Add up an array over all ranks, entry by entry."""
    total = np.array(values, float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def thresholds(
    comm: MPI.Comm, values: FloatArray, weights: FloatArray, groups: IntArray, goals: FloatArray
) -> FloatArray:
    """Return for each group the largest value from which on its ``weights`` add up to its goal.

    The bytes of the thresholds are found one by one, so there are eight reductions. A group with
    no weight gets NaN.
    """
    bits = np.ascontiguousarray(values, float).view(np.uint64)
    keys = np.where(bits < _SIGN, bits | _SIGN, ~bits)  # these sort as the values do
    rows, found = np.arange(len(goals)), np.zeros(len(goals), np.uint64)
    for shift in range(56, -1, -8):
        digits = (keys >> shift).astype(np.uint8)
        local = np.bincount(groups * _DIGITS + digits, weights, len(goals) * _DIGITS)
        held = sum_over_ranks(comm, local).reshape(-1, _DIGITS)
        tails = np.cumsum(held[:, ::-1], axis=1)[:, ::-1]
        # Rounding may leave a goal just out of reach, and then the least value has to do.
        enough = (held > 0) & (tails >= np.minimum(goals, tails[:, 0])[:, None])
        chosen = (enough * np.arange(_DIGITS)).max(axis=1)
        goals = goals - (tails - held)[rows, chosen]
        found |= chosen.astype(np.uint64) << shift
        left = np.flatnonzero(digits == chosen[groups])
        keys, weights, groups = keys[left], weights[left], groups[left]
    return np.where(found < _SIGN, ~found, found ^ _SIGN).view(float)
