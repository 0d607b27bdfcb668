"""A Lagrange space with its boundary condition, laid out on the stars."""

from typing import Any

import numpy as np
from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import check_space
from fd_qi.meshes.markers import Markers, marked_facets, resolve_markers
from fd_qi.meshes.nodes import global_cell_nodes
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.exchange import Halo
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import BoolArray, Dirichlet, FloatArray, IntArray


class StarSpace:
    """A Lagrange space with its boundary condition, laid out on the cells of the stars.

    Attributes
    ----------
    markers
        The boundary condition, in normal form.
    nodes : (cells, nodes per cell)
        Local node numbers. Owned nodes keep their numbers in the Firedrake space.
    node_halo : Halo
    dirichlet : (cells, d + 1)
        Whether the facet opposite each corner is a Dirichlet facet.
    fixed : (nodes,)
        Whether a node lies on one of those facets.
    memo
        Results that stay valid until the mesh moves, or the markers get other facets.
    """

    def __init__(self, V: WithGeometry, element: LagrangeElement, markers: Markers) -> None:
        self.element, self.markers = element, markers
        self.memo: dict[str, Any] = {}
        self.stars = stars = stars_of(V.mesh())
        self.dirichlet = stars.cell_halo.extend(marked_facets(V.mesh(), markers))
        nodes = stars.cell_halo.extend(global_cell_nodes(V))
        self.node_halo = Halo(stars.comm, V.node_set.size, nodes)
        self.nodes = self.node_halo.localize(nodes)
        self.fixed = np.zeros(self.node_halo.size, bool)
        self.fixed[self.facet_nodes(np.flatnonzero(self.dirichlet))] = True

    def facet_nodes(self, facets: IntArray) -> IntArray:
        """Return the local nodes of each of ``facets``."""
        cell, facet = np.divmod(facets, self.stars.dim + 1)
        return self.nodes[cell[:, None], self.element.facet_nodes[facet]]

    def on_facets(self, facets: IntArray) -> BoolArray:
        """Flag the local nodes that lie on the ``facets`` of any rank. Collective."""
        flags = np.zeros(self.node_halo.size, int)
        flags[self.facet_nodes(facets)] = 1
        return self.node_halo.combine(flags) > 0

    def all_fixed(self) -> BoolArray:
        """Return ``fixed`` with the Dirichlet facets of all ranks counted. Collective."""
        return self.on_facets(np.flatnonzero(self.dirichlet))

    def assemble(self, values: FloatArray) -> FloatArray:
        """Add up (owned cells, nodes per cell) at the owned nodes. Collective."""
        nodes = self.nodes[self.stars.own_cells].ravel()
        sums = np.bincount(nodes, values.ravel(), self.node_halo.size)
        return self.node_halo.reduce(sums.astype(float, copy=False))

    def on_cells(self, values: FloatArray) -> FloatArray:
        """Spread values at the owned nodes to (owned cells, nodes per cell). Collective."""
        return self.node_halo.extend(values)[self.nodes[self.stars.own_cells]]


def star_space(V: WithGeometry, dirichlet: Dirichlet) -> StarSpace:
    """Check ``V`` and ``dirichlet``, and return their layout, which is kept with the stars."""
    element = check_space(V)
    return lay_out(V.mesh(), element, resolve_markers(V.mesh(), dirichlet))


def lay_out(mesh: MeshGeometry, element: LagrangeElement, markers: Markers) -> StarSpace:
    """Return the layout of an ``element`` of any degree."""
    stars = stars_of(mesh)
    memo, key = stars.memo, (element, markers)
    stale = key not in memo or not np.array_equal(
        memo[key].dirichlet[stars.own_cells], marked_facets(mesh, markers)
    )
    if global_any(stars.comm, stale):
        memo[key] = StarSpace(FunctionSpace(mesh, element.ufl), *key)
    return memo[key]
