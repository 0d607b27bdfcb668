"""How far a function is from anything that the standard rule integrates exactly."""

from functools import cache
from typing import NamedTuple

import numpy as np

from fd_qi.elements.lagrange import LagrangeElement, reference_vertices
from fd_qi.meshes.simplices import Simplices
from fd_qi.quadrature.rule import PlacedRule, Rule, along_last, default_degree
from fd_qi.runtime.types import FloatArray

# The share of the misfit that counts as quadrature error. The tests check that it is not too low.
_SHARE = 0.5


class Misfit(NamedTuple):
    """Two estimates for each piece, in the units of ‖∇u‖²."""

    roughness: FloatArray  # ∇u against its best polynomial fit: kinks and singularities
    defect: FloatArray  # u against the potential of that fit: jumps, or a wrong gradient


class EstimatingRule(Rule):
    """The standard rule, with a probe at distance ``offset`` from each corner.

    A kink that cuts off less of a cell than any point of the rule sees still cuts off a probe.
    """

    def __init__(self, element: LagrangeElement, offset: float) -> None:
        dim, vertices = element.dim, reference_vertices(element.dim)
        probes = vertices + offset * (vertices.mean(axis=0) - vertices)
        super().__init__(element, default_degree(element), probes)
        self.probes = slice(-len(probes), None)
        count, root = len(self.points), np.sqrt(self.weights)
        degree = element.degree + (2 if dim == 3 else 3)

        # Both matrices act on rows of samples, from the right.
        values = element.with_degree(degree).tabulate(self.points)[0]
        self._unfitted = (np.eye(count) - values @ np.linalg.pinv(root[:, None] * values) * root).T
        table = element.with_degree(degree + 1).tabulate(self.points)[..., 1:]
        roots = np.tile(root, dim)
        potential = (
            table[0] @ np.linalg.pinv(roots[:, None] * table[1:].reshape(dim * count, -1)) * roots
        )
        centre = np.eye(count) - self.weights / self.weights.sum()
        self._mismatch = (centre @ np.hstack([np.eye(count), -potential])).T

    def misfit(
        self, whole: FloatArray, fields: FloatArray, placed: PlacedRule, simplices: Simplices
    ) -> Misfit:
        """Estimate the error of the rule, from u (``whole``) and from u less its first guess."""
        corners = simplices.points[simplices.cells[placed.pieces.cells]]
        edges = placed.pieces.edges @ (corners[:, 1:] - corners[:, :1])
        length = np.sqrt((edges**2).sum(axis=2).max(axis=1))[:, None]

        pulled = fields.copy()
        pulled[:, :, 1:] = edges[:, None] @ fields[:, :, 1:]
        mismatch = along_last(pulled.reshape(-1, len(self._mismatch)), self._mismatch)
        mismatch = mismatch.reshape(fields[:, :, 0].shape)
        value = np.einsum("kcq,kcq->kq", mismatch, mismatch) / length**2
        unfitted = along_last(fields[:, :, 1:], self._unfitted)
        slope = _squares(unfitted)

        # A layer that only a probe sees holds about its slope times its rise, per unit of facet.
        layers = np.sqrt(slope[:, self.probes] * value[:, self.probes]).mean(axis=1)
        # Where ∇u blows up at a corner, none of the piece's energy can be trusted.
        steepness = _squares(whole[:, :, 1:])
        peak = steepness[:, self.probes].max(axis=1)
        rows = np.flatnonzero(peak > 2 * steepness[:, : self.probes.start].max(axis=1))
        rows = rows[slope[rows, self.probes].max(axis=1) > peak[rows] / 10]
        slope[rows] += _squares(fields[rows, :, 1:])

        volume, scale = self.weights.sum(), _SHARE * placed.scale
        return Misfit(
            scale * (slope @ self.weights + volume * layers),
            scale * (value @ self.weights + volume * value[:, self.probes].mean(axis=1)),
        )


def _squares(gradients: FloatArray) -> FloatArray:
    return np.einsum("kcjq,kcjq->kq", gradients, gradients)


@cache
def estimating_rule(element: LagrangeElement, deep: bool) -> EstimatingRule:
    """Return the rule for large pieces, or for ``deep`` ones, where rounding limits the offset."""
    return EstimatingRule(element, 1e-3 if deep else 1e-8)
