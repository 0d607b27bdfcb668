"""Moving rows of arrays between ranks."""

from math import prod

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fd_qi.runtime.types import IntArray


class Route:
    """A pattern of messages in which row ``i`` goes to rank ``destinations[i]``."""

    def __init__(self, comm: MPI.Comm, destinations: IntArray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: NDArray) -> NDArray:
        """Send the rows, and return those that arrive here."""
        return self._swap(rows[self._order], self._sent, self._received)

    def reply(self, rows: NDArray) -> NDArray:
        """Answer each row that arrived, and return the answers to the rows sent from here."""
        unsorted = self._swap(rows, self._received, self._sent)
        answers = np.empty_like(unsorted)
        answers[self._order] = unsorted
        return answers

    def _swap(self, rows: NDArray, outgoing: IntArray, incoming: IntArray) -> NDArray:
        width = prod(rows.shape[1:])
        result = np.empty((incoming.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), outgoing * width], [result, incoming * width]
        )
        return result


class Halo:
    """Local copies of items that other ranks own.

    Items are numbered globally, rank after rank. Locally the ``owned`` items come first, followed
    by the ghosts: those among the global numbers ``wanted`` that belong to another rank.
    """

    def __init__(self, comm: MPI.Comm, owned: int, wanted: IntArray) -> None:
        self.owned = owned
        self._serial = comm.size == 1
        starts = rank_offsets(comm, owned)
        self._first = int(starts[comm.rank])
        self._ghosts = np.empty(0, np.int64)
        if not self._serial:
            self._ghosts = np.unique(wanted[self._is_ghost(wanted)]).astype(np.int64)
            self._route = Route(comm, owner_of(self._ghosts, starts))
            self._lent = self._route.send(self._ghosts) - self._first
        self.size = owned + len(self._ghosts)

    def _is_ghost(self, numbers: IntArray) -> NDArray:
        return (numbers < self._first) | (numbers >= self._first + self.owned)

    def localize(self, numbers: IntArray) -> IntArray:
        """Translate global numbers to local ones."""
        if self._serial:
            return np.ascontiguousarray(numbers, dtype=np.int32)
        local = (numbers - self._first).astype(np.int32, copy=False)
        ghost = np.flatnonzero(self._is_ghost(numbers))
        local.put(ghost, self.owned + np.searchsorted(self._ghosts, numbers.take(ghost)))
        return local

    def global_numbers(self) -> IntArray:
        """Return the global number of each local item."""
        return np.concatenate([self._first + np.arange(self.owned), self._ghosts])

    def extend(self, rows: NDArray) -> NDArray:
        """Append the ghosts' rows to the owned ``rows``."""
        if self._serial:
            return rows
        return np.concatenate([rows, self._route.reply(rows[self._lent])])

    def reduce(self, rows: NDArray, operation: np.ufunc = np.add) -> NDArray:
        """Combine the ghosts' rows with their owners' in place, and return the owned rows."""
        if not self._serial:
            operation.at(rows, self._lent, self._route.send(rows[self.owned :]))
        return rows[: self.owned]

    def combine(self, rows: NDArray, operation: np.ufunc = np.add) -> NDArray:
        """Return the rows of all local items, each combined over the ranks that have it."""
        return self.extend(self.reduce(rows, operation))


def rank_offsets(comm: MPI.Comm, owned: int) -> IntArray:
    """Return the first global number of each rank, followed by the total count."""
    return np.cumsum([0, *comm.allgather(owned)])


def owner_of(numbers: IntArray, offsets: IntArray) -> IntArray:
    """Return the rank that owns each global number."""
    return np.searchsorted(offsets, numbers, side="right") - 1
