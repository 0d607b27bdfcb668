"""The ``fd-qi`` command. Firedrake is loaded only once the arguments have been parsed."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from fd_qi.cli.arguments import parse
from fd_qi.cli.messages import in_flags
from fd_qi.errors import FdQiError, FdQiWarning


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

    def show_warning(message: Warning | str, *_: object) -> None:
        note(f"fd-qi: warning: {in_flags(message, arguments)}")

    # PETSc's handlers would report a request to stop, or a closed pipe, as a crash.
    wanted = {signal.SIGTERM: signal.default_int_handler, signal.SIGPIPE: signal.SIG_DFL}
    handlers = {number: signal.signal(number, handler) for number, handler in wanted.items()}  # type: ignore[arg-type]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FdQiWarning)
            warnings.showwarning = show_warning  # type: ignore[assignment]
            return command.run(arguments)
    except (FdQiError, OSError) as error:
        note(f"fd-qi: error: {in_flags(error, arguments)}")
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
