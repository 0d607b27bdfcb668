"""What a value and a derivative at a point have in common.

Each is Q(v) = a(v, G) + ℓ*(v), with a function G that is singular at the point and a bounded ℓ*. So

    Q(u) = Q(u_h) + R(G) + ℓ*(u − u_h),

and the last term is that of any output. docs/outputs.md has the proofs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.diffusion.data.projections import DataIntegral, Projection
from fd_qi.diffusion.estimator.pairing import Contribution
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.diffusion.forms.load import Density, FluxSource, Load
from fd_qi.expressions.graph import Node, polynomial_degree
from fd_qi.outputs.mean_value.ball import Frame
from fd_qi.outputs.mean_value.graded import GradedIntegral, Grading
from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import BoolArray, FloatArray

NAME = "the weight at a point"
_FIRST_SHARE = 1e-3  # of what the projection of a weight leaves out: its first quadrature's error


class DiscretePart(NamedTuple):
    """Q(u_h), and the G that goes with it."""

    value: Contribution
    green: Node
    core: float = 0.0  # the radius within which the pole of G has been rounded off
    # If so, G is a sum of terms that each span few scales. The innermost has a function that pairs
    # it with the oscillations of the source and of the flux. The others have a radius, and a bound
    # on the measure of their support in the straight cells.
    innermost: Callable[[Node | None, np.ndarray | None], Contribution] | None = None
    shells: Sequence[tuple[Node, float, float]] = ()


@dataclass(frozen=True)
class Ball:
    """The support of G, which lies within the flagged owned ``cells``."""

    frame: Frame
    radius: float
    cells: BoolArray
    discrete: Callable[[Residual, float], DiscretePart]  # from R and the accuracy that is wanted


def tested(integrals: Integrals, source: Node | None, flux: np.ndarray | None, green: Node) -> Node:
    """Return ``source`` G + ``flux``·∇G."""
    node = green.graph.lift(0.0) if source is None else source * green
    return node if flux is None else node + flux @ integrals.gradient(green)


def projector(
    frame: Frame,
    node: Node,
    degree: int,
    domain: IntegrationDomain,
    grading: Grading,
    weights: FloatArray,
    even: bool = True,
) -> DataIntegral:
    """Begin to project a function that holds no datum, and is smooth but for its ``grading``."""
    integrals, region = frame.form.integrals, domain.region
    if region.dim == 0:
        return integrals.start(NAME, node, degree, region, finite=True)
    return GradedIntegral(integrals, node, degree, region, grading, weights, even)


class _Weight(DataIntegral):
    """A graded ``integral`` whose first result is accurate beside its own oscillation."""

    def __init__(self, integral: GradedIntegral, domain: IntegrationDomain, radius: float) -> None:
        super().__init__()
        stars, region, self._graded = domain.stars, domain.region, integral
        # The dual norm of the oscillation, and that of a unit mass, for the coefficient one.
        squares = stars.diameter[region.cells] ** (2 - stars.dim + region.dim)
        norm = global_sum(stars.comm, squares * integral.oscillation() ** 2) ** 0.5
        self._aim = _FIRST_SHARE * norm * radius ** (stars.dim / 2 - 1) or np.inf

    def within(self, allowed: float = np.inf) -> Projection:
        return self._graded.within(min(allowed, self._aim))


class PointLoad(Load):
    """ℓ* of a ``ball``. The densities on the ``radial`` domains hold no datum that varies."""

    def __init__(
        self,
        ball: Ball,
        densities: Mapping[IntegrationDomain, Density],
        flux: FluxSource | None,
        radial: Mapping[IntegrationDomain, float],
        degree: int,
    ) -> None:
        """``radial`` has the core of each such density. They will be projected onto ``degree``."""
        frame = ball.frame
        super().__init__(frame.form, densities, flux, adjoint=True)
        for domain, core in radial.items():
            density = self.densities.get(domain)
            if density and domain.region.dim and not frame.form.geometry.curved:
                assert density.cells is not None
                part = IntegrationDomain(
                    domain.region.subset(np.flatnonzero(density.cells[domain.cells]))
                )
                grading = frame.grading(part, ball.radius, core)
                on_cells = domain is frame.form.cells
                even = on_cells and domain not in frame.form.mass_terms
                if even:  # Only the bump is left, which has no pole.
                    grading = grading._replace(core=np.inf)
                given = density.node, degree, part.region, grading._replace(peaked=not on_cells)
                integral = GradedIntegral(frame.form.integrals, *given, even=even)
                self._integrals[domain, degree] = _Weight(integral, part, ball.radius)


def is_constant(frame: Frame, node: Node) -> bool:
    """Tell whether an expression is constant on each cell or facet, by its very form."""
    target = frame.form.integrals.target(NAME, node)
    return polynomial_degree([node], frame.form.geometry.degree) == 0 and not target.overlays
