"""From what a file states to straight simplices with markers, or to a refusal."""

from collections import Counter
from math import comb

import numpy as np

from fd_qi.errors import MeshError, keyword, place
from fd_qi.mesh_files.formats.raw import SIMPLICES, UNMARKED, Block, Damaged, RawMesh, shape_of
from fd_qi.meshes.arrays import MeshArrays, by_marker, row_classes
from fd_qi.meshes.conformity import check_joined
from fd_qi.meshes.markers import Names
from fd_qi.meshes.simplices import Simplices
from fd_qi.runtime.types import FloatArray, IntArray

_NAMES = {"quad": "quadrilateral", "hexahedron": "hexahedral", "tetra": "tetrahedral"}
_STRAIGHT = 1e-5  # how far a node may be from its place on a straight cell, over h_K
# The lattice of a cell that has centroids among its nodes, by its dimension and count of nodes.
_WITH_CENTROIDS = {(2, 4): 3, (2, 7): 6, (3, 5): 4, (3, 8): 3, (3, 11): 4, (3, 14): 6, (3, 15): 12}


def normalize(raw: RawMesh) -> tuple[MeshArrays, list[str]]:
    """Return the checked mesh, and a note for each thing in the file that it does not carry."""
    notes = raw.notes + ["Its periodicity is ignored: opposite sides stay separate."] * raw.periodic
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise Damaged("it holds no cells")
    raw.check()

    bodies = [block for block in blocks if block.dim == dim]
    _check_shapes(bodies, raw.points, dim)
    points = _flatten(raw.points, bodies, dim, notes)
    listed = np.vstack([block.nodes[:, : dim + 1] for block in bodies])
    cells, cell_of = _distinct(listed) if raw.repeats else (listed, np.arange(len(listed)))
    used = np.flatnonzero(np.bincount(cells.ravel()))
    renumber = np.full(len(points), -1)
    renumber[used] = np.arange(len(used))
    for block in bodies:
        _check_straight(block, points, dim)
    simplices = Simplices(points[used], renumber[cells])
    notes += check_joined(simplices)

    facets = _facet_markers(raw, blocks, simplices, renumber, notes)
    if raw.node_sets:
        further = _further_nodes(bodies, points, cell_of)
        facets |= _node_set_markers(raw, simplices, renumber, further, notes)
    regions = _marked(cell_of, _markers_of(bodies))
    names = _names(raw, dim - 1, facets), _names(raw, dim, regions)
    return MeshArrays(simplices.points, simplices.cells, facets, regions, *names), notes


def _names(raw: RawMesh, dim: int, marked: dict[int, IntArray]) -> Names:
    groups: Names = {}
    for (group_dim, marker), name in raw.names.items():
        if group_dim == dim and marker in marked:
            groups[name] = (*groups.get(name, ()), marker)
    return groups


def _check_shapes(bodies: list[Block], points: FloatArray, dim: int) -> None:
    counts: Counter[str] = Counter()
    for block in bodies:
        counts[shape_of(block.kind)] += len(block.nodes)
    for block in bodies:
        if shape_of(block.kind) != SIMPLICES[dim]:
            listed = " and ".join(f"{n} {_NAMES.get(shape, shape)}" for shape, n in counts.items())
            raise MeshError(
                f"The mesh has {'mixed cells: ' if len(counts) > 1 else ''}{listed} cells. One "
                f"that is not a simplex is at {place(points[block.nodes[0]].mean(axis=0))}. Remesh "
                f"with {'triangles' if dim == 2 else 'tetrahedra'} alone."
            )


def _flatten(points: FloatArray, bodies: list[Block], dim: int, notes: list[str]) -> FloatArray:
    """Drop the coordinates beyond the first ``dim``, which must be constant."""
    if points.shape[1] < dim:
        raise Damaged(f"it has {dim}D cells, but {points.shape[1]} coordinates for each node")
    used = points[np.concatenate([block.nodes.ravel() for block in bodies])]
    for point in used[~np.isfinite(used).all(axis=1)][:1]:
        raise Damaged(f"it has a node at {place(point)}")
    tolerance = 1e-12 * np.ptp(used[:, :dim], axis=0).max()
    offset = np.abs(used[:, dim:] - used[0, dim:]).max(axis=1, initial=0)
    if offset.max() > tolerance:
        kind, flat = ("surface", "plane z = 0") if dim == 2 else ("curve", "x-axis")
        raise MeshError(
            f"The mesh is a {kind} in {points.shape[1]}D: it runs through {place(used[0])} and "
            f"{place(used[offset.argmax()])}. Use a mesh in the {flat}, or mesh the inside too."
            f" If these are the marked facets of a mesh, read that mesh with {keyword('tags=')}."
        )
    if np.abs(used[0, dim:]).max(initial=0) > tolerance:
        notes.append(f"Its constant last coordinates {place(used[0, dim:])} are dropped.")
    return points[:, :dim]


def _lattice(block: Block, points: FloatArray) -> FloatArray:
    """Round each node to the lattice of its reference cell. The shape is (cells, nodes, d)."""
    dim, count = block.dim, block.nodes.shape[1]
    degree = next(k for k in range(1, count + 1) if comb(k + dim, dim) >= count)
    degree = _WITH_CENTROIDS.get((dim, count), degree)
    nodes = points[block.nodes] - points[block.nodes[:, :1]]
    return np.round(nodes @ np.linalg.pinv(nodes[:, 1 : dim + 1]) * degree) / degree


def _check_straight(block: Block, points: FloatArray, dim: int) -> None:
    """Refuse cells whose further nodes are off the lattice of a straight cell, in any order."""
    if block.nodes.shape[1] == dim + 1:
        return
    nodes = points[block.nodes] - points[block.nodes[:, :1]]
    edges, lattice = nodes[:, 1 : dim + 1], _lattice(block, points)
    outside = (lattice.min(axis=2) < 0) | (lattice.sum(axis=2) > 1 + _STRAIGHT)
    for node in block.nodes[outside][:1]:
        raise MeshError(
            f"The node at {place(points[node])} lies outside its cell of higher order, so the cell "
            "is curved or does not list its corners first. Export a first-order mesh."
        )
    offset = np.linalg.norm(nodes - lattice @ edges, axis=2)
    offset /= np.linalg.norm(edges, axis=2).max(axis=1, keepdims=True)
    if offset.max() > _STRAIGHT:
        raise MeshError(
            f"The mesh has curved cells of higher order: the node at "
            f"{place(points[block.nodes.flat[offset.argmax()]])} is off its straight cell by "
            f"{offset.max():.2g} of the cell's size. Export a first-order mesh."
        )


def _distinct(cells: IntArray) -> tuple[IntArray, IntArray]:
    """Return the distinct cells in the order of the file, and which of them each row is."""
    first, classes = row_classes(cells)
    kept = np.sort(first)
    return cells[kept], np.searchsorted(kept, first)[classes]


def _markers_of(blocks: list[Block]) -> IntArray:
    parts = [np.full(len(b.nodes), UNMARKED) if b.markers is None else b.markers for b in blocks]
    return np.concatenate([np.empty(0, int), *parts])


def _marked(items: IntArray, markers: IntArray) -> dict[int, IntArray]:
    return by_marker(items[markers != UNMARKED], markers[markers != UNMARKED])


def _facet_markers(
    raw: RawMesh, blocks: list[Block], simplices: Simplices, renumber: IntArray, notes: list[str]
) -> dict[int, IntArray]:
    dim = simplices.dim
    skins = [block for block in blocks if block.dim == dim - 1]
    nodes = np.vstack([np.empty((0, dim), int), *(block.nodes[:, :dim] for block in skins)])
    listed = renumber[nodes]

    touched = np.isin(simplices.cells, listed)
    sides = np.flatnonzero(touched.sum(axis=1, keepdims=True) - touched == dim)
    _, classes = row_classes(np.vstack([simplices.facet_vertices(sides), listed]))
    real = np.isin(classes[len(sides) :], classes[: len(sides)])
    simplex = np.array([shape_of(block.kind) in SIMPLICES for block in skins], bool)
    real &= np.repeat(simplex, [len(block.nodes) for block in skins] or 0)
    if not real.all():
        notes.append(
            f"{np.count_nonzero(~real)} of its {dim - 1}D elements are no facet of any cell, and "
            f"are ignored. One is at {place(raw.points[nodes[~real][0]].mean(axis=0))}."
        )
    return _marked(listed[real], _markers_of(skins)[real])


def _further_nodes(
    bodies: list[Block], points: FloatArray, cell_of: IntArray
) -> tuple[IntArray, IntArray]:
    """Pair the facets, numbered as in Simplices, with the nodes on them that are no corners."""
    facets, nodes, start = [np.empty(0, int)], [np.empty(0, int)], 0
    first_rows = np.unique(cell_of, return_index=True)[1]
    for block in bodies:
        corners = block.dim + 1
        if block.nodes.shape[1] > corners:
            lattice = _lattice(block, points)[:, corners:]
            barycentric = np.dstack([1 - lattice.sum(axis=2), lattice])
            row, node, opposite = np.nonzero(barycentric < _STRAIGHT)
            cell = cell_of[start + row]
            counts = first_rows[cell] == start + row  # a repeat may order its corners otherwise
            facets.append((corners * cell + opposite)[counts])
            nodes.append(block.nodes[row, corners + node][counts])
        start += len(block.nodes)
    return np.concatenate(facets), np.concatenate(nodes)


def _node_set_markers(
    raw: RawMesh,
    simplices: Simplices,
    renumber: IntArray,
    further: tuple[IntArray, IntArray],
    notes: list[str],
) -> dict[int, IntArray]:
    """Mark the boundary facets that have all their nodes in a set, the ``further`` ones too."""
    boundary, (facets, nodes) = np.flatnonzero(simplices.across < 0), further
    vertices, marked = simplices.facet_vertices(boundary), {}
    for marker, members in raw.node_sets.items():
        spanned = np.isin(vertices, renumber[members]).all(axis=1)
        held = spanned & ~np.isin(boundary, facets[~np.isin(nodes, members)])
        if held.any():
            marked[marker] = vertices[held]
        elif spanned.any():
            name = raw.names.get((simplices.dim - 1, marker), marker)
            notes.append(f"Its node set {name!r} lacks the midside nodes, so it marks no facet.")
    return marked
