"""The value R(v) of a residual at a discrete function, with the errors of computing it.

The lower bound divides such a value by |||v|||, and an output is corrected by one. Both need it as
an interval, whose radius has the quadrature's error in the data and the allowance for rounding.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import Interval, around
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.estimator.perturbation import density_errors
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.elements.cell_problems import squared_gradients
from fd_qi.quadrature.refining import ratio, refine_until
from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import BoolArray, FloatArray

# For each integration domain, a bound on |v| on each of its items.
Peaks = Mapping[IntegrationDomain, FloatArray]


@dataclass(frozen=True)
class Contribution:
    """A term of a result, with the parts of its radius that are due to rounding and quadrature.

    Refining the mesh lowers neither, so a run must know when they dominate.
    """

    interval: Interval[float]
    rounding: float = 0.0
    quadrature: float = 0.0

    @classmethod
    def of(cls, computed: float, rounding: float, quadrature: float = 0.0) -> "Contribution":
        """Return a ``computed`` number that has no other error than those two."""
        return cls(around(computed, rounding + quadrature), rounding, quadrature)

    def __add__(self, other: "Contribution") -> "Contribution":
        parts = self.rounding + other.rounding, self.quadrature + other.quadrature
        return Contribution(self.interval + other.interval, *parts)


def _traces(
    residual: Residual, v: FloatArray, less_one: BoolArray | None
) -> dict[IntegrationDomain, FloatArray]:
    """Return the nodal values of the test function on each domain that may have a density."""
    form = residual.form
    domains = dict.fromkeys([form.cells, *residual.projected.projections, *form.energy.mass_terms])
    traces = {domain: domain.trace(residual.element, v) for domain in domains}
    if less_one is not None and form.boundary in traces:
        traces[form.boundary] = traces[form.boundary] - less_one[:, None]
    return traces


def size_of(residual: Residual, v: FloatArray, less_one: BoolArray | None = None) -> float:
    """Return about the integral of |v| times the size of the load. See ``paired``. Collective."""
    traces, projections = _traces(residual, v, less_one), residual.projected.projections
    sizes = [found.size @ np.abs(traces[d]).max(axis=1) for d, found in projections.items()]
    if residual.reduced.flux and (G := residual.weighted_gradient):
        sizes.append(G.size @ (_slopes(residual, v) / np.sqrt(G.region.measure)))
    return global_sum(residual.form.comm, sizes)


def paired(
    residual: Residual, v: FloatArray, accuracy: float, less_one: BoolArray | None = None
) -> Contribution:
    """Enclose R(v), for the nodal values ``v`` (cells, nodes). Collective.

    The data are integrated further, until the quadrature adds about ``accuracy``. On the natural
    facets that ``less_one`` flags, h − α u_h is tested with v − 1. If α is large and v near one,
    that keeps the digits which subtracting its integral afterwards would lose.
    """
    form, element, traces = residual.form, residual.element, _traces(residual, v, less_one)
    peaks = {domain: domain.largest(trace, element.degree) for domain, trace in traces.items()}
    slopes = _slopes(residual, v)

    def quadrature(current: Residual) -> float:
        G = current.weighted_gradient
        by_gradient = 0.0 if G is None else global_sum(form.comm, G.projection_error @ slopes)
        return quadrature_in(current, peaks) + by_gradient

    residual = refine_until(
        residual, lambda r: ratio(quadrature(r), accuracy), lambda r, by: r.refined(by, True)
    )
    value = 0.0
    if residual.values.any() or residual.weighted_gradient:
        # Differences keep an offset of v from multiplying the rounding.
        loads = residual.gradient_moments() @ residual.basis.to_nodes
        value = np.einsum("kn,kn->k", loads, v - v[:, :1]).sum()
    for domain, moments in residual.densities().items():
        value += np.einsum("kn,kn->k", moments, traces[domain]).sum()
    error = rounding_in(residual, v, peaks)
    return Contribution.of(global_sum(form.comm, value), error, quadrature(residual))


def quadrature_in(residual: Residual, peaks: Peaks) -> float:
    """Bound the quadrature's error in the terms (d, v) of R(v). Collective."""
    form, projected = residual.form, residual.projected
    errors = {domain: found.integral_error for domain, found in projected.projections.items()}
    errors = projected.with_removed_mean(errors)
    return global_sum(form.comm, [error @ peaks[domain] for domain, error in errors.items()])


def rounding_in(residual: Residual, v: FloatArray, peaks: Peaks) -> float:
    """Bound the rounding error in R(v), that of the data's samples included. Collective."""
    energy, element, G = residual.form.energy, residual.element, residual.weighted_gradient
    errors = density_errors(residual)
    for domain, found in residual.projected.projections.items():
        errors[domain] = errors[domain] + rounding.of_sum(found.size, element.degree)
    total = 0.0
    if residual.values.any():
        for domain, term in energy.mass_terms.items():
            if not term.varies:  # Otherwise c u_h or α u_h is among the samples.
                peak = domain.largest(domain.trace(element, residual.values), element.degree)
                size = term.coefficient.mean * domain.region.measure * peak
                own = term.relative_error * size + rounding.of_sum(size, element.degree)
                errors[domain] = errors.get(domain, 0) + own
        first = energy.diffusion.rounding(element, residual.values, energy.distortion)
        total = float(first @ energy.diffusion.rounding(element, v, energy.distortion))
    total += sum(float(error @ peaks[domain]) for domain, error in errors.items())
    return global_sum(energy.comm, total + (0 if G is None else G.rounding @ _slopes(residual, v)))


def _slopes(residual: Residual, v: FloatArray) -> FloatArray:
    """Return ‖∇v‖_K, which only the errors in a varying A∇u_h need."""
    if residual.weighted_gradient is None:
        return np.empty(0)
    metric = residual.form.stars.metric[residual.form.frozen.own]
    return np.sqrt(np.abs(squared_gradients(residual.element, metric, v[:, None])))
