"""A conforming function s near u_h, with the right Dirichlet values."""

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.diffusion.boundary import boundary_values, lifting_of
from fd_qi.diffusion.data import Data
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.expressions.graph import Op
from fd_qi.patches.batched import BatchedEngine
from fd_qi.runtime.parallel import collective, global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.piecewise import Piecewise

_NAME = "The gradient of boundary_value"
_SMALL = 1e-3  # of the rest of the bound: a gap below this is not worth degree p + 1
_LARGE = 0.3  # likewise: a gap above this is worth a global solve


class Potential:
    """s = L + J(u_h − L) + z in degree p + 1, for the nodal ``values`` (cells, nodes) of u_h.

    L has the nodal values of g, and z lifts the rest of g. J is weighted by Ā. ``scale`` is the
    size of the other terms of the bound.

    Attributes
    ----------
    gap : (cells, nodes of ``element``) or None
        u_h − s + z, unless that is negligible and z is zero.
    lifting : Lifting or None
        z.
    energies : (2, cells)
        The squared norms of u_h − s.
    """

    @PETSc.Log.EventDecorator("fd_qi.potential")
    def __init__(
        self,
        data: Data,
        element: LagrangeElement,
        values: FloatArray,
        continuous: bool,
        scale: float,
    ) -> None:
        self._data, self.element = data, element.with_degree(element.degree + 1)
        self.gap, self.lifting, self._context = None, None, scale**2
        if continuous and self._nearly_conforms(element, values):
            return
        space = data.medium.space(self.element.degree)
        nodal = boundary_values(data, space)
        raised = values @ element.at_nodes_of(self.element)
        on_cells = nodal[space.nodes[data.medium.own]]
        # J reproduces conforming functions, so the values of L inside are free to choose.
        gap = raised - np.where(np.isfinite(on_cells), on_cells, raised if continuous else 0)
        gap -= self._quasi_interpolant(gap)
        energy = global_sum(data.stars.comm, data.medium.energies(self.element, gap))
        if energy > (_LARGE * scale) ** 2:
            # Patches do not see a smooth gap, nor reach far in from wrong boundary values.
            gap -= self._best(gap, self.element.degree if continuous else 1)

        self.gap, self.lifting = gap, lifting_of(data, space, nodal)
        self.energies = np.array(data.energies(self.element, gap))
        if self.lifting:
            whole = data.field(self.element, gap).item() - self.lifting.node
            self.energies[:, self.lifting.layer.cells] = self._in_layer(whole)

    def _nearly_conforms(self, element: LagrangeElement, values: FloatArray) -> bool:
        """Try for s the u_h with its Dirichlet nodes set right, as after an iterative solver."""
        data, comm = self._data, self._data.stars.comm
        if any(part.nodes.item().op is not Op.CONSTANT for part in data.boundary_value):
            return False
        space = data.medium.space(element.degree)
        wanted = boundary_values(data, space)[space.nodes[data.medium.own]]
        gap = np.where(np.isfinite(wanted), values - wanted, 0)
        exact = not global_any(comm, gap)
        self.energies = np.zeros((1, len(gap))) if exact else data.energies(element, gap)
        return global_sum(comm, self.energies[-1]) <= _SMALL**2 * self._context

    def _quasi_interpolant(self, values: FloatArray) -> FloatArray:
        stars, medium = self._data.stars, self._data.medium
        space, broken = medium.space(self.element.degree), stars.cell_halo.extend(values[:, None])
        near = np.flatnonzero(stars.over_stars(np.add, np.einsum("kcn,kcn->k", broken, broken)))
        engine = BatchedEngine(space, medium.metric)
        with collective(stars.comm):
            total = engine.sum_potentials(broken, near.astype(np.int32))
        return space.on_cells(space.node_halo.reduce(total)[:, 0])

    def _best(self, values: FloatArray, degree: int) -> FloatArray:
        """Return the test function of ``degree`` that is nearest to a gap, by a global solve."""
        medium = self._data.medium
        system = medium.system(degree)
        raised = system.space.element.at_nodes_of(self.element)
        loads = medium.action(self.element, values) @ raised.T
        return system.space.on_cells(system.solve(loads, relative=1e-2)) @ raised

    def _in_layer(self, node: object) -> FloatArray:
        assert self.lifting
        return self._data.energies_of(
            _NAME, node, self.element.degree, self.lifting.layer, self._context
        )

    def lifting_norm(self) -> float:
        """Return |||z|||."""
        squares = self._in_layer(self.lifting.node)[1] if self.lifting else 0
        return float(np.sqrt(global_sum(self._data.stars.comm, squares)))

    def projections(self) -> tuple[FloatArray, float]:
        """Project u_h − s and its gradient, as (cells, 1 + d, nodes), and estimate their slip."""
        assert self.gap is not None
        data, gap = self._data, self.gap[:, None]
        fields = np.hstack([gap, Piecewise(data.stars, self.element, gap).gradient.values])
        if not self.lifting:
            return fields, 0.0
        z, layer = self.lifting
        sizes = np.abs(data.A.mean).sum(axis=(*range(1, data.A.mean.ndim),)) + data.c.mean
        context = 1e-3 * self._context / global_max(data.stars.comm, sizes)
        found = data.inside.project(
            _NAME, [z, *data.gradient(z)], self.element.degree, layer, context
        )
        fields[layer.cells] -= found.values
        slips = sizes[layer.cells] * found.slip**2
        return fields, float(np.sqrt(global_sum(data.stars.comm, slips)))
