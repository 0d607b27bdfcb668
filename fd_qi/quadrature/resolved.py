"""Projections by adaptive quadrature, and the errors that follow from them by algebra alone."""

import warnings
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.elements import reference
from fd_qi.elements.cell_problems import squared_gradients, squared_values
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.errors import QuadratureWarning
from fd_qi.quadrature.divergence import check_energy
from fd_qi.quadrature.integrand import Integrand, inner
from fd_qi.quadrature.jumps import check_samples
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.rounding import projection_rounding
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE, Subdivision, subdivide
from fd_qi.runtime.calls import user_level
from fd_qi.runtime.parallel import collective, global_sum, slices
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target

_CHUNK = 2**13  # cells


@dataclass(frozen=True)
class Miss:
    """A quadrature that has left a relative ``error`` above its ``tolerance``."""

    name: str
    error: float
    tolerance: float
    where: str

    def __str__(self) -> str:
        amount = f"{self.error:.2%}" if self.error < 1 else "any amount"
        advice = f"The error estimate is greatest near {self.where}. Refine the mesh there."
        return (
            f"The quadrature does not resolve {self.name}: errors and bounds may be off by "
            f"{amount}, where {self.tolerance:.2%} was asked for. "
            + (advice if self.where else "Leave quadrature_degree unset, or raise it.")
        )


def warn(miss: Miss | None) -> None:
    """Report a miss, if there is one, to the caller of a public function."""
    if miss:
        warnings.warn(str(miss), QuadratureWarning, stacklevel=user_level())


@dataclass(frozen=True)
class Resolved:
    """The projection of u on each item of a region, with all that is needed to measure any error.

    Attributes
    ----------
    coefficients : (items, components, nodes)
    energy, l2_squared : (items,)
        The squares of u less its projection: in the norm that this minimizes, and in L².
    moments : (items, components, nodes)
        Of u less its projection, against the nodal basis.
    energy_error : (items,)
        An estimate of the error in ``energy``.
    integral_error, size : (items,)
        For the L² projection, an estimate of the error in ∫u, and ∫|u|.
    rounding : (items,)
        For the L² projection, a bound on the L² norm of the rounding errors: those in the
        samples of u, and those of projecting them.
    quadrature_error
        The estimated error in the root of the whole energy, relative to it. It is at most one.
    noise
        The size below which that root is rounding.
    """

    element: LagrangeElement
    region: Cells
    coefficients: FloatArray
    energy: FloatArray
    l2_squared: FloatArray
    moments: FloatArray
    energy_error: FloatArray
    integral_error: FloatArray
    size: FloatArray
    rounding: FloatArray
    quadrature_error: float
    noise: float
    miss: Miss | None

    def squared_errors(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ‖∇(u − v)‖²_K and ‖u − v‖²_K, from πu and the nodal ``values`` of v."""
        h1, l2 = self.energy.copy(), self.l2_squared.copy()
        for cells in slices(len(values), _CHUNK):
            gap = values[cells] - self.coefficients[cells]
            h1[cells] += squared_gradients(self.element, self.region.stars.metric[cells], gap)
            l2[cells] += squared_values(self.element, self.region.determinant[cells], gap)
            l2[cells] -= 2 * inner(gap, self.moments[cells])
        return np.maximum(h1, 0), np.maximum(l2, 0)


class AdaptiveIntegral:
    """The integrals of ``target`` over each item of a ``region``, which can be taken further.

    They give πu for ``order`` 1, and the L² projection for 0. They are first taken to
    ``tolerance``, or with one rule of ``degree``. If their sum will be added to a ``context``, the
    tolerance is relative to both. Each method is collective.
    """

    @PETSc.Log.EventDecorator("fd_qi.quadrature")
    def __init__(
        self,
        target: Target,
        element: LagrangeElement,
        region: Cells,
        order: int,
        tolerance: float = DEFAULT_TOLERANCE,
        degree: int | None = None,
        context: float = 0.0,
    ) -> None:
        self._tolerance, self._context, self._checked = tolerance, context, target.finite
        self._tree = subdivide(
            lambda: Integrand(target, element, region, order, degree), tolerance, context
        )
        self.adaptive = self._tree.integrand.adaptive  # or else it cannot be taken further

    @PETSc.Log.EventDecorator("fd_qi.quadrature")
    def result(self, integral_error: float = np.inf) -> Resolved:
        """Return the projection, and refuse an infinite energy.

        Before that, the pieces so far are subdivided further, if possible until the errors of the
        items' integrals add up to ``integral_error``.
        """
        tree, integrand, tolerance = self._tree, self._tree.integrand, self._tolerance
        if integral_error < np.inf and self.adaptive:
            tree.sharpen(integral_error)
        element, region, comm = integrand.element, integrand.region, integrand.region.stars.comm
        totals, values = tree.totals, integrand.guess.copy()
        energy, l2_squared = np.empty((2, len(values)))
        moments = np.empty_like(values)

        # The integrals concern u less a guess at its projection. Project that remainder too.
        for part in slices(len(values), _CHUNK):
            sums, scale = totals[part], region.determinant[part, None, None]
            step, energy[part] = integrand.step(np.arange(part.start, part.stop), sums)
            moments[part] = sums.moments[0] - scale * along_last(step, reference.mass(element))
            gain = inner(step, moments[part] + sums.moments[0])
            l2_squared[part] = np.maximum(sums.l2 - gain, 0)
            values[part] += step

        estimates = tree.error_estimate()
        pursued = np.maximum(estimates - tree.excused(), 0)
        estimate, noise, total = (global_sum(comm, x) for x in (pursued, totals.noise, energy))
        squares = 2 * (total + self._context + noise)
        error = estimate / max(squares, estimate) if estimate else 0.0
        name = integrand.target.name
        miss = Miss(name, error, tolerance, tree.worst_place()) if error > tolerance else None
        with collective(comm):
            if self.adaptive and not self._checked:
                _check(tree, estimates > tolerance * energy)
        self._checked = True
        rounding = np.zeros(len(values))
        if integrand.order == 0:
            rounding = projection_rounding(tree, values, l2_squared)
        return Resolved(
            element=element,
            region=region,
            coefficients=values,
            energy=energy,
            l2_squared=l2_squared,
            moments=moments,
            energy_error=estimates,
            integral_error=totals.integral_error.copy(),
            size=totals.size.copy(),
            rounding=rounding,
            quadrature_error=error,
            noise=float(np.sqrt(noise)),
            miss=miss,
        )


def resolve(
    target: Target,
    element: LagrangeElement,
    region: Cells,
    order: int,
    tolerance: float = DEFAULT_TOLERANCE,
    degree: int | None = None,
) -> Resolved:
    """Return the first result of an ``AdaptiveIntegral``, and let its pieces go."""
    return AdaptiveIntegral(target, element, region, order, tolerance, degree).result()


def _check(tree: Subdivision, unresolved: np.ndarray) -> None:
    target = tree.integrand.target
    if target.sampled:
        check_samples(tree)
    suspects = unresolved if target.sampled else tree.totals.singular > 0
    tree.open(suspects)
    check_energy(tree.integrand, tree.roots[suspects[tree.roots.cells]])
