"""A progress bar that appears only on a terminal, and only once a loop proves slow."""

import sys
from collections.abc import Iterator, Sequence
from time import monotonic
from typing import TypeVar

from mpi4py import MPI

T = TypeVar("T")

PATIENCE = 1.0  # seconds before the bar appears
_WIDTH = 30


def progress(items: Sequence[T], label: str, comm: MPI.Comm) -> Iterator[T]:
    """Iterate over ``items``, showing rank 0's progress on standard error."""
    if comm.rank != 0 or not sys.stderr.isatty():
        yield from items
        return
    start, shown = monotonic(), -1
    try:
        for done, item in enumerate(items):
            percent = 100 * done // len(items)
            if percent != shown and monotonic() - start >= PATIENCE:
                shown = percent
                bar = "#" * (_WIDTH * percent // 100)
                print(
                    f"\r{label} [{bar:<{_WIDTH}}] {percent}%", end="", file=sys.stderr, flush=True
                )
            yield item
    finally:
        if shown >= 0:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
