"""One VTU file for ParaView, to which every rank writes its own share.

Firedrake's writer makes a file for each rank, and meshio's needs the whole mesh on one rank.
"""

from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from numpy.typing import NDArray

from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.exchange import rank_offsets
from fd_qi.runtime.files import FORMAT_VERSION, write_shares

_CELL_TYPES = {1: 3, 2: 5, 3: 10}
_TYPE_NAMES = {"f": "Float64", "i": "Int64", "u": "UInt8"}
_HEAD = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">
<UnstructuredGrid>
<FieldData>
<DataArray type="Int64" Name="fd_qi_format_version" NumberOfTuples="1" format="ascii">{}</DataArray>
</FieldData>
<Piece NumberOfPoints="{}" NumberOfCells="{}">
{}
</Piece>
</UnstructuredGrid>
<AppendedData encoding="raw">
_"""


def save_vtu(
    path: Path, mesh: MeshGeometry, at_vertices: dict[str, Function], on_cells: dict[str, Function]
) -> None:
    """Write ``mesh`` with CG1 and DG0 Functions."""
    stars, comm = stars_of(mesh), mesh.comm
    dim, cells = stars.dim, stars.vertex_halo.global_numbers()[stars.cells[stars.own_cells]]
    inverted = stars.determinant[stars.own_cells] < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    offsets = rank_offsets(comm, len(cells))
    sections: dict[str, dict[str, NDArray]] = {
        "Points": {"Points": np.pad(stars.points[stars.own_vertices], [(0, 0), (0, 3 - dim)])},
        "Cells": {
            "connectivity": cells.ravel().astype("<i8"),
            "offsets": (dim + 1) * (offsets[comm.rank] + 1 + np.arange(len(cells), dtype="<i8")),
            "types": np.full(len(cells), _CELL_TYPES[dim], np.uint8),
        },
        "PointData": {name: function.dat.data_ro for name, function in at_vertices.items()},
        "CellData": {name: function.dat.data_ro for name, function in on_cells.items()},
    }

    tags, arrays, position = [], [], 0
    for section, members in sections.items():
        tags.append(f"<{section}>")
        for name, array in members.items():
            components = f' NumberOfComponents="{prod(array.shape[1:])}"' * (array.ndim > 1)
            tags.append(
                f'<DataArray type="{_TYPE_NAMES[array.dtype.kind]}" Name="{name}"{components} '
                f'format="appended" offset="{position}"/>'
            )
            arrays.append((comm.allreduce(array.nbytes), array))
            position += 8 + arrays[-1][0]
        tags.append(f"</{section}>")
    vertices = comm.allreduce(stars.vertex_halo.owned)
    head = _HEAD.format(FORMAT_VERSION, vertices, offsets[-1], "\n".join(tags))

    def shares() -> Iterator[bytes]:
        once = comm.rank == 0
        yield head.encode() * once
        for size, array in arrays:
            yield size.to_bytes(8, "little") * once + array.tobytes()
        yield b"\n</AppendedData>\n</VTKFile>\n" * once

    write_shares(path, shares(), comm)
