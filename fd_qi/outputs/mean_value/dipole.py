"""The G of a derivative, and the part of the derivative that u_h gives.

∇u_h may jump at the point, and R(G) is then only a principal value. So ∇u_h is averaged with a bump
of a small radius ε, and G loses the part S that belongs to this radius. That changes the result by
at most ε times a bound on the data, which is added.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fd_qi.arithmetic.intervals import around
from fd_qi.arithmetic.rounding import EPS, FEW_OPERATIONS
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.estimator.pairing import Contribution
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Load
from fd_qi.expressions.graph import Node
from fd_qi.outputs.mean_value.ball import Frame
from fd_qi.outputs.mean_value.formula import DiscretePart, projector, tested
from fd_qi.outputs.mean_value.limits import Neighbourhood, gradient_of, on_true_cells
from fd_qi.outputs.mean_value.radial import Radial, combination
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import FloatArray

WAY_OUT = (
    "Choose a point inside a material with smooth data, or ask for an Integral with a "
    "gradient_weight over a small part."
)
# Bounds the integrals of |S| and of r |∇S|, over ε. For S = m·∇G₀ with |m| = 1 they are at most 1
# and d, since |G₀′| ≤ 1 / |sphere of radius r|. The rest is for λ G₀ and μ, given _DRIFT.
_MOMENT = 8
_DRIFT = 1 / 4  # by which μ and ν may differ from one within ε
_SHELL = 2**5  # the ratio of the radii in one term of G, for the sake of rounding


@dataclass(frozen=True)
class Expansion:
    """The data at the point, in the terms of the formulas of gradient.py."""

    radial: Radial
    m: FloatArray
    a: float
    mu: FloatArray  # ∇μ
    nu: FloatArray  # ∇ν
    c: float

    def linear(self, slope: FloatArray) -> Node:
        return combination(self.radial.offset, slope) + 1.0

    def along(self, slope: Node) -> Node:
        """Return −m·∇f, for a radial function with this ``slope``."""
        T = self.radial.to_round
        return combination(self.radial.offset, -T @ T.T @ self.m) * slope

    def dipole(self, core: float = 0.0) -> Node:
        """Return P."""
        P, share = self.along(self.radial.green_slope(core)), -float(self.m @ self.nu)
        return P + self.radial.green(core) * share if share else P

    def green(self, core: float, radius: float) -> Node:
        """Return G for a ``radius``, less that for the radius ``core``."""
        within = replace(self, radial=replace(self.radial, radius=radius))
        return self.linear(self.mu) * within.dipole(core) * (1 / self.a)


def true_velocity(form: BilinearForm) -> np.ndarray | None:
    """Return b on the true cells."""
    return on_true_cells(form, form.convection.velocity) if form.convection else None


class Averaged:
    """Gives the ``DiscretePart`` of a derivative, or refuses a load that is too rough for one.

    ``near`` is the neighbourhood of the point within the distance ``reach``, in which the data are
    smooth. The gradient of A is at most ``steepness`` there. The radius ε stays within it.
    """

    def __init__(
        self,
        load: Load,
        frame: Frame,
        near: Neighbourhood,
        reach: float,
        data: Expansion,
        steepness: float,
    ) -> None:
        form, self._frame, self._near, self._data = frame.form, frame, near, data
        self._of_load, self._of_gradient, squeeze = 0.0, steepness, 1.0
        if density := load.densities.get(form.cells):
            f = on_true_cells(form, np.asarray(density.node))
            self._of_load += near.largest(density.name, f, "may be unbounded", WAY_OUT)
        if load.flux:
            F = on_true_cells(form, load.flux.nodes)
            self._of_load += near.slope(load.flux.name, F, WAY_OUT)
            near.limit(load.flux.name, F, WAY_OUT)
        if (b := true_velocity(form)) is not None:
            self._of_gradient += near.largest("velocity", b, "may be unbounded")
        if form.geometry.curved:
            J = form.geometry.jacobian
            inverse = J.adjugate * np.asarray(J.determinant**-1)
            squeeze = near.largest("the mesh", inverse, "is too strongly curved")
        most, *_, least = np.linalg.svd(frame.to_round, compute_uv=False).repeat(2)
        self._squeeze = squeeze / least  # straight distances, over those in the round coordinates
        drift = float(np.linalg.norm(data.mu) + np.linalg.norm(data.nu)) / least
        self._largest = min(reach / self._squeeze, _DRIFT / drift if drift else np.inf)
        self._scale = np.linalg.norm(data.m @ frame.to_round) * most**2 / least**3 / data.a

    def _per_radius(self, residual: Residual, gradient: np.ndarray, u_h: Node) -> float:
        """Bound the terms of the equation for u_h, tested with S, over ε."""
        data, near = self._data, self._near
        drift = data.a * (np.abs(data.mu).sum() + np.abs(data.nu).sum())
        rise = near.largest("u_h", gradient, "may be unbounded")
        bound = self._of_load + (self._of_gradient + 4 * drift) * rise
        if reaction := residual.form.mass_terms.get(residual.form.cells):
            bound += near.largest("u_h", reaction.coefficient.true.nodes * u_h, "may be unbounded")
        if (removed_mean := residual.projected.removed_mean) is not None:
            bound += 2 * global_max(residual.form.comm, np.abs(removed_mean))
        return float(_MOMENT * self._scale * bound)

    def _integral(self, node: Node, core: float, radius: float, accuracy: float) -> Contribution:
        """Integrate over the ball of a ``radius`` that is within reach."""
        form = self._frame.form
        domain = IntegrationDomain(form.cells.region.subset(self._near.cells))
        grading, weights = self._frame.grading(domain, radius, core), np.ones(len(domain.region))
        found = projector(self._frame, node, 1, domain, grading, weights, False).within(accuracy)
        sums = found.means[:, 0] * domain.region.measure
        terms = sums, found.integral_rounding, found.integral_error
        return Contribution.of(*(global_sum(form.comm, term) for term in terms))

    def __call__(self, residual: Residual, accuracy: float) -> DiscretePart:
        form, data, near, largest = residual.form, self._data, self._near, self._largest
        gradient = gradient_of(form, u_h := residual.u_h)
        bound = self._per_radius(residual, gradient, u_h)
        smallest = 2**12 * EPS * (np.abs(data.radial.pole).max() + 2**12 * largest)
        core = min(max(accuracy / bound if bound else np.inf, smallest), largest / 2)

        slope = combination(gradient, data.m)
        level = float(np.concatenate(form.comm.allgather(near.limits("u_h", slope).values))[0, 0])
        node = replace(data.radial, radius=core).bump() * (slope - level)
        value = self._integral(form.geometry.density(node, form.cells.region), core, core, accuracy)
        value += Contribution.of(level, FEW_OPERATIONS * abs(level))
        value += Contribution(around(0.0, core * bound), min(core, smallest) * bound)

        def innermost(source: Node | None, flux: np.ndarray | None) -> Contribution:
            node = tested(form.integrals, source, flux, data.green(core, largest))
            hidden = 0.0 if source is None else largest * near.hidden(source)
            hidden += 0.0 if flux is None else (1 + np.log(largest / core)) * near.hidden(flux)
            missed = around(0.0, _MOMENT * self._scale * hidden)
            return self._integral(node, core, largest, accuracy) + Contribution(missed)

        radii = [x for x in (largest, _SHELL * largest) if 2 * x < data.radial.radius]
        shells = [
            (data.green(inner, outer), outer, (4 * outer * self._squeeze) ** form.stars.dim)
            for inner, outer in pairwise([*(radii or [largest]), data.radial.radius])
        ]
        shells[-1] = *shells[-1][:2], np.inf
        return DiscretePart(value, data.green(core, data.radial.radius), core, innermost, shells)
