"""The checkpoint of an adaptive run: its last mesh and interpolant, its steps and its settings."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import h5py
from firedrake import CheckpointFile, Function
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from fd_qi.adaptivity.loop import Step
from fd_qi.errors import FileError
from fd_qi.meshes.formats.checkpoint import save_mesh
from fd_qi.meshes.read import read_mesh
from fd_qi.runtime.files import FORMAT_VERSION, atomic
from fd_qi.runtime.parallel import on_root

_VERSION, _RUN = "fd_qi_format_version", "fd_qi_run"


class StoredRun(NamedTuple):
    """What a run needs to continue. The last step belongs to ``mesh``."""

    mesh: MeshGeometry
    steps: list[Step]
    settings: dict[str, object]


def save_run(path: Path, interpolant: Function, steps: list[Step], settings: dict) -> None:
    """Replace the checkpoint at ``path`` in one move."""
    comm = interpolant.comm
    with atomic(path, comm) as scratch, CheckpointFile(str(scratch), "w", comm=comm) as file:
        save_mesh(file, interpolant.function_space().mesh())
        file.save_function(interpolant, name="interpolant")
        file.set_attr("/", _VERSION, FORMAT_VERSION)
        file.set_attr("/", _RUN, json.dumps({"steps": [*map(asdict, steps)], "settings": settings}))


def load_run(path: Path, comm: MPI.Comm) -> StoredRun:
    """Read a checkpoint of ``save_run``."""
    mesh = read_mesh(path, comm=comm)
    run = on_root(comm, lambda: _read_record(path))
    return StoredRun(mesh, [Step(**step) for step in run["steps"]], run["settings"])


def _read_record(path: Path) -> dict:
    with h5py.File(path, "r") as file:
        if _RUN not in file.attrs:
            raise FileError(
                f"{path} is not the checkpoint of an adaptive run. Choose another folder."
            )
        if file.attrs[_VERSION] > FORMAT_VERSION:
            raise FileError(
                f"{path} has format version {file.attrs[_VERSION]}, and this fd_qi reads up to "
                f"{FORMAT_VERSION}. Upgrade fd_qi."
            )
        return json.loads(file.attrs[_RUN])
