"""The measures of a domain, of its boundary and of its markers, which no new mesh may change."""

from collections.abc import Iterable

import numpy as np
from FIAT import create_quadrature, ufc_simplex
from firedrake.mesh import MeshGeometry

from fd_qi.meshes import markers
from fd_qi.meshes.arrays import MeshArrays
from fd_qi.meshes.checks import order_of
from fd_qi.meshes.coordinates import coordinate_basis, on_cells
from fd_qi.meshes.simplices import Simplices
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

Measures = dict[str, float]


def _straight_sizes(simplices: Simplices, count: int) -> tuple[FloatArray, FloatArray]:
    """Return the volumes (cells,) and the facets' areas (cells, d + 1) of ``count`` cells."""
    volume = simplices.volume[:count]
    return volume, simplices.dim * volume[:, None] / simplices.height[:count]


def _curved_sizes(mesh: MeshGeometry) -> tuple[FloatArray, FloatArray]:
    """Return the same for the owned cells of a curved mesh, by quadrature."""
    dim, x = mesh.geometric_dimension, on_cells(mesh.coordinates)
    vertices = np.eye(dim + 1, dim, -1)
    faces = [vertices, *(np.delete(vertices, i, 0) for i in range(dim + 1) if dim > 1)]
    sizes = np.ones((dim + 2, len(x)))
    for size, face in zip(sizes, faces, strict=False):
        # The volume is the integral of a polynomial, and an area that of the root of one.
        degree = dim * order_of(mesh) + (0 if face is vertices else 12)
        rule, edges = create_quadrature(ufc_simplex(len(face) - 1), degree), face[1:] - face[0]
        points = face[0] + np.array(rule.get_points()) @ edges
        slopes = np.tensordot(edges, [coordinate_basis(mesh, points, i) for i in range(dim)], 1)
        for part in slices(len(x), 2**16 // len(points)):
            tangents = np.tensordot(x[part] - x[part, :1], slopes, (1, 2)).transpose(0, 3, 2, 1)
            if face is vertices:
                density = np.abs(np.linalg.det(tangents))
            else:
                normal = np.cross(*np.moveaxis(tangents, 2, 0)) if dim == 3 else tangents[:, :, 0]
                density = np.linalg.norm(normal, axis=2)
            size[part] = density @ rule.get_weights()
    return sizes[0], sizes[1:].T


def _measures(
    sizes: tuple[FloatArray, FloatArray],
    boundary: BoolArray,
    facets: Iterable[tuple[int, IntArray]],
    cells: Iterable[tuple[int, np.ndarray]],
) -> Measures:
    """Add up the ``sizes`` of cells and facets. Inner ``facets`` are listed from both sides."""
    volume, areas = sizes[0], sizes[1] * np.where(boundary, 1, 0.5)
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
    return _measures(
        _straight_sizes(simplices, len(arrays.cells)), simplices.across < 0, facets, cells
    )


def measures_of(mesh: MeshGeometry) -> Measures:
    """Measure a Firedrake mesh, whose cells may be curved. Collective."""
    facets = [
        (marker, np.flatnonzero(markers.marked_facets(mesh, (marker,))))
        for marker in markers.label_values(mesh, markers.FACET_LABEL)
    ]
    cells = [
        (m, markers.marked_cells(mesh, m)) for m in markers.label_values(mesh, markers.CELL_LABEL)
    ]
    boundary = markers.marked_facets(mesh, (markers.WHOLE_BOUNDARY,))
    stars = stars_of(mesh)
    sizes = _curved_sizes(mesh) if stars.order > 1 else _straight_sizes(stars, len(boundary))
    local = _measures(sizes, boundary, facets, cells)
    return {name: mesh.comm.allreduce(float(value)) for name, value in local.items()}


def changed(before: Measures, after: Measures) -> str:
    """Describe the first measure that differs, if any does."""
    for name in before | after:
        old, new = before.get(name, 0.0), after.get(name, 0.0)
        if abs(new - old) > 1e-9 * old:
            return f"{name} from {old:.9g} to {new:.9g}"
    return ""
