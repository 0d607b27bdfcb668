"""Gmsh 2.2 and 4.1, ASCII and binary.

meshio's reader keeps one physical group for each entity, fails if only some entities have one,
and allocates by the largest node label.
"""

import re
from collections import defaultdict

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from fd_qi.mesh_files.formats.cursors import Cursor, decode, without_comments
from fd_qi.mesh_files.formats.raw import Block, Damaged, Numbering, RawMesh, node_count, not_read
from fd_qi.runtime.types import FloatArray

_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t\r]*\n(.{0,4})", re.S)
_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.M)
_NAME = re.compile(r'^\s*(\d)\s+(-?\d+)\s+"(.*)"', re.M)
# Any other section is harmless. It holds fields, ghost cells that are also listed as cells, or the
# parametrization of the geometry; or else the format defines it to be a comment.
_READ = "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "Elements", "Periodic"
_NOT_READ = "ParametricNodes", "NOD", "NOE", "ELM"

# The physical markers of each entity, by its dimension and label.
Groups = dict[tuple[int, int], list[int]]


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
    sections = _sections(data)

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
        groups: Groups = {}
        for name in filter(sections.get, ("Entities", "PartitionedEntities")):
            groups |= _entities(cursor(name), size, partitioned=name != "Entities")
        points, numbering = _nodes_41(cursor("Nodes"), size)
        blocks = _elements_41(cursor("Elements"), size, numbering, groups)
    else:
        nodes = cursor("Nodes", counted=True)
        labels, points = nodes.rows(nodes.one("i8"), (1, "i4"), (3, "f8"))
        nodes.finish()
        blocks = _elements_22(cursor("Elements", counted=True), binary, Numbering(labels[:, 0]))

    listed = _NAME.findall(decode(sections.get("PhysicalNames", b"")))
    names = {(int(dim), abs(int(marker))): name for dim, marker, name in listed}
    periodic = sections.get("Periodic", b"").strip(b"0\0 \t\r\n") != b""
    return RawMesh(points, blocks, names, repeats=True, periodic=periodic)


def _sections(data: bytes) -> dict[str, bytes]:
    sections, position = {}, 0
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
    return sections


def _kind(code: int) -> str:
    if code not in gmsh_to_meshio_type:
        raise Damaged(f"it has elements of the unknown Gmsh type {code}")
    return gmsh_to_meshio_type[code]


def _elements_22(cursor: Cursor, binary: bool, numbering: Numbering) -> list[Block]:
    count, values = cursor.one("i8"), cursor.rest("i4")
    flat, position, found = values.tolist(), 0, 0
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)  # of the tags, by type and number
    widths: dict[int, int] = {}
    while found < count and position + 3 <= len(flat):
        # Binary files give the type and the number of tags once for a run of elements.
        head = flat[position : position + 3]
        code, run, tags = head if binary else (head[1], 1, head[2])
        if code not in widths:
            widths[code] = node_count(_kind(code))
        stride = binary + tags + widths[code]
        end = position + 3 + run * stride
        if run < 0 or tags < 0 or end > len(flat):
            break
        starts[code, tags].extend(range(position + 3 + binary, end, stride))
        position, found = end, found + run
    if found != count or position != len(flat):
        raise Damaged(f"its $Elements section does not hold the {count} elements that it claims")

    blocks = []
    for (code, tags), offsets in starts.items():
        rows = values[np.array(offsets, int)[:, None] + np.arange(tags + widths[code])]
        blocks.append(Block(_kind(code), numbering(rows[:, tags:]), rows[:, 0] if tags else None))
    return blocks


def _entities(cursor: Cursor, size: str, partitioned: bool) -> Groups:
    if partitioned:
        cursor.one(size)
        cursor.read(2 * cursor.one(size), "i4")
    groups = {}
    for dim, count in enumerate(cursor.read(4, size)):
        for _ in range(count):
            label, parent_dim = cursor.one(), dim
            if partitioned:
                parent_dim = int(cursor.read(2, "i4")[0])
                cursor.read(cursor.one(size), "i4")
            cursor.read(6 if dim else 3, "f8")
            markers = np.abs(cursor.read(cursor.one(size), "i4")).tolist()
            # An interface between partitions lists the markers of what it cuts through.
            groups[dim, label] = markers if parent_dim == dim else []
            if dim:
                cursor.read(cursor.one(size), "i4")
    return groups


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


def _elements_41(cursor: Cursor, size: str, numbering: Numbering, groups: Groups) -> list[Block]:
    entities, total = cursor.read(4, size)[:2]
    blocks, found = [], 0
    for _ in range(entities):
        dim, label, code = cursor.read(3, "i4").tolist()
        kind = _kind(code)
        nodes = numbering(cursor.rows(cursor.one(size), (1, size), (node_count(kind), size))[1])
        marked = [Block(kind, nodes, np.full(len(nodes), m)) for m in groups.get((dim, label), [])]
        blocks += marked or [Block(kind, nodes)]
        found += len(nodes)
    cursor.finish()
    if found != total:
        raise Damaged(f"its $Elements section does not hold the {total} elements that it claims")
    return blocks
