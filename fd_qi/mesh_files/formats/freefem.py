"""FreeFem's own .msh, which shares its extension with Gmsh's."""

from fd_qi.mesh_files.formats.cursors import Cursor, decode, without_comments
from fd_qi.mesh_files.formats.raw import SIMPLICES, Block, Damaged, RawMesh


def read(data: bytes) -> RawMesh:
    """Read the contents of a FreeFem file."""
    text = without_comments(decode(data))
    if text.lstrip().startswith(("$NOD", "$NOE")):
        raise Damaged("it has Gmsh's old format 1. Save it in the format 2.2 or 4.1")
    if not text.lstrip()[:1].isdigit():
        raise Damaged("it starts neither with Gmsh's $MeshFormat nor with FreeFem's three counts")
    cursor = Cursor(text)
    vertices, cells, facets = cursor.read(3, "i8").tolist()
    # The file does not state its dimension, but its length does.
    length = len(cursor.rest("f8"))
    dim = 3 if length == 4 * vertices + 5 * cells + 4 * facets else 2
    cursor.position = 3
    points, _ = cursor.rows(vertices, (dim, "f8"), (1, "i4"))
    blocks = []
    for count, corners in (cells, dim + 1), (facets, dim):
        nodes, markers = cursor.rows(count, (corners, "i4"), (1, "i4"))
        blocks.append(Block(SIMPLICES[corners - 1], nodes - 1, markers[:, 0]))
    cursor.finish()
    return RawMesh(points, blocks)
