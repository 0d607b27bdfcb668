"""How far the cells that we integrate over may be from those of the user's domain.

A cell's Jacobian is rounded. Refinement rounds each midpoint, which moves it off a slanted side or
interface. And the maps of a mesh of higher order leave out the noise in its nodes. Each time the
true cell is the image of ours under a map Ψ near the identity, so all integrals over it change by a
small share. docs/rounding.md has the formula.
"""

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.arithmetic import rounding
from fd_qi.diffusion.forms.frozen import FrozenStiffness, edges_of
from fd_qi.elements import deviation
from fd_qi.elements.curved import curved_cells
from fd_qi.meshes.arrays import row_classes
from fd_qi.meshes.markers import FACET_LABEL, WHOLE_BOUNDARY, label_values, marked_facets
from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray


def distortion_of(mesh: MeshGeometry, stiffness: FrozenStiffness, refined: bool) -> FloatArray:
    """Return that share on each owned cell, for a mesh that we may have ``refined``. Collective."""
    stars, shares = stars_of(mesh), np.zeros(len(stiffness.condition))
    if len(cells := np.flatnonzero(stiffness.condition > rounding.WELL_SHAPED)):
        shares[cells] = rounding.of_geometry(edges_of(stars, cells), stars.determinant[cells])
    curved = curved_cells(mesh)
    if refined and stars.dim > 1:  # In 1D, a side is a vertex that stays.
        at_vertices = _shifts_of_sides(mesh, curved is not None)
        cells = np.flatnonzero(at_vertices.any(axis=1)[stars.cells[stars.own_cells]].any(axis=1))
        shifts = at_vertices[stars.cells[cells]]
    elif not refined and stars.order > 1:
        cells = np.arange(len(shares))
        shifts = deviation.of_cells(mesh).copy()  # ∇δ = Σ ∂δ/∂λ_i ⊗ ∇λ_i, for i ≥ 1
    else:
        return shares
    if curved:  # A shift δ of the true cell is one by J⁻¹δ of the straight cell.
        bent = curved.is_curved[cells]
        most = np.sqrt(curved.stretch.upper / curved.determinant.lower)[cells[bent], None, None]
        shifts[bent] = most * shifts[bent].max(axis=2, keepdims=True)
    shares[cells] += _effect(stars, cells, shifts, stiffness.tensor[cells])
    return shares


def _shifts_of_sides(mesh: MeshGeometry, curved: bool) -> FloatArray:
    """Bound how far the sides are from the first mesh's at each local vertex, along each axis."""
    stars = stars_of(mesh)
    shifts = np.zeros(stars.points.shape)
    if global_any(stars.comm, moved := _on_fixed_sides(mesh, slanted_only=not curved)):
        shifts = _shifts(stars, moved) * (1 + curved)  # Adding D rounds a midpoint again.
    if share := deviation.of_sides(mesh):
        moved = moved if curved else _on_fixed_sides(mesh, slanted_only=False)
        shifts += (share * np.abs(stars.points).max(axis=1) * moved)[:, None]
    return shifts


def _on_fixed_sides(mesh: MeshGeometry, slanted_only: bool) -> BoolArray:
    """Flag the local vertices of the boundary, of marked facets and of interfaces.

    A side that is normal to an axis keeps its midpoints, so with ``slanted_only`` it is left out.
    """
    stars = stars_of(mesh)
    vertices = stars.facet_vertices(deviation.fixed_facets(mesh))
    slanted = (np.ptp(stars.points[vertices], axis=1) > 0).all(axis=1) | (not slanted_only)
    counts = np.bincount(vertices[slanted].ravel(), minlength=len(stars.points))
    if stars.dim == 3:
        counts[_slanted_rims(mesh)] += 1
    return stars.vertex_halo.combine(counts) > 0


def _slanted_rims(mesh: MeshGeometry) -> IntArray:
    """Return the ends of the edges at which a marked surface ends, unless they follow an axis.

    Their midpoints are rounded within the surface, even if that is normal to an axis.
    """
    stars, ends = stars_of(mesh), [np.empty(0, int)]
    outer = marked_facets(mesh, (WHOLE_BOUNDARY,))
    for marker in label_values(mesh, FACET_LABEL):
        # An inner facet is there twice. So the weights at an edge within the surface add up to 4.
        weights = stars.cell_halo.extend(marked_facets(mesh, (marker,)) * (1.0 + outer)).ravel()
        facets = np.flatnonzero(weights)
        edges = np.sort(stars.facet_vertices(facets)[:, [[0, 1], [0, 2], [1, 2]]], axis=2)
        slanted = (np.ptp(stars.points[edges], axis=2) > 0).sum(axis=2) > 1
        slanted &= edges[..., 0] < stars.vertex_halo.owned  # Only then are all its cells local.
        first, classes = row_classes(edges[slanted])
        totals = np.bincount(classes, weights[facets[np.nonzero(slanted)[0]]], len(first))
        ends.append(edges[slanted][first[totals != 4]].ravel())
    return np.concatenate(ends)


def _shifts(stars: Stars, moved: BoolArray) -> FloatArray:
    """Bound how far each local vertex is from where it belongs, with shape (vertices, d)."""
    smallest = stars.vertex_halo.extend(stars.over_stars(np.minimum, stars.diameter))
    spans = [
        global_max(stars.comm, x - stars.comm.allreduce(x.min(initial=np.inf), min))
        for x in stars.points.T
    ]
    halvings = 1 + (stars.dim - 1) * np.log2(np.linalg.norm(spans) / smallest)
    return rounding.of_new_vertices(stars.points, halvings * moved)


def _effect(stars: Stars, cells: np.ndarray, shifts: FloatArray, A: FloatArray) -> FloatArray:
    """Bound the change of the volume and of the energy, for ``shifts`` (cells, d + 1, d).

    With E = ∇Ψ − I = Σ shift ⊗ ∇λ over the corners, that is |tr E| + 2 |A^-½ E A^½|.
    """
    inverse = stars.inverse_jacobian[cells]
    slopes = np.hstack([-inverse.sum(axis=1, keepdims=True), inverse])
    if A.ndim == 1:
        A = np.broadcast_to(np.eye(stars.dim), (len(cells), stars.dim, stars.dim))
    lengths = [
        np.sqrt(np.einsum("kia,kab,kib->ki", x, matrix, x))
        for x, matrix in ((shifts, np.abs(np.linalg.inv(A))), (slopes, A))
    ]
    return 3 * (lengths[0] * lengths[1]).sum(axis=1)
