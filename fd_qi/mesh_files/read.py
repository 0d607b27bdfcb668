"""Reading a mesh file of any supported format."""

import gzip
import hashlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.errors import FileError, MeshError, MeshWarning, OptionError, keyword
from fd_qi.mesh_files.coincidence import first_in_place, merged, with_tags
from fd_qi.mesh_files.formats import (
    abaqus,
    checkpoint,
    exodus,
    freefem,
    gmsh,
    medit,
    netgen,
    triangle,
    vtk,
    xdmf,
)
from fd_qi.mesh_files.formats.cursors import decode
from fd_qi.mesh_files.formats.isolation import isolated
from fd_qi.mesh_files.formats.raw import Damaged, RawMesh
from fd_qi.mesh_files.normalize import normalize
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.identity import with_origin
from fd_qi.runtime.parallel import collective, on_root

CHECKPOINTS = (".h5", ".hdf5")
_GEOMETRIES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".stl", ".poly")

Paths = str | PathLike | Iterable[str | PathLike]


def _read_msh(path: Path) -> RawMesh:
    data = path.read_bytes()
    is_gmsh = b"$MeshFormat" in data or "$MeshFormat" in decode(data[: 2**12])
    return gmsh.read(data) if is_gmsh else freefem.read(data)


_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": _read_msh,
    ".mesh": lambda path: medit.read_text(path.read_bytes()),
    ".meshb": lambda path: medit.read_binary(path.read_bytes()),
    ".vtu": isolated(vtk.read_vtu),
    ".pvtu": isolated(vtk.read_pvtu),
    ".pvd": isolated(vtk.read_pvd),
    ".vtk": isolated(vtk.read_legacy),
    **dict.fromkeys((".e", ".exo", ".ex2", ".g", ".gen"), exodus.read),
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".inp": abaqus.read,
    ".vol": lambda path: netgen.read(path.read_bytes()),
    ".vol.gz": lambda path: netgen.read(gzip.decompress(path.read_bytes())),
    ".node": triangle.read,
    ".ele": triangle.read,
}


@PETSc.Log.EventDecorator("fd_qi.read_mesh")
def read_mesh(
    path: str | PathLike,
    *,
    comm: MPI.Comm = COMM_WORLD,
    name: str | None = None,
    merge: bool = False,
    tags: Paths = (),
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
    merge
        Whether to make one vertex of those that coincide. That joins the cells of a DG output and
        the pieces of a parallel one, and it also closes any slit.
    tags
        Further files with marked facets or cells of this mesh, as DOLFIN and DOLFINx write them.
    """
    path = Path(path)
    suffix = on_root(comm, lambda: _check_file(path))
    tags = [Path(tags)] if isinstance(tags, str | PathLike) else [*map(Path, tags or ())]
    if suffix in CHECKPOINTS and (merge or tags):
        raise OptionError(
            f"A checkpoint is read as it is. Leave out {keyword('merge=True')} and "
            f"{keyword('tags=')}."
        )
    if suffix in CHECKPOINTS:
        mesh = checkpoint.load_mesh(path, name, comm)
        check_mesh(mesh)
    else:
        mesh = _read_and_distribute(path, merge, tags, comm)
    return with_origin(mesh, str(path), on_root(comm, lambda: _digest(path)))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _read_and_distribute(path: Path, merge: bool, tags: list[Path], comm: MPI.Comm) -> MeshGeometry:
    arrays, notes = None, None
    with collective(comm):
        if comm.rank == 0:
            arrays, notes = _read_arrays(path, merge, tags)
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
    known = *_READERS, *CHECKPOINTS
    for suffix in known:
        if path.name.lower().endswith(suffix):
            return suffix
    if path.suffix.lower() in _GEOMETRIES:
        advice = "It describes a geometry. Mesh it first, say with Gmsh, or convert it with meshio."
    elif path.suffix.lower() in (".gz", ".zip", ".bz2", ".xz"):
        advice = "Unpack it first."
    else:
        advice = (
            f"Convert it with Gmsh, ParaView or meshio, as in: meshio convert {path.name} mesh.vtu"
        )
    raise FileError(f"Cannot read {path}: its extension is none of {' '.join(known)}. {advice}")


def _read_arrays(path: Path, merge: bool, tags: list[Path]) -> tuple[MeshArrays, list[str]]:
    with _reading(path):
        raw = _READERS[_check_file(path)](path)
        numbers = first_in_place(raw) if merge else np.arange(len(raw.points))
        raw = merged(raw, numbers) if merge else raw
    for other in tags:
        if (reader := _READERS.get(_check_file(other))) is None:
            raise FileError(
                f"Cannot read tags from {other}. Pass the .xdmf file that goes with it."
            )
        with _reading(other):
            marked = xdmf.read(other, needs_points=False) if reader is xdmf.read else reader(other)
            raw = with_tags(raw, marked, numbers)
        raw.notes += [f"Of its tags in {other}: {note}" for note in marked.notes]
        if marked.node_sets:
            raw.notes.append(f"The node sets in {other} are not read as tags.")
    with _reading(path):
        return normalize(raw)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong into a one-line refusal that names the file."""
    try:
        yield
    except Damaged as damage:
        raise FileError(f"Cannot read {path}: {str(damage).rstrip('.')}.") from damage
    except MeshError as error:
        raise MeshError(f"{path}: {error.marked}") from None
    except (FileError, MemoryError):
        raise
    except ImportError as error:
        raise FileError(
            f"Cannot read {path} without the package vtk ({error}). Install it."
        ) from error
    except PermissionError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise FileError(
            f"Cannot read {path}: it is truncated, or has something that is not understood "
            f"({detail}). If it is whole, convert it to another format."
        ) from error
