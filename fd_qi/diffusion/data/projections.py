"""L² projections of the data onto polynomials, with all that the quadrature leaves open.

Every integral of a datum goes through here. It gives a polynomial on each *item* of a region,
which is a cell or a facet, and bounds on what that polynomial leaves out. So the theorems deal
with polynomials alone, and add those bounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from fd_qi.arithmetic.intervals import Interval, around, exactly, mapped
from fd_qi.diffusion.data.binding import called
from fd_qi.elements.cell_problems import squared_values
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.resolved import AdaptiveIntegral, Miss
from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import FloatArray, IntArray


@dataclass(frozen=True)
class Projection:
    """The L² projection Πf of a function f on each item of a region, as quadrature has found it."""

    region: Cells
    element: LagrangeElement  # of degree 0 for a constant, and on points
    values: FloatArray  # (items, components, nodes): Πf
    oscillation: Interval[FloatArray]  # (items,): ‖f − Πf‖²
    integral_error: FloatArray  # (items,): the quadrature's error in ∫f, which is ∫Πf
    size: FloatArray  # (items,): ∫|f|
    rounding: FloatArray  # (items,): the L² norm of the rounding errors in the samples of f

    @property
    def means(self) -> FloatArray:
        """The mean values, with shape (items, components)."""
        return along_last(self.values, self.element.means[:, None])[..., 0]

    @property
    def projection_error(self) -> FloatArray:
        """The L² distance on each item between ``values`` and the exact projection."""
        # No polynomial is larger anywhere than its root mean square times the number of nodes.
        by_integral = self.element.size * self.integral_error / np.sqrt(self.region.measure)
        return np.minimum(by_integral, np.sqrt(self.oscillation.upper))

    @property
    def cross_term(self) -> FloatArray:
        """A bound on 2 |(Πf, f − Πf)| on each item, which exact integrals would make zero."""
        if not self.integral_error.any():
            return np.zeros(len(self.region))
        largest = np.sqrt(np.einsum("kcn,kcn->kn", self.values, self.values).max(axis=1))
        return 2 * largest * self.integral_error

    @property
    def integral_rounding(self) -> FloatArray:
        """What the rounding errors of the samples may do to ∫f on each item."""
        return self.rounding * np.sqrt(self.region.measure)

    def squares(self) -> Interval[FloatArray]:
        """Return ‖f‖² = ‖Πf‖² + ‖f − Πf‖² on each item."""
        if self.element.degree == 0:
            own, radius = self.region.measure * (self.means**2).sum(axis=1), np.zeros(1)
        else:
            own = squared_values(self.element, self.region.determinant, self.values)
            own += self.oscillation.midpoint
            radius = self.oscillation.width / 2 + self.cross_term
        return around(own, radius + self.rounding * (2 * np.sqrt(np.abs(own)) + self.rounding))

    def scaled(self, factors: FloatArray) -> "Projection":
        """Return the projection of f times a positive number on each item."""
        return replace(
            self,
            values=self.values * factors[:, None, None],
            oscillation=mapped(lambda squares: squares * factors**2, self.oscillation),
            integral_error=self.integral_error * factors,
            size=self.size * factors,
            rounding=self.rounding * factors,
        )

    def padded(self, region: Cells, items: IntArray) -> "Projection":
        """Extend it by zero to a larger ``region``, in which its own items are ``items``."""

        def pad(rows: FloatArray) -> FloatArray:
            padded = np.zeros((len(region), *rows.shape[1:]))
            padded[items] = rows
            return padded

        errors = map(pad, (self.integral_error, self.size, self.rounding))
        oscillation = mapped(pad, self.oscillation)
        return Projection(region, self.element, pad(self.values), oscillation, *errors)


def exact_projection(
    region: Cells, element: LagrangeElement, values: FloatArray, errors: FloatArray
) -> Projection:
    """Wrap polynomials with ``values`` (items, components, nodes), rounded by up to ``errors``."""
    zero = np.broadcast_to(0.0, len(region))
    size = region.measure * np.abs(values).max(axis=2).sum(axis=1)
    rounding = errors * np.sqrt(region.measure)
    values = np.broadcast_to(values, (len(region), *values.shape[1:]))
    return Projection(region, element, values, exactly(zero), zero, size, rounding)


class DataIntegral:
    """The projection of one function, whose quadrature can be taken further. Collective.

    It starts from the ``projection`` if that is exact, and else from an adaptive ``integral``.
    Each time that this falls short of its tolerance, it adds to the ``misses``.
    """

    def __init__(
        self,
        projection: Projection | None = None,
        integral: AdaptiveIntegral | None = None,
        name: str = "",
        misses: list[Miss] | None = None,
    ) -> None:
        self._projection, self._integral, self._name = projection, integral, name
        self._misses = [] if misses is None else misses

    def within(self, allowed: float = np.inf) -> Projection:
        """Return the projection, if possible with errors of its integrals that sum to ``allowed``.

        It is never less accurate than an earlier one, and is the same object if nothing was done.
        """
        if self._projection is None or (self._integral and self._error(self._projection) > allowed):
            assert self._integral is not None
            with called(self._name):
                found = self._integral.result(allowed)
            self._misses += filter(None, [found.miss])
            self._projection = Projection(
                region=found.region,
                element=found.element,
                values=found.coefficients,
                oscillation=around(found.energy, found.energy_error),
                integral_error=found.integral_error,
                size=found.size,
                rounding=found.rounding,
            )
            if not self._integral.adaptive or self._error(self._projection) > allowed:
                self._integral = None  # It can go no further, so its pieces are let go.
        return self._projection

    def refined(self, earlier: Projection, factor: float) -> Projection | None:
        """Aim at ``factor`` times the errors of an ``earlier`` result. None if that is no use."""
        better = self.within(factor * self._error(earlier) or np.inf)
        return None if better is earlier else better

    @staticmethod
    def _error(projection: Projection) -> float:
        return global_sum(projection.region.stars.comm, projection.integral_error)
