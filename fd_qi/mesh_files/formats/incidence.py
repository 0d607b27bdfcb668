"""Which elements of a file are the same, and which of its facets lie on the boundary.

A cell may be listed once for each of its groups, and may be collapsed by listing a node twice.
"""

import numpy as np

from fd_qi.mesh_files.formats.raw import Block
from fd_qi.mesh_files.formats.shapes import FACETS
from fd_qi.meshes.arrays import row_classes
from fd_qi.runtime.types import BoolArray, IntArray


def as_sets(groups: list[IntArray]) -> IntArray:
    """Stack rows of nodes of any lengths, so that rows with the same nodes become equal."""
    width = max(rows.shape[1] for rows in groups)
    filled = [np.pad(r, [(0, 0), (0, width - r.shape[1])], constant_values=-1) for r in groups]
    rows = np.sort(np.vstack(filled), axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    return np.sort(rows, axis=1)


def without_repeats(blocks: list[Block]) -> list[Block]:
    """Keep the first listing of each element, and the blocks in which any is left."""
    first = np.zeros(sum(len(block.nodes) for block in blocks), bool)
    first[row_classes(as_sets([block.corners for block in blocks]))[0]] = True
    kept = zip(blocks, by_block(first, blocks), strict=True)
    return [block.chosen(rows) for block, rows in kept if rows.any()]


def is_on_boundary(facets: list[Block], bodies: list[Block]) -> list[BoolArray]:
    """Flag in each block the ``facets`` that just one cell of the ``bodies`` has."""
    listed, dim = [block.corners for block in facets], bodies[0].dim
    wanted = as_sets(listed)
    near = [body.chosen(np.isin(body.corners, wanted).sum(axis=1) >= dim) for body in bodies]
    sides = [b.nodes[:, corners] for b in without_repeats(near) for corners in FACETS[b.shape]]
    distinct, classes = row_classes(as_sets(listed + sides))
    counts = np.bincount(classes[len(wanted) :], minlength=len(distinct))
    collapsed = (wanted >= 0).sum(axis=1) < dim
    return by_block((counts[classes[: len(wanted)]] == 1) & ~collapsed, facets)


def by_block(values: BoolArray | IntArray, blocks: list[Block]) -> list[np.ndarray]:
    """Divide ``values``, of which there is one for each element, among the ``blocks``."""
    return np.split(values, np.cumsum([len(block.nodes) for block in blocks])[:-1])
