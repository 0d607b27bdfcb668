"""A mesh as a file states it, before any check."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fd_qi.mesh_files.formats.node_orders import NodeOrder
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

# The dimension and the corners of each shape. Names are meshio's: "tetra10" has ten nodes.
_SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 0),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
    "polyhedron": (3, 0),
}
SIMPLICES = ("vertex", "line", "triangle", "tetra")
UNMARKED = -1  # DMPlex's value for a point with no marker


class Damaged(Exception):
    """Why a file is not read, as a clause that follows its name."""


def not_read(what: str, way_out: str) -> Damaged:
    """Return the refusal for something in a valid file that could bear on the mesh."""
    return Damaged(f"it has {what}, which is not read and could change the mesh. {way_out}")


def shape_of(kind: str) -> str:
    """Return the shape of a kind of element, without its node count."""
    shape = re.sub(r"\d+$", "", kind)
    if shape not in _SHAPES:
        raise Damaged(f"it has elements of the unknown kind {kind}")
    return shape


def node_count(kind: str) -> int:
    """Return the number of nodes of a kind of element."""
    shape = shape_of(kind)
    return int(kind[len(shape) :] or _SHAPES[shape][1])


class Block(NamedTuple):
    """Elements of one kind."""

    kind: str
    nodes: IntArray  # (elements, nodes): rows of RawMesh.points, corners first
    markers: IntArray | None = None

    @property
    def shape(self) -> str:
        return shape_of(self.kind)

    @property
    def dim(self) -> int:
        return _SHAPES[self.shape][0]

    @property
    def corners(self) -> IntArray:
        """The nodes at the corners, with shape (elements, corners)."""
        return self.nodes[:, : _SHAPES[self.shape][1] or None]

    def chosen(self, rows: BoolArray | IntArray) -> "Block":
        """Return some of the elements, with their markers."""
        markers = None if self.markers is None else self.markers[rows]
        return Block(self.kind, self.nodes[rows], markers)

    def marked(self, marker: int) -> "Block":
        """Return the same elements, all with one ``marker``."""
        return self._replace(markers=np.full(len(self.nodes), marker))


@dataclass
class RawMesh:
    """The contents of a mesh file.

    Attributes
    ----------
    names
        The name of each group, by its dimension and marker.
    node_sets
        Markers for the boundary facets whose nodes all lie in a set.
    repeats
        Whether an element is listed once for each group that it belongs to.
    notes
        Doubts to pass on to the user.
    node_order
        The convention by which curved cells list their nodes.
    derived
        The dimension and marker of each group that is made from something else than the format's
        own groups, such as Gmsh's elementary tags.
    distance
        For a geometry that has been meshed, the largest sampled distance of the facets from it.
    """

    points: FloatArray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[int, IntArray] = field(default_factory=dict)
    repeats: bool = False
    periodic: bool = False
    notes: list[str] = field(default_factory=list)
    node_order: NodeOrder = "vtk"
    derived: set[tuple[int, int]] = field(default_factory=set)
    distance: float | None = None

    @property
    def is_from_geometry(self) -> bool:
        """Whether we have made this mesh of a geometry, and not read it from a mesh file."""
        return self.distance is not None

    def check(self) -> None:
        """Refuse numbers that are out of range."""
        for block in (block for block in self.blocks if block.nodes.size):
            if block.nodes.min() < 0 or block.nodes.max() >= len(self.points):
                raise Damaged("an element in it refers to a node that it does not define")
            if block.markers is not None and np.abs(block.markers).max() >= 2**31:
                raise Damaged("a marker in it does not fit in 32 bits")
        for marker, nodes in self.node_sets.items():
            if nodes.size and (nodes.min() < 0 or nodes.max() >= len(self.points)):
                raise Damaged(f"its node set {marker} refers to a node that it does not define")


class Numbering:
    """The rows that a file's arbitrary ``labels`` stand for, with no table as large as a label."""

    def __init__(self, labels: IntArray, what: str = "node") -> None:
        self._order, self._what = np.argsort(labels), what
        self._sorted = labels[self._order]
        for label in self._sorted[1:][self._sorted[1:] == self._sorted[:-1]][:1]:
            raise Damaged(f"it defines {what} {label} twice")

    def __call__(self, labels: IntArray) -> IntArray:
        position = np.searchsorted(self._sorted, labels)
        known = np.append(self._sorted, np.iinfo(np.int64).min)[position] == labels
        for label in labels[~known][:1]:
            raise Damaged(f"it refers to {self._what} {label}, which it does not define")
        return self._order[position]


def side_by_side(pieces: list[RawMesh]) -> RawMesh:
    """Return the ``pieces`` of one mesh together. Each keeps its own points."""
    width = max(piece.points.shape[1] for piece in pieces)
    whole, start = RawMesh(np.empty((0, width)), []), 0
    for piece in pieces:
        piece.check()
        whole.blocks += [block._replace(nodes=block.nodes + start) for block in piece.blocks]
        whole.names |= piece.names
        whole.derived |= piece.derived
        whole.notes += [note for note in piece.notes if note not in whole.notes]
        whole.repeats |= piece.repeats
        start += len(piece.points)
    whole.points = np.vstack([padded(piece.points, width) for piece in pieces])
    return whole


def padded(points: FloatArray, width: int) -> FloatArray:
    """Append zeros to the coordinates of each point."""
    return np.pad(points, [(0, 0), (0, width - points.shape[1])])
