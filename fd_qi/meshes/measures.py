"""The measures of a domain, of its boundary and of its markers, which no new mesh may change."""

from collections.abc import Iterable

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.meshes import markers
from fd_qi.meshes.arrays import MeshArrays
from fd_qi.meshes.simplices import Simplices
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.types import BoolArray, IntArray

Measures = dict[str, float]


def _measures(
    simplices: Simplices,
    count: int,
    boundary: BoolArray,
    facets: Iterable[tuple[int, IntArray]],
    cells: Iterable[tuple[int, np.ndarray]],
) -> Measures:
    """Measure the first ``count`` cells. Inner ``facets`` are listed from both sides."""
    volume = simplices.volume[:count]
    areas = simplices.dim * volume[:, None] / simplices.height[:count] * np.where(boundary, 1, 0.5)
    return {
        "the domain": volume.sum(),
        "the boundary": areas[boundary].sum(),
        **{f"the facet marker {marker}": areas.flat[sides].sum() for marker, sides in facets},
        **{f"the cell marker {marker}": volume[members].sum() for marker, members in cells},
    }


def measures_of_arrays(arrays: MeshArrays, simplices: Simplices) -> Measures:
    """Measure the ``arrays``, whose ``simplices`` are at hand."""
    facets = []
    for marker, vertices in arrays.facet_markers.items():
        sides = simplices.find_facets(vertices)
        both = np.union1d(sides, simplices.across.flat[sides])
        facets.append((marker, both[both >= 0]))
    cells = [(marker, np.unique(members)) for marker, members in arrays.cell_markers.items()]
    return _measures(simplices, len(arrays.cells), simplices.across < 0, facets, cells)


def measures_of(mesh: MeshGeometry) -> Measures:
    """Measure a Firedrake mesh. Collective."""
    facets = [
        (marker, np.flatnonzero(markers.marked_facets(mesh, (marker,))))
        for marker in markers.label_values(mesh, markers.FACET_LABEL)
    ]
    cells = [
        (m, markers.marked_cells(mesh, m)) for m in markers.label_values(mesh, markers.CELL_LABEL)
    ]
    boundary = markers.marked_facets(mesh, (markers.WHOLE_BOUNDARY,))
    local = _measures(stars_of(mesh), len(boundary), boundary, facets, cells)
    return {name: mesh.comm.allreduce(float(value)) for name, value in local.items()}


def changed(before: Measures, after: Measures) -> str:
    """Describe the first measure that differs, if any does."""
    for name in before | after:
        old, new = before.get(name, 0.0), after.get(name, 0.0)
        if abs(new - old) > 1e-9 * old:
            return f"{name} from {old:.9g} to {new:.9g}"
    return ""
