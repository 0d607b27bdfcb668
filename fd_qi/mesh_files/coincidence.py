"""Points of a file that lie in one place: merging them, and finding them in a second file."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fd_qi.errors import place
from fd_qi.mesh_files.formats.raw import SIMPLICES, Block, Damaged, RawMesh, padded, shape_of
from fd_qi.meshes.boxes import BoxTree
from fd_qi.runtime.types import FloatArray, IntArray

_CLOSE = 1e-5  # of the shortest edge at a point


def _corners(raw: RawMesh) -> tuple[IntArray, BoxTree]:
    """Return the points that are corners of the cells, and a tree of their surroundings."""
    raw.check()
    dim, shortest = max(block.dim for block in raw.blocks), np.full(len(raw.points), np.inf)
    for corners in (block.nodes[:, : dim + 1] for block in raw.blocks if block.dim == dim):
        for shift in range(1, dim + 1):
            edges = raw.points[corners] - raw.points[np.roll(corners, shift, axis=1)]
            np.fmin.at(shortest, corners, np.linalg.norm(edges, axis=2))
    used = np.flatnonzero(np.isfinite(shortest))
    return used, BoxTree(raw.points[used, None], _CLOSE * shortest[used])


def _renumbered(blocks: list[Block], numbers: IntArray) -> list[Block]:
    return [block._replace(nodes=numbers[block.nodes]) for block in blocks]


def first_in_place(raw: RawMesh) -> IntArray:
    """Return for each point the first one that coincides with it at a vertex, or else itself."""
    if not raw.blocks:
        return np.arange(len(raw.points))
    (used, tree), count = _corners(raw), len(raw.points)
    finite = np.flatnonzero(np.isfinite(raw.points).all(axis=1))
    point, corner = tree.meeting(raw.points[finite, None])
    links = coo_array((np.ones(len(point), bool), (finite[point], used[corner])), (count, count))
    groups = connected_components(links, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups]


def merged(raw: RawMesh, numbers: IntArray) -> RawMesh:
    """Give the points new ``numbers``, and make one cell of those that are then the same."""
    sets = {marker: numbers[members] for marker, members in raw.node_sets.items()}
    return replace(raw, blocks=_renumbered(raw.blocks, numbers), node_sets=sets, repeats=True)


def with_tags(raw: RawMesh, tags: RawMesh, numbers: IntArray) -> RawMesh:
    """Add the marked elements of ``tags``. If that has no points, it uses those of ``raw``.

    The points of ``raw`` have been merged into those with the given ``numbers``.
    """
    blocks = [
        Block(SIMPLICES[block.dim], block.nodes[:, : block.dim + 1], block.markers)
        if shape_of(block.kind) in SIMPLICES
        else block
        for block in tags.blocks
        if block.markers is not None
    ]
    if not blocks:
        raise Damaged(". ".join(["it holds no markers", *tags.notes]))
    replace(tags, points=tags.points if len(tags.points) else raw.points).check()
    if len(tags.points) and not np.array_equal(*_alike(raw.points, tags.points)):
        numbers = _matches(raw, tags.points, blocks)
    blocks = _renumbered(blocks, numbers)
    dim = max((block.dim for block in raw.blocks), default=0)
    cells = {
        bytes(row) for b in raw.blocks if b.dim == dim for row in np.sort(b.nodes[:, : dim + 1])
    }
    for block in (block for block in blocks if block.dim >= dim):
        if not cells.issuperset(map(bytes, np.sort(block.nodes[:, : block.dim + 1]))):
            raise Damaged("it marks cells that the mesh does not have")
    return replace(raw, blocks=raw.blocks + blocks, names=raw.names | tags.names, repeats=True)


def _alike(first: FloatArray, second: FloatArray) -> tuple[FloatArray, FloatArray]:
    width = max(first.shape[1], second.shape[1])
    return padded(first, width), padded(second, width)


def _matches(raw: RawMesh, points: FloatArray, blocks: list[Block]) -> IntArray:
    """Return the vertex of ``raw`` at each of the ``points`` that ``blocks`` use."""
    own, points = _alike(raw.points, points)
    used, tree = _corners(replace(raw, points=own))
    wanted = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    point, corner = tree.meeting(points[wanted, None])
    counts = np.bincount(point, minlength=len(wanted))
    for row in np.flatnonzero(counts != 1)[:1]:
        raise Damaged(
            f"the mesh has {counts[row]} vertices at its point {place(points[wanted[row]])}"
        )
    numbers = np.full(len(points), -1)
    numbers[wanted[point]] = used[corner]
    return numbers
