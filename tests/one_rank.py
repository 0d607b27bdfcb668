"""What one rank alone computes, as the reference for all ranks together."""

from time import sleep

from firedrake import COMM_SELF, COMM_WORLD

from fd_qi.runtime.failures import private_copy
from fd_qi.runtime.parallel import on_root


def alone_and_together(measure):
    """Return ``measure(comm)`` on one rank, and on all. The first must survive pickling.

    Only rank 0 computes it. The others sleep, since waiting in MPI would keep a core busy.
    """

    def alone():
        try:
            return measure(COMM_SELF)
        finally:
            _meet()

    private_copy(COMM_WORLD)  # Its first call is collective, and the others are about to sleep.
    if COMM_WORLD.rank:
        _meet()
    return on_root(COMM_WORLD, alone), measure(COMM_WORLD)


def _meet():
    barrier = COMM_WORLD.Ibarrier()
    while not barrier.Test():
        sleep(0.01)
