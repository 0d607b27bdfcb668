"""Running a reader in a process of its own.

On a damaged file, VTK and Gmsh may crash or never return, and a .geo file can end its process.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from fd_qi.mesh_files.formats.raw import Damaged, RawMesh

Reader = Callable[[Path], RawMesh]
_LEAST_SECONDS, _BYTES_A_SECOND = 10, 100_000


def isolated(reader: Reader, library: str = "VTK's reader") -> Reader:
    """Return a function that does the work of ``reader`` in a new Python process."""

    def read(path: Path) -> RawMesh:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        environment["PYTHONPATH"] += os.pathsep + str(Path(__file__).parents[3])
        command, task = [sys.executable, "-P", "-m", __name__], pickle.dumps((reader, path))
        done = subprocess.run(command, input=task, capture_output=True, env=environment)
        if done.returncode:
            raise Damaged(f"{library} broke down on it, so a part of it is likely to be corrupt")
        if not done.stdout:
            raise Damaged(f"it makes {library} exit. Remove its command Exit")
        if isinstance(outcome := pickle.loads(done.stdout), Exception):
            raise outcome
        return outcome

    return read


def limit_time(size: int) -> None:
    """Let the reader's process end if it takes far too long over a file of ``size`` bytes."""
    signal.alarm(_LEAST_SECONDS + size // _BYTES_A_SECOND)


def _serve() -> None:
    # Whatever a library prints must not get into the answer.
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)
        reader, path = pickle.load(sys.stdin.buffer)
        try:
            outcome = reader(path)
        except Exception as error:
            outcome = error
        signal.alarm(0)
        pickle.dump(outcome, answer)


if __name__ == "__main__":
    _serve()
