"""Meshes in Firedrake checkpoints."""

import json
from pathlib import Path

import h5py
from firedrake import CheckpointFile
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from fd_qi.errors import FileError
from fd_qi.meshes.markers import CELL_LABEL, FACET_LABEL, Names, group_names, set_group_names
from fd_qi.runtime.parallel import on_root

_GROUPS = {FACET_LABEL: "fd_qi_groups", CELL_LABEL: "fd_qi_cell_groups"}


def save_mesh(file: CheckpointFile, mesh: MeshGeometry) -> None:
    """Save a mesh, with the names of its groups."""
    file.save_mesh(mesh)
    for label, attribute in _GROUPS.items():
        file.set_attr("/", attribute, json.dumps(group_names(mesh, label)))


def load_mesh(path: Path, name: str | None, comm: MPI.Comm) -> MeshGeometry:
    """Load the mesh called ``name``, or else the only one."""
    name, groups = on_root(comm, lambda: _survey(path, name))
    with CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(name)
    set_group_names(mesh, *groups)
    return mesh


def _survey(path: Path, name: str | None) -> tuple[str, list[Names]]:
    try:
        with h5py.File(path, "r") as file:
            topologies = file.get("topologies", {}).values()
            names = [mesh for group in topologies for mesh in group.get("firedrake_meshes", {})]
            stored = [json.loads(file.attrs.get(key, "{}")) for key in _GROUPS.values()]
    except OSError:
        raise FileError(f"Cannot read {path}: it is truncated, or not an HDF5 file.") from None
    if not names:
        raise FileError(f"Cannot read {path}: it is not a Firedrake checkpoint with a mesh.")
    if name in names or (name is None and len(names) == 1):
        return name or names[0], [{k: tuple(v) for k, v in groups.items()} for groups in stored]
    raise FileError(f"{path} holds the meshes {', '.join(map(repr, names))}. Pass one as name=.")
