"""Medit's .mesh and .meshb.

meshio reads version 1 in single precision and stops at mmg's extra sections. mmgpy returns an empty
mesh unless it is told the right dimension.
"""

import re

from fd_qi.meshes.formats.cursors import Cursor, decode, without_comments
from fd_qi.meshes.formats.raw import Block, Damaged, RawMesh, node_count

# Each section of elements: its keyword, its code in binary files, and its kind.
_ELEMENTS = [
    ("edges", 5, "line"),
    ("triangles", 6, "triangle"),
    ("quadrilaterals", 7, "quad"),
    ("tetrahedra", 8, "tetra"),
    ("prisms", 9, "wedge"),
    ("hexahedra", 10, "hexahedron"),
    ("trianglesp2", 24, "triangle6"),
    ("edgesp2", 25, "line3"),
    ("quadrilateralsq2", 27, "quad9"),
    ("tetrahedrap2", 30, "tetra10"),
    ("hexahedraq2", 33, "hexahedron27"),
    ("pyramids", 49, "pyramid"),
    ("trianglesp3", 90, "triangle10"),
    ("edgesp3", 92, "line4"),
]
_KINDS = {keyword: kind for keyword, _, kind in _ELEMENTS} | {"pentahedra": "wedge"}
_CODES = {3: "dimension", 4: "vertices", 54: "end"} | {code: key for key, code, _ in _ELEMENTS}
_OTHER_CELLS = re.compile(r"(triangles|quadrilaterals|tetrahedra|hexahedra|prisms|pyramids)[pq]\d")
_KEYWORD = re.compile(r'"[^"\n]*"|(?<!\S)(?!(?i:nan|inf|infinity)\b)([A-Za-z]\w*)')


def read_text(data: bytes) -> RawMesh:
    """Read the contents of a .mesh file."""
    text = without_comments(decode(data))
    if text.lstrip().startswith("MFEM"):
        raise Damaged("it has MFEM's format, not Medit's")
    keywords = [match for match in _KEYWORD.finditer(text) if match[1]]
    ends = [match.start() for match in keywords[1:]] + [len(text)]
    sections = []
    for match, end in zip(keywords, ends, strict=False):
        keyword, body = match[1].lower(), text[match.end() : end]
        if keyword in _KINDS or keyword in ("dimension", "vertices"):
            sections.append((keyword, Cursor(body)))
        elif _OTHER_CELLS.fullmatch(keyword) and body.split() != ["0"]:
            raise Damaged(f"it has {match[1]}, which are not read")
    raw = _assemble(sections, "f8", "i4")
    # Nothing else reveals a cut between two sections.
    if not any(match[1].lower() == "end" for match in keywords):
        raise Damaged("it is truncated, or its last keyword, End, is missing")
    return raw


def read_binary(data: bytes) -> RawMesh:
    """Read the contents of a .meshb file."""
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    if order is None:
        raise Damaged("it does not start as a binary Medit file does")
    cursor = Cursor(data, order)
    version = cursor.read(2, "i4")[1]
    if version not in (1, 2, 3, 4):
        raise Damaged(f"it has the unknown Medit version {version}")
    sections = []
    while (keyword := _CODES.get(cursor.one(), "")) != "end":
        following = cursor.one("i4" if version < 3 else "i8")
        if not cursor.position <= following <= len(data):
            raise Damaged("it is truncated, or a section of it points outside the file")
        if keyword:
            sections.append((keyword, Cursor(data[cursor.position : following], order)))
        cursor.position = following
    return _assemble(sections, "f4" if version == 1 else "f8", "i8" if version == 4 else "i4")


def _assemble(sections: list[tuple[str, Cursor]], real: str, integer: str) -> RawMesh:
    dim, points, blocks = None, None, []
    for keyword, cursor in sections:
        if keyword == "dimension":
            dim = cursor.one()
        elif dim not in (1, 2, 3):
            raise Damaged("it does not state a Dimension of 2 or 3 first")
        elif keyword == "vertices":
            points, _ = cursor.rows(cursor.one(integer), (dim, real), (1, integer))
            cursor.finish()
        else:
            kind = _KINDS[keyword]
            columns = (node_count(kind), integer), (1, integer)
            nodes, markers = cursor.rows(cursor.one(integer), *columns)
            blocks.append(Block(kind, nodes - 1, markers[:, 0]))
            cursor.finish()
    if points is None:
        raise Damaged("it has no Vertices section")
    return RawMesh(points, blocks)
