"""How much memory is left, so that a task is refused before the system kills the process."""

import re
import resource
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fd_qi.errors import LimitError

_SYSTEM = Path("/")
SMALL = 2**26  # so many bytes are taken without asking


def _number(path: Path, key: str = "") -> float | None:
    """Return the number that follows ``key`` at the start of a line in one of Linux's tables."""
    try:
        found = re.search(rf"^{key}\s*(\d+)( kB)?$", path.read_text(), re.MULTILINE)
    except (OSError, ValueError):
        return None
    return int(found[1]) * (1024 if found[2] else 1) if found else None


def _left_in_groups() -> Iterator[float]:
    """Yield what each control group of this process has left. Batch jobs and containers are such.

    Cached files do not count as used, since the system drops them on demand.
    """
    table = _SYSTEM / "proc/self/cgroup"
    lines = table.read_text(errors="replace") if table.exists() else ""
    for version_1, group in re.findall(r"^\d+:(memory|):/(.*)$", lines, re.MULTILINE):
        name, key = ("memory.limit_in_bytes", "total_rss") if version_1 else ("memory.max", "anon")
        for ancestor in Path(group), *Path(group).parents:
            folder = _SYSTEM / "sys/fs/cgroup" / version_1 / ancestor
            if (limit := _number(folder / name)) is not None:
                yield limit - (_number(folder / "memory.stat", key) or 0)


def available(comm: MPI.Comm) -> float:
    """Return the bytes that each rank can still take, or infinity if unknown. Collective."""
    machine = MPI.Get_processor_name()
    free = _number(_SYSTEM / "proc/meminfo", "MemAvailable:")
    left = min([np.inf if free is None else free, *_left_in_groups()])
    left /= comm.allgather(machine).count(machine)
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        left = min(left, limit - (_number(_SYSTEM / "proc/self/status", "VmSize:") or 0))
    return max(comm.allreduce(left, MPI.MIN), 0)


def require(needed: float, comm: MPI.Comm, task: str, way_out: str) -> None:
    """Raise a LimitError unless a ``task`` can have the bytes ``needed`` on each rank."""
    needed = comm.allreduce(needed, MPI.MAX)
    if needed > SMALL and needed > (left := available(comm)):
        raise LimitError(
            f"{task} needs about {needed / 1e9:.2g} GB of memory"
            f"{' on a rank' * (comm.size > 1)}, and {left / 1e9:.2g} GB are free. {way_out}"
        )
