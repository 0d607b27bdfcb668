"""Time and memory."""

import ctypes
import gc
import resource
from collections.abc import Callable
from time import perf_counter, sleep

from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from fd_qi.meshes.stars import forget


def seconds(work: Callable[[], object], fresh: MeshGeometry | None, repeats: int = 3) -> float:
    """Time ``work``. The first call only warms the kernels, unless there are no ``repeats``."""
    times = []
    for _ in range(1 + repeats):
        if fresh is not None:
            forget(fresh)
        gc.collect()
        # Small problems would reuse freed memory, while large ones pay for new pages.
        ctypes.CDLL(None).malloc_trim(0)
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return min(times[-max(repeats, 1) :])


def resident_bytes() -> int:
    with open("/proc/self/statm") as status:
        return int(status.read().split()[1]) * resource.getpagesize()


def cost(
    work: Callable[[], object], mesh: MeshGeometry | None, repeats: int = 2
) -> tuple[float, float]:
    """Return the seconds and the peak gigabytes that ``work`` takes, beyond the mesh."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before = resident_bytes()
    with open("/proc/self/clear_refs", "w") as control:
        control.write("5")  # Linux then forgets the peak that building the mesh reached
    time = seconds(work, mesh, repeats)
    with open("/proc/self/status") as status:
        peak = next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return time, (peak - before) / 1e9


def wait_for_all(comm: MPI.Comm) -> None:
    """Sleep until all ranks are here. A rank that spins could slow down one that is being timed."""
    arrival = comm.Ibarrier()
    while not arrival.Test():
        sleep(0.01)
