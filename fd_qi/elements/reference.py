"""Reference tensors: the cell matrices of the local problems, as linear functions of the metric.

On a straight simplex, each matrix is a fixed combination of the numbers in ``Simplices.metric``.
Its terms are integrals over the reference cell, which a quadrature rule gives exactly. A tensor
has shape (terms, rows, columns).
"""

from functools import cache

import numpy as np

from fd_qi.elements.lagrange import LagrangeElement, quadrature_rule
from fd_qi.runtime.types import FloatArray


def metric_tensor(fields: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the tensor of ∫ w·Gz, with a term for each entry in the upper triangle of G.

    ``fields`` holds the basis at the points of a rule, with shape (d, points, basis functions).
    """
    terms = []
    for i, j in np.transpose(np.triu_indices(len(fields))):
        product = fields[i].T * weights @ fields[j]
        terms.append((product + product.T) / (2 if i == j else 1))
    return np.array(terms)


def on_reference_cell(tensor: FloatArray, dim: int) -> FloatArray:
    """Return the matrix that a tensor in one metric has on the reference cell."""
    return np.tensordot(np.eye(dim)[np.triu_indices(dim)], tensor, 1)


@cache
def stiffness(element: LagrangeElement) -> FloatArray:
    """Return the tensor of the stiffness matrix, whose terms are the first metric."""
    points, weights = quadrature_rule(element.dim, max(2 * element.degree - 2, 0))
    slopes = element.tabulate(points)[1:]
    # FIAT misses whole numbers, such as the slopes of P_1, by a rounding error.
    slopes = np.where(np.abs(slopes - slopes.round()) < 1e-15, slopes.round(), slopes)
    return metric_tensor(slopes, weights)


@cache
def mass(element: LagrangeElement) -> FloatArray:
    """Return the mass matrix of the reference cell. That of a cell is |det B| times it."""
    points, weights = quadrature_rule(element.dim, 2 * element.degree)
    return metric_tensor(element.tabulate(points)[:1], weights)[0]


@cache
def inverse_mass(element: LagrangeElement) -> FloatArray:
    """Return the inverse of that mass matrix."""
    return np.linalg.inv(mass(element)).astype(float)
