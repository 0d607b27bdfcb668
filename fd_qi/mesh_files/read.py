"""Reading a mesh file of any supported format."""

import gzip
import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from firedrake import COMM_WORLD
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.elements.curved import curved_cells
from fd_qi.errors import FdQiError, FileError, MeshError, MeshWarning, OptionError, keyword
from fd_qi.mesh_files.bending import bent, lowered
from fd_qi.mesh_files.coincidence import first_in_place, merged, with_tags
from fd_qi.mesh_files.formats import (
    abaqus,
    checkpoint,
    exodus,
    freefem,
    geometry,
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
from fd_qi.mesh_files.options import Options, Paths, checked_options
from fd_qi.meshes.arrays import build_mesh
from fd_qi.meshes.checks import MAX_ORDER, check_mesh, order_of
from fd_qi.meshes.identity import with_origin
from fd_qi.runtime.calls import entry_point, user_level
from fd_qi.runtime.parallel import collective, on_root

CHECKPOINTS = (".h5", ".hdf5")
_OTHER_GEOMETRIES = (".iges", ".igs", ".stl", ".poly")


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


@entry_point
@PETSc.Log.EventDecorator("fd_qi.read_mesh")
def read_mesh(
    path: str | PathLike,
    *,
    comm: MPI.Comm = COMM_WORLD,
    name: str | None = None,
    merge: bool = False,
    tags: Paths = (),
    split: bool = False,
    order: int | None = None,
    size: float | None = None,
) -> MeshGeometry:
    """Read and check a mesh file, or mesh a geometry. Keep the facet and cell markers.

    Parameters
    ----------
    path
        A file in one of the formats of docs/formats.md. A geometry (.geo, .step, .stp or .brep) is
        meshed by the package gmsh. A .geo file is a program, so read only one that you trust.
    comm
        The ranks to distribute the mesh over. Rank 0 reads the file.
    name
        Which mesh to take from a Firedrake checkpoint that holds several.
    merge
        Whether to make one vertex of those that coincide. That joins the cells of a DG output and
        the pieces of a parallel one, and it also closes any slit.
    tags
        Further files with marked facets or cells of this mesh, as DOLFIN and DOLFINx write them.
    split
        Whether to cut quadrilaterals, hexahedra, prisms and pyramids into simplices.
    order
        The degree of the curved cells, where 1 gives straight ones. A mesh file keeps its own by
        default, and is interpolated at a lower one. A geometry gets 8 in 2D and 5 in 3D.
    size
        For a geometry, the largest length that edges should have. Its own sizes still apply.

    Returns
    -------
    MeshGeometry
        A Firedrake mesh of simplices, with continuous Lagrange coordinates. Those have degree 1 if
        all cells are straight.

    Raises
    ------
    FileError
        If the file is missing, damaged or not understood.
    MeshError
        If the cells are not conforming simplices that fill their space, or are folded.
    OptionError
        If an option makes no sense, or does not go with this kind of file.

    Examples
    --------
    >>> from pathlib import Path
    >>> from firedrake import assemble, ds
    >>> import fd_qi
    >>> _ = Path("disc.geo").write_text('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\\n')
    >>> mesh = fd_qi.read_mesh("disc.geo")
    >>> print(f"{assemble(1 * ds(1, domain=mesh, degree=16)):.9f}")
    6.283185307
    """
    if not isinstance(path, str | PathLike):
        raise OptionError(f"Expected the path of a file, not {type(path).__name__}.")
    path = Path(path)
    suffix = on_root(comm, lambda: _check_file(path))
    options = checked_options(merge, tags, split, order, size)
    options.check_kind(suffix in CHECKPOINTS, suffix in geometry.SUFFIXES)
    if suffix in CHECKPOINTS:
        mesh, facts = checkpoint.load_mesh(path, name, comm), _Facts([], set(), None)
        check_mesh(mesh, curved=True)
        if options.order and options.order < order_of(mesh):
            mesh = lowered(mesh, options.order)
    else:
        mesh, facts = _read_and_distribute(path, options, comm)
    with _naming(path):
        if order_of(mesh) > 1:
            curved_cells(mesh)  # refuses folds and overlaps
    if options.order and options.order > order_of(mesh) and suffix not in geometry.SUFFIXES:
        facts.notes.append(
            f"Its cells have order {order_of(mesh)}, and {keyword(f'order={options.order}')} "
            "cannot bend them further. For that, read the geometry from which the mesh was made."
        )
    for note in facts.notes:
        warnings.warn(MeshWarning(f"{path}: {note}"), stacklevel=user_level())
    digest = on_root(comm, lambda: _digest(path))
    return with_origin(mesh, str(path), digest, facts.derived, facts.distance)


class _Facts(NamedTuple):
    """What all ranks need to know of a file, besides its mesh. See ``RawMesh``."""

    notes: list[str]
    derived: set[tuple[int, int]]
    distance: float | None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _read_and_distribute(
    path: Path, options: Options, comm: MPI.Comm
) -> tuple[MeshGeometry, _Facts]:
    arrays, curved, facts = None, None, None
    with collective(comm):
        if comm.rank == 0:
            raw = _read_raw(path, options)
            with _reading(path):
                arrays, curved, notes = normalize(raw, options.split, options.order)
            facts = _Facts(notes, raw.derived, raw.distance)
    return bent(build_mesh(arrays, comm), curved), comm.bcast(facts)


def _check_file(path: Path) -> str:
    """Return the extension of a file that can be read."""
    if not path.is_file():
        problem = "it is a folder" if path.is_dir() else "there is no such file"
        raise FileError(f"Cannot read {path}: {problem}.")
    if path.stat().st_size == 0:
        raise FileError(f"Cannot read {path}: it is empty.")
    known = *_READERS, *CHECKPOINTS, *geometry.SUFFIXES
    for suffix in known:
        if path.name.lower().endswith(suffix):
            return suffix
    if path.suffix.lower() in _OTHER_GEOMETRIES:
        advice = "It describes a geometry. Mesh it first, say with Gmsh, or convert it with meshio."
    elif path.suffix.lower() in (".gz", ".zip", ".bz2", ".xz"):
        advice = "Unpack it first."
    else:
        advice = (
            f"Convert it with Gmsh, ParaView or meshio, as in: meshio convert {path.name} mesh.vtu"
        )
    raise FileError(f"Cannot read {path}: its extension is none of {' '.join(known)}. {advice}")


def _read_raw(path: Path, options: Options) -> RawMesh:
    mesher = partial(geometry.read, order=options.order, size=options.size, highest=MAX_ORDER)
    with _reading(path):
        raw = _READERS.get(_check_file(path), isolated(mesher, "Gmsh"))(path)
        numbers = first_in_place(raw) if options.merge else np.arange(len(raw.points))
        raw = merged(raw, numbers) if options.merge else raw
    for other in options.tags:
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
    return raw


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Let a refusal of a mesh name its file."""
    try:
        yield
    except MeshError as error:
        raise MeshError(f"{path}: {error.marked}") from None


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong into a one-line refusal that names the file."""
    try:
        with _naming(path):
            yield
    except Damaged as damage:
        raise FileError(f"Cannot read {path}: {str(damage).rstrip('.')}.") from damage
    except (FdQiError, MemoryError):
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
