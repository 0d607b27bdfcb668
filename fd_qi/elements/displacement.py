"""The displacement D from the straight cells of a mesh to its curved ones.

The coordinates are rounded, so their difference from the straight cell is never quite zero. What
is within that rounding is set to zero here, so that straight cells and flat facets are known.
deviation.py measures what that changes, so that the bounds can allow for it.
"""

from typing import NamedTuple

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry

from fd_qi.arithmetic.rounding import EPS
from fd_qi.elements.lagrange import LagrangeElement, along_last, lagrange_element, polynomials
from fd_qi.elements.spaces import scalar_element, shaped_space
from fd_qi.meshes.checks import order_of
from fd_qi.meshes.coordinates import (
    check_continuous,
    coordinate_basis,
    has_broken_coordinates,
    on_cells,
    set_from_cells,
)
from fd_qi.meshes.topology import local_entities
from fd_qi.runtime.types import FloatArray

ROUNDING = 16 * EPS  # of a node, over the largest coordinate of the vertices


class Stored(NamedTuple):
    """D as the coordinates give it, with their noise."""

    values: FloatArray  # (owned cells, d, nodes)
    errors: FloatArray  # (owned cells, d): those of computing the values
    lebesgue: float  # how much the change of basis has magnified the noise


def displacement_of(mesh: MeshGeometry, corners: FloatArray) -> FloatArray:
    """Return D at the nodes of ``polynomials``, with shape (owned cells, d, nodes). Collective.

    ``corners`` (owned cells, d + 1, d) are the vertices. Coordinates that jump are refused.
    """
    stored = stored_displacement(mesh, corners)
    element = polynomials(mesh.geometric_dimension, order_of(mesh))
    return without_noise(stored.values, element, corners, ROUNDING * (7 + stored.lebesgue) / 8)


def stored_displacement(mesh: MeshGeometry, corners: FloatArray) -> Stored:
    """Return the same before any of it is set to zero. Collective."""
    element, values = (
        polynomials(mesh.geometric_dimension, order_of(mesh)),
        on_cells(mesh.coordinates),
    )
    scalar, lebesgue = scalar_element(mesh.coordinates.function_space()), 1.0
    terms = np.ptp(corners, axis=1)  # Only differences of coordinates are rounded.
    if scalar == element.ufl:
        shifts = _less_straight(values, element, corners)
    else:
        basis = coordinate_basis(mesh, element.hat[:, 1:])
        lebesgue = np.abs(basis).sum(axis=1).max()
        if not has_broken_coordinates(mesh) and lagrange_element(scalar).is_nodal():
            shifts = basis @ _less_straight(values, lagrange_element(scalar), corners)
        else:
            shifts = _less_straight(basis @ values, element, corners)
            terms = terms + lebesgue * np.abs(corners).max(axis=1)
    shared = single_valued(mesh, element, shifts)
    if has_broken_coordinates(mesh):
        straight = element.hat @ corners
        check_continuous(mesh, straight + shifts, straight + shared)
    errors = 4 * EPS * (terms + lebesgue * np.abs(shared).max(axis=1)) + np.abs(
        shared - shifts
    ).max(axis=1)
    return Stored(shared.swapaxes(1, 2), errors, lebesgue)


def _less_straight(x: FloatArray, element: LagrangeElement, corners: FloatArray) -> FloatArray:
    """Subtract the straight cells from the coordinates ``x`` (cells, nodes, d) of the nodes."""
    edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    return (x - corners[:, :1]) - along_last(edges, element.hat[:, 1:].T).swapaxes(1, 2)


def single_valued(mesh: MeshGeometry, element: LagrangeElement, shifts: FloatArray) -> FloatArray:
    """Let all cells at a node agree to the last bit on ``shifts`` (owned cells, nodes, d)."""
    function = Function(shaped_space(mesh, element.ufl, (element.dim,)))
    set_from_cells(function, shifts)
    return on_cells(function)


def without_noise(
    displacement: FloatArray, element: LagrangeElement, corners: FloatArray, rounding: float
) -> FloatArray:
    """Set each component to zero on the edges, faces and cells where it is within ``rounding``.

    The verdict on an edge or a face rests on it alone, so all its cells reach the same one.
    """
    by_node = displacement.transpose(2, 1, 0).copy()
    by_node[element.hat.max(axis=1) > 1 - 1e-12] = 0
    sizes = np.abs(corners).max(axis=2).T
    for k in range(1, element.dim + 1):
        for entity in local_entities(element.dim, k):
            inner = (element.hat[:, entity] > 1e-12).all(axis=1)
            nodes = element.hat[:, entity].sum(axis=1) > 1 - 1e-12
            largest = np.abs(by_node[nodes]).max(axis=0)
            by_node[nodes & inner] *= ~(largest <= rounding * sizes[entity].max(axis=0))
    return np.ascontiguousarray(by_node.transpose(2, 1, 0))
