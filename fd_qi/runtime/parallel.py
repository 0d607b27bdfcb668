"""Collective control flow: ranks fail together, and loop together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fd_qi.runtime import interrupts
from fd_qi.runtime.failures import first_failure, private_copy

T = TypeVar("T")


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any, or a Ctrl-C that has reached any.

    The block must not communicate after a place where it may fail on some ranks only. A user's
    function can break that rule: see ``failures``.
    """
    private = private_copy(comm) if comm.size > 1 else None
    failure: BaseException | None = None
    try:
        yield
        if interrupts.is_due(comm.size):
            raise KeyboardInterrupt
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if private is None:
            raise
        failure = error
    if private is not None and (failure := first_failure(private, failure)) is not None:
        raise failure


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
