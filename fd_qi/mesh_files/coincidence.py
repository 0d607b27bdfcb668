"""Points of a file that lie in one place: merging them, and finding them in a second file."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fd_qi.errors import place
from fd_qi.mesh_files.formats.incidence import as_sets
from fd_qi.mesh_files.formats.raw import UNMARKED, Block, Damaged, RawMesh, padded
from fd_qi.meshes.arrays import row_classes
from fd_qi.meshes.boxes import BoxTree
from fd_qi.runtime.types import FloatArray, IntArray

_CLOSE = 1e-5  # of the shortest edge at a point


def _corners(raw: RawMesh) -> tuple[IntArray, BoxTree]:
    """Return the points that are corners of the cells, and a tree of their surroundings."""
    raw.check()
    dim, shortest = max(block.dim for block in raw.blocks), np.full(len(raw.points), np.inf)
    for corners in (block.corners for block in raw.blocks if block.dim == dim):
        for shift in range(1, corners.shape[1]):
            edges = raw.points[corners] - raw.points[np.roll(corners, shift, axis=1)]
            lengths = np.linalg.norm(edges, axis=2)
            np.fmin.at(shortest, corners, np.where(lengths > 0, lengths, np.inf))  # if collapsed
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
        Block(block.shape, block.corners, block.markers)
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
    own, marked = ([b.corners for b in each if b.dim >= dim] for each in (raw.blocks, blocks))
    if marked and (row_classes(as_sets(own + marked))[0] >= sum(map(len, own))).any():
        raise Damaged("it marks cells that the mesh does not have")
    raw = _without_derived(raw, {block.dim for block in blocks})
    return replace(raw, blocks=raw.blocks + blocks, names=raw.names | tags.names, repeats=True)


def _without_derived(raw: RawMesh, dims: set[int]) -> RawMesh:
    """Drop the derived groups of these dimensions, whose numbers the user's tags may have too."""
    dropped, blocks = {key for key in raw.derived if key[0] in dims}, []
    for block in raw.blocks:
        if block.markers is not None:
            gone = np.isin(block.markers, [marker for dim, marker in dropped if dim == block.dim])
            block = block._replace(markers=np.where(gone, UNMARKED, block.markers))
        blocks.append(block)
    names = {key: name for key, name in raw.names.items() if key not in dropped}
    return replace(raw, blocks=blocks, names=names, derived=raw.derived - dropped)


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
