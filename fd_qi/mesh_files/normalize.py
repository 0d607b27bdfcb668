"""From what a file states to simplices with markers, or to a refusal."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from fd_qi.errors import MeshError, keyword, place
from fd_qi.mesh_files.formats.incidence import without_repeats
from fd_qi.mesh_files.formats.raw import SIMPLICES, UNMARKED, Block, Damaged, RawMesh
from fd_qi.mesh_files.formats.shapes import FACETS
from fd_qi.mesh_files.higher_order import CurvedNodes, curved_nodes, refuse_curved
from fd_qi.mesh_files.node_sets import node_set_facets
from fd_qi.mesh_files.splitting import split_blocks, warped_faces
from fd_qi.meshes.arrays import MeshArrays, by_marker, row_classes
from fd_qi.meshes.conformity import check_joined
from fd_qi.meshes.markers import Names
from fd_qi.meshes.simplices import Simplices
from fd_qi.runtime.types import FloatArray, IntArray

_NAMES = {"quad": "quadrilateral", "hexahedron": "hexahedral", "tetra": "tetrahedral"}


class Contents(NamedTuple):
    """The checked mesh of a file, and a note for each thing in the file that it does not carry.

    The ``arrays`` have the straight cells between the corners, and ``curved`` their maps, if any.
    """

    arrays: MeshArrays
    curved: CurvedNodes | None
    notes: list[str]


def normalize(raw: RawMesh, split: bool = False, order: int | None = None) -> Contents:
    """Check a mesh. ``split`` other cells into simplices, and lower curved ones to ``order``."""
    notes = raw.notes + ["Its periodicity is ignored: opposite sides stay separate."] * raw.periodic
    blocks = [_named(block) for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise Damaged("it holds no cells")
    raw.check()

    # The blocks of cells, and those of listed facets. Elements of a lower dimension are not read.
    bodies, facet_blocks = ([block for block in blocks if block.dim == k] for k in (dim, dim - 1))
    _check_shapes(bodies, raw.points, dim, split)
    points = _flatten(raw, bodies, dim, notes)
    if order != 1:
        refuse_curved(bodies, points)
    facet_blocks += node_set_facets(raw, bodies, points, notes)
    if any(block.shape not in SIMPLICES for block in bodies):
        notes += warped_faces(bodies, points)
        bodies, points = split_blocks(bodies, points)
        facet_blocks = split_blocks(facet_blocks, points)[0]

    listed = np.vstack([block.corners for block in bodies])
    rows, cell_of = _distinct(listed) if raw.repeats else (np.arange(len(listed)),) * 2
    used = np.flatnonzero(np.bincount(listed.ravel()))
    renumber = np.full(len(points), -1)
    renumber[used] = np.arange(len(used))
    curved = None if order == 1 else curved_nodes(bodies, rows, points, raw, order)
    simplices = Simplices(points[used], renumber[listed[rows]])
    try:
        notes += check_joined(simplices)
    except MeshError as error:
        if raw.is_from_geometry:
            error.reword(f"{error.marked} In a .geo file, join the parts with BooleanFragments.")
        raise

    facets = _facet_markers(raw, facet_blocks, simplices, renumber, notes)
    regions = _marked(cell_of, _markers_of(bodies))
    names = _names(raw, dim - 1, facets), _names(raw, dim, regions)
    arrays = MeshArrays(simplices.points, simplices.cells, facets, regions, *names)
    return Contents(arrays, curved, notes)


def _named(block: Block) -> Block:
    """Call a polygon with three or four corners by its own name."""
    kind = {3: "triangle", 4: "quad"}.get(block.nodes.shape[1])
    return block._replace(kind=kind) if kind and block.shape == "polygon" else block


def _names(raw: RawMesh, dim: int, marked: dict[int, IntArray]) -> Names:
    groups: Names = {}
    for (group_dim, marker), name in raw.names.items():
        if group_dim == dim and marker in marked:
            groups[name] = (*groups.get(name, ()), marker)
    return groups


def _check_shapes(bodies: list[Block], points: FloatArray, dim: int, split: bool) -> None:
    others = [block for block in bodies if block.shape not in SIMPLICES]
    hopeless = [block for block in others if block.shape not in FACETS]
    if not (hopeless if split else others):
        return
    counts: Counter[str] = Counter()
    for block in without_repeats(bodies):
        counts[_NAMES.get(block.shape, block.shape)] += len(block.nodes)
    simplices, centre = "triangles" if dim == 2 else "tetrahedra", (hopeless or others)[0].nodes[0]
    way_out = f"Remesh with {simplices} alone."
    if not hopeless:
        way_out = f"Pass {keyword('split=True')} to cut them into {simplices}, or remesh."
    raise MeshError(
        f"The mesh has {'mixed cells: ' if len(counts) > 1 else ''}"
        f"{' and '.join(f'{count} {name}' for name, count in counts.items())} cells. One that is "
        f"not a simplex is at {place(points[centre].mean(axis=0))}. {way_out}"
    )


def _flatten(raw: RawMesh, bodies: list[Block], dim: int, notes: list[str]) -> FloatArray:
    """Drop the coordinates beyond the first ``dim``, which must be constant."""
    points = raw.points
    if points.shape[1] < dim:
        raise Damaged(f"it has {dim}D cells, but {points.shape[1]} coordinates for each node")
    used = points[np.concatenate([block.nodes.ravel() for block in bodies])]
    for point in used[~np.isfinite(used).all(axis=1)][:1]:
        raise Damaged(f"it has a node at {place(point)}")
    tolerance = 1e-12 * np.ptp(used[:, :dim], axis=0).max()
    offset = np.abs(used[:, dim:] - used[0, dim:]).max(axis=1, initial=0)
    if offset.max() > tolerance:
        kind, flat = ("surface", "plane z = 0") if dim == 2 else ("curve", "x-axis")
        way_out = (
            f"If these are the marked facets of a mesh, read that mesh with {keyword('tags=')}."
        )
        if raw.is_from_geometry:
            inside = "Volume" if dim == 2 else "Plane Surface"
            way_out = f"In a .geo file, the inside is a {inside}."
        raise MeshError(
            f"The mesh is a {kind} in {points.shape[1]}D: it runs through {place(used[0])} and "
            f"{place(used[offset.argmax()])}. Use a mesh in the {flat}, or mesh the inside too."
            f" {way_out}"
        )
    if np.abs(used[0, dim:]).max(initial=0) > tolerance:
        notes.append(f"Its constant last coordinates {place(used[0, dim:])} are dropped.")
    return points[:, :dim]


def _distinct(cells: IntArray) -> tuple[IntArray, IntArray]:
    """Return the first row of each distinct cell, in order, and which of them each row is."""
    first, classes = row_classes(cells)
    kept = np.sort(first)
    return kept, np.searchsorted(kept, first)[classes]


def _markers_of(blocks: list[Block]) -> IntArray:
    parts = [np.full(len(b.nodes), UNMARKED) if b.markers is None else b.markers for b in blocks]
    return np.concatenate([np.empty(0, int), *parts])


def _marked(items: IntArray, markers: IntArray) -> dict[int, IntArray]:
    return by_marker(items[markers != UNMARKED], markers[markers != UNMARKED])


def _facet_markers(
    raw: RawMesh,
    facet_blocks: list[Block],
    simplices: Simplices,
    renumber: IntArray,
    notes: list[str],
) -> dict[int, IntArray]:
    dim = simplices.dim
    nodes = np.vstack([np.empty((0, dim), int), *(block.nodes[:, :dim] for block in facet_blocks)])
    listed = renumber[nodes]

    touched = np.isin(simplices.cells, listed)
    sides = np.flatnonzero(touched.sum(axis=1, keepdims=True) - touched == dim)
    _, classes = row_classes(np.vstack([simplices.facet_vertices(sides), listed]))
    real = np.isin(classes[len(sides) :], classes[: len(sides)])
    simplex = np.array([block.shape in SIMPLICES for block in facet_blocks], bool)
    real &= np.repeat(simplex, [len(block.nodes) for block in facet_blocks] or 0)
    if not real.all():
        notes.append(
            f"{np.count_nonzero(~real)} of its {dim - 1}D elements are no facet of any cell, and "
            f"are ignored. One is at {place(raw.points[nodes[~real][0]].mean(axis=0))}."
        )
    return _marked(listed[real], _markers_of(facet_blocks)[real])
