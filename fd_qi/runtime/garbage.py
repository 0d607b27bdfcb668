"""Freeing what earlier meshes and calls have left behind.

Firedrake's meshes sit in reference cycles. Python looks for those by the number of objects, and
not by their size, so it may let gigabytes wait. Under MPI, a PETSc object outlives even that: it
waits until all ranks ask for its destruction together.
"""

import gc
from time import process_time

from firedrake.petsc import PETSc
from mpi4py import MPI

_SHARE = 0.02  # of our own time: the most that goes into collecting


class _Collector:
    """Runs Python's collector as often as that is cheap beside the work that made the garbage.

    One pass takes a tenth of a second for the imported modules alone. So it follows each large
    step, and many small ones, and no more is ever waiting than a few seconds of work can leave.
    """

    def __init__(self) -> None:
        self._cost, self._worked, self._start = 0.1, 0.0, process_time()

    def start_work(self) -> None:
        """Note that the time since the last ``collect`` was not ours."""
        self._start = process_time()

    def collect(self, comm: MPI.Comm) -> None:
        """Free what is out of reach, if it is time to, and PETSc's parallel objects. Collective."""
        now = process_time()
        self._worked += now - self._start
        if comm.allreduce(_SHARE * self._worked >= self._cost, MPI.LOR):
            gc.collect()
            self._cost, self._worked = process_time() - now, 0.0
        if comm.size > 1:
            PETSc.garbage_cleanup(comm)
        self.start_work()


collector = _Collector()
