"""The edges of facets in 3D, on which the data of two facets must agree.

An edge is numbered by the node of degree two at its midpoint, so that the cells around it, on all
ranks, can exchange values through that space.
"""

import numpy as np

from fd_qi.elements.layout import StarSpace
from fd_qi.quadrature.regions import Facets, Sides
from fd_qi.runtime.types import IntArray


def facet_edges(facets: Facets, quadratic: StarSpace) -> tuple[Sides, IntArray]:
    """Return the three edges of each of the ``facets``, and their nodes (3 facets,)."""
    edges = Sides(facets, np.arange(3 * len(facets)))
    return edges, midpoint_nodes(quadratic, edges.cells, edges.corners())


def midpoint_nodes(quadratic: StarSpace, cells: IntArray, ends: IntArray) -> IntArray:
    """Return the nodes halfway between two corners of each cell, the ``ends`` (cells, 2)."""
    return quadratic.nodes[cells, quadratic.element.hat.T[ends].prod(axis=1).argmax(axis=1)]
