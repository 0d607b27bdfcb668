"""The children of curved cells. Each keeps its parent's polynomial, so the domain does not move.

This works on the displacement D, and never on the coordinates. The D of a child is that of its
parent less the linear interpolant, so it and its rounding shrink from generation to generation.
"""

from functools import cache

import numpy as np
from firedrake import Function, Mesh
from firedrake.mesh import MeshGeometry

from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.curved import set_displacement
from fd_qi.elements.deviation import note_exact
from fd_qi.elements.displacement import single_valued
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.elements.spaces import shaped_space
from fd_qi.meshes.coordinates import set_from_cells
from fd_qi.meshes.topology import local_entities
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_FLATTENED = 0.1  # the least volume of a straight simplex, over that of its curved cell


def _cleaned(matrix: FloatArray) -> FloatArray:
    """Make exact the zeros and ones that keep straight facets straight, and uncut cells equal."""
    return np.where(np.abs(matrix - matrix.round()) < 1e-13, matrix.round(), matrix)


@cache
def _to_child(element: LagrangeElement, masks: tuple[int, ...]) -> FloatArray:
    """Return the matrix from rows of a parent's D to those of the child with corners ``masks``."""
    corners = np.array(masks)[:, None] >> np.arange(element.dim + 1) & 1
    corners = corners / corners.sum(axis=1, keepdims=True)
    values = element.values(np.vstack([element.hat @ corners, corners]))
    return _cleaned(values[: element.size] - element.hat @ values[element.size :]).T


def restricted(
    element: LagrangeElement, displacement: FloatArray, parents: IntArray, masks: IntArray
) -> FloatArray:
    """Return the D (children, d, nodes) of children of the cells that have a ``displacement``.

    Each corner in ``masks`` (children, d + 1) has a bit for each corner of the parent that it lies
    between.
    """
    result = np.zeros((len(parents), *displacement.shape[1:]))
    curved = np.flatnonzero(displacement.any(axis=(1, 2))[parents])
    codes = masks[curved] @ 16 ** np.arange(masks.shape[1])
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    for rows in np.split(curved[order], starts)[1:]:
        matrix = _to_child(element, tuple(masks[rows[0]].tolist()))
        result[rows] = along_last(displacement[parents[rows]], matrix)
    return result


def midpoint_shifts(maps: CellMaps) -> FloatArray:
    """Return D at the middle of each edge, with shape (cells, edges, d)."""
    dim = maps.element.dim
    midpoints = np.eye(dim + 1)[local_entities(dim, 1)].mean(axis=1)
    return along_last(maps.displacement, _cleaned(maps.element.values(midpoints)).T).swapaxes(1, 2)


def central_determinants(maps: CellMaps) -> FloatArray:
    """Return the determinant of each map at its cell's centre. Its sign is the orientation."""
    count = maps.element.dim + 1
    return np.linalg.det(maps.jacobians_at(np.full(count, 1 / count)))


def flattened(maps: CellMaps) -> BoolArray:
    """Flag the cells whose straight simplices are nearly flat or turned over."""
    straight = np.linalg.det(maps.corners[:, 1:] - maps.corners[:, :1])
    return straight / central_determinants(maps) < _FLATTENED


def curved_mesh(straight: MeshGeometry, maps: CellMaps) -> MeshGeometry:
    """Return the mesh with the topology of ``straight``, and the ``maps`` of its owned cells."""
    element = maps.element
    nodes = maps.positions(slice(None), element.hat)
    nodes[:, element.hat.argmax(axis=0)] = maps.corners
    V = shaped_space(straight, element.ufl, (element.dim,))
    coordinates = Function(V, name=f"{straight.name}_coordinates")
    set_from_cells(coordinates, nodes)
    mesh = Mesh(coordinates, name=straight.name)
    shifts = single_valued(straight, element, maps.displacement.swapaxes(1, 2))
    set_displacement(mesh, np.ascontiguousarray(shifts.swapaxes(1, 2)))
    note_exact(mesh)
    return mesh
