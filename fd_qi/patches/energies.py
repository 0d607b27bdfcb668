"""The flux energies behind the constants, as reference tensors."""

from functools import cache

import numpy as np
from finat.ufl import BrokenElement
from scipy.linalg import block_diag

from fd_qi.elements import forms
from fd_qi.elements.fluxes import (
    constrained_basis,
    facet_dofs,
    flux_element,
    hdiv_element,
    pairings,
)
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.reference import on_reference_cell, probe_cell, stiffness
from fd_qi.runtime.types import FloatArray


@cache
def paper_flux_energy(element: LagrangeElement) -> FloatArray:
    """Return, for each corner a, the tensor of ‖w‖² on the divergence-free fields of RT_p.

    The last coordinates of w are the moments (w·n, ψ_a v)_F, for the facets F that contain a and
    the basis functions v of their nodes. The coordinates before those are free. The terms are the
    second metric.
    """
    dim, flux = element.dim, flux_element(element)
    flux_mass = probe_cell(dim).tensor(forms.mass, flux, flux=True)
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
            on_reference_cell(flux_mass, dim), constraints, np.eye(len(constraints), len(moments))
        )
        tensors.append(basis.T @ flux_mass @ basis)
    return np.array(tensors)


@cache
def sharp_flux_energy(element: LagrangeElement) -> FloatArray:
    """Return the tensor of ‖w − ∇q‖², for q in P_p and w in [P_{p+2}]^d of constant divergence.

    The normal trace of w lies in P_p on each facet. The last coordinates are its moments
    (w·n, v)_F on all d + 1 facets. The coordinates before those, for q and for the fields with no
    normal trace, are free. The terms are the whole metric.
    """
    dim, probe, ones = element.dim, probe_cell(element.dim), np.ones(element.dim + 1)
    flux = hdiv_element("BDM", element, element.degree + 2)
    flux_mass = probe.tensor(forms.mass, flux, flux=True)
    normal_mass = probe.matrix(forms.normal_mass, flux, flux)
    gradient, divergence = pairings(element, flux, ones)

    # Among all traces with given moments against P_p, the one of least norm lies in P_p.
    on_facets, traces = facet_dofs(flux), []
    for nodes, dofs in zip(element.facet_nodes, on_facets, strict=True):
        moments = (gradient + divergence)[np.ix_(nodes, dofs)]
        basis = constrained_basis(normal_mass[np.ix_(dofs, dofs)], moments, np.eye(len(nodes)))
        traces.append(basis[:, -len(nodes) :])

    # The divergence is constant if it is orthogonal to the polynomials of mean zero.
    tests = element.with_degree(element.degree + 1)
    tested = probe.matrix(forms.divergence_pairing, BrokenElement(tests.ufl), flux, weight=ones).T
    mean_free = (tested - np.outer(tests.means, tested.sum(axis=0)))[1:]

    constraints = np.vstack([np.eye(len(normal_mass))[np.concatenate(on_facets)], mean_free])
    values = np.pad(block_diag(*traces), [(0, len(mean_free)), (0, 0)])
    basis = constrained_basis(on_reference_cell(flux_mass, dim), constraints, values)

    # Leaving out the first node removes the constant from q.
    q, w = slice(element.size - 1), slice(element.size - 1, None)
    pairs, size = len(flux_mass), element.size - 1 + basis.shape[1]
    tensor = np.zeros((2 * pairs + 1, size, size))
    tensor[:pairs, q, q] = stiffness(element)[:, 1:, 1:]
    tensor[pairs:-1, w, w] = basis.T @ flux_mass @ basis
    tensor[-1, q, w] = -gradient[1:] @ basis
    tensor[-1, w, q] = tensor[-1, q, w].T
    return tensor
