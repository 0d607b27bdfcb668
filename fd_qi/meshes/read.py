"""Reading a mesh file of any supported format."""

import gzip
import hashlib
import warnings
from os import PathLike
from pathlib import Path

from firedrake import COMM_WORLD
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.errors import FileError, MeshError, MeshWarning
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.formats import abaqus, checkpoint, freefem, gmsh, medit, netgen, triangle, vtk
from fd_qi.meshes.formats.cursors import decode
from fd_qi.meshes.formats.raw import Damaged, RawMesh
from fd_qi.meshes.identity import with_origin
from fd_qi.meshes.normalize import normalize
from fd_qi.runtime.parallel import collective, on_root

_CHECKPOINTS = (".h5", ".hdf5")


def _read_msh(path: Path) -> RawMesh:
    data = path.read_bytes()
    is_gmsh = b"$MeshFormat" in data or "$MeshFormat" in decode(data[: 2**12])
    return gmsh.read(data) if is_gmsh else freefem.read(data)


_READERS = {
    ".msh": _read_msh,
    ".mesh": lambda path: medit.read_text(path.read_bytes()),
    ".meshb": lambda path: medit.read_binary(path.read_bytes()),
    ".vtu": lambda path: vtk.read_vtu(path.read_bytes()),
    ".vtk": lambda path: vtk.read_legacy(path.read_bytes()),
    ".xdmf": vtk.read_xdmf,
    ".xmf": vtk.read_xdmf,
    ".inp": abaqus.read,
    ".vol": lambda path: netgen.read(path.read_bytes()),
    ".vol.gz": lambda path: netgen.read(gzip.decompress(path.read_bytes())),
    ".node": triangle.read,
    ".ele": triangle.read,
}


@PETSc.Log.EventDecorator("fd_qi.read_mesh")
def read_mesh(
    path: str | PathLike, *, comm: MPI.Comm = COMM_WORLD, name: str | None = None
) -> MeshGeometry:
    """Read and check a mesh file, and return a Firedrake mesh with its facet and cell markers.

    Parameters
    ----------
    path
        A file in one of the formats of docs/formats.md.
    comm
        The ranks to distribute the mesh over. Rank 0 reads the file.
    name
        Which mesh to take from a Firedrake checkpoint that holds several.
    """
    path = Path(path)
    suffix = on_root(comm, lambda: _check_file(path))
    if suffix in _CHECKPOINTS:
        mesh = checkpoint.load_mesh(path, name, comm)
        check_mesh(mesh)
    else:
        mesh = _read_and_distribute(path, suffix, comm)
    return with_origin(mesh, str(path), on_root(comm, lambda: _digest(path)))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _read_and_distribute(path: Path, suffix: str, comm: MPI.Comm) -> MeshGeometry:
    arrays, notes = None, None
    with collective(comm):
        if comm.rank == 0:
            arrays, notes = _read_arrays(path, suffix)
    for note in comm.bcast(notes):
        warnings.warn(f"{path}: {note}", MeshWarning, stacklevel=4)
    return build_mesh(arrays, comm)


def _check_file(path: Path) -> str:
    """Return the extension of a file that can be read."""
    if not path.is_file():
        problem = "it is a folder" if path.is_dir() else "there is no such file"
        raise FileError(f"Cannot read {path}: {problem}.")
    if path.stat().st_size == 0:
        raise FileError(f"Cannot read {path}: it is empty.")
    known = *_READERS, *_CHECKPOINTS
    for suffix in known:
        if path.name.lower().endswith(suffix):
            return suffix
    raise FileError(f"Cannot read {path}: its extension is none of {' '.join(known)}.")


def _read_arrays(path: Path, suffix: str) -> tuple[MeshArrays, list[str]]:
    try:
        return normalize(_parse(path, suffix))
    except Damaged as damage:
        raise FileError(f"Cannot read {path}: {damage}.") from damage
    except MeshError as error:
        raise MeshError(f"{path}: {error}") from None


def _parse(path: Path, suffix: str) -> RawMesh:
    try:
        return _READERS[suffix](path)
    except Damaged:
        raise
    except (Exception, SystemExit) as error:
        # A damaged file can make meshio, zlib or HDF5 raise almost anything.
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        cause = "not readable" if isinstance(error, PermissionError) else "damaged or truncated"
        raise Damaged(f"it is {cause} ({detail})") from error
