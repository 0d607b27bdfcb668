"""The functions with no energy: the constants on each floating part of the domain.

A connected part *floats* if it has no Dirichlet facet, no reaction and no Robin facet. There a
solution is known only up to a constant, a load must add up to zero, and zero is an eigenvalue.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fd_qi.meshes.components import components
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class NullSpace:
    """The indicator functions of ``dim`` floating parts. Sums over parts are collective."""

    stars: Stars
    dim: int
    part: IntArray  # (owned cells,): the number of each cell's floating part, or −1

    def sums(self, values: FloatArray) -> FloatArray:
        """Add up ``values`` (cells,) over each part. The result has shape (dim,)."""
        return self.stars.comm.allreduce(np.bincount(self.part + 1, values, self.dim + 1))[1:]

    def on_cells(self, values: np.ndarray) -> np.ndarray:
        """Give each cell the value (dim,) of its part, and zero if it does not float."""
        return np.append(values, np.zeros(1, values.dtype))[self.part]

    def totals(self, values: FloatArray) -> FloatArray:
        """Give each cell the sum of ``values`` (cells,) over its part."""
        return self.on_cells(self.sums(values))

    def means(self, integrals: FloatArray, volumes: FloatArray) -> FloatArray:
        """Give each cell the mean over its part, of a function with these cell ``integrals``."""
        return self.on_cells(self.sums(integrals) / self.sums(volumes))

    def least(self, keys: np.ndarray) -> np.ndarray:
        """Return the least of the ``keys`` (cells,) in each part."""
        least = np.full(self.dim + 1, np.inf)
        np.minimum.at(least, self.part, keys)
        self.stars.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return least[:-1]

    def subspace(self, kept: BoolArray) -> "NullSpace":
        """Return the null space of those parts alone that ``kept`` (dim,) flags."""
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return NullSpace(self.stars, int(kept.sum()), numbers[self.part])


def null_space_of(stars: Stars, held: BoolArray | None) -> NullSpace:
    """Find the parts with no cell that is ``held``. None says that every part has one."""
    if held is None:
        return NullSpace(stars, 0, np.broadcast_to(-1, stars.cell_halo.owned))
    parts = NullSpace(stars, *components(stars))
    return parts.subspace(parts.sums(held.astype(float)) == 0)
