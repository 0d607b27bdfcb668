"""Medit's .mesh and .meshb.

meshio reads version 1 in single precision and stops at mmg's extra sections. mmgpy returns an empty
mesh unless it is told the right dimension.
"""

import re

import numpy as np
from meshio.medit._medit_internal import medit_codes

from fd_qi.mesh_files.formats.cursors import Cursor, decode, without_comments
from fd_qi.mesh_files.formats.raw import Block, Damaged, RawMesh, node_count, not_read

_KINDS = {
    "edges": "line",
    "edgesp2": "line3",
    "edgesp3": "line4",
    "triangles": "triangle",
    "trianglesp2": "triangle6",
    "trianglesp3": "triangle10",
    "quadrilaterals": "quad",
    "quadrilateralsq2": "quad9",
    "tetrahedra": "tetra",
    "tetrahedrap2": "tetra10",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "pyramids": "pyramid",
    "hexahedra": "hexahedron",
    "hexahedraq2": "hexahedron27",
}
_READ = {*_KINDS, "dimension", "vertices"}
# Hints for a remesher, links to a geometry or an older mesh, partitions, and fields.
_HARMLESS = re.compile(
    r"meshversionformatted|versionformatted|corners|ridges|required\w+|normals|tangents"
    r"|(normal|tangent)at\w+|angleofcornerbound|boundingbox|geometry|identifier|comments"
    r"|subdomainfrom(mesh|geom)|\w+on(geometric|support)\w+|(identityof)?meshsupport\w*"
    r"|crackededges|parallel\w+|numberofnodes|nodecommunicators?|\w+globalid"
    r"|[di]?solat\w+|hosolat\w+|times?(all)?|iterations(all)?"
)
_PERIODIC = re.compile(r"periodic\w+|equivalencededges")
_KEYWORD = re.compile(r'"[^"\n]*"|(?<!\S)(?!(?i:nan|inf|infinity)\b)([A-Za-z]\w*)')


def _refuse_unless_harmless(name: str) -> None:
    if not (_HARMLESS.fullmatch(name.lower()) or _PERIODIC.fullmatch(name.lower())):
        raise not_read(f"the section {name[:40]!r}", "Export a mesh of order 1 or 2 without it.")


def read_text(data: bytes) -> RawMesh:
    """Read the contents of a .mesh file. Its last keyword, End, may be missing."""
    text = without_comments(decode(data))
    if text.lstrip().startswith("MFEM"):
        raise Damaged("it has MFEM's format, not Medit's. Save it from MFEM as VTK")
    if text.lstrip()[:1].isdigit():
        raise Damaged(
            "it starts with a count, as Netgen's neutral format does and Medit's does not. Save "
            "it from Netgen as .vol"
        )
    keywords = [match for match in _KEYWORD.finditer(text) if match[1]]
    ends = [match.start() for match in keywords[1:]] + [len(text)]
    sections, ended, periodic = [], False, False
    for match, end in zip(keywords, ends, strict=False):
        keyword, body = match[1].lower(), text[match.end() : end]
        ended |= keyword == "end"
        if keyword in _READ:
            sections.append((keyword, Cursor(body)))
        elif not ended and body.split() != ["0"]:
            _refuse_unless_harmless(match[1])
            periodic |= bool(_PERIODIC.fullmatch(keyword))
    raw = _assemble(sections, "f8", "i4")
    raw.periodic = periodic
    # Without End, only the lack of cells of the full dimension can show a cut between sections.
    spanned = np.count_nonzero(np.ptp(raw.points, axis=0)) if len(raw.points) else 0
    if not ended and max((block.dim for block in raw.blocks), default=0) < min(spanned, 2):
        raise Damaged("it is truncated: it has neither cells nor its last keyword, End")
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
    sections, periodic = [], False
    while (name := _name(cursor.one())) != "End":
        following = cursor.one("i4" if version < 3 else "i8")
        if not cursor.position <= following <= len(data):
            raise Damaged("it is truncated, or a section of it points outside the file")
        if name.lower() in _READ:
            sections.append((name.lower(), Cursor(data[cursor.position : following], order)))
        elif any(data[cursor.position : following]):
            _refuse_unless_harmless(name)
            periodic |= bool(_PERIODIC.fullmatch(name.lower()))
        cursor.position = following
    raw = _assemble(sections, "f4" if version == 1 else "f8", "i8" if version == 4 else "i4")
    raw.periodic = periodic
    return raw


def _name(code: int) -> str:
    return medit_codes[code][0].removeprefix("Gmf") if code in medit_codes else f"number {code}"


def _assemble(sections: list[tuple[str, Cursor]], real: str, integer: str) -> RawMesh:
    dim, points, blocks = None, None, []
    for keyword, cursor in sections:
        if keyword == "dimension":
            dim = cursor.one()
        elif dim not in (1, 2, 3):
            raise Damaged("it does not state a Dimension of 2 or 3 first")
        elif keyword == "vertices":
            if points is not None:
                raise Damaged("it has more than one Vertices section")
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
