"""The terms of an output that quadrature gives, each with all its doubt."""

from dataclasses import dataclass

import numpy as np

from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.doubt import Doubted
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.elements.cell_problems import squared_gradients
from fd_qi.outputs.adjoint import Known
from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import FloatArray

_ROUNDING = 64 * np.finfo(float).eps  # of ∫|u|, in the computed ∫u


@dataclass(frozen=True)
class Contribution:
    """A ``value``, with the parts of its doubt that are due to ``rounding`` and ``quadrature``."""

    value: Doubted[float]
    rounding: float = 0.0
    quadrature: float = 0.0

    @classmethod
    def of(cls, computed: float, rounding: float, quadrature: float = 0.0) -> "Contribution":
        """Return a term that has no other doubt."""
        return cls(Doubted(computed, rounding + quadrature), rounding, quadrature)

    def __add__(self, other: "Contribution") -> "Contribution":
        return Contribution(
            self.value + other.value,
            self.rounding + other.rounding,
            self.quadrature + other.quadrature,
        )


def blurred(found: Projection) -> FloatArray:
    """Return what rounding the coordinates of the samples may do to each item's integral."""
    region = found.region
    spread = region.measure * np.ptp(found.values, axis=2).sum(axis=1)
    return region.stars.blur[region.cells] * (
        spread + np.sqrt(region.measure * found.rest.computed)
    )


def rounding_in(residual: Residual, v: FloatArray) -> float:
    """Return the allowance for rounding in R(v), that of the data's samples included."""
    form, sizes = residual.form, np.abs(v).max(axis=1)
    doubts = np.zeros(len(v))
    for domain, found in residual.projected.projections.items():
        doubts += domain.gather(blurred(found)) * sizes
    if residual.flow is not None:
        metric = form.stars.metric[form.frozen.own]
        slopes = squared_gradients(residual.element, metric, v[:, None])
        doubts += blurred(residual.flow) * np.sqrt(slopes / form.cells.region.measure)
    return residual.rounding_at(v) + global_sum(form.comm, doubts)


def size_of(residual: Residual, v: FloatArray) -> float:
    """Return about the integral of |v| times the size of a residual's load."""
    return global_sum(residual.form.comm, residual.projected.size * np.abs(v).max(axis=1))


def tested(residual: Residual, v: FloatArray, accuracy: float) -> Contribution:
    """Return R(v) for nodal values ``v``."""
    found = residual.at(v, accuracy)
    quadrature = max(found.doubt - residual.rounding_at(v), 0)
    return Contribution.of(found.computed, rounding_in(residual, v), quadrature)


def integral(
    form: BilinearForm, known: Known, degree: int, accuracy: float, rest_too: bool = True
) -> Projection:
    """Project an integrand for the sake of its integral, and perhaps of the norm of its rest."""
    integrals, context = form.integrals, 0.0 if rest_too else np.inf
    earlier, (name, node, region) = len(integrals.misses), known
    found = integrals.project(
        name, node, degree, region, context=context, integral_error=accuracy, finite=True
    )
    del integrals.misses[earlier:]  # They concern a square that need not be integrable.
    return found


def total_of(found: Projection) -> Contribution:
    """Return the integral of a projected scalar."""
    terms = found.means[:, 0] * found.region.measure, _ROUNDING * found.size + blurred(found)
    return Contribution.of(
        *(global_sum(found.region.stars.comm, x) for x in (*terms, found.integral_error))
    )
