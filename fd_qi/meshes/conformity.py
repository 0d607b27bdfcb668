"""Looking behind the one-sided facets, where a valid mesh has nothing but the far lip of a slit."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fd_qi.errors import MeshError, keyword
from fd_qi.meshes.boxes import BoxTree, route_by_boxes
from fd_qi.meshes.simplices import Simplices
from fd_qi.runtime.parallel import collective, global_max, slices
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_GAP = 1e-4  # a cell this close behind a facet, relative to the facet's own cell, touches it
_NEAR = 1e-2  # how close to a vertex of the facet a probe sits
_INSIDE, _BEHIND, _AT_VERTEX = 0, 1, 2  # the probes of a facet; _AT_VERTEX + i is for vertex i


class Hits(NamedTuple):
    """Each time that a probe of a facet lies in a cell other than the facet's own."""

    facet: IntArray  # a position in the list of facets
    probe: IntArray
    cell: IntArray  # a position in the list of candidates


def facet_probes(simplices: Simplices, facets: IntArray) -> FloatArray:
    """Return the probes of each facet, with shape (facets, 2 + d, d)."""
    vertices = simplices.points[simplices.facet_vertices(facets)]
    centre = vertices.mean(axis=1, keepdims=True)
    cell, corner = np.divmod(facets, simplices.dim + 1)
    inverse = simplices.inverse_jacobian[cell]
    gradients = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
    height = simplices.height.flat[facets][:, None, None]
    normal = -height * gradients[np.arange(len(cell)), corner, None]
    apex = simplices.points[simplices.cells.flat[facets]][:, None]
    size = np.linalg.norm(vertices - centre, axis=2, keepdims=True).min(axis=1, keepdims=True)
    step = _GAP * normal * (np.minimum(height, size) if simplices.dim > 1 else height)
    near = vertices + _NEAR * (centre - vertices + step)
    return np.concatenate([centre + 10 * _GAP * (apex - centre), centre + step, near], axis=1)


def _locate(points: FloatArray, corners: FloatArray) -> tuple[IntArray, IntArray]:
    """Return all pairs of a point and a cell that holds it. ``corners`` is (cells, d + 1, d)."""
    pairs, tree = [np.empty((2, 0), int)], BoxTree(points[:, None])
    for part in slices(len(corners), 2**12):
        cell, point = tree.meeting(corners[part])
        busy, which = np.unique(part.start + cell, return_inverse=True)
        inverse = np.linalg.inv(corners[busy, 1:] - corners[busy, :1])[which]
        xi = np.einsum("ki,kij->kj", points[point] - corners[busy[which], 0], inverse)
        inside = (xi.min(axis=1) > -1e-12) & (xi.sum(axis=1) < 1 + 1e-12)
        pairs.append(np.array([point[inside], busy[which[inside]]]))
    point, cell = np.hstack(pairs)
    return point, cell


def _look_behind(
    simplices: Simplices, numbers: IntArray, facets: IntArray, corners: FloatArray, cells: IntArray
) -> Hits:
    """Refuse overlaps and hanging nodes at ``facets``, against candidate cells.

    ``numbers`` identifies the vertices of ``simplices``, in the terms of the candidates' ``cells``.
    """
    dim, probes = simplices.dim, facet_probes(simplices, facets)
    point, cell = _locate(probes.reshape(-1, dim), corners)
    facet, probe = np.divmod(point, 2 + dim)
    own = numbers[simplices.cells[facets[facet] // (dim + 1)]]
    other = (np.sort(own, axis=1) != np.sort(cells[cell], axis=1)).any(axis=1)
    hits = Hits(facet[other], probe[other], cell[other])

    for row in hits.facet[hits.probe == _INSIDE][:1]:
        raise MeshError(
            f"The mesh is tangled: cells overlap at {simplices.facet_place(facets[row])}. Remesh."
        )
    refuse_hanging_nodes(simplices, numbers, facets, hits, cells)
    return Hits(*(array[hits.probe == _BEHIND] for array in hits))


def refuse_hanging_nodes(
    simplices: Simplices, numbers: IntArray, facets: IntArray, hits: Hits, cells: IntArray
) -> None:
    """Refuse one of ``facets`` if the ``cells`` that its probes hit have all its vertices."""
    # The lips of a slit have vertices of their own. Here the cells behind share all of them.
    near = Hits(*(array[hits.probe >= _AT_VERTEX] for array in hits))
    vertex = numbers[simplices.facet_vertices(facets)[near.facet, near.probe - _AT_VERTEX]]
    shares = (cells[near.cell] == vertex[:, None]).any(axis=1)
    shared = np.zeros((len(facets), simplices.dim), bool)
    shared[near.facet[shares], near.probe[shares] - _AT_VERTEX] = True
    for facet in facets[shared.all(axis=1)][:1]:
        raise _mismatch(simplices, facet)


def _mismatch(simplices: Simplices, facet: int) -> MeshError:
    return MeshError(
        f"The mesh is non-conforming: the cells behind the facet at {simplices.facet_place(facet)} "
        "do not match it (a hanging node, or mismatched faces). Remesh, so that cells meet in "
        "whole facets."
    )


def check_joined(simplices: Simplices) -> list[str]:
    """Check a whole mesh, and return a note if it has a slit that may be unintended."""
    facets, corners = np.flatnonzero(simplices.across < 0), simplices.points[simplices.cells]
    hits = _look_behind(
        simplices, np.arange(len(simplices.points)), facets, corners, simplices.cells
    )
    if len(hits.facet) == 0:
        return []
    backed = facets[hits.facet]
    own = backed // (simplices.dim + 1)
    offsets = (
        simplices.points[simplices.facet_vertices(backed)][:, :, None] - corners[hits.cell, None]
    )
    distance = np.linalg.norm(offsets, axis=3).min(axis=2).max(axis=1)
    matched = np.isin(backed, backed[distance < _GAP * simplices.diameter[own]])

    part = _parts(simplices)
    for row in np.flatnonzero(part[own] != part[hits.cell])[:1]:
        if not matched[row]:
            raise _mismatch(simplices, backed[row])
        raise MeshError(
            f"Duplicate vertices leave cells unjoined: the cells on the two sides of the facet at "
            f"{simplices.facet_place(backed[row])} touch, but nothing connects them. If they are "
            "meant to be one, as in the output of DG or of several ranks, pass "
            f"{keyword('merge=True')}."
        )
    return [
        f"It has a slit whose lips do not match, at {simplices.facet_place(facet)}. Both lips "
        "count as boundary. If no slit is meant, these are hanging nodes."
        for facet in backed[~matched][:1]
    ]


def _parts(simplices: Simplices) -> IntArray:
    """Number the parts of the mesh that hold together across facets."""
    cell, facet = np.nonzero(simplices.across >= 0)
    links = cell, simplices.across[cell, facet] // (simplices.dim + 1)
    graph = coo_array((np.ones(len(cell), bool), links), (len(simplices.cells),) * 2)
    return connected_components(graph, directed=False)[1]


def check_boundary(
    simplices: Simplices, numbers: IntArray, owned: BoolArray, comm: MPI.Comm
) -> None:
    """Check a distributed mesh, looking only at the cells on its boundary.

    The stars of the ``owned`` vertices must be complete, and ``numbers`` are global.
    """
    facets = np.flatnonzero(simplices.across < 0)
    facets = facets[owned[simplices.facet_vertices(facets)].any(axis=1)]
    cells = simplices.cells[np.unique(facets // (simplices.dim + 1))]
    corners = simplices.points[cells]
    margin = _GAP * global_max(comm, simplices.diameter)
    route, cell = route_by_boxes(comm, corners, corners.reshape(-1, simplices.dim), margin)
    candidates = route.send(corners[cell]), route.send(numbers[cells[cell]])
    with collective(comm):
        _look_behind(simplices, numbers, facets, *candidates)
