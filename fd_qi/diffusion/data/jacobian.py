"""The Jacobian J of the map to curved cells, as expressions that are quick to integrate.

The quadrature subdivides until interval arithmetic shows that nothing hides between its samples.
For the entries of J / √det J that would take many pieces, since their terms cancel. But they are
polynomials over the root of a polynomial, whose Bernstein coefficients enclose it on each cell. So
they enter the graph as inputs with a known range, and are computed only at the samples.
"""

from functools import cached_property, reduce
from operator import add

import numpy as np

from fd_qi.arithmetic.intervals import Interval
from fd_qi.arithmetic.rounding import growth
from fd_qi.elements.curved import CurvedCells
from fd_qi.elements.lagrange import along_last, polynomials
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node
from fd_qi.meshes.pieces import Pieces
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.inputs import Inputs
from fd_qi.targets.piecewise import Piecewise

_MOST_VARIATION = 10  # the ratio of det J within a cell, up to which its root is near a polynomial


class KnownRange(Piecewise):
    """A smooth ``target`` within ``centre`` (components,) ± ``radius`` (cells, components).

    Its values are rounded by up to the share ``errors`` (cells,) of that range's size.
    """

    of_map = has_range = True

    def __init__(
        self, target: ExpressionTarget, centre: FloatArray, radius: FloatArray, errors: FloatArray
    ) -> None:
        super().__init__(target.stars, polynomials(target.stars.dim, 1), np.empty(0), target.shape)
        self._target, centre = target, np.broadcast_to(centre, radius.shape)
        errors = errors[:, None] * (np.abs(centre) + radius).max(axis=1, keepdims=True, initial=0)
        errors = np.broadcast_to(errors, radius.shape)
        self._centre, self._radius, self._errors = centre, radius, errors

    @property
    def gradient(self) -> Piecewise:  # type: ignore[override]
        raise TargetError("The metric of a curved cell cannot be differentiated.")

    def evaluate(self, pieces: Pieces, points: FloatArray, order: int) -> FloatArray:
        if self._radius[pieces.cells].any():
            return self._target.evaluate(pieces, points, 0)
        centre = self._centre[pieces.cells, :, None, None]
        return np.broadcast_to(centre, (*centre.shape[:3], len(points)))

    def _on(self, pieces: Pieces) -> list[FloatArray]:
        return [each[pieces.cells] for each in (self._centre, self._radius, self._errors)]

    def models(self, pieces: Pieces) -> FloatArray:
        centre, radius, errors = self._on(pieces)
        return np.stack([*[centre] * (self.stars.dim + 1), -radius, radius, errors / 4], axis=2)

    def ranges(self, pieces: Pieces) -> FloatArray:
        centre, radius, errors = self._on(pieces)
        return np.stack([centre - radius, centre + radius, centre, errors], axis=2)


def _adjugate(J: np.ndarray) -> np.ndarray:
    """Return det J · J⁻¹, by cofactors."""
    if len(J) == 1:
        return np.array([[J[0, 0].graph.lift(1.0)]])
    if len(J) == 2:
        return np.array([[J[1, 1], -J[0, 1]], [-J[1, 0], J[0, 0]]])
    i, j = (np.roll(np.arange(3), -k) for k in (1, 2))
    return (J[np.ix_(i, i)] * J[np.ix_(j, j)] - J[np.ix_(i, j)] * J[np.ix_(j, i)]).T


class Jacobian:
    """Expressions of J = I + ∇D in the graph of ``inputs``, for the ``curved`` cells.

    Attributes
    ----------
    adjugate, determinant
        det J · J⁻¹ and det J, as polynomials that can be differentiated.
    root, inverse_root : (d, d)
        P = J / √det J and Q = P⁻¹, so that the metric is Q Qᵀ.
    volume
        det J again, with a known range.
    """

    def __init__(self, inputs: Inputs, curved: CurvedCells) -> None:
        stars, dim, element = inputs.stars, inputs.dim, curved.element
        self._inputs, self._curved = inputs, curved
        # J is of a lower degree than D, which makes it quicker to evaluate.
        lower = element.with_degree(element.degree - 1)
        table = element.tabulate(lower.hat[:, 1:])[1:]  # (d, nodes of J, nodes of D)
        slopes = along_last(curved.displacement, table.reshape(-1, element.size).T)
        slopes = slopes.reshape(len(slopes), dim, dim, lower.size)
        slopes = stars.inverse_jacobian[stars.own_cells, None].swapaxes(2, 3) @ slopes
        slopes = slopes.reshape(len(slopes), dim * dim, lower.size)
        sizes = np.abs(along_last(slopes, lower.to_bernstein.T)).max(axis=2)
        self._distance = np.linalg.norm(sizes, axis=1)  # at least |J − I|
        values = slopes + np.eye(dim).reshape(-1, 1)
        field = Piecewise(stars, lower, values, (dim, dim))
        field.of_map = True
        J = inputs.field(field)
        self.adjugate = _adjugate(J)
        self.determinant: Node = reduce(add, J[0] * self.adjugate[:, 0])

        bounds, scale = curved.determinant, np.asarray(self.determinant**-0.5)
        self._has_ranges = not global_any(stars.comm, bounds.upper > _MOST_VARIATION * bounds.lower)
        to_one = np.maximum(1 - bounds.upper**-0.5, bounds.lower**-0.5 - 1)
        of_root = self._distance * bounds.lower**-0.5 + to_one  # at least |P − I|
        of_inverse = of_root * np.sqrt(curved.stretch.upper)  # since Q − I = Q (I − P)
        both = self._with_range(
            np.array([J * scale, self.adjugate * scale]),
            np.tile(np.eye(dim).ravel(), 2),
            np.column_stack([of_root, of_inverse]).repeat(dim * dim, axis=1),
        )
        self.root, self.inverse_root = both
        self.volume: Node = self._scalar(self.determinant, bounds)

    @cached_property
    def area_bounds(self) -> Interval[FloatArray]:
        """Encloses ``area`` on each cell, since its square is det J · n̂ᵀ Q Qᵀ n̂."""
        squares = self._curved.determinant * self._curved.stretch
        return Interval(np.sqrt(squares.lower), np.sqrt(squares.upper))

    @cached_property
    def area(self) -> Node:
        """|adj(J)ᵀ n̂|: the true area of a facet, over that of the straight one."""
        scaled = self.adjugate.T @ self._inputs.field(self._inputs.normal)
        return self._scalar((scaled @ scaled) ** 0.5, self.area_bounds)

    def _scalar(self, node: Node, bounds: Interval[FloatArray]) -> Node:
        centre, radius = bounds.midpoint[:, None], bounds.width[:, None] / 2
        return self._with_range(np.asarray(node), centre, radius).item()

    def _with_range(self, nodes: np.ndarray, centre: FloatArray, radius: FloatArray) -> np.ndarray:
        """Return ``nodes`` as inputs of a known range, unless a cell is too distorted for that."""
        if not self._has_ranges:
            return nodes
        curved, dim = self._curved, self._inputs.dim
        size = (1 + self._distance) ** dim / curved.determinant.lower  # of the terms of det J
        errors = growth(1) * size + growth(curved.element.degree) * self._distance * size
        target = ExpressionTarget(nodes, self._inputs)
        return self._inputs.field(KnownRange(target, centre, radius, errors))
