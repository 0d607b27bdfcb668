"""The facets that a set of nodes stands for: those on the boundary with all their nodes in it."""

import numpy as np

from fd_qi.mesh_files.formats.incidence import is_on_boundary, without_repeats
from fd_qi.mesh_files.formats.raw import Block, RawMesh
from fd_qi.mesh_files.formats.shapes import FACETS, side_of
from fd_qi.mesh_files.higher_order import node_weights
from fd_qi.runtime.types import FloatArray, IntArray


def node_set_facets(
    raw: RawMesh, bodies: list[Block], points: FloatArray, notes: list[str]
) -> list[Block]:
    """Return the boundary facets that have all their nodes in a set, with its marker."""
    if not raw.node_sets:
        return []
    sides, further = _outer_sides(raw, bodies, points)
    marked = []
    for marker, members in raw.node_sets.items():
        # The last entry stands for no node.
        inside = np.append(np.isin(np.arange(len(points)), members), True)
        spanned = [inside[side.nodes].all(axis=1) for side in sides]
        held = [rows & inside[n].all(axis=1) for rows, n in zip(spanned, further, strict=True)]
        marked += [s.chosen(rows).marked(marker) for s, rows in zip(sides, held, strict=True)]
        if any(map(np.any, spanned)) and not any(map(np.any, held)):
            name = raw.names.get((bodies[0].dim - 1, marker), marker)
            notes.append(f"Its node set {name!r} lacks the midside nodes, so it marks no facet.")
    return [block for block in marked if len(block.nodes)]


def _outer_sides(
    raw: RawMesh, bodies: list[Block], points: FloatArray
) -> tuple[list[Block], list[IntArray]]:
    """Return the boundary facets, and the nodes of their cells, with −1 for those off the facet."""
    distinct = without_repeats(bodies)
    in_sets = np.isin(np.arange(len(points)), np.concatenate([*raw.node_sets.values()]))
    sides, nodes = [], []
    for body in distinct:
        weights = node_weights(body, points, raw.node_order)
        for corners in FACETS[body.shape]:
            near = np.flatnonzero(in_sets[body.nodes[:, corners]].all(axis=1))
            on_side = (weights[:, :, corners].sum(axis=2) > 1 - 1e-9)[
                near if len(weights) > 1 else 0
            ]
            nodes.append(np.where(on_side, body.nodes[near, : weights.shape[1]], -1))
            sides.append(side_of(body.chosen(near), corners))
    outer = is_on_boundary(sides, distinct)
    return (
        [side.chosen(rows) for side, rows in zip(sides, outer, strict=True)],
        [each[rows] for each, rows in zip(nodes, outer, strict=True)],
    )
