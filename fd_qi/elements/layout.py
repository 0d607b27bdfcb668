"""A Lagrange space with its boundary condition, laid out on the stars."""

from typing import Any

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import check_space, standalone
from fd_qi.meshes.markers import Markers, marked_facets, resolve_markers
from fd_qi.meshes.nodes import global_cell_nodes
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.exchange import Halo
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import BoolArray, Dirichlet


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
        cell, facet = np.divmod(np.flatnonzero(self.dirichlet), stars.dim + 1)
        self.fixed[self.nodes[cell[:, None], element.facet_nodes[facet]]] = True

    def all_fixed(self) -> BoolArray:
        """Return ``fixed`` with the Dirichlet facets of all ranks counted. Collective."""
        return self.node_halo.extend(self.node_halo.reduce(self.fixed.astype(int))) > 0


def star_space(V: WithGeometry, dirichlet: Dirichlet) -> StarSpace:
    """Check ``V`` and ``dirichlet``, and return their layout, which is kept with the stars."""
    element = check_space(V)
    stars = stars_of(V.mesh())
    memo, key = stars.memo, (element, resolve_markers(V.mesh(), dirichlet))
    stale = key not in memo or not np.array_equal(
        memo[key].dirichlet[stars.own_cells], marked_facets(V.mesh(), key[1])
    )
    if global_any(stars.comm, stale):
        memo[key] = StarSpace(standalone(V), *key)
    return memo[key]
