"""Remeshing with mmg, in serial."""

import signal
import threading
from typing import Any

import numpy as np
from mmgpy import MmgMesh2D, MmgMesh3D

from fd_qi.errors import MeshError, keyword
from fd_qi.meshes.arrays import MeshArrays, by_marker, row_classes
from fd_qi.meshes.measures import changed, measures_of_arrays
from fd_qi.meshes.simplices import Simplices
from fd_qi.refinement.bisection import Bisection
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

# mmg rounds off every corner that turns by less than this many degrees, and so changes the domain.
_CORNER_ANGLE = 1e-3
# Well clear of the references that mmg gives to the interfaces it finds itself.
_FIRST_REF = 100
_LONGEST = 1.4  # of the wanted size: mmg splits a longer edge

Sizes = float | FloatArray


def remesh(arrays: MeshArrays, sizes: Sizes) -> MeshArrays:
    """Return a new mesh of the same domain, with the same markers.

    ``sizes`` is either the longest edge allowed, or the edge length wanted at each vertex.
    """
    old = Simplices(arrays.points, arrays.cells)
    before = measures_of_arrays(arrays, old)
    if old.dim == 2:
        arrays, old, sizes = _split_lines(arrays, old, sizes)
    dim, cells = old.dim, old.cells.copy()
    cells[old.determinant < 0, :2] = cells[old.determinant < 0, 1::-1]

    boundary = old.facet_vertices(np.flatnonzero(old.across < 0))
    listed = np.vstack([boundary, *arrays.facet_markers.values()])
    first, classes = row_classes(listed)
    ends = np.cumsum([len(boundary), *map(len, arrays.facet_markers.values())])
    members = dict(zip(arrays.facet_markers, np.split(classes, ends)[1:], strict=False))
    facet_refs, facet_sets = _encode(len(first), members, _FIRST_REF)
    facets = listed[first].astype(np.int32)
    # mmg gives the interfaces that it finds a cell's reference, so the two kinds must differ.
    cell_refs, cell_sets = _encode(len(cells), arrays.cell_markers, max(facet_sets) + 1)

    mesh: Any
    if dim == 2:
        mesh = MmgMesh2D()
        mesh.set_mesh_size(vertices=len(old.points), triangles=len(cells), edges=len(facets))
        mesh.set_vertices(old.points)
        mesh.set_triangles(cells, cell_refs)
        mesh.set_edges(facets, facet_refs)
        loose = np.flatnonzero(_loose(arrays, old)[old.find_facets(facets)])
        mesh.set_required_edges(loose.astype(np.int32))
    else:
        mesh = MmgMesh3D()
        mesh.set_mesh_size(vertices=len(old.points), tetrahedra=len(cells), triangles=len(facets))
        mesh.set_vertices(old.points)
        mesh.set_tetrahedra(cells, cell_refs)
        mesh.set_triangles(facets, facet_refs)
    options = {"verbose": -1, "ar": _CORNER_ANGLE}
    if dim == 3 and len(facets) > len(boundary):
        options["opnbdy"] = 1  # keeps marked facets inside a region
    if isinstance(sizes, np.ndarray):
        mesh["metric"] = sizes[:, None]
        options |= {"hmin": sizes.min() / 2, "hgrad": 2.0}
    else:
        options["hmax"] = sizes
    try:
        mesh.remesh(**options)
    finally:
        _restore_signal_handlers()

    if dim == 2:
        new_cells, new_facets = mesh.get_triangles_with_refs(), mesh.get_edges_with_refs()
    else:
        new_cells, new_facets = mesh.get_tetrahedra_with_refs(), mesh.get_triangles_with_refs()
    new = Simplices(mesh.get_vertices(), new_cells[0])
    result = MeshArrays(
        new.points,
        new.cells,
        _decode(new_facets[0], new_facets[1], facet_sets),
        _decode(np.arange(len(new.cells)), new_cells[1], cell_sets),
        arrays.groups,
        arrays.cell_groups,
    )
    if change := changed(before, measures_of_arrays(result, new)):
        raise MeshError(
            f"mmg changed the measure of {change}. Use " + keyword('strategy="refine"') + "."
        )
    return result


def _loose(arrays: MeshArrays, triangles: Simplices) -> BoolArray:
    """Flag the sides of the marked edges inside a region, which mmg keeps only if fixed."""
    marked = triangles.find_facets(
        np.vstack([np.empty((0, 2), int), *arrays.facet_markers.values()])
    )
    twins, regions = (
        triangles.across.flat[marked],
        _encode(len(arrays.cells), arrays.cell_markers, 0)[0],
    )
    inner = (twins >= 0) & (regions[marked // 3] == regions[twins // 3])
    flags = np.zeros(triangles.across.size, bool)
    flags[marked[inner]] = flags[twins[inner]] = True
    return flags


def _split_lines(
    arrays: MeshArrays, triangles: Simplices, sizes: Sizes
) -> tuple[MeshArrays, Simplices, Sizes]:
    """Halve the edges that will be fixed, until they have about their wanted size."""
    while True:
        sides = _loose(arrays, triangles)
        ends = triangles.facet_vertices(np.flatnonzero(sides))
        wanted = sizes[ends].mean(axis=1) if isinstance(sizes, np.ndarray) else sizes
        sides[sides] = np.hypot(*np.subtract(*arrays.points[ends.T]).T) > _LONGEST * wanted
        if not sides.any():
            return arrays, triangles, sizes
        bisection = Bisection(triangles, sides)
        arrays = bisection.apply(arrays)
        triangles = Simplices(arrays.points, arrays.cells)
        if isinstance(sizes, np.ndarray):
            sizes = np.append(sizes, sizes[bisection.ends].mean(axis=1))


def _restore_signal_handlers() -> None:
    """mmg leaves the default actions behind, with which Ctrl-C would kill Python outright."""
    if threading.current_thread() is threading.main_thread():
        for number in signal.SIGINT, signal.SIGTERM:
            if callable(handler := signal.getsignal(number)):
                signal.signal(number, handler)


def _encode(
    count: int, members: dict[int, IntArray], first: int
) -> tuple[IntArray, dict[int, list[int]]]:
    """mmg has one reference for each entity, so give one to each combination of markers."""
    refs = np.zeros(count, np.int64)
    combinations: list[list[int]] = [[]]
    for marker, items in members.items():
        before, which = np.unique(refs[items], return_inverse=True)
        refs[items] = len(combinations) + which
        combinations += [[*combinations[ref], marker] for ref in before]
    return refs + first, dict(enumerate(combinations, first))


def _decode(
    items: IntArray, refs: IntArray, combinations: dict[int, list[int]]
) -> dict[int, IntArray]:
    parts: dict[int, list[IntArray]] = {}
    for ref, group in by_marker(items, refs).items():
        for marker in combinations.get(ref, []):
            parts.setdefault(marker, []).append(group)
    return {marker: np.concatenate(groups) for marker, groups in parts.items()}
