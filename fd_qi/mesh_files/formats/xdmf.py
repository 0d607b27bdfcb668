"""XDMF. meshio reads one grid with no references, and vtk's wheels have no reader for it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fd_qi.errors import keyword
from fd_qi.mesh_files.formats import skfem
from fd_qi.mesh_files.formats.cell_data import find_markers
from fd_qi.mesh_files.formats.cursors import integers, parse_xml
from fd_qi.mesh_files.formats.raw import Block, Damaged, RawMesh, node_count, not_read, side_by_side
from fd_qi.mesh_files.formats.xdmf_items import PLAINLY, Item
from fd_qi.runtime.types import FloatArray, IntArray

_SHAPES = {
    **{"polyvertex": "vertex", "polyline": "line", "edge": "line", "quadrilateral": "quad"},
    **{"tri": "triangle", "tetrahedron": "tetra", "tet": "tetra", "hex": "hexahedron"},
    **{name: name for name in ("triangle", "quad", "pyramid", "wedge", "hexahedron", "polygon")},
}
# The codes in a mixed topology. The first three are followed by their count of nodes.
_MIXED = {1: "vertex", 2: "line", 3: "polygon", 4: "triangle", 5: "quad", 6: "tetra", 7: "pyramid"}
_MIXED |= {8: "wedge", 9: "hexahedron", 34: "line3", 36: "triangle6", 37: "quad8", 38: "tetra10"}
_MIXED |= {35: "quad9", 39: "pyramid13", 40: "wedge15", 41: "wedge18", 48: "hexahedron20"}
_MIXED |= {49: "hexahedron24", 50: "hexahedron27"}
# Besides a grid's own parts, these are harmless: its time, remarks, and arrays for others to cite.
_PARTS = "Grid", "Topology", "Geometry", "Attribute", "Time", "Information", "DataItem", "Map"


class _Grid(NamedTuple):
    item: Item
    in_series: bool
    is_piece: bool


def _grids(parent: Item, in_series: bool = False, is_piece: bool = False) -> Iterator[_Grid]:
    """Yield the grids that have cells. The later steps of a series are left out."""
    for part in parent.children():
        if part.tag not in _PARTS:
            raise not_read(
                f"a {part.tag} element", "Give the markers as an Attribute on the cells."
            )
    children = parent.children("Grid")
    series = parent.get("CollectionType").lower() == "temporal"
    pieces = parent.tag == "Grid" and not series
    if parent.get("GridType").lower() == "subset":
        raise not_read("a grid of the type Subset", PLAINLY)
    if parent.tag == "Grid" and not children:
        yield _Grid(parent, in_series, is_piece)
    for child in children[: 1 if series else None]:
        yield from _grids(child, in_series or series, is_piece or pieces)


def read(path: Path, needs_points: bool = True) -> RawMesh:
    """Read the pieces of the first mesh, with the tags of all grids that share their points."""
    root = parse_xml(path.read_bytes())
    domains = Item(root, root, path).children("Domain")
    meshes: list[RawMesh] = []
    for grid in (grid for domain in domains for grid in _grids(domain)):
        topology, geometry = (grid.item.children(tag)[:1] for tag in ("Topology", "Geometry"))
        if not topology:
            raise Damaged(f"its grid {grid.item.get('Name')!r} has no topology")
        points = _points(geometry[0]) if geometry else np.empty((0, 3))
        home = next((m for m in meshes if not geometry or np.array_equal(m.points, points)), None)
        if home is None and meshes and not grid.is_piece:
            if grid.in_series:  # a function that is stored on a mesh of its own
                name = grid.item.get("Name")
                meshes[0].notes.append(f"Its grid {name!r} has points of its own, and is not read.")
                continue
            raise Damaged("it holds several meshes. Save one to a file")
        if home is None and not geometry and needs_points:
            raise Damaged(
                "it has no points. If it holds the tags of a mesh, read that mesh with "
                + keyword("tags=")
            )
        only_tags = (
            not grid.in_series and not grid.is_piece and (home is not None or not needs_points)
        )
        if home is None:
            meshes.append(home := RawMesh(points, []))
        home.repeats = bool(home.blocks)
        blocks, arrays = _blocks(grid.item, topology[0], home.notes, only_tags)
        home.blocks += blocks
        skfem.add_groups(home, arrays)
    if not meshes:
        raise Damaged("it has no grid with a topology and a geometry")
    return meshes[0] if len(meshes) == 1 else side_by_side(meshes)


def _points(geometry: Item) -> FloatArray:
    kind = (name := geometry.get("GeometryType", "Type", default="XYZ")).upper()
    arrays = [item.array().astype(float) for item in geometry.children("DataItem")]
    if kind in ("X", "XY", "XYZ") and len(arrays) == 1:
        width = arrays[0].shape[1] if arrays[0].ndim == 2 and arrays[0].shape[1] > 1 else len(kind)
        return arrays[0].reshape(-1, width)
    if kind in ("X_Y", "X_Y_Z") and len(arrays) == len(kind.split("_")):
        return np.column_stack([array.ravel() for array in arrays])
    raise not_read(f"a geometry of the type {name} in {len(arrays)} data items", PLAINLY)


def _blocks(
    grid: Item, topology: Item, notes: list[str], only_tags: bool
) -> tuple[list[Block], dict[str, np.ndarray]]:
    """Return the cells of a grid, and its arrays on them."""
    name = topology.get("TopologyType", "Type")
    shape, _, count = name.lower().partition("_")
    items = topology.children("DataItem")
    if (shape != "mixed" and shape not in _SHAPES) or topology.get("Order") or len(items) != 1:
        raise not_read(f"a topology of the type {name}", "Write an unstructured mesh of simplices.")
    entries = integers(items[0].array())
    if shape == "mixed":
        groups = _unmix(entries.ravel().tolist())
    else:
        stated = entries.shape[1] if entries.ndim == 2 and entries.shape[1] > 1 else ""
        kind = _SHAPES[shape] + re.sub(
            r"\D", "", count or topology.get("NodesPerElement") or str(stated)
        )
        if node_count(kind) < max(node_count(_SHAPES[shape]), 1) or entries.size % node_count(kind):
            raise Damaged(f"its topology of the type {name} does not divide into cells")
        cells = entries.reshape(-1, node_count(kind))
        groups = {kind: (np.arange(len(cells)), cells)}
    total = sum(len(rows) for rows, _ in groups.values())
    if int(topology.get("NumberOfElements", default=str(total))) != total:
        raise Damaged(f"its topology holds {total} cells, and claims another number")

    arrays = {}
    for attribute in grid.children("Attribute"):
        on_cells = attribute.get("Center").lower() == "cell"
        if on_cells and len(data := attribute.children("DataItem")) == 1:
            values = data[0].array()
            if values.size % max(total, 1):
                raise Damaged(f"its attribute {attribute.get('Name')!r} does not fit its cells")
            arrays[attribute.get("Name")] = values.reshape(total, values.size // max(total, 1))
    markers, base = (
        find_markers(arrays, notes, only_tags),
        int(topology.get("BaseOffset", default="0")),
    )
    return [
        Block(kind, nodes - base, None if markers is None else markers[rows])
        for kind, (rows, nodes) in groups.items()
    ], arrays


def _unmix(entries: list[int]) -> dict[str, tuple[IntArray, IntArray]]:
    """Return the positions and the nodes of the cells of each kind."""
    groups: dict[str, list[list[int]]] = {}
    position = row = 0
    while position < len(entries):
        code, position = entries[position], position + 1
        if code not in _MIXED:
            raise not_read(f"cells of XDMF's type {code}", "Write a mesh of simplices.")
        kind = _MIXED[code]
        if code <= 3:
            kind, position = f"{kind}{max(sum(entries[position : position + 1]), 1)}", position + 1
        nodes = entries[position : (position := position + node_count(kind))]
        if position > len(entries):
            raise Damaged("its mixed topology is truncated")
        groups.setdefault(kind, []).append([row, *nodes])
        row += 1
    tables = {kind: np.array(rows) for kind, rows in groups.items()}
    return {kind: (table[:, 0], table[:, 1:]) for kind, table in tables.items()}
