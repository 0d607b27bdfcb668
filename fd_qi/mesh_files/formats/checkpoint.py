"""Meshes and Functions in Firedrake checkpoints."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
from firedrake import CheckpointFile, Function
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from fd_qi.errors import FileError, keyword
from fd_qi.meshes.markers import CELL_LABEL, FACET_LABEL, Names, group_names, set_group_names
from fd_qi.runtime.files import plain_name
from fd_qi.runtime.parallel import on_root

_GROUPS = {FACET_LABEL: "fd_qi_groups", CELL_LABEL: "fd_qi_cell_groups"}


class _Contents(NamedTuple):
    mesh: str
    functions: list[str]
    groups: list[Names]


@contextmanager
def opened(path: Path, mode: str, comm: MPI.Comm) -> Iterator[CheckpointFile]:
    """Open a checkpoint with any name."""
    with plain_name(path) as name, CheckpointFile(name, mode, comm=comm) as file:
        yield file


def save_mesh(file: CheckpointFile, mesh: MeshGeometry) -> None:
    """Save a mesh, with the names of its groups."""
    file.save_mesh(mesh)
    for label, attribute in _GROUPS.items():
        file.set_attr("/", attribute, json.dumps(group_names(mesh, label)))


def load_mesh(
    path: Path, name: str | None, comm: MPI.Comm, distribution: dict | None = None
) -> MeshGeometry:
    """Load the mesh called ``name``, or else the only one."""
    contents = on_root(comm, lambda: _survey(path, name))
    with opened(path, "r", comm) as file:
        mesh = file.load_mesh(contents.mesh, distribution_parameters=distribution)
    set_group_names(mesh, *contents.groups)
    return mesh


def load_function(path: Path, mesh: MeshGeometry, name: str | None, index: int | None) -> Function:
    """Load the Function called ``name``, or else the only one. Of a series, take the last."""
    names = on_root(mesh.comm, lambda: _survey(path, mesh.name)).functions
    name = _choose(path, names, name, "Function", "--solution")
    with opened(path, "r", mesh.comm) as file:
        indices = [*map(int, file.get_timestepping_history(mesh, name).get("index", []))]
        if index is not None and index not in indices:
            raise FileError(f"{path} has no index {index} of {name!r}. It has {indices or 'none'}.")
        return file.load_function(
            mesh, name, idx=max(indices, default=None) if index is None else index
        )


def _choose(path: Path, names: list[str], name: str | None, noun: str, option: str) -> str:
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if not names:
        raise FileError(f"Cannot read {path}: it is not a Firedrake checkpoint with a {noun}.")
    raise FileError(f"{path} holds {', '.join(map(repr, names))}. Pass one {noun} as {option}.")


def _xdmf_for(path: Path) -> Path | None:
    """Return an XDMF file in the same folder that refers to ``path``."""
    others = sorted(f for f in path.parent.iterdir() if f.suffix.lower() in (".xdmf", ".xmf"))
    cited = os.fsencode(path.name) + b":"
    return next((f for f in others if f.is_file() and cited in f.read_bytes()), None)


def _survey(path: Path, name: str | None) -> _Contents:
    meshes = {}
    try:
        with h5py.File(path, "r") as file:
            for topology in file.get("topologies", {}).values():
                for mesh, group in topology.get("firedrake_meshes", {}).items():
                    spaces = group.get("firedrake_function_spaces", {}).values()
                    meshes[mesh] = [f for V in spaces for f in V.get("firedrake_functions", {})]
            stored = [json.loads(file.attrs.get(key, "{}")) for key in _GROUPS.values()]
    except OSError:
        raise FileError(f"Cannot read {path}: it is truncated, or not an HDF5 file.") from None
    if not meshes and (index := _xdmf_for(path)):
        raise FileError(f"Cannot read {path}: it holds the arrays of {index}. Read that file.")
    name = _choose(path, list(meshes), name, "mesh", keyword("name="))
    functions = [f for f in meshes[name] if not f.startswith("firedrake_embedded_")]
    return _Contents(name, functions, [{k: tuple(v) for k, v in g.items()} for g in stored])
