"""The facets of each shape of cell.

Corners are numbered as in VTK, Gmsh, Exodus and Abaqus alike: around the base, and then the apex or
the corners above those of the base.
"""

from fd_qi.mesh_files.formats.raw import SIMPLICES, Block

# The corners around each facet, in the order of Abaqus's sides S1, S2, ...
# The faces of one solid all turn the same way.
FACETS = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [
        *([0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1]),
        *([1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]),
    ],
}


def side_of(cells: Block, corners: list[int]) -> Block:
    """Return the side with these ``corners`` of each cell, as an element of its own."""
    kind = "quad" if len(corners) == 4 else SIMPLICES[len(corners) - 1]
    return Block(kind, cells.nodes[:, corners])
