"""Remeshing with mmg, in serial."""

import signal
import threading
from typing import Any

import numpy as np
from mmgpy._mmgpy import MmgMesh2D, MmgMesh3D

from fd_qi.errors import MeshError
from fd_qi.meshes.arrays import MeshArrays, by_marker
from fd_qi.meshes.normalize import row_classes
from fd_qi.meshes.simplices import Simplices
from fd_qi.runtime.types import FloatArray, IntArray

# mmg rounds off every corner that turns by less than this many degrees, and so changes the domain.
_CORNER_ANGLE = 1e-3
# Well clear of the references that mmg gives to the interfaces it finds itself.
_FIRST_REF = 100


def remesh(arrays: MeshArrays, sizes: float | FloatArray) -> MeshArrays:
    """Return a new mesh of the same domain, with the same markers.

    ``sizes`` is either the longest edge allowed, or the edge length wanted at each vertex.
    """
    old = Simplices(arrays.points, arrays.cells)
    dim, cells = old.dim, old.cells.copy()
    cells[old.determinant < 0, :2] = cells[old.determinant < 0, 1::-1]
    cell_refs, cell_sets = _encode(len(cells), arrays.cell_markers)

    boundary = old.facet_vertices(np.flatnonzero(old.across < 0))
    listed = np.vstack([boundary, *arrays.facet_markers.values()])
    first, classes = row_classes(listed)
    ends = np.cumsum([len(boundary), *map(len, arrays.facet_markers.values())])
    members = dict(zip(arrays.facet_markers, np.split(classes, ends)[1:], strict=False))
    facet_refs, facet_sets = _encode(len(first), members)
    facets = listed[first].astype(np.int32)

    mesh: Any
    if dim == 2:
        mesh = MmgMesh2D()
        mesh.set_mesh_size(vertices=len(old.points), triangles=len(cells), edges=len(facets))
        mesh.set_vertices(old.points)
        mesh.set_triangles(cells, cell_refs)
        mesh.set_edges(facets, facet_refs)
    else:
        mesh = MmgMesh3D()
        mesh.set_mesh_size(vertices=len(old.points), tetrahedra=len(cells), triangles=len(facets))
        mesh.set_vertices(old.points)
        mesh.set_tetrahedra(cells, cell_refs)
        mesh.set_triangles(facets, facet_refs)
    options = {"verbose": -1, "ar": _CORNER_ANGLE}
    if len(facets) > len(boundary):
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
    if abs(new.volume.sum() / old.volume.sum() - 1) > 1e-9:
        raise MeshError('mmg changed the shape of this domain. Use strategy="refine".')
    return MeshArrays(
        new.points,
        new.cells,
        _decode(new_facets[0], new_facets[1], facet_sets),
        _decode(np.arange(len(new.cells)), new_cells[1], cell_sets),
        arrays.groups,
        arrays.cell_groups,
    )


def _restore_signal_handlers() -> None:
    """mmg leaves the default actions behind, with which Ctrl-C would kill Python outright."""
    if threading.current_thread() is threading.main_thread():
        for number in signal.SIGINT, signal.SIGTERM:
            if callable(handler := signal.getsignal(number)):
                signal.signal(number, handler)


def _encode(count: int, members: dict[int, IntArray]) -> tuple[IntArray, list[list[int]]]:
    """mmg has one reference for each entity, so give one to each combination of markers."""
    refs = np.zeros(count, np.int64)
    combinations: list[list[int]] = [[]]
    for marker, items in members.items():
        before, which = np.unique(refs[items], return_inverse=True)
        refs[items] = len(combinations) + which
        combinations += [[*combinations[ref], marker] for ref in before]
    return refs + _FIRST_REF, combinations


def _decode(items: IntArray, refs: IntArray, combinations: list[list[int]]) -> dict[int, IntArray]:
    parts: dict[int, list[IntArray]] = {}
    for ref, group in by_marker(items, refs - _FIRST_REF).items():
        for marker in combinations[ref] if ref >= 0 else []:
            parts.setdefault(marker, []).append(group)
    return {marker: np.concatenate(groups) for marker, groups in parts.items()}
