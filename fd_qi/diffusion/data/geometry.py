"""The pull-back of a problem from curved cells to the straight cells through their vertices.

Let Φ(x) = x + D(x) map the straight cells to the curved ones, with the Jacobian J. Then û = u∘Φ
solves a problem of the same kind, with the data read at Φ(x), and

    Â = Q A Qᵀ,    ĉ = det J · c,    α̂ = |adj(J)ᵀ n̂| α,    F̂ = adj(J) F,    Q = √(det J) J⁻¹,

and with f like c and h like α. All energies and integrals keep their values, so no theorem changes.
On a straight mesh each method here returns what it is given. docs/curved.md has more.
"""

from functools import cached_property, reduce
from operator import add

import numpy as np
import ufl
from firedrake.mesh import MeshGeometry

from fd_qi.arithmetic.intervals import Interval, around
from fd_qi.diffusion.data.jacobian import Jacobian
from fd_qi.elements.curved import curved_cells
from fd_qi.expressions.graph import Node, Op, replaced
from fd_qi.expressions.translation import gradient, translate
from fd_qi.meshes.stars import stars_of
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.inputs import Inputs
from fd_qi.targets.piecewise import Piecewise


class Geometry(Inputs):
    """The inputs of all expressions on one ``mesh``, whose variable is the straight coordinate.

    Attributes
    ----------
    curved : CurvedCells or None
        The map Φ, unless all cells are straight.
    coordinates : (d,)
        The expressions for the true coordinates Φ(x).
    """

    def __init__(self, mesh: MeshGeometry) -> None:
        super().__init__(stars_of(mesh))
        self.curved = curved_cells(mesh)
        self._straight = self.coordinates = self._inputs(0, (self.dim,))
        if self.curved:
            element, values = self.curved.element, self.curved.displacement
            shift = Piecewise(self.stars, element, values, (self.dim,), continuous=True)
            shift.of_map, self.straight_cells = True, ~self.curved.is_curved
            self.coordinates = self._straight + self.field(shift)

    @cached_property
    def jacobian(self) -> Jacobian:
        """J, and the expressions that are made of it."""
        assert self.curved is not None
        return Jacobian(self, self.curved)

    def read(self, expression: ufl.core.expr.Expr) -> np.ndarray:
        """Translate UFL whose coordinates, derivatives and normal are those of the true cells."""
        if not self.curved:
            return translate(expression, self)
        return _substituted(
            translate(expression, _TrueCells(self)), self._straight, self.coordinates
        )

    def divergence(self, vector: np.ndarray) -> Node:
        """Return the true divergence of what ``read`` has returned, within the cells."""
        if not self.curved:
            return reduce(add, gradient(vector, self).diagonal())
        plain = _substituted(vector, self.coordinates, self._straight)
        total = reduce(add, gradient(plain, _TrueCells(self)).diagonal())
        return _substituted(np.asarray(total), self._straight, self.coordinates).item()

    @property
    def true_normal(self) -> np.ndarray:
        """The expression for the outward unit normal of the true cells, on their facets."""
        if not self.curved:
            return self.field(self.normal)
        scaled = self.jacobian.adjugate.T @ self.field(self.normal)
        return scaled * np.asarray((scaled @ scaled) ** -0.5)

    def normal_component(self, vector: np.ndarray) -> Node:
        """Return ``vector``·n on the facets."""
        return reduce(add, map(Node.chain, vector, self.true_normal))

    def density(self, node: Node, region: Cells) -> Node:
        """Pull back what is given per true volume, or per true area of the facets of a region."""
        if not self.curved or node.equals(0) or region.dim == 0:
            return node
        return node * (self.jacobian.volume if region.dim == self.dim else self.jacobian.area)

    def density_factors(self, region: Cells) -> Interval[FloatArray]:
        """Enclose the factor by which ``density`` multiplies, on each item of a ``region``."""
        assert self.curved is not None
        if region.dim == 0:
            return around(np.ones(len(region)), 0.0)
        bounds = self.curved.determinant if region.dim == self.dim else self.jacobian.area_bounds
        return Interval(bounds.lower[region.cells], bounds.upper[region.cells])

    def flux(self, vector: np.ndarray) -> np.ndarray:
        """Pull back a flux or a velocity, by Piola's map."""
        if not self.curved:
            return vector
        return self.jacobian.inverse_root @ vector * np.asarray(self.jacobian.volume**0.5)

    def tensor(self, A: np.ndarray) -> np.ndarray:
        """Return Â, for a scalar or a symmetric matrix A on curved cells."""
        Q = self.jacobian.inverse_root
        whole = Q @ A @ Q.T if A.shape else Q @ Q.T * A
        return np.where(np.triu(np.ones(whole.shape, bool)), whole, whole.T)

    @property
    def volumes(self) -> FloatArray:
        """The true volume of each owned cell."""
        return self.curved.measures if self.curved else self.stars.volume[self.stars.own_cells]


def _substituted(nodes: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return ``nodes`` with each of the ``new`` ones in the place of its ``old`` one."""
    for first, second in zip(old, new, strict=True):
        nodes = np.asarray(np.frompyfunc(replaced, 3, 1)(nodes, first, second))
    return nodes


class _TrueCells:
    """The terminals of UFL on curved cells. The graph's coordinates stand for the true ones."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self.dim, self.graph = geometry, geometry.dim, geometry.graph

    def terminal(self, terminal: ufl.core.terminal.Terminal) -> np.ndarray:
        nodes = self._geometry.terminal(terminal)
        return self._geometry.true_normal if isinstance(terminal, ufl.FacetNormal) else nodes

    def derivative(self, node: Node, axis: int) -> Node:
        geometry = self._geometry
        if node.op is Op.INPUT and node.number < self.dim:
            return geometry.derivative(node, axis)
        slopes = [geometry.derivative(node, k) for k in range(self.dim)]
        terms = [
            s.chain(a) for s, a in zip(slopes, geometry.jacobian.adjugate[:, axis], strict=True)
        ]
        total = sum(terms[1:], terms[0])
        return total if total.equals(0) else total / geometry.jacobian.determinant
