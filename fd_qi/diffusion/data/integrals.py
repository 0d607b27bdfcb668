"""Expressions of the data and of discrete functions, and the way to their integrals."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fd_qi.diffusion.data.binding import called
from fd_qi.diffusion.data.geometry import Geometry
from fd_qi.diffusion.data.projections import DataIntegral, Projection, exact_projection
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.expressions.graph import Node
from fd_qi.expressions.translation import gradient
from fd_qi.meshes.pieces import whole
from fd_qi.quadrature.integrand import not_finite
from fd_qi.quadrature.refining import ratio, refine_until
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.resolved import AdaptiveIntegral, Miss
from fd_qi.runtime.parallel import collective, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.piecewise import Piecewise

_STRICTER = 0.1  # so that a bound loses far less to these norms than the tolerance
_CROSS_TERM = 4  # tolerances: the share of a squared norm that its cross term may take


class Integrals:
    """Builds expressions from the data and from discrete functions, and integrates them.

    An expression is a ``Node`` of the graph of ``inputs``, or an array of nodes if it is a vector
    or a matrix. Each has a ``name``, by which refusals speak of it.

    Attributes
    ----------
    tolerance
        The relative accuracy that the quadrature aims at.
    misses
        The integrals so far that have fallen short of it.
    """

    def __init__(self, inputs: Geometry, tolerance: float) -> None:
        self.inputs, self.stars, self.tolerance = inputs, inputs.stars, tolerance
        self.misses: list[Miss] = []
        self._fields: list[Piecewise] = []

    @contextmanager
    def temporary_fields(self) -> Iterator[None]:
        """Free the discrete functions that the block puts into expressions, when it ends.

        The graph would otherwise hold their values for as long as the form lives. Constants on
        each cell stay, since the coefficients make theirs on first use.
        """
        before = len(self._fields)
        try:
            yield
        finally:
            while len(self._fields) > before:
                if (field := self._fields.pop()).degree:
                    self.inputs.release(field)

    def field(self, element: LagrangeElement, values: FloatArray) -> np.ndarray:
        """Return the expression for the polynomials with ``values`` (cells, *shape, nodes)."""
        shape = values.shape[1:-1]
        rows = values.reshape(len(values), int(np.prod(shape)), element.size)
        self._fields.append(Piecewise(self.stars, element, rows, shape))
        return self.inputs.field(self._fields[-1])

    def scalar(self, element: LagrangeElement, values: FloatArray) -> Node:
        """Return the expression for the polynomials with ``values`` (cells, nodes)."""
        return self.field(element, values).item()

    def constants(self, values: np.ndarray) -> np.ndarray:
        """Return the expression for a constant on each cell, with ``values`` (cells, *shape)."""
        return self.field(polynomials(self.stars.dim, 0), np.asarray(values, float)[..., None])

    def gradient(self, node: Node) -> np.ndarray:
        """Return the expression for the gradient of a scalar."""
        return gradient(np.asarray(node, object), self.inputs)

    def target(self, name: str, nodes: object) -> ExpressionTarget:
        """Wrap an expression, so that it can be sampled and enclosed."""
        target = ExpressionTarget(np.asarray(nodes, object), self.inputs)
        target.name = name
        return target

    def start(
        self,
        name: str,
        nodes: object,
        degree: int,
        region: Cells,
        *,
        context: float = 0.0,
        finite: bool = False,
        report: bool = True,
    ) -> DataIntegral:
        """Begin to project an expression onto a ``degree`` of one or more. Collective.

        The oscillation need be accurate only beside the ``context``, a squared norm that it will
        be added to. A function that is not known to be ``finite`` in L² is checked for that.
        Unless it is to ``report``, an oscillation that stays unresolved is no miss.
        """
        target = self.target(name, nodes)
        target.finite = finite
        with called(name):
            if region.dim == 0 or (target.degree == 0 and not target.overlays):
                return DataIntegral(self._at_centres(target, region))
            element = polynomials(region.dim, degree)
            integral = AdaptiveIntegral(target, element, region, 0, self.tolerance, None, context)
        return DataIntegral(None, integral, name, self.misses if report else None)

    def project(
        self, name: str, nodes: object, degree: int, region: Cells, allowed: float = np.inf
    ) -> Projection:
        """Project an expression once, with errors of its integrals that sum to ``allowed``."""
        return self.start(name, nodes, degree, region).within(allowed)

    def _at_centres(self, target: ExpressionTarget, region: Cells) -> Projection:
        """Read a function that is constant on each item."""
        pieces = region.lift(whole(np.arange(len(region), dtype=np.int32), region.dim))
        centre = np.full((1, region.dim + 1), 1 / (region.dim + 1))
        with collective(self.stars.comm):
            pieces = pieces[:1] if not target.has_fields and region.dim > 0 else pieces
            values = target.sample(pieces, centre, 0)[:, :, 0]
            for row in np.nonzero(~np.isfinite(values))[0][:1]:
                raise not_finite(target, pieces.place(self.stars, row), False)
            errors = target.rounding(pieces)
        return exact_projection(region, polynomials(self.stars.dim, 0), values, errors)

    def for_norms(
        self,
        name: str,
        nodes: object,
        degree: int,
        region: Cells,
        context: float = 0.0,
        finite: bool = False,
    ) -> Projection:
        """Project what is nearly a polynomial of ``degree``, so that its ``squares`` are accurate.

        See ``start`` for the other arguments.
        """
        comm, earlier = self.stars.comm, len(self.misses)
        integral = self.start(
            name, nodes, degree, region, context=_STRICTER * context, finite=finite
        )

        def excess(found: Projection) -> float:
            if len(self.misses) > earlier:  # The norm is unresolved anyway.
                return 0.0
            size = global_sum(comm, found.squares().midpoint) + context
            return ratio(global_sum(comm, found.cross_term), _CROSS_TERM * self.tolerance * size)

        return refine_until(integral.within(), excess, integral.refined)
