"""Projections and norms of the data, by adaptive quadrature."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fd_qi.diffusion.data.binding import called
from fd_qi.diffusion.doubt import Doubted, certain
from fd_qi.elements.cell_problems import squared_values
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.expressions.graph import Node
from fd_qi.expressions.translation import gradient
from fd_qi.meshes.pieces import whole
from fd_qi.quadrature.integrand import not_finite
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.resolved import AdaptiveIntegral, Miss
from fd_qi.runtime.parallel import collective, global_sum
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.inputs import Inputs
from fd_qi.targets.piecewise import Piecewise

_STRICTER = 0.1  # so that a bound loses far less to these norms than the tolerance
_MIXED = 4  # tolerances: the share of a squared norm that its slips may put in doubt


@dataclass(frozen=True)
class Projection:
    """The L² projection of a function on each item of a region, as quadrature has found it."""

    region: Cells
    element: LagrangeElement  # of degree 0 for a constant, and on points
    values: FloatArray  # (items, components, nodes)
    rest: Doubted[FloatArray]  # the squared norm of what it leaves out
    integral_error: FloatArray  # how far its integral may be from the function's
    size: FloatArray  # the integral of the function's absolute value

    @property
    def means(self) -> FloatArray:
        """The mean values, with shape (items, components)."""
        return self.values @ self.element.means

    @property
    def shift(self) -> FloatArray:
        """How far it may be from the true projection, in L²."""
        # No polynomial is larger anywhere than its root mean square times the number of nodes.
        by_slip = self.element.size * self.integral_error / np.sqrt(self.region.measure)
        return np.minimum(by_slip, np.sqrt(self.rest.high))

    @property
    def mixed_doubt(self) -> FloatArray:
        """What its product with the rest, which quadrature has found to be zero, may add."""
        largest = np.sqrt(np.einsum("kcn,kcn->kn", self.values, self.values).max(axis=1))
        return 2 * largest * self.integral_error

    def padded(self, region: Cells, items: IntArray) -> "Projection":
        """Extend it by zero to a ``region``, of whose ``items`` its own consists."""

        def pad(rows: FloatArray) -> FloatArray:
            padded = np.zeros((len(region), *rows.shape[1:]))
            padded[items] = rows
            return padded

        rest = Doubted(pad(self.rest.computed), pad(self.rest.doubt))
        values, integral_error, size = map(pad, (self.values, self.integral_error, self.size))
        return Projection(region, self.element, values, rest, integral_error, size)

    def squares(self) -> Doubted[FloatArray]:
        """Return the squared norms of the function itself."""
        if self.element.degree == 0:
            return certain(self.region.measure * (self.means**2).sum(axis=1))
        own = squared_values(self.element, self.region.determinant, self.values)
        return Doubted(own, self.mixed_doubt) + self.rest


class Integrals:
    """Integrates the nodes of one graph.

    Attributes
    ----------
    tolerance
        The relative accuracy that the quadrature aims at.
    misses
        Its shortfalls so far.
    """

    def __init__(self, inputs: Inputs, tolerance: float) -> None:
        self.inputs, self.stars, self.tolerance = inputs, inputs.stars, tolerance
        self.misses: list[Miss] = []

    def field(self, element: LagrangeElement, values: FloatArray) -> np.ndarray:
        """Return the nodes of the polynomials with ``values`` (cells, *shape, nodes)."""
        shape = values.shape[1:-1]
        rows = values.reshape(len(values), int(np.prod(shape)), element.size)
        return self.inputs.field(Piecewise(self.stars, element, rows, shape))

    def scalar(self, element: LagrangeElement, values: FloatArray) -> Node:
        """Return the node of the polynomials with ``values`` (cells, nodes)."""
        return self.field(element, values).item()

    def constants(self, values: np.ndarray) -> np.ndarray:
        """Return the nodes of a constant on each cell, for ``values`` (cells, *shape)."""
        return self.field(polynomials(self.stars.dim, 0), np.asarray(values, float)[..., None])

    def gradient(self, node: Node) -> np.ndarray:
        """Return the nodes of the gradient of a scalar."""
        return gradient(np.asarray(node, object), self.inputs)

    def target(self, name: str, nodes: object) -> ExpressionTarget:
        """Wrap a node or an array of nodes."""
        target = ExpressionTarget(np.asarray(nodes, object), self.inputs)
        target.name = name
        return target

    def project(
        self,
        name: str,
        nodes: object,
        degree: int,
        region: Cells,
        *,
        context: float = 0.0,
        integral_error: float = np.inf,
        finite: bool = False,
    ) -> Projection:
        """Project onto a ``degree`` of one or more.

        The rest need be accurate only beside the ``context``, a squared norm. The slips should add
        up to at most ``slip``. A function that is not known to be ``finite`` in L² is checked.
        """
        target = self.target(name, nodes)
        target.finite = finite
        with called(name):
            if region.dim == 0 or (target.degree == 0 and not target.overlays):
                return self._at_centres(target, region)
            element = polynomials(region.dim, degree)
            integral = AdaptiveIntegral(target, element, region, 0, self.tolerance, None, context)
            found = integral.result(integral_error)
        self.misses += filter(None, [found.miss])
        rest = Doubted(found.energy, found.doubt)
        return Projection(
            region, element, found.coefficients, rest, found.integral_error, found.size
        )

    def _at_centres(self, target: ExpressionTarget, region: Cells) -> Projection:
        pieces = region.lift(whole(np.arange(len(region), dtype=np.int32), region.dim))
        centre = np.full((1, region.dim + 1), 1 / (region.dim + 1))
        with collective(self.stars.comm):
            uniform = not target.has_fields and region.dim > 0
            values = target.sample(pieces[:1] if uniform else pieces, centre, 0)[:, :, 0]
            for row in np.nonzero(~np.isfinite(values))[0][:1]:
                raise not_finite(target, pieces.place(self.stars, row), False)
        zero = np.broadcast_to(0.0, len(region))
        size = region.measure * np.abs(values).sum(axis=(1, 2))
        values = np.broadcast_to(values, (len(region), *values.shape[1:]))
        return Projection(region, polynomials(self.stars.dim, 0), values, certain(zero), zero, size)

    def for_norms(
        self,
        name: str,
        nodes: object,
        degree: int,
        region: Cells,
        context: float = 0.0,
        finite: bool = False,
    ) -> Projection:
        """Project what is nearly a polynomial of ``degree``, for the sake of its norm."""
        comm, earlier = self.stars.comm, len(self.misses)
        project = partial(self.project, name, nodes, degree, region, context=_STRICTER * context)
        found = project(finite=finite)
        doubt = global_sum(comm, found.mixed_doubt)
        allowed = _MIXED * self.tolerance * (global_sum(comm, found.squares().computed) + context)
        if doubt <= allowed or len(self.misses) > earlier:
            return found
        return project(
            finite=True, integral_error=allowed / doubt * global_sum(comm, found.integral_error)
        )
