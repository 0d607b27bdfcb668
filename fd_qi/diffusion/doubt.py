"""Numbers that quadrature or rounding has left in doubt."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from mpi4py import MPI

from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import FloatArray

Number = TypeVar("Number", float, FloatArray)


@dataclass(frozen=True)
class Doubted(Generic[Number]):
    """A ``computed`` number, or an array of them, that is off by at most ``doubt``.

    It takes part in no plain arithmetic, so whoever uses it must choose an end.
    """

    computed: Number
    doubt: Number

    @property
    def high(self) -> Number:
        return self.computed + self.doubt

    @property
    def low(self) -> Number:
        return self.computed - self.doubt

    def __add__(self, other: "Doubted[Number]") -> "Doubted[Number]":
        return Doubted(self.computed + other.computed, self.doubt + other.doubt)

    def __mul__(self, factor: Any) -> "Doubted[Number]":
        return Doubted(self.computed * factor, self.doubt * abs(factor))

    def __sub__(self, other: "Doubted[Number]") -> "Doubted[Number]":
        return self + other * -1.0

    def total(self, comm: MPI.Comm) -> "Doubted[float]":
        """Add up all entries on all ranks."""
        return Doubted(global_sum(comm, self.computed), global_sum(comm, self.doubt))


def certain(values: FloatArray) -> Doubted[FloatArray]:
    """Return ``values`` with no doubt."""
    return Doubted(values, np.broadcast_to(0.0, values.shape))


def root_of_sum(comm: MPI.Comm, squares: FloatArray) -> float:
    """Return the norm that has ``squares`` on the cells."""
    return float(np.sqrt(global_sum(comm, squares)))
