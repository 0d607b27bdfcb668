"""The term (b·∇u, v), and how it divides between the energy and the rest of the form.

By Green's formula, the symmetric part of the form has the coefficient s = c − ½∇·b on the cells,
and s = α + ½ b·n on the natural facets. The norm of the error takes their positive parts. The
estimator works with an energy E that takes s itself on the cells and facets where s ≥ 0 throughout,
and zero on the others, so that its coefficients have no kinks. Call those c̃ and α̃. Then

    a(u, v) = E(u, v) + Z(u, v),    Z(u, v) = (b·∇u + (c − c̃) u, v) + ((α − α̃) u, v)_∂,

and Z(u_h, ·) is one more load. docs/convection.md has the proofs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.binding import DataBinding, Part, called
from fd_qi.diffusion.data.conditionals import Ties
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.elements.lagrange import LagrangeElement, barycentric, polynomials, quadrature_rule
from fd_qi.errors import TargetError, keyword
from fd_qi.expressions.graph import Node
from fd_qi.meshes.pieces import chunked
from fd_qi.quadrature.lower_bounds import lower_bound_of, lower_bound_with_poles
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import FloatArray

NAME = keyword("velocity")
_SAMPLES = 2**20  # held at once


class Split(NamedTuple):
    """How k = c or α divides on one integration domain. The arrays are bounds on each item."""

    kept: Node  # k̃, on the true cells
    rest: Node  # k − k̃, pulled back like the others
    negative: FloatArray  # the negative part of s, which costs coercivity
    dropped: FloatArray  # the positive part of s less k̃, which the norm has and E has not
    surplus: FloatArray  # the positive part of k − k̃. Its negative part is at most k̃.


class Convection:
    """A velocity ``b`` on the true cells, beside the coefficients c and α, ``given`` by domain.

    Attributes
    ----------
    velocity : (d,)
        The expression for b, pulled back.
    splits : dict of Split
        For the cells and for the natural facets.
    speed_squared : (cells,)
        A bound on det J |b|².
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
        self.speed_squared = self._most(b @ b, self._cells)
        for domain, k in given.items():
            if isinstance(domain, FacetDomain):
                outflow = [Part(domain.region.sides, geometry.normal_component(b))]
                change = binding.joined(NAME, outflow, Ties.FROM_INSIDE)
            else:
                change = geometry.divergence(b).chain(geometry.graph.lift(-1.0))
            self.splits[domain] = self._split(k, change.chain(change.graph.lift(0.5)), domain)

    def _most(self, node: Node, domain: IntegrationDomain) -> FloatArray:
        """Bound the positive part of a density from above on each item, after its pull-back."""
        geometry, region = self._binding.inputs, domain.region
        with called(NAME):
            most = np.maximum(
                -lower_bound_with_poles(self._integrals.target(NAME, -node), region), 0
            )
        with collective(geometry.stars.comm):
            for cell in region.cells[~np.isfinite(most)][:1]:
                raise TargetError(
                    f"{NAME}, its divergence, the reaction or robin cannot be shown to be bounded "
                    f"in the cell at {geometry.stars.cell_place(cell)}. Pass bounded ones."
                )
        return most * geometry.density_factors(region).upper if geometry.curved else most

    def _split(self, k: Node, change: Node, domain: IntegrationDomain) -> Split:
        """Divide k, for s = k + ``change``."""
        binding, region, zero = self._binding, domain.region, np.zeros(len(domain.region))
        if change.equals(0):
            return Split(k, binding.zero, zero, zero, zero)
        s = k + change
        with called(NAME):
            whole = lower_bound_of(self._integrals.target(NAME, s), region).bound >= 0

        def either(first: Node, second: Node) -> Node:
            """Return the first where s is kept, and the second elsewhere."""
            if isinstance(domain, FacetDomain):
                sides = domain.region.sides
                return binding.joined(
                    NAME, [Part(sides[whole], first), Part(sides[~whole], second)]
                )
            if not global_any(region.stars.comm, ~whole):
                return first
            if not global_any(region.stars.comm, whole):
                return second
            return self._integrals.constants(whole).item().pick(first, second)

        rest = either(-change, k)
        return Split(
            kept=either(s, binding.zero),
            rest=binding.inputs.density(rest, region),
            negative=self._most(-s, domain) * ~whole,
            dropped=self._most(s, domain) * ~whole,
            surplus=self._most(rest, domain),
        )

    def densities(self, u: Node, adjoint: bool) -> dict[IntegrationDomain, Node]:
        """Return the densities of Z(u, ·), or of Z(·, u) without its flux b u if ``adjoint``."""
        nodes = {d: split.rest * u for d, split in self.splits.items() if not split.rest.equals(0)}
        if not adjoint:
            carried = self.velocity @ self._integrals.gradient(u)
            nodes[self._cells] = carried + nodes.get(self._cells, 0.0)
        return nodes

    def add_matrices(self, element: LagrangeElement, matrices: FloatArray) -> None:
        """Add the cell ``matrices`` (cells, test, trial) of Z, by one rule."""
        for domain, split in self.splits.items():
            region, stars = domain.region, domain.stars
            inside, own = domain is self._cells, polynomials(region.dim, element.degree)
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
