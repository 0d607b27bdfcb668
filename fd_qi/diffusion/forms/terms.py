"""The terms of the energy with their true coefficients: (A∇u, ∇v), (c u, v) and (α u, v).

Each gives two things. Its energies enter the bounds, so they are intervals from the adaptive
quadrature. Its cell matrices only define u_h, so one fixed rule suffices for them. A ``context`` is
the squared norm beside which an energy must be accurate.
"""

from abc import ABC, abstractmethod
from functools import cache, cached_property

import numpy as np

from fd_qi.arithmetic.intervals import Interval, exactly, mapped
from fd_qi.arithmetic.rounding import growth, of_stiffness
from fd_qi.diffusion.data.binding import DataBinding, FacetDatum
from fd_qi.diffusion.data.conditionals import Ties
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.forms.coefficients import Coefficient, Factors, factors_of
from fd_qi.diffusion.forms.frozen import FrozenMass, FrozenStiffness
from fd_qi.elements import reference
from fd_qi.elements.lagrange import LagrangeElement, barycentric, polynomials, quadrature_rule
from fd_qi.expressions.graph import Node, may_break
from fd_qi.meshes.pieces import chunked
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import BoolArray, FloatArray

_NEARLY_CONSTANT = 1.2  # the mean of a coefficient on an item, over its least value
_STRONG = 0.1  # from this strength on, such as c h² / a, the flux gains by not balancing
_SAMPLES = 2**20  # held at once


@cache
def _norm(element: LagrangeElement) -> float:
    """Return the largest spectral norm among the reference stiffness matrices."""
    return float(max(np.linalg.norm(matrix, 2) for matrix in reference.stiffness(element)))


class EnergyTerm(ABC):
    """A ``coefficient`` on a ``domain``, and the term with its mean in its place, ``frozen``."""

    frozen: FrozenStiffness | FrozenMass

    def __init__(
        self, coefficient: Coefficient, domain: IntegrationDomain, integrals: Integrals
    ) -> None:
        self.coefficient, self.domain, self._integrals = coefficient, domain, integrals
        self.varies, self.relative_error = coefficient.varies, coefficient.relative_error

    @abstractmethod
    def _roots(self, v: Node) -> list[Node]:
        """Return the nodes whose squares add up to the density of the energy of v."""

    def energies(
        self, element: LagrangeElement, values: FloatArray, context: float
    ) -> Interval[FloatArray]:
        """Return the energy on each cell, for the nodal ``values`` (cells, nodes)."""
        if not self.varies:
            return exactly(self.frozen.energies(element, values))
        v, everywhere = self._integrals.scalar(element, values), np.ones(len(values), bool)
        return self.energies_of(self.coefficient.name, v, element.degree + 1, everywhere, context)

    def energies_of(
        self,
        name: str,
        v: Node,
        degree: int,
        cells: BoolArray,
        context: float,
        finite: bool = False,
    ) -> Interval[FloatArray]:
        """Return the energy in the flagged ``cells``, for nearly a polynomial of ``degree``."""
        items = np.flatnonzero(cells[self.domain.cells])
        region = self.domain.region.subset(items)
        found = self._integrals.for_norms(name, self._roots(v), degree, region, context, finite)
        return mapped(lambda x: np.bincount(region.cells, x, len(cells)) + 0.0, found.squares())


class DiffusionTerm(EnergyTerm):
    """(A∇u, ∇v)."""

    frozen: FrozenStiffness

    def __init__(
        self, coefficient: Coefficient, domain: IntegrationDomain, integrals: Integrals
    ) -> None:
        super().__init__(coefficient, domain, integrals)
        self.frozen = FrozenStiffness(domain.stars, coefficient.mean)

    @cached_property
    def _factors(self) -> Factors:
        true = self.coefficient.true
        return factors_of(true.nodes, true.mean, self._integrals)

    @cached_property
    def _matrix(self) -> np.ndarray:
        nodes = self.coefficient.nodes
        return nodes if nodes.shape else np.eye(self.domain.stars.dim).astype(object) * nodes

    def _roots(self, v: Node) -> list[Node]:
        gradient, geometry = self._integrals.gradient(v), self._integrals.inputs
        if geometry.curved:  # Â = Q A Qᵀ
            gradient = geometry.jacobian.inverse_root.T @ gradient
        return self._factors.times_root(gradient)

    def weighted_gradient(self, v: Node) -> np.ndarray:
        """Return the nodes of A∇v."""
        nodes, gradient = self.coefficient.nodes, self._integrals.gradient(v)
        return nodes @ gradient if nodes.shape else gradient * nodes

    def rounding(
        self, element: LagrangeElement, values: FloatArray, distortion: FloatArray
    ) -> FloatArray:
        """Return s(u) on each cell, such that the error in (A∇u, ∇v)_K is at most s(u) s(v).

        It is that of the arithmetic, of the cells' ``distortion``, and of an A that is constant.
        """
        errors = of_stiffness(values, element.degree, _norm(element) * self.frozen.term_size)
        if ((shares := distortion + self.relative_error) > growth(element.degree)).any():
            return np.sqrt(errors**2 + shares * np.abs(self.frozen.energies(element, values)))
        return errors

    def scaled_flux(self, flux: np.ndarray, degree: int, context: float) -> Projection:
        """Project A^-½ ``flux``, up to a rotation, for nearly a polynomial of ``degree``."""
        if (geometry := self._integrals.inputs).curved:
            flux = geometry.jacobian.root @ flux
        nodes, name = self._factors.over_root(flux), self.coefficient.name
        return self._integrals.for_norms(name, nodes, degree, self.domain.region, context)

    def matrices(self, element: LagrangeElement) -> FloatArray:
        """Return the cell matrices. If A varies, they are those of one rule."""
        if not self.varies:
            return self.frozen.matrices(element)
        cells, stars, dim, size = self.domain.region, self.domain.stars, element.dim, element.size
        points, weights = quadrature_rule(dim, 2 * element.degree + 4)
        points, groups = barycentric(points), cells.whole()
        if self.coefficient.true.varies:
            matrices = np.empty((len(cells), size, size))
        else:
            matrices = self.frozen.matrices(element)
            groups = [g[~self._integrals.inputs.straight_cells[g.cells]] for g in groups]
        target = self._integrals.target(self.coefficient.name, self._matrix)
        with collective(stars.comm):
            for pieces in chunked(groups, _SAMPLES // (len(points) * size * dim)):
                slopes = element.values(points @ pieces.corners[0]) @ element.derivatives
                tensor = target.sample(pieces, points, 0).reshape(-1, dim, dim * len(points))
                inverse = stars.inverse_jacobian[pieces.cells]
                tensor = inverse[:, None] @ (inverse @ tensor).reshape(-1, dim, dim, len(points))
                # The points come first, so that each takes one product for all cells.
                rows = (tensor * weights).transpose(3, 0, 1, 2).reshape(len(points), -1, dim)
                fluxes = (rows @ slopes.swapaxes(0, 1)).reshape(len(points), -1, dim, size)
                block = np.tensordot(fluxes, slopes, ((0, 2), (1, 0)))
                matrices[pieces.cells] = block * cells.determinant[pieces.cells, None, None]
        return matrices


class MassTerm(EnergyTerm):
    """(k u, v), for the reaction k = c on the cells, or for k = α on the facets.

    Attributes
    ----------
    nearly_constant
        Flags the items on which a polynomial is bounded against the least value of k. On the
        others, k varies too much for that, and only the polynomial's mean is set against k.
    """

    frozen: FrozenMass

    def __init__(
        self,
        coefficient: Coefficient,
        domain: IntegrationDomain,
        integrals: Integrals,
        A: Coefficient,
    ) -> None:
        super().__init__(coefficient, domain, integrals)
        least, mean = coefficient.least, coefficient.mean
        strength = least * domain.depth / A.least[domain.cells]
        self.nearly_constant = (least > 0) & ((mean <= _NEARLY_CONSTANT * least) | (strength > 1))
        self.frozen = FrozenMass(
            domain, mean, np.where(self.nearly_constant & (strength > _STRONG), least, 0)
        )
        self.node: Node = coefficient.nodes.item()

    def _roots(self, v: Node) -> list[Node]:
        return [abs(self.node) ** 0.5 * v]

    def over_least(self, squares: FloatArray) -> FloatArray:
        """Divide by the lower bound on k where it is ``nearly_constant``. Elsewhere return zero."""
        least = self.coefficient.least
        return np.divide(squares, least, np.zeros(len(least)), where=self.nearly_constant)

    def add_matrices(self, element: LagrangeElement, matrices: FloatArray) -> None:
        """Add to the cell matrices. If k varies, one rule gives their shape, and k̄ their size."""
        if not (self.varies and self.domain.region.dim):
            return self.frozen.add_matrices(element, matrices)
        region, mean = self.domain.region, self.coefficient.mean
        own = polynomials(region.dim, element.degree)
        points, weights = quadrature_rule(region.dim, 2 * element.degree + 4)
        points, blocks = barycentric(points), np.empty((len(region), own.size, own.size))
        target = self._integrals.target(self.coefficient.name, self.node)
        with collective(region.stars.comm):
            for pieces in chunked(region.whole(), _SAMPLES // (len(points) * own.size)):
                table, wanted = own.values(points @ pieces.corners[0]), mean[pieces.cells, None]
                samples = np.maximum(target.sample(region.lift(pieces), points, 0)[:, 0, 0], 0)
                seen = samples @ weights[:, None] / weights.sum()
                samples *= np.where(seen > wanted, wanted / np.where(seen > 0, seen, 1), 1)
                samples += np.maximum(wanted - seen, 0)
                blocks[pieces.cells] = table.T @ ((samples * weights)[:, :, None] * table)
        self.domain.add_to_matrices(element, matrices, blocks * region.determinant[:, None, None])


class RobinTerm(MassTerm):
    """(α u, v) on the boundary, where v stands for its limit from inside."""

    def __init__(
        self,
        coefficient: Coefficient,
        domain: FacetDomain,
        integrals: Integrals,
        A: Coefficient,
        binding: DataBinding,
    ) -> None:
        super().__init__(coefficient, domain, integrals, A)
        self._binding, self._facets = binding, domain.region.sides

    def energies_of(
        self,
        name: str,
        v: Node,
        degree: int,
        cells: BoolArray,
        context: float,
        finite: bool = False,
    ) -> Interval[FloatArray]:
        if may_break([v]):
            facets = self._facets[cells[self.domain.cells]]
            v = self._binding.joined(name, [FacetDatum(facets, v)], Ties.FROM_INSIDE)
        return super().energies_of(name, v, degree, cells, context, finite)
