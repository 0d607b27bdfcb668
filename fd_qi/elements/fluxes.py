"""The H(div) elements of the flux problems, and their moments on the reference cell."""

from functools import cache

import numpy as np
from finat.element_factory import create_element
from finat.ufl import FiniteElement, VectorElement
from scipy.linalg import cholesky, qr, solve_triangular

from fd_qi.elements.lagrange import LagrangeElement, barycentric, facet_points, quadrature_rule
from fd_qi.elements.reference import metric_tensor
from fd_qi.runtime.types import FloatArray


def flux_element(element: LagrangeElement) -> FiniteElement:
    """Return the paper's RT_p, which Firedrake numbers p + 1. In 1D that is P_{p+1}."""
    return hdiv_element("RT", element, element.degree + 1)


def hdiv_element(family: str, element: LagrangeElement, degree: int) -> FiniteElement:
    if element.dim == 1:
        return VectorElement("Lagrange", element.ufl.cell, degree)
    return FiniteElement(family, element.ufl.cell, degree)


def facet_dofs(flux: FiniteElement) -> list[list[int]]:
    """Return the flux element's degrees of freedom on the facet opposite each corner."""
    dim = flux.cell.topological_dimension
    dofs = create_element(flux).entity_dofs()[dim - 1]
    return [dofs[1 - corner if dim == 1 else corner] for corner in range(dim + 1)]


def tabulate_fluxes(flux: FiniteElement, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the basis fields (d, points, dofs) and their divergences (points, dofs)."""
    count, dim = points.shape
    # In 1D the element is a vector of one component, and FIAT has only the scalar.
    element = create_element(flux.sub_elements[0] if dim == 1 else flux).fiat_equivalent
    table = {
        order: values.reshape(-1, dim, count).transpose(1, 2, 0)
        for order, values in element.tabulate(1, points).items()
    }
    slopes = [table[tuple(order)][axis] for axis, order in enumerate(np.eye(dim, dtype=int))]
    return table[(0,) * dim], np.sum(slopes, axis=0)


@cache
def flux_mass(flux: FiniteElement) -> FloatArray:
    """Return the tensor of the mass matrix, whose terms are the second metric."""
    points, weights = quadrature_rule(flux.cell.topological_dimension, 2 * flux.degree())
    return metric_tensor(tabulate_fluxes(flux, points)[0], weights)


def trace_masses(flux: FiniteElement) -> list[FloatArray]:
    """Return (w·n, z·n)_F for the ``facet_dofs`` of each facet F, up to a factor."""
    dim, masses = flux.cell.topological_dimension, []
    points, weights = quadrature_rule(dim - 1, 2 * flux.degree())
    sides = zip(facet_points(dim, points), _hat_gradients(dim), facet_dofs(flux), strict=True)
    for on_facet, normal, dofs in sides:
        traces = np.tensordot(normal, tabulate_fluxes(flux, on_facet)[0][..., dofs], 1)
        masses.append(traces.T * weights @ traces)
    return masses


def pairings(
    element: LagrangeElement, flux: FiniteElement, weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return (∇(weight v), w) and (weight v, div w), with a row for each v in P_p.

    ``weight`` holds the values of a linear function at the corners. By Stokes, the sum of the two
    holds the moments of the outward flux against weight v.
    """
    gradient, divergence = np.tensordot(weight, _hat_pairings(element, flux), 1)
    return gradient, divergence


@cache
def _hat_pairings(element: LagrangeElement, flux: FiniteElement) -> FloatArray:
    """Return both pairings for the hat function of each corner: (d + 1, 2, nodes, dofs)."""
    points, weights = quadrature_rule(element.dim, element.degree + flux.degree())
    fields, divergences = tabulate_fluxes(flux, points)
    table, pairs = element.tabulate(points) * weights[:, None], []
    for hat, slope in zip(barycentric(points).T, _hat_gradients(element.dim), strict=True):
        gradients = hat[:, None] * table[1:] + slope[:, None, None] * table[0]
        gradient = np.tensordot(gradients, fields, ([0, 1], [0, 1]))
        pairs.append([gradient, table[0].T * hat @ divergences])
    return np.array(pairs)


def _hat_gradients(dim: int) -> FloatArray:
    """Return the gradient of each corner's hat function, which is normal to the opposite facet."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


def constrained_basis(gram: FloatArray, constraints: FloatArray, values: FloatArray) -> FloatArray:
    """Return a basis of the null space of ``constraints``, then a solution for each of ``values``.

    The basis is orthonormal in ``gram``, and the solutions have the least norm.
    """
    factor = cholesky(gram)
    q, r = qr(solve_triangular(factor, constraints.T, trans="T"))
    rank = len(constraints)
    solutions = q[:, :rank] @ solve_triangular(r[:rank], values, trans="T")
    return solve_triangular(factor, np.hstack([q[:, rank:], solutions]))
