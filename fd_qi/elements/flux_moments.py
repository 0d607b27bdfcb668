"""RT_p in the coordinates that equilibration works in.

The *moments* of a field w on a cell are its *normal moments* (w·n, φ)_F, for each facet F and the
basis functions φ of its nodes, and then (div w, φ)_K for all φ in P_p. They determine w up to
*bubbles*, which have no normal trace and no divergence. Fields live on the reference cell, and
w = B ŵ / |det B|.
"""

from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag, cholesky, null_space

from fd_qi.elements.cell_problems import SLACK, Condenser, padded
from fd_qi.elements.fluxes import (
    constrained_basis,
    facet_dofs,
    flux_element,
    flux_mass,
    pairings,
    tabulate_fluxes,
)
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.elements.reference import inverse_mass, on_reference_cell
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import FloatArray

_CHUNK_VALUES = 2**16


class FluxMoments:
    """The reference matrices for the moments of fluxes, against the nodal basis of ``element``.

    Attributes
    ----------
    normal_moments, divergence : slice
        The two parts of the ``size`` moments.
    energy : Condenser
        The least ‖w‖² over the bubbles. It takes the mean of div w from the normal moments.
    localize : (d + 1, size, size)
        For each corner, the map from the moments of data to those of ψ_a times the data.
    to_nodes : (size, nodes)
        The map from moments to (div w, φ)_K − (w·n, φ)_∂K.
    of_fields : (d nodes, size)
        The moments of a field in [P_p]^d, from its nodal values.
    to_dofs : (d nodes of P_{p+1}, dofs)
        Firedrake's degrees of freedom of a field in RT_p, from its nodal values.
    """

    def __init__(self, element: LagrangeElement) -> None:
        self.element, self.flux, dim = element, flux_element(element), element.dim
        self.higher = element.with_degree(element.degree + 1)
        count = element.facet_nodes.size
        self.normal_moments, self.divergence = slice(count), slice(count, None)
        self.size = count + element.size
        self.to_nodes = np.eye(element.size)[[*element.facet_nodes.flat, *range(element.size)]]
        self.to_nodes[self.normal_moments] *= -1

        blocks = self._blocks(np.ones(dim + 1))
        inverses = [np.linalg.pinv(block) for block in blocks]
        self.localize = np.array(
            [block_diag(*map(np.matmul, self._blocks(hat), inverses)).T for hat in np.eye(dim + 1)]
        )

        moments, mass = np.vstack(blocks), flux_mass(self.flux)
        mean_free = block_diag(np.eye(count), (np.eye(element.size) - element.means[:, None])[1:])
        basis = constrained_basis(on_reference_cell(mass, dim), mean_free @ moments, mean_free)
        self._tensor = basis.T @ mass @ basis
        self.energy = Condenser(padded(self._tensor, dim, SLACK)[None], dim, len(mass), self.size)

        nodal = self._nodal_values()
        self._nodal, self.to_dofs = basis.T @ nodal, np.linalg.pinv(nodal)
        raised = np.kron(np.eye(dim), element.at_nodes_of(self.higher))
        self.of_fields = raised @ self.to_dofs @ moments.T

    @cached_property
    def mean_free(self) -> FloatArray:
        """The moments of an orthonormal basis of the P_p with mean zero: (nodes − 1, nodes)."""
        basis = null_space(np.ones((1, self.element.size))).T
        factor = cholesky(basis @ inverse_mass(self.element) @ basis.T, lower=True)
        return np.linalg.solve(factor, basis).astype(float)

    @cached_property
    def reacting_energy(self) -> Condenser:
        """As ``energy``, but div w may lack a ρ of mean zero, at a cost of ‖ρ‖² / c.

        The last number of the metric must be 1 / (c |det B|).
        """
        dim, count, size = self.element.dim, len(self.mean_free), self._tensor.shape[1]
        spread = np.eye(count + size, size, -count)
        spread[:count, -self.element.size :] = -self.mean_free
        cost = np.diag(np.arange(count + size) < count).astype(float)
        tensor = np.vstack([padded(spread @ self._tensor @ spread.T, dim, SLACK), cost[None]])
        return Condenser(tensor[None], dim, len(self._tensor), self.size)

    def _blocks(self, weight: FloatArray) -> list[FloatArray]:
        """Return the moments of ``weight`` times the basis fields: on each facet, then inside."""
        gradient, divergence = pairings(self.element, self.flux, weight)
        sides = zip(self.element.facet_nodes, facet_dofs(self.flux), strict=True)
        every = np.arange(gradient.shape[1])
        return [*((gradient + divergence)[n] * np.isin(every, d) for n, d in sides), divergence]

    def _nodal_values(self) -> FloatArray:
        """Return the basis fields at the nodes of P_{p+1}, with shape (dofs, d nodes)."""
        fields, _ = tabulate_fluxes(self.flux, self.higher.hat[:, 1:])
        return fields.reshape(-1, fields.shape[-1]).T

    def fields(self, metric: FloatArray, moments: FloatArray) -> FloatArray:
        """Return the fields of least energy with ``moments``, as (cells, d, nodes of P_{p+1})."""
        terms, free = len(self._tensor), len(self._nodal) - self.size
        values = moments @ self._nodal[free:]
        for part in slices(len(moments) if free else 0, _CHUNK_VALUES // (free * self.size + 1)):
            rows = np.tensordot(metric[part, terms:-1], self._tensor[:, :free], 1)
            bubbles = np.linalg.solve(rows[..., :free], rows[..., free:] @ moments[part, :, None])
            values[part] -= bubbles[..., 0] @ self._nodal[:free]
        return values.reshape(len(moments), self.element.dim, self.higher.size)

    def gradients(
        self, metric: FloatArray, source: LagrangeElement, values: FloatArray, moments: bool = True
    ) -> FloatArray:
        """Return the moments, or else the nodal values, of A∇v for the A within ``metric``.

        v has the nodal ``values`` (cells, nodes) in an element of degree at most p + 1.
        """
        tensor = _gradient_tensor(source, self.element)
        tensor = along_last(tensor, self.of_fields) if moments else tensor
        result = np.empty((len(values), tensor.shape[2]))
        for part in slices(len(values), _CHUNK_VALUES // tensor[..., 0].size):
            # Differences keep a large constant from polluting the gradient.
            rises = (values[part, 1:] - values[part, :1]).T
            terms = metric[part, : len(tensor)].T[:, None] * rises
            result[part] = terms.reshape(-1, rises.shape[1]).T @ tensor.reshape(-1, tensor.shape[2])
        return result


@cache
def _gradient_tensor(source: LagrangeElement, element: LagrangeElement) -> FloatArray:
    """Return A∇v at the nodes of ``element``: (terms, nodes of v but the first, d nodes)."""
    slopes = source.tabulate(element.hat[:, 1:])[1:, :, 1:].swapaxes(1, 2)
    pairs = np.transpose(np.triu_indices(element.dim))
    tensor = np.zeros((len(pairs), source.size - 1, element.dim, element.size))
    for term, (i, j) in zip(tensor, pairs, strict=True):
        term[:, i], term[:, j] = slopes[j], slopes[i]
    return tensor.reshape(len(pairs), source.size - 1, -1)


flux_moments = cache(FluxMoments)
