"""Looking for curved cells that overlap, or that meet at a hanging node.

Cells that are not folded can overlap only if the boundary runs into a cell. Then a boundary facet
lies within other cells, or it crosses another one. For the first, points just inside the facets are
looked up in all cells, and crossings.py finds the second. The points of ``meshes.conformity``, just
behind the facets, find hanging nodes. An overlap that is shallower than the inset counts as a slit.
"""

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.crossings import crossings
from fd_qi.elements.lagrange import barycentric, facet_points, polynomials
from fd_qi.errors import MeshError, place
from fd_qi.meshes.conformity import Hits, facet_probes, refuse_hanging_nodes
from fd_qi.meshes.markers import WHOLE_BOUNDARY, marked_facets
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.parallel import collective, global_max, slices
from fd_qi.runtime.types import FloatArray, IntArray

_INSET = 1e-4  # the part of the way from a facet to the centre of its cell
_ROUNDINGS, _DEEPEST = 128, 1e-2  # In cells that span few roundings, the inset grows up to this.
_SPACINGS = {2: 32, 3: 8}  # along each edge of a facet
_WINDING = 1.0  # a cell can reach round to itself only if D is this large, over its least edge


def check_overlaps(mesh: MeshGeometry, maps: CellMaps) -> None:
    """Refuse overlaps and hanging nodes among the owned cells, which have ``maps``. Collective."""
    stars, dim = stars_of(mesh), mesh.geometric_dimension
    outer = marked_facets(mesh, (WHOLE_BOUNDARY,))
    facets = np.flatnonzero(outer)
    cells, sides = np.divmod(facets, dim + 1)
    inset = min(max(_INSET, _ROUNDINGS * global_max(mesh.comm, stars.blur[cells])), _DEEPEST)
    samples = _samples(dim, inset)
    inside = np.empty((len(facets), *samples.shape[1:2], dim))
    for side, points in enumerate(samples):
        inside[sides == side] = maps.positions(cells[sides == side], points)
    probes = maps.positions(cells, stars.barycentric(cells, facet_probes(stars, facets)))

    others, fetch = maps.near(mesh.comm, np.hstack([inside, probes]).reshape(-1, dim))
    numbers = stars.vertex_halo.global_numbers()
    names = stars.cell_halo.global_numbers()[stars.own_cells]
    other_names, other_vertices = fetch(names), fetch(numbers[stars.cells[stars.own_cells]])
    other_facets = np.flatnonzero(fetch(outer))
    with collective(mesh.comm):
        facet, sample, _ = _hits(inside, names[cells], others, other_names)
        for point in inside[facet[:1], sample[:1]]:
            raise _overlap(point)
        for point in crossings(others, other_facets, inset)[:1]:
            raise _overlap(point)
        _check_winding(maps, cells, inside, samples[sides])
        hits = _hits(probes, names[cells], others, other_names)
        refuse_hanging_nodes(stars, numbers, facets, hits, other_vertices)


def _samples(dim: int, inset: float) -> FloatArray:
    """Return barycentric points just inside each facet, with shape (d + 1, points, d + 1)."""
    lattice = np.zeros((1, 0))
    if dim > 1:
        steps = np.indices([_SPACINGS[dim] + 1] * (dim - 1)).reshape(dim - 1, -1).T
        lattice = steps[steps.sum(axis=1) <= _SPACINGS[dim]] / _SPACINGS[dim]
    return (1 - inset) * barycentric(facet_points(dim, lattice)) + inset / (dim + 1)


def _hits(x: FloatArray, own: IntArray, others: CellMaps, names: IntArray) -> Hits:
    """Find the points ``x`` (facets, points, d) in the cells whose ``names`` are not their own."""
    found = [np.empty((3, 0), int)]
    for part in slices(len(x), 2**16 // x.shape[1]):
        point, cell = others.candidates(x[part].reshape(-1, x.shape[2]))
        facet, probe = np.divmod(part.start * x.shape[1] + point, x.shape[1])
        pairs = np.array([facet, probe, cell])[:, own[facet] != names[cell]]
        depth = others.invert(pairs[2], x[pairs[0], pairs[1]]).min(axis=1)
        found.append(pairs[:, depth > -1e-12])
    return Hits(*np.hstack(found))


def _check_winding(maps: CellMaps, cells: IntArray, x: FloatArray, points: FloatArray) -> None:
    """Refuse a cell in which one of ``x`` has a second preimage, beside that in ``points``."""
    corners = maps.corners[cells]
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    bent = np.abs(maps.displacement[cells]).max(axis=(1, 2)) > _WINDING * edges
    cells = cells[bent].repeat(x.shape[1])
    x, points = x[bent].reshape(-1, x.shape[2]), points[bent].reshape(-1, points.shape[2])
    for start in polynomials(maps.element.dim, 2).hat:
        found = maps.invert(cells, x, np.broadcast_to(start, points.shape))
        second = (found.min(axis=1) > 0) & (np.abs(found - points).max(axis=1) > _INSET)
        for point in x[second][:1]:
            raise _overlap(point)


def _overlap(point: FloatArray) -> MeshError:
    return MeshError(
        f"The mesh is tangled: curved cells overlap at {place(point)}. Remesh, with smaller cells "
        "there."
    )
