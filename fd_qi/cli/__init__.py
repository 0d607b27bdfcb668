"""The ``fd-qi`` command. Firedrake is loaded only once the arguments have been parsed."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from fd_qi.cli.arguments import parse
from fd_qi.errors import FdQiError, FdQiWarning

# The library's messages name keywords, for which the command has flags.
_FLAGS = {
    "dirichlet=None": "--dirichlet none",
    "'on_boundary' or None": "on_boundary or none",
    'strategy="refine"': "--strategy refine",
    'strategy="mmg"': "--strategy mmg",
    'bound="sharp"': "--bound sharp",
    "merge=True": "--merge",
    "tags=": "--tags",
    "resume=True": "--resume",
    "marking=": "--marking",
    "fraction=": "--fraction ",
    "levels=": "--levels ",
    "dirichlet=": "--dirichlet",
    "boundary_value": "--boundary-value",
}


def _in_flags(message: str) -> str:
    for keyword, flag in _FLAGS.items():
        message = message.replace(keyword, flag)
    return message


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # PETSc would take our arguments for its own. Its options go in PETSC_OPTIONS.
    saved, sys.argv = sys.argv, sys.argv[:1]
    try:
        command = import_module(f"fd_qi.cli.{arguments.command}")
    except KeyboardInterrupt:
        return 130
    finally:
        sys.argv = saved
    from fd_qi.cli.common import note

    # PETSc's handlers would report a request to stop, or a closed pipe, as a crash.
    wanted = {signal.SIGTERM: signal.default_int_handler, signal.SIGPIPE: signal.SIG_DFL}
    handlers = {number: signal.signal(number, handler) for number, handler in wanted.items()}  # type: ignore[arg-type]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FdQiWarning)
            warnings.showwarning = lambda message, *_: note(f"fd-qi: warning: {message}")  # type: ignore[assignment, misc]
            return command.run(arguments)
    except (FdQiError, OSError) as error:
        note(f"fd-qi: error: {_in_flags(str(error))}")
    except MemoryError:
        note("fd-qi: error: Out of memory. Use fewer levels, a lower degree or a smaller mesh.")
    except KeyboardInterrupt:
        hint = " Add --resume to continue." if hasattr(arguments, "resume") else ""
        note(f"fd-qi: interrupted.{hint}")
        return 130
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
    return 1
