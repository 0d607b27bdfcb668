"""Projections and norms of the data, by adaptive quadrature.

A squared norm has two rows: as it was computed, and with the quadrature's doubt added.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.reader import called
from fd_qi.elements.cell_problems import squared_values
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.meshes.pieces import whole
from fd_qi.quadrature.integrand import not_finite
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.resolved import Miss, resolve
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.inputs import Inputs

_STRICTER = 0.1  # so that a bound loses far less to these norms than the tolerance


class Projection(NamedTuple):
    """The L² projection of a function on each item of a region."""

    element: LagrangeElement
    values: FloatArray  # (items, components, nodes)
    rest: FloatArray  # (2, items): the squared norm of what it leaves out

    @property
    def slip(self) -> FloatArray:
        """An estimate of the norm of the error that quadrature has left in ``values``."""
        return (self.rest[1] - self.rest[0]) / np.sqrt(self.rest[1] + 1e-300)


class Integrals:
    """Integrates nodes of the graph of ``inputs``, and notes any shortfall in ``misses``."""

    def __init__(self, inputs: Inputs, tolerance: float, misses: list[Miss]) -> None:
        self.inputs, self._tolerance, self._misses = inputs, tolerance, misses

    def target(self, name: str, nodes: object) -> ExpressionTarget:
        """Wrap a node or an array of nodes."""
        target = ExpressionTarget(np.asarray(nodes, object), self.inputs)
        target.name = name
        return target

    def project(
        self, name: str, nodes: object, degree: int, region: Cells, context: float = 0.0
    ) -> Projection:
        """Project onto a ``degree`` of one or more. What is constant on each item gets degree 0."""
        target = self.target(name, nodes)
        with called(name):
            if region.dim == 0 or (target.degree == 0 and not target.overlays):
                return self._at_centres(target, region)
            element = polynomials(region.dim, degree)
            found = resolve(target, element, region, 0, self._tolerance, context=context)
        self._misses += filter(None, [found.miss])
        rest = np.array([found.energy, found.energy + found.doubt])
        return Projection(element, found.coefficients, rest)

    def _at_centres(self, target: ExpressionTarget, region: Cells) -> Projection:
        pieces = region.lift(whole(np.arange(len(region), dtype=np.int32), region.dim))
        centre = np.full((1, region.dim + 1), 1 / (region.dim + 1))
        with collective(region.stars.comm):
            uniform = not target.has_fields and region.dim > 0
            where = pieces[:1] if uniform else pieces
            values = target.sample(where, centre, 0)[:, :, 0]
            for row in np.nonzero(~np.isfinite(values))[0][:1]:
                raise not_finite(target, pieces.place(region.stars, row), False)
        values = np.broadcast_to(values, (len(region), *values.shape[1:]))
        element = polynomials(region.stars.dim, 0)
        return Projection(element, values, np.broadcast_to(0.0, (2, len(region))))

    def squared_norms(
        self, name: str, nodes: object, degree: int, cells: Cells, context: float = 0.0
    ) -> FloatArray:
        """Return the squared norms on ``cells`` of what is nearly a polynomial of ``degree``.

        They need be accurate only beside the ``context``, a squared norm.
        """
        element, values, rest = self.project(name, nodes, degree, cells, _STRICTER * context)
        return squared_values(element, cells.determinant, values) + rest
