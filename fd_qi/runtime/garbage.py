"""Freeing objects that sit in reference cycles, as Firedrake's meshes do."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc
from mpi4py import MPI

_FROZEN_BY_PYTHON = 1000  # at most: version 3.12 keeps its immortal objects among the frozen ones


@contextmanager
def older_objects_aside() -> Iterator[None]:
    """Let the collector look only at what the block creates.

    It would take a tenth of a second each time to go through the imported modules. If the program
    has frozen objects of its own accord, that stays as it is.
    """
    if gc.get_freeze_count() > _FROZEN_BY_PYTHON:
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def collect_garbage(comm: MPI.Comm) -> None:
    """Free what is out of reach, PETSc's parallel objects included. Collective."""
    gc.collect()
    PETSc.garbage_cleanup(comm)
