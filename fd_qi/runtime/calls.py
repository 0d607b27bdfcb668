"""What every public function does on its way in and out, so that it can run in a long script."""

import sys
from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from io import IOBase
from typing import Any, ParamSpec, TypeVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.runtime.garbage import collector
from fd_qi.runtime.interrupts import interruptible
from fd_qi.runtime.parallel import collective

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_PETSC_OUT_OF_MEMORY = 55
# Their frames lie between the user's line and ours.
_WRAPPERS = "fd_qi", "pyadjoint", "petsc4py", "contextlib", "functools"


def entry_point(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate a public function or method that all ranks call together.

    - A NumPy scalar among the arguments arrives as Python's own, and an iterator as a tuple.
    - Ctrl-C is a KeyboardInterrupt, with the attribute ``partial``. That is None unless the
      function has set it, or has finished.
    - What the call leaves behind is freed, on the communicator of the last argument that has one.
    """

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        comm, result = _communicator([*args, *kwargs.values()]), None
        try:
            with interruptible(comm.size > 1):
                collector.start_work()
                result = function(*map(_plain, args), **{k: _plain(v) for k, v in kwargs.items()})
                with collective(comm):  # where an interrupt of one rank reaches the others
                    pass
                collector.collect(comm)
                return result
        except KeyboardInterrupt as interrupt:
            vars(interrupt).setdefault("partial", result)
            raise
        except PETSc.Error as error:
            if error.ierr != _PETSC_OUT_OF_MEMORY:
                raise
            raise MemoryError("PETSc has run out of memory.") from error

    return call


def _plain(argument: object) -> Any:
    if isinstance(argument, np.generic | np.ndarray) and argument.ndim == 0:
        return argument.item()
    once = isinstance(argument, Iterator) and not isinstance(argument, IOBase)
    return tuple(argument) if once else argument  # type: ignore[arg-type]


def _communicator(arguments: Iterable[object]) -> MPI.Comm:
    found = (getattr(argument, "comm", argument) for argument in arguments)
    return [MPI.COMM_SELF, *(comm for comm in found if isinstance(comm, MPI.Comm) and comm)][-1]


def user_level() -> int:
    """Return the ``stacklevel`` with which the caller's warning points at the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _WRAPPERS:
        frame, level = frame.f_back, level + 1
    return level
