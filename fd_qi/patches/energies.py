"""The flux energies behind the constants, as reference tensors."""

from functools import cache
from math import comb

import numpy as np
from finat.ufl import FiniteElement
from scipy.linalg import block_diag, null_space

from fd_qi.elements.cell_problems import SLACK, Condenser, padded
from fd_qi.elements.fluxes import (
    constrained_basis,
    facet_dofs,
    flux_element,
    flux_mass,
    hdiv_element,
    pairings,
    trace_masses,
)
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.reference import on_reference_cell, stiffness
from fd_qi.runtime.types import FloatArray


@cache
def paper_flux_energy(element: LagrangeElement) -> FloatArray:
    """Return, for each corner a, the tensor of ‖w‖² on the divergence-free fields of RT_p.

    The last coordinates of w are the moments (w·n, ψ_a v)_F, for the facets F that contain a and
    the basis functions v of their nodes. The coordinates before those are free. The terms are the
    second metric.
    """
    dim, flux = element.dim, flux_element(element)
    mass = flux_mass(flux)
    _, divergence = pairings(element, flux, np.ones(dim + 1))
    tensors = []
    for corner, hat in enumerate(np.eye(dim + 1)):
        boundary = np.add(*pairings(element, flux, hat))
        moments = np.vstack(
            [
                boundary[element.facet_nodes[facet]] * np.isin(range(boundary.shape[1]), dofs)
                for facet, dofs in enumerate(facet_dofs(flux))
                if facet != corner
            ]
        )
        constraints = np.vstack([moments, divergence])
        basis = constrained_basis(
            on_reference_cell(mass, dim), constraints, np.eye(len(constraints), len(moments))
        )
        tensors.append(basis.T @ mass @ basis)
    return np.array(tensors)


def _traces(element: LagrangeElement, flux: FiniteElement) -> list[FloatArray]:
    """For each facet, return the flux's dofs for unit moments against the nodes of ``element``.

    Among all traces with given moments against its polynomials, the one of least norm is one too.
    """
    moments, traces = np.add(*pairings(element, flux, np.ones(element.dim + 1))), []
    sides = zip(element.facet_nodes, facet_dofs(flux), trace_masses(flux), strict=True)
    for nodes, dofs, gram in sides:
        rows = moments[np.ix_(nodes, dofs)]
        traces.append(constrained_basis(gram, rows, np.eye(len(nodes)))[:, -len(nodes) :])
    return traces


def extra_modes(element: LagrangeElement, richer: int) -> int:
    """Return how many more traces a facet has in a degree that is ``richer`` than p."""
    return (
        comb(element.degree + richer + element.dim - 1, element.dim - 1)
        - element.facet_nodes.shape[1]
    )


@cache
def sharp_flux_energy(element: LagrangeElement, richer: int) -> FloatArray:
    """Return the tensor of ‖w − ∇q‖², for q in P_p and w in [P_m]^d of constant divergence.

    The normal trace of w has degree p + ``richer`` on each facet, and m is that or p + 2. The last
    coordinates are its moments (w·n, v)_F against P_p on all d + 1 facets, and then for each facet
    its ``extra_modes``, which are orthogonal to P_p. The coordinates before those, for q and for
    the fields with no normal trace, are free. The terms are the whole metric.
    """
    dim, ones = element.dim, np.ones(element.dim + 1)
    flux = hdiv_element("BDM", element, element.degree + max(richer, 2))
    mass = flux_mass(flux)
    gradient, _ = pairings(element, flux, ones)
    on_facets, traces = facet_dofs(flux), block_diag(*_traces(element, flux))
    if extra_modes(element, richer):
        rich = element.with_degree(element.degree + richer)
        nodes = rich.facet_nodes[0, rich.facet_order[0]]
        modes = null_space(element.at_nodes_of(rich)[np.ix_(element.facet_nodes[0], nodes)])
        sides = zip(_traces(rich, flux), rich.facet_order, strict=True)
        traces = np.hstack([traces, block_diag(*(t[:, order] @ modes for t, order in sides))])

    # The divergence is constant if it is orthogonal to the polynomials of mean zero.
    tests = element.with_degree(element.degree + max(richer, 2) - 1)
    _, tested = pairings(tests, flux, ones)
    mean_free = (tested - np.outer(tests.means, tested.sum(axis=0)))[1:]

    constraints = np.vstack([np.eye(mass.shape[1])[np.concatenate(on_facets)], mean_free])
    values = np.pad(traces, [(0, len(mean_free)), (0, 0)])
    basis = constrained_basis(on_reference_cell(mass, dim), constraints, values)

    # Leaving out the first node removes the constant from q.
    q, w = slice(element.size - 1), slice(element.size - 1, None)
    pairs, size = len(mass), element.size - 1 + basis.shape[1]
    tensor = np.zeros((2 * pairs + 1, size, size))
    tensor[:pairs, q, q] = stiffness(element)[:, 1:, 1:]
    tensor[pairs:-1, w, w] = basis.T @ mass @ basis
    tensor[-1, q, w] = -gradient[1:] @ basis
    tensor[-1, w, q] = tensor[-1, q, w].T
    return tensor


@cache
def sharp_energy(element: LagrangeElement, richer: int) -> Condenser:
    """Return the least of that energy on any cell, as a form in the traces."""
    # This energy is only semidefinite, and is a difference of larger terms, so it is always padded.
    tensor = padded(sharp_flux_energy(element, richer), element.dim, 4 * SLACK)
    kept = element.facet_nodes.size + (element.dim + 1) * extra_modes(element, richer)
    return Condenser(tensor[None], element.dim, 0, kept)
