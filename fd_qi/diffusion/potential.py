"""A conforming function s near u_h, with the right Dirichlet values."""

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.diffusion.boundary import boundary_values, lifting_energies
from fd_qi.diffusion.data import Data
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.expressions.graph import Op
from fd_qi.patches.batched import BatchedEngine
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import FloatArray


class Potential:
    """s = L + J(u_h − L) + z in degree p + 1, for the nodal ``values`` (cells, nodes) of u_h.

    L has the nodal values of g, and z lifts the rest of g. J is weighted by Ā.

    Attributes
    ----------
    gap : (cells, nodes of ``element``) or None
        u_h − s + z, unless that is zero.
    energies, lifting : (2, cells)
        The squared norms of the gap, and of z.
    """

    @PETSc.Log.EventDecorator("fd_qi.potential")
    def __init__(
        self, data: Data, element: LagrangeElement, values: FloatArray, continuous: bool
    ) -> None:
        self.element, self.gap = element.with_degree(element.degree + 1), None
        self.energies = self.lifting = np.broadcast_to(0.0, (2, len(values)))
        if continuous and _has_the_constants(data, element, values):
            return
        stars, space = data.stars, data.medium.space(self.element.degree)
        nodal = boundary_values(data, space)
        raised = values @ element.at_nodes_of(self.element)
        on_cells = nodal[space.nodes[stars.own_cells]]
        # J reproduces conforming functions, so the values of L inside are free to choose.
        gap = raised - np.where(np.isfinite(on_cells), on_cells, raised if continuous else 0)

        broken = stars.cell_halo.extend(gap[:, None])
        engine = BatchedEngine(space, data.medium.metric)
        near = np.flatnonzero(stars.over_stars(np.add, np.abs(broken).sum(axis=(1, 2))))
        with collective(stars.comm):
            total = engine.sum_potentials(broken, near.astype(np.int32))
        self.gap = gap - space.on_cells(space.node_halo.reduce(total)[:, 0])
        self.energies = data.energies(self.element, self.gap)
        self.lifting = lifting_energies(data, space, nodal)


def _has_the_constants(data: Data, element: LagrangeElement, values: FloatArray) -> bool:
    """Tell whether g is constant on each of its parts, and u_h equals it there."""
    for facets, nodes in data.boundary_value:
        cells, local = np.divmod(facets, element.dim + 1)
        wrong = values[cells[:, None], element.facet_nodes[local]] != nodes.item().number
        if nodes.item().op is not Op.CONSTANT or global_any(data.stars.comm, wrong):
            return False
    return True
