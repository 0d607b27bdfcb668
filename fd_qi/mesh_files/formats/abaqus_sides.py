"""The sides of elements, as the surfaces of Abaqus and CalculiX label them."""

import re

import numpy as np

from fd_qi.mesh_files.formats.raw import Block
from fd_qi.meshes.arrays import row_classes
from fd_qi.runtime.types import IntArray

Sides = dict[str, list[int]]  # the corners behind each label

_ENDS = [[0], [1]]
_EDGES = [[0, 1], [1, 2], [2, 0]]
_FACES = [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]
_FACETS = {1: _ENDS, 2: _EDGES, 3: _FACES}


def _numbered(prefix: str, sides: list[list[int]], first: int = 1) -> Sides:
    return {f"{prefix}{number}": corners for number, corners in enumerate(sides, first)}


def _whole(dim: int, labels: str) -> Sides:
    """Return the labels of a top, a bottom or a flank, which cover the whole element."""
    return dict.fromkeys(f"SPOS SNEG {labels}".split(), [*range(dim + 1)])


_OF_LINK = _numbered("END", _ENDS) | _numbered("S", _ENDS)
_OF_BEAM = _numbered("END", _ENDS) | _whole(1, "S1 S2 S3 S5")
_OF_PLANE_CELL = _numbered("E", _EDGES) | _numbered("S", _EDGES) | _whole(2, "SN SP")
# Abaqus calls the edges of a shell E1 to E3. CalculiX counts them on from its two faces.
_OF_SHELL = _numbered("E", _EDGES) | _numbered("S", _EDGES, first=3) | _whole(2, "S1 S2")
_OF_TETRAHEDRON = _numbered("S", _FACES)


def sides_of(name: str, dim: int) -> Sides:
    """Return the sides of a simplex of the type ``name``."""
    if dim == 1:
        return _OF_LINK if name.upper().startswith("DC1D") else _OF_BEAM
    if dim == 2:
        return _OF_SHELL if re.match("D?S|[RM]3D", name.upper()) else _OF_PLANE_CELL
    return _OF_TETRAHEDRON


def free_facets(cells: IntArray, bodies: list[Block]) -> IntArray:
    """Return the facets of ``cells`` that lie on the boundary of the ``bodies``."""
    dim = bodies[0].dim
    own, *every = (
        nodes[:, _FACETS[dim]].reshape(-1, dim) for nodes in (cells, *(b.nodes for b in bodies))
    )
    first, classes = row_classes(np.vstack([own, *every]))
    counts = np.bincount(classes[len(own) :], minlength=len(first))
    return own[counts[classes[: len(own)]] == 1]
