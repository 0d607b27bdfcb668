"""Collective control flow: ranks fail together, and loop together."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from threading import Timer
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fd_qi.runtime import interrupts

T = TypeVar("T")

_PATIENCE = 60  # seconds for which a rank that has failed waits for the others in silence


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any, or a Ctrl-C that has reached any.

    The block must not communicate after a place where it may fail on some ranks only. A user's
    function can break that rule, so a rank that waits in vain at least shows its error.
    """
    failure: BaseException | None = None
    try:
        yield
        if interrupts.is_due(comm.size):
            raise KeyboardInterrupt
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if comm.size == 1:
            raise
        failure = error
    if failure is None:
        culprit = comm.allreduce(comm.size, MPI.MIN)
    else:
        (alarm := Timer(_PATIENCE, traceback.print_exception, [failure])).start()
        try:
            culprit = comm.allreduce(comm.rank, MPI.MIN)
        finally:
            alarm.cancel()
    if culprit < comm.size:
        shared = comm.bcast(_portable(failure) if comm.rank == culprit else None, root=culprit)
        raise failure if failure is not None and comm.rank == culprit else shared


def _portable(error: BaseException | None) -> BaseException | None:
    """Return ``error``, or a stand-in if it would not survive the trip to another rank."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        if isinstance(error, KeyboardInterrupt):
            return KeyboardInterrupt()
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run ``action`` on rank 0, and hand its result or its error to every rank."""
    result = None
    with collective(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def global_sum(comm: MPI.Comm, values: ArrayLike) -> float:
    """Add up ``values`` over all ranks."""
    total = float(np.asarray(values).sum())
    return total if comm.size == 1 else comm.allreduce(total)


def global_max(comm: MPI.Comm, values: ArrayLike) -> float:
    """Return the largest of the non-negative ``values`` over all ranks."""
    return comm.allreduce(float(np.asarray(values).max(initial=0.0)), MPI.MAX)


def global_any(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Tell whether any rank has a true flag."""
    return comm.allreduce(bool(np.any(flags)), MPI.LOR)


def slices(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into slices of at most ``size`` items."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def in_step(comm: MPI.Comm, items: Sequence[T], filler: T) -> list[T]:
    """Pad ``items`` to the same length on all ranks, so that a loop over them may communicate."""
    return [*items, *[filler] * (comm.allreduce(len(items), MPI.MAX) - len(items))]
