"""Netgen's .vol. meshio stops at sections that it does not know, and loops on a wrong count."""

from collections import defaultdict

import numpy as np

from fd_qi.meshes.formats.cursors import (
    decode,
    integers,
    lines_of,
    numbers,
    table,
    without_comments,
)
from fd_qi.meshes.formats.raw import Block, Damaged, RawMesh

_KINDS = {
    2: {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8"},
    3: {4: "tetra", 10: "tetra10", 5: "pyramid", 6: "wedge", 8: "hexahedron"},
}
_SECTIONS = ("points", "bcnames", "pointelements", "volumeelements", "identifications")


def read(data: bytes) -> RawMesh:
    """Read the contents of a .vol file."""
    lines = lines_of(without_comments(decode(data)))
    if lines[:1] != ["mesh3d"]:
        raise Damaged("it does not start with mesh3d")
    dim, raw, position = 3, RawMesh(np.empty((0, 3)), []), 1
    while position < len(lines) and (keyword := lines[position]) != "endmesh":
        position += 1
        if keyword == "dimension":
            dim = int(integers(table(lines[position : position + 1], 1, 1))[0, 0])
        elif keyword in _SECTIONS or keyword.startswith(("surfaceelements", "edgesegments")):
            count = int(integers(table(lines[position : position + 1], 1, 1))[0, 0])
            rows = lines[position + 1 : position + 1 + max(count, 0)]
            position += 1 + len(rows)
            if len(rows) != count or "".join(lines[position : position + 1])[:1].isdigit():
                raise Damaged(
                    f"its section {keyword} does not hold the {count} rows that it claims"
                )
            _add_section(raw, keyword, rows, dim)
    if not len(raw.points):
        raise Damaged("it has no points, and may be truncated")
    return raw


def _add_section(raw: RawMesh, keyword: str, rows: list[str], dim: int) -> None:
    if keyword == "points":
        raw.points = table(rows, len(rows), 3)
    elif keyword == "identifications":
        raw.periodic = bool(rows)
    elif keyword == "bcnames":
        named = (row.split(maxsplit=1) for row in rows)
        raw.names = {(dim - 1, int(words[0])): words[1] for words in named if len(words) == 2}
    elif keyword == "pointelements":
        values = integers(table(rows, len(rows), 2))
        raw.blocks.append(Block("vertex", values[:, :1] - 1, values[:, 1]))
    elif keyword.startswith("edgesegments"):
        values = integers(table(rows, len(rows), 4))
        raw.blocks.append(Block("line", values[:, 2:] - 1, values[:, 0]))
    else:
        # The columns of the marker and of the node count. The nodes follow the count.
        element_dim, marker, size = (3, 0, 1) if keyword == "volumeelements" else (2, 1, 4)
        by_size = defaultdict(list)
        for row in rows:
            by_size["".join(row.split()[size : size + 1])].append(row)
        for word, group in by_size.items():
            width = int(integers(numbers([word]))[0])
            if width not in _KINDS[element_dim]:
                raise Damaged(f"it has {element_dim}D elements of {width} nodes")
            values = integers(table(group, len(group), size + 1 + width))
            block = Block(_KINDS[element_dim][width], values[:, size + 1 :] - 1, values[:, marker])
            raw.blocks.append(block)
