"""Exodus II, through the vtk package. This reader is to be run ``isolated``."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from fd_qi.mesh_files.formats.isolation import limit_time
from fd_qi.mesh_files.formats.raw import Damaged, RawMesh


def _check_whole(path: Path) -> None:
    """VTK reads what a classic NetCDF file lacks as zeros."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        if file.read(4) in (b"CDF\1", b"CDF\2"):
            file.seek(0)
            try:
                netcdf_file(file, mmap=False).close()
            except (ValueError, IndexError, TypeError, KeyError, MemoryError):
                raise Damaged(
                    "it is truncated, or a count in it claims more than it holds"
                ) from None


def read(path: Path) -> RawMesh:
    """Read the undeformed mesh. Blocks, side sets and node sets keep their ids and names."""
    from vtkmodules.vtkIOExodus import vtkExodusIIReader as Reader

    from fd_qi.mesh_files.formats.vtk_grids import checked, raw_mesh

    _check_whole(path)
    reader = Reader()
    # The kinds of object, each with its place in the reader's output.
    kinds = {Reader.ELEM_BLOCK: 0, Reader.SIDE_SET: 4, Reader.NODE_SET: 7}
    limit_time(path.stat().st_size)
    with TemporaryDirectory() as folder, checked():
        # VTK needs a name that is valid text.
        Path(name := f"{folder}/mesh.exo").symlink_to(path.absolute())
        if not reader.CanReadFile(name):
            raise Damaged("it is truncated, or not an Exodus II file")
        reader.SetFileName(name)
        reader.SetSqueezePoints(False)
        reader.ApplyDisplacementsOff()
        reader.UpdateInformation()
        for kind in kinds:
            for index in range(reader.GetNumberOfObjects(kind)):
                reader.SetObjectStatus(kind, index, 1)
        reader.Update()

    raw, dim = RawMesh(np.empty((0, 3)), []), 0
    for kind, position in kinds.items():
        taken = {
            int(block.markers[0])
            for block in raw.blocks
            if block.dim < dim and block.markers is not None
        }
        for index in range(reader.GetNumberOfObjects(kind)):
            part = raw_mesh(reader.GetOutput().GetBlock(position).GetBlock(index))
            marker, title = reader.GetObjectId(kind, index), reader.GetObjectName(kind, index)
            if not part.blocks:
                continue
            raw.points, dim = part.points, max(dim, part.blocks[0].dim)
            if kind != Reader.NODE_SET:
                raw.blocks += [
                    b._replace(markers=np.full(len(b.nodes), marker)) for b in part.blocks
                ]
            elif marker in taken:
                raw.notes.append(
                    f"Its node set {marker} is not read, since a side set has that id."
                )
                continue
            else:
                raw.node_sets[marker] = np.concatenate([b.nodes.ravel() for b in part.blocks])
            if not title.startswith("Unnamed"):
                raw.names[part.blocks[0].dim if kind == Reader.ELEM_BLOCK else dim - 1, marker] = (
                    title
                )
    return raw
