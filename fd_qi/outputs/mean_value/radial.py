"""The radial functions w and G of the mean value formula, as expressions.

For a constant tensor A₀ with determinant one, let r be the distance from a pole in the coordinates
in which A₀ is the identity. The bump w is a multiple of (1 − r²/ϱ²)^m with the integral one, and G
solves −∇·(A₀∇G) = δ − w. Both vanish for r ≥ ϱ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb, log

import numpy as np

from fd_qi.expressions.graph import Node, Op
from fd_qi.runtime.types import FloatArray

SPHERE = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}  # the measure of the unit sphere


def combination(nodes: object, factors: FloatArray) -> Node:
    """Return the sum of some ``nodes`` times numbers."""
    every = list(np.asarray(nodes, object))
    terms = (node * float(factor) for node, factor in zip(every, factors, strict=True) if factor)
    return sum(terms, every[0].graph.lift(0.0))


def _polynomial(coefficients: list[float], x: Node) -> Node:
    total = x.graph.lift(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@dataclass(frozen=True)
class Radial:
    """w and G for one ``pole`` and one ``radius`` ϱ. They are smooth enough for a ``degree``."""

    coordinates: np.ndarray  # (d,): the expressions for the true ones
    pole: FloatArray
    to_round: FloatArray  # (d, d): T with T Tᵀ = A₀⁻¹, so that r = |(x − pole) T|
    radius: float
    degree: int

    @cached_property
    def offset(self) -> np.ndarray:
        """x − pole."""
        return self.coordinates - self.pole

    @cached_property
    def _square(self) -> Node:
        """r² / ϱ²."""
        turned = [combination(self.offset, column / self.radius) for column in self.to_round.T]
        return combination([y**2 for y in turned], np.ones(len(turned)))

    @cached_property
    def _terms(self) -> list[float]:
        """The coefficients of ∫ (1 − s²)^m s^(d−1) ds from 0 to r, over r^d, in powers of r²."""
        power = min(max(self.degree + 1, 4), 6)
        return [comb(power, k) * (-1) ** k / (2 * k + len(self.pole)) for k in range(power + 1)]

    def _scale(self, derivatives: int) -> float:
        dim = len(self.pole)
        return self.radius ** (2 - dim - derivatives) / SPHERE[dim]

    def bump(self) -> Node:
        """Return w."""
        inside = (-self._square + 1.0).maximum(self._square.graph.lift(0.0))
        return inside ** (len(self._terms) - 1) * (self._scale(2) / sum(self._terms))

    def bump_slope(self) -> Node:
        """Return w′(r) / r, so that A₀∇w is this times ``offset``."""
        power = len(self._terms) - 1
        inside = (-self._square + 1.0).maximum(self._square.graph.lift(0.0))
        return inside ** (power - 1) * (-2 * power * self._scale(4) / sum(self._terms))

    def _rise(self) -> Node:
        """Return the polynomial whose Laplacian is w, and which vanishes at the radius."""
        rises = [term / sum(self._terms) / (2 * k + 2) for k, term in enumerate(self._terms)]
        return _polynomial([-sum(rises), *rises], self._square) * self._scale(0)

    def _rise_slope(self) -> Node:
        factor = self._scale(2) / sum(self._terms)
        return _polynomial([term * factor for term in self._terms], self._square)

    def green(self, core: float = 0.0) -> Node:
        """Return G. With a ``core``, return G less that for this radius, which has no pole."""
        dim, square = len(self.pole), self._square
        shape = -0.5 * square.apply(Op.LOG) if dim == 2 else (square ** (1 - dim / 2) - 1.0)
        fundamental = shape * (-self._scale(0) if dim == 1 else self._scale(0))
        if core:
            inner, share = replace(self, radius=core), core / self.radius
            level = -log(share) if dim == 2 else abs(share ** (2 - dim) - 1)
            cap = -inner._rise() + level * self._scale(0)
            fundamental = (-inner._square + 1.0).pick(cap, fundamental)
        return (-square + 1.0).pick(fundamental + self._rise(), square.graph.lift(0.0))

    def green_slope(self, core: float = 0.0) -> Node:
        """Return G′(r) / r, so that A₀∇G is this times ``offset``."""
        square = self._square
        fundamental = square ** (-len(self.pole) / 2) * -self._scale(2)
        if core:
            inner = replace(self, radius=core)
            fundamental = (-inner._square + 1.0).pick(-inner._rise_slope(), fundamental)
        return (-square + 1.0).pick(fundamental + self._rise_slope(), square.graph.lift(0.0))
