"""Firedrake Functions that are plain polynomials on each cell."""

import numpy as np
from finat.ufl import BrokenElement, FiniteElement
from firedrake import Function

from fd_qi.elements.lagrange import LagrangeElement, lagrange_element
from fd_qi.elements.spaces import scalar_element
from fd_qi.meshes.simplices import Simplices
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Samples, Target


def nodal_element(function: Function) -> LagrangeElement | None:
    """Return the element of a continuous or broken Lagrange Function, and None for any other."""
    V = function.function_space()
    scalar = scalar_element(V)
    scalar = scalar._element if isinstance(scalar, BrokenElement) else scalar
    families = "Lagrange", "Discontinuous Lagrange"
    if not isinstance(scalar, FiniteElement) or scalar.family() not in families:
        return None
    element = lagrange_element(scalar)
    return element if element.is_nodal() and V.block_size == V.value_size else None


class NodalTarget(Target):
    """Evaluation from the nodal values, with no kernel to compile."""

    def __init__(self, function: Function, element: LagrangeElement, cells: Simplices) -> None:
        V = function.function_space()
        self.shape, self.degree = function.ufl_shape, element.degree
        self.continuous = not V.finat_element.is_dg()
        self._element, self._cells = element, cells
        self._nodes = V.cell_node_list
        self._values = function.dat.data_ro_with_halos.reshape(-1, self.components)

    def sample(self, cells: IntArray, points: FloatArray) -> Samples:
        table = self._element.tabulate(points)  # (cells or 1, 1 + d, points, nodes)
        values = self._values[self._nodes[cells]].swapaxes(1, 2)
        # Differences keep a large constant from polluting the gradient.
        offset = values[..., :1]
        if len(table) == 1:
            fields = np.tensordot(values - offset, table[0], (2, 2))
        else:
            fields = np.einsum("kcn,kjqn->kcjq", values - offset, table)
        fields[:, :, 0] += offset
        fields[:, :, 1:] = (
            self._cells.inverse_jacobian[cells, None].swapaxes(2, 3) @ fields[:, :, 1:]
        )
        return Samples(fields)
