"""Netgen's .vol. meshio stops at sections that it does not know, and loops on a wrong count."""

from collections import defaultdict

import numpy as np

from fd_qi.errors import MeshError
from fd_qi.mesh_files.formats.cursors import decode, integers, lines_of, numbers, table
from fd_qi.mesh_files.formats.raw import Block, Damaged, RawMesh, not_read

_KINDS = {
    2: {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8"},
    3: {4: "tetra", 10: "tetra10", 5: "pyramid", 6: "wedge", 8: "hexahedron"},
}
_ELEMENTS = {
    *("pointelements", "volumeelements"),
    *("surfaceelements", "surfaceelementsgi", "surfaceelementsuv"),
    *("edgesegments", "edgesegmentsgi", "edgesegmentsgi2", "edgesegmentsgi3"),
}
_NAMES = {"materials": 0, "bcnames": 1}  # by how much their dimension is below the mesh's
_READ = {*_ELEMENTS, *_NAMES, "points", "identifications"}
# Colours, hints for the mesher, links to the geometry, and names of edges and points in 3D.
_HARMLESS = {
    *("geomtype", "facedescriptors", "edgedescriptors", "face_colours", "face_transparencies"),
    *("cd2names", "cd3names", "identificationtypes", "identificationnames", "singular_points"),
    *("singular_edge_left", "singular_edge_right", "singular_face_inside", "singular_face_outside"),
}
_KEYWORDS = {*_READ, *_HARMLESS, "dimension", "curvedelements"}
_STRAIGHT = 1e-8  # of the mesh's extent


def _sections(lines: list[str]) -> dict[str, list[str]]:
    """Return the lines of each section. The geometry that may follow endmesh is left out."""
    sections: dict[str, list[str]] = {}
    keyword = ""
    for line in lines:
        word = line.partition("#")[0].strip()
        if word in ("endmesh", "csgsurfaces"):
            break
        is_text = keyword == "identificationnames" or (
            keyword == "curvedelements" and word in ("f", "t")
        )
        if word in _KEYWORDS:
            if word in sections:
                raise Damaged(f"it has the section {word} twice")
            sections[keyword := word] = []
        elif keyword and (is_text or not word[:1].isalpha()):
            sections[keyword].append(line)
        else:
            raise not_read(f"the section {word[:40]!r}", "Export the mesh in Gmsh's format.")
    return sections


def _count(lines: list[str]) -> int:
    return int(integers(table(lines, 1, 1))[0, 0])


def read(data: bytes) -> RawMesh:
    """Read the contents of a .vol file."""
    # Only whole lines are comments for certain, since a name may hold any sign.
    lines = [line for line in lines_of(decode(data)) if not line.startswith(("#", "//"))]
    if not lines or lines[0].split()[0] != "mesh3d":
        raise Damaged("it does not start with mesh3d")
    sections, raw = _sections(lines[1:]), RawMesh(np.empty((0, 3)), [], node_order="netgen")
    dim = _count(sections.get("dimension", ["3"]))
    for keyword in filter(_READ.__contains__, sections):
        count, rows = _count(sections[keyword]), sections[keyword][1:]
        if len(rows) != count:
            raise Damaged(f"its section {keyword} does not hold the {count} rows that it claims")
        if keyword == "points":
            raw.points = table(rows, count, 3)
        elif keyword == "identifications":
            raw.periodic = bool(rows)
        elif keyword in _NAMES:
            named = [words for row in rows if len(words := row.split(maxsplit=1)) == 2]
            raw.names |= {(dim - _NAMES[keyword], int(number)): name for number, name in named}
        else:
            raw.blocks += _elements(keyword, rows)
    if not len(raw.points):
        raise Damaged("it has no points, and may be truncated")
    if "curvedelements" in sections:
        _check_straight(
            " ".join(sections["curvedelements"]).split(), np.ptp(raw.points, axis=0).max()
        )
    return raw


def _elements(keyword: str, rows: list[str]) -> list[Block]:
    if keyword == "pointelements":
        values = integers(table(rows, len(rows), 2))
        return [Block("vertex", values[:, :1] - 1, values[:, 1])]
    if keyword == "edgesegmentsgi3":
        values = integers(table(rows, len(rows), 7)[:, [0, 1, 6]])
        return [Block("line", values[:, :2] - 1, values[:, 2] + 1)]
    if keyword.startswith("edgesegments"):
        values = integers(table(rows, len(rows), 4))
        return [Block("line", values[:, 2:] - 1, values[:, 0])]

    # The columns of the marker and of the node count. The nodes follow the count.
    dim, marker, size = (3, 0, 1) if keyword == "volumeelements" else (2, 1, 4)
    by_size, blocks = defaultdict(list), []
    for row in rows:
        by_size["".join(row.split()[size : size + 1])].append(row)
    for word, group in by_size.items():
        width = int(integers(numbers([word]))[0])
        if width not in _KINDS[dim]:
            raise Damaged(f"it has {dim}D elements of {width} nodes")
        values = integers(table(group, len(group), size + 1 + width))
        blocks.append(Block(_KINDS[dim][width], values[:, size + 1 :] - 1, values[:, marker]))
    return blocks


def _check_straight(words: list[str], extent: float) -> None:
    """Go through four lists of orders and offsets, then the vectors that bend edges and faces."""
    position = 0
    for width in 1, 1, 1, 1, 3, 3:
        count = width * _count(words[position : position + 1])
        values = table(words[position + 1 : position + 1 + count], count, 1)
        position += 1 + count
        if width == 3 and np.abs(values).max(initial=0) > _STRAIGHT * extent:
            raise MeshError(
                "The mesh has curved cells, in its section curvedelements. Save it without calling "
                "Curve, or after SecondOrder, or hand it to Firedrake's Mesh with a degree in its "
                "netgen_flags."
            )
