"""The H(div) elements of the flux problems, and their moments on the reference cell."""

import numpy as np
from finat.element_factory import create_element
from finat.ufl import BrokenElement, FiniteElement, VectorElement
from scipy.linalg import cholesky, qr, solve_triangular

from fd_qi.elements import forms
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.reference import probe_cell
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


def pairings(
    element: LagrangeElement, flux: FiniteElement, weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return (∇(weight v), w) and (weight v, div w), with a row for each v in P_p.

    By Stokes, their sum holds the moments of the outward flux against weight v.
    """
    probe, broken = probe_cell(element.dim), BrokenElement(element.ufl)
    return (
        probe.matrix(forms.gradient_pairing, broken, flux, weight=weight).T,
        probe.matrix(forms.divergence_pairing, broken, flux, weight=weight).T,
    )


def constrained_basis(gram: FloatArray, constraints: FloatArray, values: FloatArray) -> FloatArray:
    """Return a basis of the null space of ``constraints``, then a solution for each of ``values``.

    The basis is orthonormal in ``gram``, and the solutions have the least norm.
    """
    factor = cholesky(gram)
    q, r = qr(solve_triangular(factor, constraints.T, trans="T"))
    rank = len(constraints)
    solutions = q[:, :rank] @ solve_triangular(r[:rank], values, trans="T")
    return solve_triangular(factor, np.hstack([q[:, rank:], solutions]))
