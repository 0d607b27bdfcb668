"""The term (b·∇u, v), and how it divides between the energy and the rest of the form.

Write k for c on the cells and for α on the natural facets. By Green's formula, the symmetric part
of the form has the coefficient s = c − ½∇·b or s = α + ½ b·n in the place of k. The norm of the
error takes its positive part s⁺. The estimator works with an energy E whose coefficient k̃ is
either s or zero on each cell and facet, so that it has no kinks. It is zero unless s ≥ 0
throughout. Then

    a(u, v) = E(u, v) + Z(u, v),    Z(u, v) = (b·∇u, v) + ((k − k̃) u, v),

where the last product is over cells and facets. Z(u_h, ·) is one more load. This file finds k̃ and
bounds the weights that are left over. docs/convection.md has the proofs.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.binding import DataBinding, FacetDatum
from fd_qi.diffusion.data.conditionals import Ties
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.forms.coefficients import Coefficient
from fd_qi.diffusion.forms.energy import Weights
from fd_qi.diffusion.forms.ranges import least_values
from fd_qi.elements.lagrange import LagrangeElement, barycentric, polynomials, quadrature_rule
from fd_qi.errors import TargetError, keyword
from fd_qi.expressions.cancellation import cancelled
from fd_qi.expressions.graph import Node
from fd_qi.meshes.pieces import chunked
from fd_qi.runtime.parallel import collective, global_any, global_max, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray

NAME = keyword("velocity")
_SAMPLES = 2**20  # held at once
_NEGLIGIBLE = 1e-9  # of the speed, or of the speed over a cell's size: a b·n or ∇·b of rounding
_BALANCED = 0.1  # of the integral of |∇·b|: that of ∇·b is less if it is the error of a flow solver


def spread_of(found: Projection, cells: IntegrationDomain) -> FloatArray:
    """Bound ‖r − r̄‖_K on each cell, for a projected scalar r and its computed mean r̄."""
    projected = cells.squares(found.values[:, 0] - found.means, found.element.degree)
    return np.sqrt(np.abs(projected)) + np.sqrt(found.oscillation.upper) + found.rounding


class Split(NamedTuple):
    """How k = c or α divides on one domain. The arrays are upper bounds (items,)."""

    kept: Node  # k̃, on the true cells
    rest: Node  # k − k̃, pulled back like the others
    is_kept: BoolArray  # where k̃ = s
    negative: FloatArray  # s⁻, which costs coercivity
    dropped: FloatArray  # q = s⁺ − k̃, which the norm has and E has not
    surplus: FloatArray  # w = (k − k̃)⁺ + k⁻. The rest of k − k̃ lies between −k̃ and zero.


class Convection:
    """A velocity ``b`` on the true cells, beside the coefficients c and α, ``given`` by domain.

    Attributes
    ----------
    velocity : (d,)
        The expression for b, pulled back.
    splits : dict of Split
        For the cells and for the natural facets.
    negative, dropped, surplus : Weights
        Their arrays, as weights.
    speed_squared : (cells,)
        A bound on det J |b|². ``speed`` is the root of the largest.
    """

    def __init__(
        self,
        b: np.ndarray,
        given: Mapping[IntegrationDomain, Node],
        binding: DataBinding,
        integrals: Integrals,
    ) -> None:
        self._binding, self._integrals, geometry = binding, integrals, binding.inputs
        self._cells, self.velocity, self.splits = next(iter(given)), geometry.flux(b), {}
        self._symmetric: dict[IntegrationDomain, Node] = {}  # s
        self.speed_squared = self._on_straight(-self._least(-(b @ b), self._cells, 0), self._cells)
        comm, sizes = geometry.stars.comm, geometry.stars.diameter
        self.speed = global_max(comm, self.speed_squared) ** 0.5
        self._negligible_divergence = _NEGLIGIBLE * self.speed / global_max(comm, sizes)
        for domain, k in given.items():
            if isinstance(domain, FacetDomain):
                outflow = [FacetDatum(domain.region.sides, geometry.normal_component(b))]
                change = binding.joined(NAME, outflow, Ties.FROM_INSIDE)
            else:
                change = cancelled(geometry.divergence(b), geometry.degree)
                change = change.chain(geometry.graph.lift(-1.0))
            self.splits[domain] = self._split(k, change.chain(change.graph.lift(0.5)), domain)
        self.negative: Weights = {d: split.negative for d, split in self.splits.items()}
        self.dropped: Weights = {d: split.dropped for d, split in self.splits.items()}
        self.surplus: Weights = {d: split.surplus for d, split in self.splits.items()}

    def _least(self, node: Node, domain: IntegrationDomain, negligible: float) -> FloatArray:
        """Bound an expression from below on each item, or refuse one that has no bound."""
        stars, least = domain.stars, least_values(NAME, node, self._integrals, domain, negligible)
        with collective(stars.comm):
            for cell in domain.region.cells[~np.isfinite(least)][:1]:
                raise TargetError(
                    f"{NAME}, its divergence, the reaction or robin cannot be shown to be bounded "
                    f"in the cell at {stars.cell_place(cell)}. Pass bounded ones."
                )
        return least

    def _on_straight(self, most: FloatArray, domain: IntegrationDomain) -> FloatArray:
        """Turn an upper bound on a density into one on its positive part, after its pull-back."""
        geometry, most = self._binding.inputs, np.maximum(most, 0)
        return most * geometry.density_factors(domain.region).upper if geometry.curved else most

    def _projected(self, node: Node) -> Projection:
        """Project a density on the cells onto degree one. It may be nothing but rounding."""
        region = self._cells.region
        context = global_sum(region.stars.comm, region.measure) * self._negligible_divergence
        context *= self._negligible_divergence / _NEGLIGIBLE
        density = self._binding.inputs.density(node, region)
        return self._integrals.start(
            NAME, density, 1, region, context=context, finite=True, report=False
        ).within()

    def _is_balanced(self, divergence: Node) -> bool:
        """Tell whether the positive and the negative part of a ``divergence`` about cancel."""
        found, comm = self._projected(divergence), self._cells.stars.comm
        total = global_sum(comm, found.means[:, 0] * found.region.measure)
        return abs(total) <= _BALANCED * global_sum(comm, found.size)

    def beyond_energy(self) -> Projection:
        """Project r = s − k̃, by which a(v, v) differs from E(v, v) on the cells. Collective."""
        left_out = self._integrals.constants(~self.splits[self._cells].is_kept).item()
        return self._projected(left_out.chain(self._symmetric[self._cells]))

    def signed_reaction(self, c: Node) -> Coefficient | None:
        """Return c as a Coefficient if it may be negative somewhere, and else None. Collective.

        ``mass_coefficient`` would refuse such a c. It is harmless here, since the energy has k̃ in
        its place, and c⁻ counts among the weights.
        """
        geometry, cells = self._binding.inputs, self._cells
        if c.equals(0) or c is self.splits[cells].kept:
            return None
        least = self._least(c, cells, self._negligible_divergence)
        if not global_any(cells.stars.comm, least < 0):
            return None
        mean = (found := self._projected(c)).means[:, 0]
        errors = found.integral_error + found.integral_rounding, np.zeros(len(mean))
        given = Coefficient(
            "reaction", np.asarray(c), True, mean, least, spread_of(found, cells), *errors
        )
        if not geometry.curved:
            return given
        nodes, factors = geometry.density(c, cells.region), geometry.density_factors(cells.region)
        least = np.minimum(least, 0) * factors.upper
        return replace(
            given, nodes=np.asarray(nodes), least=least, pulled_from=(given, factors.upper)
        )

    def _split(self, k: Node, change: Node, domain: IntegrationDomain) -> Split:
        """Choose k̃ on one ``domain`` and bound the weights. ``change`` is −½∇·b or ½ b·n."""
        binding, region, zero = self._binding, domain.region, np.zeros(len(domain.region))
        s = self._symmetric[domain] = k + change
        if change.equals(0):
            return Split(k, binding.zero, zero == 0, zero, zero, zero)
        inside = domain is self._cells
        negligible = self._negligible_divergence if inside else _NEGLIGIBLE * self.speed

        @cache
        def most(node: Node) -> FloatArray:
            """Bound an expression from above on each item."""
            return zero if node.equals(0) else -self._least(-node, domain, negligible)

        is_kept = most(-s) <= 0
        if inside and self._is_balanced(change):
            # A computed flow. The positive part of s stays out of E, where it can make up for the
            # negative part nearby. Only cells on which c outweighs the divergence are kept.
            is_kept &= most(change - k) <= 0

        def either(first: Node, second: Node) -> Node:
            """Return the first where s is kept, and the second elsewhere."""
            if isinstance(domain, FacetDomain):
                sides = domain.region.sides
                return binding.joined(
                    NAME, [FacetDatum(sides[is_kept], first), FacetDatum(sides[~is_kept], second)]
                )
            if not global_any(region.stars.comm, ~is_kept):
                return first
            if not global_any(region.stars.comm, is_kept):
                return second
            return self._integrals.constants(is_kept).item().pick(first, second)

        return Split(
            kept=either(s, binding.zero),
            rest=binding.inputs.density(either(-change, k), region),
            is_kept=is_kept,
            negative=self._on_straight(most(-s), domain),
            dropped=self._on_straight(most(s) * ~is_kept, domain),
            surplus=self._on_straight(np.where(is_kept, most(-change), most(k)), domain)
            + self._on_straight(most(-k), domain),
        )

    def densities(self, u: Node, adjoint: bool) -> dict[IntegrationDomain, Node]:
        """Return the densities of Z(u, ·), or of Z(·, u) without its flux b u if ``adjoint``."""
        nodes = {d: split.rest * u for d, split in self.splits.items() if not split.rest.equals(0)}
        if not adjoint:
            along_b = self.velocity @ self._integrals.gradient(u)
            nodes[self._cells] = along_b + nodes.get(self._cells, 0.0)
        return nodes

    def add_matrices(self, element: LagrangeElement, matrices: FloatArray) -> None:
        """Add those of Z to the cell ``matrices`` (cells, test, trial).

        One fixed rule suffices, since the bounds hold for any u_h.
        """
        for domain, split in self.splits.items():
            region, stars = domain.region, domain.stars
            inside = domain is self._cells
            own = polynomials(region.dim, element.degree if region.dim else 0)
            if split.rest.equals(0) and not inside:
                continue
            points, weights = quadrature_rule(region.dim, 2 * element.degree + 4)
            points, blocks = barycentric(points), np.empty((len(region), own.size, own.size))
            target = self._integrals.target(NAME, [split.rest, *(self.velocity if inside else ())])
            with collective(stars.comm):
                for pieces in chunked(region.whole(), _SAMPLES // (len(points) * own.size)):
                    at = points @ pieces.corners[0]
                    samples = target.sample(region.lift(pieces), points, 0)[:, :, 0] * weights
                    table = own.values(at)[None]
                    if inside:  # The velocity is taken along the reference axes.
                        samples[:, 1:] = stars.inverse_jacobian[pieces.cells] @ samples[:, 1:]
                        table = own.tabulate(at[:, 1:])
                    blocks[pieces.cells] = table[0].T @ np.einsum("kcq,cqn->kqn", samples, table)
            domain.add_to_matrices(element, matrices, blocks * region.determinant[:, None, None])
