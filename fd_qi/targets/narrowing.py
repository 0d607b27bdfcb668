"""Closer enclosures for a node whose terms cancel.

Intervals cannot see that 1 + K sin² x + K cos² x is constant. Where they show a node to be tame,
samples tell how far it is from linear, as they tell the error of a quadrature rule.
"""

from functools import cache

import numpy as np

from fd_qi.elements.lagrange import barycentric, polynomials, quadrature_rule
from fd_qi.expressions.graph import Node, Op
from fd_qi.meshes.pieces import Pieces
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.inputs import Inputs
from fd_qi.targets.piecewise import Piecewise

_CAUTION = 3.0  # the distance that is allowed for, over the largest that is sampled


@cache
def _points(dim: int) -> FloatArray:
    """Return the corners, and then points on the sides and inside."""
    inner = barycentric(quadrature_rule(dim, 6)[0])
    return np.vstack([np.eye(dim + 1), polynomials(dim, 3).hat, inner])


class _Deviation(Piecewise):
    """Zero, with a model that holds the distance of a ``target`` from its linear interpolant."""

    def __init__(self, target: ExpressionTarget) -> None:
        super().__init__(target.stars, polynomials(target.stars.dim, 0), np.empty(0))
        self._target, self.overlays = target, [*target.overlays]

    def evaluate(self, pieces: Pieces, points: FloatArray, order: int) -> FloatArray:
        return np.zeros((len(pieces), 1, 1, len(points)))

    def ranges(self, pieces: Pieces) -> FloatArray:
        return np.zeros((len(pieces), 1, 4))

    def models(self, pieces: Pieces) -> FloatArray:
        corners, points = self.stars.dim + 1, _points(self.stars.dim)
        models = np.zeros((len(pieces), 1, corners + 3))
        with np.errstate(all="ignore"):
            values = self._target.evaluate(pieces, points, 0)[:, :, 0]
            distance = _CAUTION * np.abs(values - values[..., :corners] @ points.T).max(axis=2)
        models[..., corners], models[..., corners + 1] = -distance, distance
        return models


def narrowed(node: Node, inputs: Inputs) -> Node:
    """Return a node with the same values, whose enclosures are as close as its samples allow."""
    target = ExpressionTarget(np.asarray(node, object), inputs)
    return node.apply(Op.NARROW, inputs.field(_Deviation(target)).item())
