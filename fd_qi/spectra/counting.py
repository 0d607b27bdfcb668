"""How many eigenvalues can lie below a number, by the enriched Crouzeix–Raviart element.

a(v, v) − ρ b(v, v) exceeds a quadratic form in the means of v on the facets. So no more eigenvalues
lie below ρ than that form has pivots that are not positive.
"""

from functools import cache

import numpy as np

from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.frozen import FrozenStiffness
from fd_qi.elements.lagrange import LagrangeElement, facet_points, polynomials, quadrature_rule
from fd_qi.meshes.facets import number_facets
from fd_qi.quadrature.lower_bounds import lower_bound_of
from fd_qi.runtime.eigenvalues import count_nonpositive
from fd_qi.runtime.matrices import assembled
from fd_qi.runtime.parallel import global_any, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray
from fd_qi.spectra.modes import Modes
from fd_qi.spectra.pencil import Pencil

# κ, with ‖v − v̄‖ ≤ κ ‖∇v‖ on the regular simplex with edges of length one.
KAPPA = {1: 1 / np.pi, 2: 3 / (4 * np.pi), 3: 0.1934}
_SLACK = 2.0**-44  # of the diagonal: it outweighs the rounding of the matrix and its factors
_SAFE = 1 - 1e-9  # for the rounding of the cells' constants
_LEAST_SHARE = 0.01  # of a cell's energy, which the constants must leave over
_COARSE = 0.5  # a cell that keeps less is refined before all others
_EVEN = 0.3  # the part of the indicators that ignores the modes, in case one is missing


def _conduction_floor(form: BilinearForm) -> FloatArray:
    """Return a constant matrix below A on each cell, which tends to A as the cell shrinks."""
    A, integrals, eye = (
        form.energy.diffusion.coefficient,
        form.integrals,
        np.eye(form.stars.dim),
    )
    isotropic = A.least[:, None, None] * eye
    if not A.nodes.shape:
        return isotropic
    if not A.varies:
        return A.mean
    values, axes = np.linalg.eigh(A.mean)
    root = integrals.constants(axes / np.sqrt(values)[:, None])
    change = root.T @ (A.nodes - integrals.constants(A.mean)) @ root
    target = integrals.target(A.name, -sum(entry**2 for entry in change.flat))
    share = 1 - np.sqrt(np.abs(lower_bound_of(target, form.cells.region).bound))
    better = share > A.least / values.mean(axis=1)
    return np.where(
        better[:, None, None], np.where(better, share, 0)[:, None, None] * A.mean, isotropic
    )


@cache
def _facet_means(element: LagrangeElement) -> FloatArray:
    """Return the matrix (nodes, d + 1) from nodal values to the means on the facets."""
    points, weights = quadrature_rule(element.dim - 1, element.degree)
    return (weights @ element.tabulate(facet_points(element.dim, points))[:, 0]).T / weights.sum()


class Counter:
    """The form in the facets' means, for any ρ."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._form, form = pencil, pencil.form, pencil.form
        stars, own, dim = form.stars, form.frozen.own, form.stars.dim
        tensor, linear = _conduction_floor(form), polynomials(dim, 1)
        # The basis function of the facet opposite a corner is 1 − d times that corner's hat.
        self._stiffness = dim**2 * FrozenStiffness(stars, tensor).matrices(linear)

        corners = stars.points[stars.cells[own]]
        arms = corners - corners[:, :1]
        arms = (arms - arms.mean(axis=1, keepdims=True)).swapaxes(1, 2)
        arms = np.linalg.solve(np.linalg.cholesky(tensor), arms)
        spreads = np.linalg.eigvalsh(arms @ arms.swapaxes(1, 2))
        self._bubble = dim**2 * (dim + 1) * (dim + 2) * stars.volume[own] / spreads.sum(axis=1)

        # For each support, the C² with ‖v − its mean on an item‖² ≤ C² ‖A^½ ∇v‖²_K.
        self._constants = {form.cells: 2 * KAPPA[dim] ** 2 * spreads[:, -1]}
        least = np.linalg.eigvalsh(tensor)[:, 0]
        for term in *form.energy.mass_terms.values(), *pencil.weights:
            if isinstance(domain := term.domain, FacetDomain):
                self._constants[domain] = (dim > 1) * domain.poincare**2 / least[domain.cells]

        self._halo, self._facets = number_facets(stars)
        self._left_out = form.frozen.dirichlet | pencil.idle[:, None]
        flags = np.bincount(self._facets[self._left_out], minlength=self._halo.size)
        self._fixed = self._halo.combine(flags) > 0

    def _excess(self, rho: float) -> dict[IntegrationDomain, FloatArray]:
        """Return upper bounds on ρ times the weight, less c or α."""
        excess = {domain: np.zeros(len(domain.region)) for domain in self._constants}
        for term, most in self._pencil.weights.items():
            excess[term.domain] += rho * most * (1 + _SLACK)
        for domain, term in self._form.energy.mass_terms.items():
            excess[domain] -= term.coefficient.least * (1 - _SLACK)
        return excess

    def _shares(self, excess: dict[IntegrationDomain, FloatArray]) -> tuple[FloatArray, FloatArray]:
        """Return θ on each cell, and what the cell's own mean leaves of that."""
        cells = self._form.cells
        theta = np.full(len(cells.region), _SAFE)
        for domain, constant in self._constants.items():
            theta -= domain.gather(np.maximum(excess[domain], 0) * constant)
        return theta, theta - excess[cells] * cells.region.measure / self._bubble

    def _matrices(self, rho: float) -> tuple[FloatArray, BoolArray]:
        """Return the cell matrices, and flag the cells that are too large to have one."""
        excess, cells = self._excess(rho), self._form.cells
        theta, left = self._shares(excess)
        too_large = ~(np.minimum(theta, left) > _LEAST_SHARE)
        corners = np.arange(self._facets.shape[1])
        pull = excess.pop(cells) * cells.region.measure * theta / np.where(too_large, 1, left)
        matrices = theta[:, None, None] * self._stiffness - pull[:, None, None] / len(corners) ** 2
        diagonal = -_SLACK * (self._stiffness[:, corners, corners] + np.abs(pull)[:, None])
        for domain, values in excess.items():
            assert isinstance(domain, FacetDomain)
            diagonal.flat[domain.region.sides] -= values * domain.region.measure
        matrices[:, corners, corners] += diagonal
        return matrices, too_large

    def at_most(self, rho: float) -> float:
        """Bound the number of eigenvalues below ρ. It is infinite if some cell is too large."""
        matrices, too_large = self._matrices(rho)
        if global_any(self._pencil.comm, too_large):
            return np.inf
        cell, corner = np.nonzero(self._left_out)
        matrices[cell, corner, corner] = self._stiffness[cell, corner, corner]
        matrix = assembled(matrices, self._facets, self._halo, self._fixed, self._pencil.comm)
        try:
            return count_nonpositive(matrix)
        finally:
            matrix.destroy()

    def squares(self, rho: float, modes: Modes) -> FloatArray:
        """Return squared indicators of where the count at ρ needs smaller cells."""
        form, comm, element = self._form, self._pencil.comm, modes.element
        kept = np.minimum(*self._shares(self._excess(rho)))
        if global_any(comm, kept < _COARSE):
            return (kept < _COARSE).astype(float)
        matrices, lost = self._matrices(rho)[0], np.zeros(len(kept))
        for mode in modes.values:
            means = mode @ _facet_means(element)
            lost += form.frozen.energies(element, mode)
            lost -= rho * sum(term.frozen.energies(element, mode) for term in self._pencil.weights)
            lost -= np.einsum("ki,kij,kj->k", means, matrices, means)
        lost, even = np.abs(lost), form.cells.region.measure * form.cells.depth
        return lost / (global_sum(comm, lost) or 1) + _EVEN * even / global_sum(comm, even)
