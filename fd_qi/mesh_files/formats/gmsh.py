"""Gmsh 2.2 and 4.1, ASCII and binary.

meshio's reader keeps one physical group for each entity, fails if only some entities have one,
and allocates by the largest node label.

In a file with no physical group at all, the elementary tags are the markers. Format 2.2 then gives
each element the physical tag 0, which remains a marker too.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from fd_qi.mesh_files.formats import skfem
from fd_qi.mesh_files.formats.cursors import Cursor, decode, without_comments
from fd_qi.mesh_files.formats.raw import Block, Damaged, Numbering, RawMesh, node_count, not_read
from fd_qi.runtime.types import FloatArray, IntArray

_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t\r]*\n(.{0,4})", re.S)
_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.M)
_NAME = re.compile(r'^\s*(\d)\s+(-?\d+)\s+"(.*)"', re.M)
# The types of higher order that lack the nodes inside their faces, from order 3 on.
_INCOMPLETE = {20, 22, 24, 32, 33, 39, 40, 41, 137, *range(52, 62), *range(79, 84)}
_INCOMPLETE |= {*range(99, 106), *range(111, 118), *range(125, 132)}
_PYRAMIDS = {118 + i: f"pyramid{n}" for i, n in enumerate((30, 55, 91, 140, 204, 285, 385))}
# Any other section is harmless. It holds fields, ghost cells that are also listed as cells, or the
# parametrization of the geometry; or else the format defines it to be a comment.
_READ = "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "Elements", "Periodic"
_NOT_READ = "ParametricNodes", "NOD", "NOE", "ELM"


class _Entity(NamedTuple):
    """A point, a curve, a surface or a volume."""

    physical: list[int]
    elementary: int  # or 0, if it has none


Entities = dict[tuple[int, int], _Entity]  # by their dimension and label


def read(data: bytes) -> RawMesh:
    """Read the contents of a Gmsh file."""
    header = _FORMAT.search(data)
    binary = header is not None and header[2] == b"1"
    if not binary:
        data = (without_comments(decode(data)) + "\n").encode()
        header = _FORMAT.search(data)
    if header is None:
        raise Damaged("its $MeshFormat section is incomplete")
    version = header[1].decode(errors="replace")
    if version != "4.1" and version.split(".")[0] != "2":
        raise Damaged(
            f"it has Gmsh's format {version}, not 2.2 or 4.1. Save it again in one of those"
        )
    order = ">" if header[4] == b"\0\0\0\1" else "<"
    sections, fields = _sections(data)

    def cursor(name: str, counted: bool = False) -> Cursor:
        """Open a section. In binary 2.2, a ``counted`` one starts with a line of text."""
        if name not in sections:
            raise Damaged(f"it has no ${name} section")
        if not binary:
            return Cursor(sections[name].decode())
        count, _, body = sections[name].partition(b"\n") if counted else (b"", b"", sections[name])
        prefix = np.array([int(count)] if counted else [], f"{order}i8").tobytes()
        return Cursor(prefix + body, order)

    if version == "4.1":
        size = f"u{int(header[3])}"
        entities: Entities = {}
        for name in filter(sections.get, ("Entities", "PartitionedEntities")):
            entities |= _entities(cursor(name), size, partitioned=name != "Entities")
        points, numbering = _nodes_41(cursor("Nodes"), size)
        blocks, elementary = _elements_41(cursor("Elements"), size, numbering, entities)
    else:
        nodes = cursor("Nodes", counted=True)
        labels, points = nodes.rows(nodes.one("i8"), (1, "i4"), (3, "f8"))
        nodes.finish()
        elements = cursor("Elements", counted=True)
        blocks, elementary = _elements_22(elements, binary, Numbering(labels[:, 0]))

    listed = _NAME.findall(decode(sections.get("PhysicalNames", b"")))
    names = {(int(dim), abs(int(marker))): name for dim, marker, name in listed}
    periodic = sections.get("Periodic", b"").strip(b"0\0 \t\r\n") != b""
    raw = RawMesh(points, [*blocks], names, repeats=True, periodic=periodic, node_order="gmsh")
    skfem.add_groups(raw, dict(_element_data(field, order if binary else None) for field in fields))
    if not any(block.markers is not None and block.markers.any() for block in raw.blocks):
        for block, tags in zip(blocks, elementary, strict=True):
            raw.blocks.append(block._replace(markers=tags).chosen(tags > 0))
            raw.derived |= {(block.dim, tag) for tag in np.unique(tags[tags > 0]).tolist()}
    return raw


def _sections(data: bytes) -> tuple[dict[str, bytes], list[bytes]]:
    """Return the sections by name, and those $ElementData that hold groups of scikit-fem."""
    sections, fields, position = {}, [], 0
    while start := _START.search(data, position):
        name, end = start[1].decode(), data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise Damaged(f"it is truncated inside its ${name} section")
        if name in _NOT_READ:
            raise not_read(
                f"a ${name} section", "Save it in format 4.1, or without parametric nodes."
            )
        if name in sections and name in _READ:
            raise Damaged(f"it has more than one ${name} section")
        sections[name], position = data[start.end() : end], end + 1
        if name == "ElementData" and re.match(rb'\s*\d+\s+"skfem:[sb]:', sections[name]):
            fields.append(sections[name])
    return sections, fields


def _element_data(section: bytes, order: str | None) -> tuple[str, FloatArray]:
    """Return the name of a field, and its values if they are for the elements 1, 2, ... in turn."""
    tags: list[list[str]] = []
    for _ in range(3):  # of text, of reals, and of integers
        count, _, section = section.lstrip().partition(b"\n")
        tags.append([])
        for _ in range(min(int(count), len(section))):
            tag, _, section = section.lstrip().partition(b"\n")
            tags[-1].append(decode(tag).strip())
    if order is None:  # With NumPy 2, meshio writes np.int64(4) for 4.
        cursor = Cursor(re.sub(r"np\.\w+\(|\)", "", section.decode()))
    else:
        cursor = Cursor(section, order)
    labels, values = cursor.rows(int(tags[2][2]), (1, "i4"), (int(tags[2][1]), "f8"))
    in_turn = np.array_equal(labels[:, 0], 1 + np.arange(len(labels)))
    return tags[0][0].strip('"'), values if in_turn else values[:0]


def kind_of(code: int) -> str:
    """Return the kind of element that a type of Gmsh stands for."""
    if code in _INCOMPLETE:
        raise Damaged(
            f"it has incomplete elements of higher order (Gmsh's type {code}), which lack the "
            "nodes inside their faces. Mesh it again with Mesh.SecondOrderIncomplete = 0"
        )
    if (kind := gmsh_to_meshio_type.get(code, _PYRAMIDS.get(code))) is None:
        raise Damaged(f"it has elements of the unknown Gmsh type {code}")
    return kind


def _elements_22(
    cursor: Cursor, binary: bool, numbering: Numbering
) -> tuple[list[Block], list[IntArray]]:
    """Return the blocks, and the elementary tags of each."""
    count, values = cursor.one("i8"), cursor.rest("i4")
    flat, position, found = values.tolist(), 0, 0
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)  # of the tags, by type and number
    widths: dict[int, int] = {}
    while found < count and position + 3 <= len(flat):
        # Binary files give the type and the number of tags once for a run of elements.
        head = flat[position : position + 3]
        code, run, tags = head if binary else (head[1], 1, head[2])
        if code not in widths:
            widths[code] = node_count(kind_of(code))
        stride = binary + tags + widths[code]
        end = position + 3 + run * stride
        if run < 0 or tags < 0 or end > len(flat):
            break
        starts[code, tags].extend(range(position + 3 + binary, end, stride))
        position, found = end, found + run
    if found != count or position != len(flat):
        raise Damaged(f"its $Elements section does not hold the {count} elements that it claims")

    blocks, elementary = [], []
    for (code, tags), offsets in starts.items():
        rows = values[np.array(offsets, int)[:, None] + np.arange(tags + widths[code])]
        blocks.append(Block(kind_of(code), numbering(rows[:, tags:]), rows[:, 0] if tags else None))
        elementary.append(rows[:, 1] if tags > 1 else np.zeros(len(rows), int))
    return blocks, elementary


def _entities(cursor: Cursor, size: str, partitioned: bool) -> Entities:
    if partitioned:
        cursor.one(size)
        cursor.read(2 * cursor.one(size), "i4")
    entities = {}
    for dim, count in enumerate(cursor.read(4, size)):
        for _ in range(count):
            label = cursor.one()
            parent_dim, parent = cursor.read(2, "i4").tolist() if partitioned else (dim, label)
            if partitioned:
                cursor.read(cursor.one(size), "i4")
            cursor.read(6 if dim else 3, "f8")
            markers = np.abs(cursor.read(cursor.one(size), "i4")).tolist()
            # An interface between partitions lists the markers of what it cuts through.
            entities[dim, label] = _Entity(markers, parent) if parent_dim == dim else _Entity([], 0)
            if dim:
                cursor.read(cursor.one(size), "i4")
    return entities


def _nodes_41(cursor: Cursor, size: str) -> tuple[FloatArray, Numbering]:
    entities, total = cursor.read(4, size)[:2]
    labels, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(entities):
        dim, _, parametric = cursor.read(3, "i4")
        labels.append(cursor.read(cursor.one(size), size))
        points.append(
            cursor.rows(len(labels[-1]), (3 + int(dim) * bool(parametric), "f8"))[0][:, :3]
        )
    cursor.finish()
    if sum(map(len, labels)) != total:
        raise Damaged(f"its $Nodes section does not hold the {total} nodes that it claims")
    return np.vstack(points), Numbering(np.concatenate(labels))


def _elements_41(
    cursor: Cursor, size: str, numbering: Numbering, entities: Entities
) -> tuple[list[Block], list[IntArray]]:
    """Return the blocks, and the elementary tags of each."""
    count, total = cursor.read(4, size)[:2]
    blocks, elementary, found = [], [], 0
    for _ in range(count):
        dim, label, code = cursor.read(3, "i4").tolist()
        kind = kind_of(code)
        nodes = numbering(cursor.rows(cursor.one(size), (1, size), (node_count(kind), size))[1])
        block, entity = Block(kind, nodes), entities.get((dim, label), _Entity([], label))
        copies = [*map(block.marked, entity.physical)] or [block]
        blocks += copies
        elementary += [np.full(len(nodes), entity.elementary)] * len(copies)
        found += len(nodes)
    cursor.finish()
    if found != total:
        raise Damaged(f"its $Elements section does not hold the {total} elements that it claims")
    return blocks, elementary
