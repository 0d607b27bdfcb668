"""How far the samples of a function are from anything that the standard rule integrates exactly."""

from functools import cache, cached_property

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.quadrature.rule import PlacedRule, Rule, default_degree
from fd_qi.runtime.types import FloatArray

# The share of the misfit that counts as quadrature error. The tests check that it is not too low.
_SHARE = 0.5


class EstimatingRule(Rule):
    """The standard rule, with a probe at distance ``offset`` from each corner.

    A kink that cuts off less of a cell than any point of the rule sees still cuts off a probe.
    The samples are set against a polynomial fit. For a function that is known to be smooth, that
    may have ``more`` degrees, and the rule then has enough to integrate its square.
    """

    def __init__(self, element: LagrangeElement, order: int, offset: float, more: int = 0) -> None:
        corners = np.eye(element.dim + 1)
        probes = corners + offset * (1 / len(corners) - corners)
        fit = element.degree + (2 if element.dim == 3 else 3) + more
        super().__init__(element, max(default_degree(element), 2 * fit + 1), order, probes)
        self.probes = slice(-len(probes), None)
        self._fit = element.with_degree(fit)
        # This matrix and the next act on rows of samples, from the right.
        root, values = np.sqrt(self.weights), self._fit.values(self.points)
        fitted = values @ np.linalg.pinv(root[:, None] * values) * root
        self._unfitted = (np.eye(len(root)) - fitted).T

    @cached_property
    def _mismatch(self) -> FloatArray:
        count, roots = len(self.points), np.tile(np.sqrt(self.weights), self.element.dim)
        table = self._fit.with_degree(self._fit.degree + 1).tabulate(self.points[:, 1:])[..., 1:]
        gradients = roots[:, None] * table[1:].reshape(len(roots), -1)
        potential = table[0] @ np.linalg.pinv(gradients) * roots
        centre = np.eye(count) - self.weights / self.weights.sum()
        return (centre @ np.hstack([np.eye(count), -potential])).T

    def misfit(
        self, whole: FloatArray, fields: FloatArray, placed: PlacedRule, sampled: bool
    ) -> tuple[FloatArray, FloatArray | float, FloatArray | float]:
        """Estimate the error of the energy, from u (``whole``) and from u less its first guess.

        The *roughness* sets the integrand against its best polynomial fit, and shows kinks and
        singularities. For a function that is only ``sampled``, the *defect* sets u against the
        potential of that fit, and shows jumps and a wrong gradient. The third number is the
        energy of the layers that only its probes see.
        """
        probes, inner, energy = self.probes, slice(self.probes.start), slice(self.order, None)
        slope = _squares(along_last(fields[:, :, energy], self._unfitted))
        volume, scale = self.weights.sum(), _SHARE * placed.scale
        layers: FloatArray | float = 0.0
        defect: FloatArray | float = 0.0
        if sampled:
            value = self._value_misfit(whole, fields, placed)
            # A layer that only a probe sees holds about its slope times its rise, per area.
            layers = np.sqrt(slope[:, probes] * value[:, probes]).mean(axis=1)
            defect = scale * (value @ self.weights + volume * value[:, probes].mean(axis=1))

        # Where the integrand blows up at a corner, none of the piece's energy can be trusted.
        peak = _squares(whole[:, :, energy, probes]).max(axis=1)
        rows = np.flatnonzero(slope[:, probes].max(axis=1) > peak / 10)
        rows = rows[peak[rows] > 2 * _squares(whole[rows, :, energy, inner]).max(axis=1)]
        slope[rows] += np.minimum(*(_squares(f[rows, :, energy]) for f in (fields, whole)))
        return scale * (slope @ self.weights), defect, scale * volume * layers

    def _value_misfit(
        self, whole: FloatArray, fields: FloatArray, placed: PlacedRule
    ) -> FloatArray:
        corners = placed.pieces.physical(placed.region.stars)
        edges = corners[:, 1:] - corners[:, :1]
        pulled = fields.copy()
        pulled[:, :, 1:] = edges[:, None] @ fields[:, :, 1:]
        mismatch = along_last(pulled.reshape(-1, len(self._mismatch)), self._mismatch)
        mismatch = mismatch.reshape(fields[:, :, 0].shape)
        sizes = np.abs(whole[..., 0]).max(axis=1)
        rounding = 32 * EPS * (sizes[:, 0] + (sizes[:, 1:] * np.abs(corners[:, 0])).sum(axis=1))
        squares = np.einsum("kcq,kcq->kq", mismatch, mismatch) - rounding[:, None] ** 2
        return np.maximum(squares, 0) / (edges**2).sum(axis=2).max(axis=1)[:, None]


def _squares(fields: FloatArray) -> FloatArray:
    return np.einsum("kcjq,kcjq->kq", fields, fields)


estimating_rule = cache(EstimatingRule)
