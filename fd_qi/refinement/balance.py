"""Sharing cells out evenly among the ranks, by recursive inertial bisection."""

import numpy as np
from mpi4py import MPI

from fd_qi.runtime.selection import sum_over_ranks, thresholds
from fd_qi.runtime.types import FloatArray, IntArray

MAX_IMBALANCE = 1.05  # the cells of the busiest rank over the mean
# Cuts lean a little this way, or all the cells in a row of a regular mesh would tie.
_TILT = 1e-3 * np.sqrt([2.0, 3.0, 5.0])


def is_balanced(comm: MPI.Comm, cells: int) -> bool:
    """Tell whether no rank has too many ``cells``."""
    counts = comm.allgather(cells)
    return max(counts) <= max(MAX_IMBALANCE * np.mean(counts), np.ceil(np.mean(counts)))


def even_ranks(comm: MPI.Comm, centres: FloatArray) -> IntArray:
    """Return a rank for each cell. Each team of ranks halves its cells across their long axis."""
    teams, sizes = np.zeros(len(centres), int), np.array([comm.size])
    while sizes.max() > 1:
        counts, axes = _long_axes(comm, centres, teams, len(sizes))
        along = np.einsum("ki,ki->k", centres, axes[teams])
        upper = sizes // 2
        cuts = thresholds(comm, along, np.ones(len(along)), teams, counts * upper / sizes)
        teams = 2 * teams + ((along >= cuts[teams]) & (upper > 0)[teams])
        sizes = np.column_stack([sizes - upper, upper]).ravel()
        teams, sizes = (np.cumsum(sizes > 0) - 1)[teams], sizes[sizes > 0]
    return teams


def _long_axes(
    comm: MPI.Comm, centres: FloatArray, teams: IntArray, count: int
) -> tuple[FloatArray, FloatArray]:
    """Return how many ``centres`` each team has, and the direction in which they spread most."""
    dim = centres.shape[1]
    sums = sum_over_ranks(
        comm, np.array([np.bincount(teams, x, count) for x in (None, *centres.T)])
    )
    offsets = centres.T - (sums[1:] / np.maximum(sums[0], 1))[:, teams]
    spread = np.array([[np.bincount(teams, x * y, count) for x in offsets] for y in offsets])
    axes = np.linalg.eigh(sum_over_ranks(comm, spread).T).eigenvectors[:, :, -1]
    # With a fixed sign, most cells stay on their rank from one mesh to the next.
    axes *= np.where(axes @ _TILT[:dim] < 0, -1, 1)[:, None]
    return sums[0], axes + _TILT[:dim]
