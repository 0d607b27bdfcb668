"""One VTU file for ParaView, to which every rank writes its own share.

Firedrake's writer makes a file for each rank, and meshio's needs the whole mesh on one rank.
A curved mesh is written as VTK's Lagrange cells of its own order.
"""

from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from numpy.typing import NDArray

from fd_qi.elements.curved import maps_of
from fd_qi.elements.lagrange import lagrange_element
from fd_qi.elements.spaces import cell_values, scalar_element
from fd_qi.meshes.nodes import global_cell_nodes, owned_cell_nodes
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.exchange import rank_offsets
from fd_qi.runtime.files import FORMAT_VERSION, write_shares
from fd_qi.runtime.types import IntArray

_CELL_TYPES, _LAGRANGE_TYPES = {1: 3, 2: 5, 3: 10}, {1: 68, 2: 69, 3: 71}
# The edges and the faces of VTK's simplices, in the order in which their inner nodes are listed.
_SIDES: dict[int, list[tuple[int, ...]]] = {
    1: [],
    2: [(0, 1), (1, 2), (2, 0)],
    3: [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3), (0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)],
}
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


def _lattice(dim: int, order: int) -> IntArray:
    """Return the nodes of VTK's Lagrange simplex, as barycentric coordinates times the order."""
    corners = np.eye(dim + 1, dtype=int)
    if order <= 0:
        return np.zeros((int(order == 0), dim + 1), int)
    nodes = [order * corners]
    for side in [*_SIDES[dim], tuple(range(dim + 1))]:
        steps = np.arange(1, order)
        if len(side) == 2:
            inner = np.column_stack([order - steps, steps])
        else:
            inner = 1 + _lattice(len(side) - 1, order - len(side))
        nodes.append(inner @ corners[list(side)])
    return np.vstack(nodes)


def _grid(mesh: MeshGeometry, functions: dict[str, Function]) -> tuple[IntArray, NDArray, dict]:
    """Return the owned cells' global nodes, the owned nodes, and the ``functions`` at them."""
    stars = stars_of(mesh)
    inverted = stars.determinant[stars.own_cells] < 0
    if stars.order == 1:
        cells = stars.vertex_halo.global_numbers()[stars.cells[stars.own_cells]]
        cells[inverted, :2] = cells[inverted, 1::-1]
        values = {name: function.dat.data_ro for name, function in functions.items()}
        return cells, stars.points[stars.own_vertices], values

    V = FunctionSpace(mesh, "CG", stars.order, variant="equispaced")
    element, lattice = lagrange_element(V.ufl_element()), _lattice(stars.dim, stars.order)
    mirrored = np.hstack([lattice[:, 1::-1], lattice[:, 2:]])
    gaps = np.array([lattice, mirrored])[:, :, None] - stars.order * element.hat
    orders = np.abs(gaps).sum(axis=3).argmin(axis=2)
    cells = np.take_along_axis(global_cell_nodes(V), orders[inverted.astype(int)], axis=1)

    def at_nodes(on_cells: NDArray, shape: tuple[int, ...]) -> NDArray:
        nodal = np.empty((V.node_set.total_size, prod(shape)))
        nodal[owned_cell_nodes(V)] = on_cells
        return nodal[: V.node_set.size].reshape(-1, *shape)

    values = {}
    for name, function in functions.items():
        matrix = lagrange_element(scalar_element(function.function_space())).at_nodes_of(element)
        values[name] = at_nodes((cell_values(function) @ matrix).swapaxes(1, 2), function.ufl_shape)
    return cells, at_nodes(maps_of(mesh).positions(slice(None), element.hat), (stars.dim,)), values


def save_vtu(
    path: Path, mesh: MeshGeometry, at_vertices: dict[str, Function], on_cells: dict[str, Function]
) -> None:
    """Write ``mesh`` with CG1 and DG0 Functions."""
    stars, comm = stars_of(mesh), mesh.comm
    cells, points, point_data = _grid(mesh, at_vertices)
    offsets = rank_offsets(comm, len(cells))
    kind = (_CELL_TYPES if stars.order == 1 else _LAGRANGE_TYPES)[stars.dim]
    ends = cells.shape[1] * (offsets[comm.rank] + 1 + np.arange(len(cells), dtype="<i8"))
    sections: dict[str, dict[str, NDArray]] = {
        "Points": {"Points": np.pad(points, [(0, 0), (0, 3 - stars.dim)])},
        "Cells": {
            "connectivity": cells.ravel().astype("<i8"),
            "offsets": ends,
            "types": np.full(len(cells), kind, np.uint8),
        },
        "PointData": point_data,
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
    head = _HEAD.format(FORMAT_VERSION, comm.allreduce(len(points)), offsets[-1], "\n".join(tags))

    def shares() -> Iterator[bytes]:
        once = comm.rank == 0
        yield head.encode() * once
        for size, array in arrays:
            yield size.to_bytes(8, "little") * once + array.tobytes()
        yield b"\n</AppendedData>\n</VTKFile>\n" * once

    write_shares(path, shares(), comm)
