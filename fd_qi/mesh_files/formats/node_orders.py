"""Where each node of a triangle or a tetrahedron of higher order lies on the reference cell.

A node of order k has the barycentric coordinates α / k, with whole numbers α that add up to k. The
formats agree that the corners come first, and differ in how they go on.
"""

from functools import cache
from math import comb
from typing import Literal

import numpy as np

from fd_qi.runtime.types import IntArray

# Abaqus, Exodus, XDMF and Medit follow VTK at the second order.
NodeOrder = Literal["gmsh", "vtk", "netgen", "unknown"]

_GMSH_EDGES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)]}
_GMSH_FACES = [[0, 2, 1], [0, 1, 3], [0, 3, 2], [3, 1, 2]]
_MIDSIDE_NODES = {
    ("vtk", 2): _GMSH_EDGES[2],
    ("vtk", 3): [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
    ("netgen", 2): [(1, 2), (0, 2), (0, 1)],
    ("netgen", 3): [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)],
}


@cache
def gmsh_lattice(dim: int, order: int) -> IntArray:
    """Return α (nodes, dim + 1) in Gmsh's order: corners, edges, faces, and then the inside.

    The nodes inside a face or a cell form a simplex of lower order, which is listed likewise.
    """
    if order <= 0:
        return np.zeros((int(order == 0), dim + 1), int)
    corners, steps = np.eye(dim + 1, dtype=int), np.arange(1, order)[:, None]
    edges = [(order - steps) * corners[a] + steps * corners[b] for a, b in _GMSH_EDGES[dim]]
    faces = [(1 + gmsh_lattice(2, order - 3)) @ corners[f] for f in _GMSH_FACES if dim == 3]
    return np.vstack([order * corners, *edges, *faces, 1 + gmsh_lattice(dim, order - dim - 1)])


def lattice_of(dim: int, count: int, convention: NodeOrder) -> IntArray | None:
    """Return α for a simplex with ``count`` nodes, or None if their order is not known.

    A last node at the centroid of a cell of second order does not shape the domain. It has no row.
    """
    order = next(k for k in range(1, count + 1) if comb(k + dim, dim) >= count)
    if order == 1 or (convention == "gmsh" and comb(order + dim, dim) == count):
        return gmsh_lattice(dim, order)
    if (convention, dim) in _MIDSIDE_NODES and count - comb(2 + dim, dim) in (0, 1):
        corners = np.eye(dim + 1, dtype=int)
        return np.vstack([2 * corners, corners[_MIDSIDE_NODES[convention, dim],].sum(axis=1)])
    return None
