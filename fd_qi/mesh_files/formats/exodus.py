"""Exodus II. meshio has no side sets, and VTK misplaces those of shells and of quadratic cells."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fd_qi.mesh_files.formats.cursors import integers
from fd_qi.mesh_files.formats.netcdf import Variables, opened
from fd_qi.mesh_files.formats.raw import Block, Damaged, RawMesh, node_count, not_read
from fd_qi.mesh_files.formats.shapes import FACETS, side_of
from fd_qi.runtime.types import FloatArray, IntArray

# The first three letters of a type tell its shape. A SHELL's depends on its count of nodes.
_SHAPES = {"TRI": "triangle", "TET": "tetra", "QUA": "quad", "HEX": "hexahedron", "WED": "wedge"}
_SHAPES |= {"PYR": "pyramid", "CIR": "vertex", "SPH": "vertex"}
_SHAPES |= dict.fromkeys(("BAR", "BEA", "EDG", "ROD", "TRU"), "line")

# The corners of the sides 1, 2, ...
_Sides = list[list[int]]
_SIDES: dict[str, _Sides] = FACETS | {
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [0, 4, 3], [0, 3, 2, 1]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [
        *([0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6]),
        *([0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]),
    ],
}
_OF_BEAM: _Sides = [[0, 1], [1, 0]]
_OF_TRIANGULAR_SHELL: _Sides = [[0, 1, 2], [2, 1, 0], *FACETS["triangle"]]
_OF_QUADRILATERAL_SHELL: _Sides = [[0, 1, 2, 3], [3, 2, 1, 0], *FACETS["quad"]]

_NOT_READ = {"els": "element sets", "fs": "face sets", "es": "edge sets"}
_NOT_READ |= {"fa": "face blocks", "ed": "edge blocks"}


class _Group(NamedTuple):
    """A block or a set."""

    position: int  # from 1, as in the names of its variables
    marker: int
    name: str


class _Elements(NamedTuple):
    group: _Group
    type: str  # in capitals
    block: Block
    first: int  # the number of its first element


class _SideSet(NamedTuple):
    group: _Group
    elements: IntArray
    sides: IntArray


def read(path: Path) -> RawMesh:
    """Read the undeformed mesh. Blocks, side sets and node sets keep their ids and names."""
    with opened(path) as file:
        raw = RawMesh(_points(file), [])
        blocks = list(_blocks(file, raw.points.shape[1]))
        side_sets = [
            _SideSet(
                group, *(integers(file[f"{key}_ss{group.position}"]) for key in ("elem", "side"))
            )
            for group in _groups(file, "ss", "elem_ss")
        ]
        node_sets = [
            (group, integers(file[f"node_ns{group.position}"]) - 1)
            for group in _groups(file, "ns", "node_ns")
        ]
        raw.notes += [
            f"Its {what} are not read." for key, what in _NOT_READ.items() if f"{key}_prop1" in file
        ]
    dim = max((elements.block.dim for elements in blocks), default=0)
    tables = _side_tables(blocks, side_sets, dim, raw) if side_sets else []

    # Each kind of group has ids of its own, and facets have one kind of marker.
    holders: dict[tuple[int, int], str] = {}

    def admit(kind: str, group: _Group, group_dim: int) -> bool:
        key = group_dim, group.marker
        if holders.setdefault(key, kind) != kind:
            raw.notes.append(
                f"Its {kind} {group.marker} is not read, since a {holders[key]} has that id."
            )
        elif group.name:
            raw.names[key] = group.name
        return holders[key] == kind

    for side_set in side_sets:
        facets = _facets(side_set, blocks, tables, dim, raw.notes)
        if facets and admit("side set", side_set.group, dim - 1):
            raw.blocks += [block.marked(side_set.group.marker) for block in facets]
    raw.blocks += [each.block for each in blocks if admit("block", each.group, each.block.dim)]
    raw.node_sets = {g.marker: nodes for g, nodes in node_sets if admit("node set", g, dim - 1)}
    return raw


def _points(file: Variables) -> FloatArray:
    if "coordx" in file:
        return np.column_stack([file[f"coord{x}"] for x in "xyz" if f"coord{x}" in file]).astype(
            float
        )
    return file["coord"].T.astype(float)


def _groups(file: Variables, prefix: str, members: str) -> Iterator[_Group]:
    """Yield the groups of one kind, but for the empty ones, which have no variable of members."""
    markers = integers(file[f"{prefix}_prop1"]).tolist() if f"{prefix}_prop1" in file else []
    names = dict(enumerate(file.strings(f"{prefix}_names"), start=1))
    for position, marker in enumerate(markers, start=1):
        if f"{members}{position}" in file:
            yield _Group(position, marker, names.get(position, ""))


def _blocks(file: Variables, coordinates: int) -> Iterator[_Elements]:
    if any(name.startswith(("ebepecnt", "facconn")) for name in file):
        raise not_read("a block of polygons or polyhedra", "Write a mesh of simplices.")
    first = 1
    for group in _groups(file, "eb", "connect"):
        variable = f"connect{group.position}"
        nodes, name = integers(file[variable]) - 1, file.attribute(variable, "elem_type")
        shape, count = _SHAPES.get(name[:3].upper()), nodes.shape[-1]
        if name.upper().startswith("SHE"):
            is_line = count == 2 or (count == 3 and coordinates == 2)
            shape = "line" if is_line else "triangle" if count in (3, 6, 7) else "quad"
        if shape is None or nodes.ndim != 2 or count < node_count(shape):
            raise not_read(f"a block of the type {name}", "Write a mesh of simplices.")
        block = Block(f"{shape}{count}", nodes, np.full(len(nodes), group.marker))
        yield _Elements(group, name.upper(), block, first)
        first += len(nodes)


def _within(side_set: _SideSet, elements: _Elements) -> tuple[IntArray, IntArray]:
    """Return the rows of a block that a side set lists, and their sides."""
    rows = side_set.elements - elements.first
    inside = (rows >= 0) & (rows < len(elements.block.nodes))
    return rows[inside], side_set.sides[inside]


def _side_tables(
    blocks: list[_Elements], side_sets: list[_SideSet], dim: int, raw: RawMesh
) -> list[_Sides | None]:
    """Return the sides of each block, or None if it is of points.

    The Exodus library takes a triangle for a shell if the file has three coordinates, and libMesh
    does so if its type says SHELL. Where they differ, the sides that occur have to decide.
    """
    triangles = [each for each in blocks if each.block.kind.startswith("triangle")]
    used = {int(n) for t in triangles for s in side_sets for n in np.unique(_within(s, t)[1])}
    tables: list[_Sides | None] = []
    for each in blocks:
        table = _SIDES.get(shape := each.block.shape)
        if shape == "line" and each.type.startswith(("BEA", "SHE")):
            table = _OF_BEAM
        elif shape == "quad" and "SHELL" in each.type:
            table = _OF_QUADRILATERAL_SHELL
        elif shape == "triangle":
            is_shell = raw.points.shape[1] == 3
            if used and dim == 2 and is_shell != ("SHELL" in each.type):
                is_shell = max(used) > 3 or used == {3}
                numbers = "3 to 5, as on a shell" if is_shell else "1 to 3"
                doubt = (
                    f"It leaves open how the edges of its {each.type} cells are numbered. They are "
                    f"taken to be the sides {numbers}: check the markers."
                )
                raw.notes += [doubt] * (max(used) <= 3 and doubt not in raw.notes)
            table = _OF_TRIANGULAR_SHELL if is_shell else table
        tables.append(table)
    return tables


def _facets(
    side_set: _SideSet,
    blocks: list[_Elements],
    tables: list[_Sides | None],
    dim: int,
    notes: list[str],
) -> list[Block]:
    """Return those sides of a set that are facets."""
    parts, found, marker = [], 0, side_set.group.marker
    for elements, table in zip(blocks, tables, strict=True):
        rows, sides = _within(side_set, elements)
        found += len(rows)
        if table is None:
            continue
        for side in np.unique(sides):
            if not 1 <= side <= len(table):
                raise Damaged(f"its side set {marker} has the side {side} of a {elements.type}")
            part = side_of(elements.block.chosen(rows[sides == side]), table[side - 1])
            if part.dim == dim - 1:
                parts.append(part)
    if found < len(side_set.elements):
        raise Damaged(f"its side set {marker} refers to an element that it does not define")
    if others := found - sum(len(part.nodes) for part in parts):
        notes.append(f"{others} sides in its side set {marker} are no facets, and are ignored.")
    return parts
