"""Solving and minimizing on many cells at once, with matrices from reference tensors."""

from functools import cache
from typing import Any

import numpy as np

from fd_qi.elements import reference
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.runtime import native
from fd_qi.runtime.native import run_kernel
from fd_qi.runtime.types import FloatArray, IntArray

LANES = 4  # problems that share each vector instruction
KERNELS = "elements/kernels/dense.c", "elements/kernels/cells.c"
# Padding by this fraction outweighs the rounding errors in a cell matrix.
SLACK = 2.0**-49


def padded(tensor: FloatArray, dim: int, slack: float) -> FloatArray:
    """Return a tensor whose matrices exceed those of ``tensor`` by ``slack`` times their size.

    The padding goes on the diagonal, in the terms whose metric is positive and bounds the others.
    """
    diagonal = np.eye(dim)[np.triu_indices(dim)]
    positive = np.concatenate([diagonal, diagonal, [0]])[: tensor.shape[-3], None, None]
    row_size = np.abs(tensor).max(axis=-1, keepdims=True)
    return tensor + slack * positive * row_size * np.eye(tensor.shape[-1])


def _pack(tensor: FloatArray) -> FloatArray:
    """Convert (..., terms, n, n) to (..., entries of the lower triangle, terms)."""
    rows, columns = np.tril_indices(tensor.shape[-1])
    return np.ascontiguousarray(tensor[..., rows, columns].swapaxes(-1, -2))


def _macros(tensor: FloatArray, dim: int, kept: int) -> dict[str, Any]:
    sizes = {"SIZE": tensor.shape[-1], "KEPT": kept, "TERMS": tensor.shape[-3]}
    return sizes | {"METRIC": dim * (dim + 1) + 1}


def _library(tensor: FloatArray, dim: int, kept: int) -> native.Library:
    return native.load(*KERNELS, LANES=LANES, **_macros(tensor, dim, kept))


class Condenser:
    """The least flux energy of a cell, as a quadratic form in its last ``kept`` coordinates.

    ``tensors`` has shape (variants, terms, n, n), and its terms start at ``first_term``.
    """

    def __init__(self, tensors: FloatArray, dim: int, first_term: int, kept: int) -> None:
        self._library, self.macros = _library(tensors, dim, kept), _macros(tensors, dim, kept)
        self.tensors, self._first_term, self._kept = _pack(tensors), first_term, kept

    def __call__(self, metric: FloatArray, cells: IntArray, variants: IntArray) -> FloatArray:
        """Return the matrices, bordered by zeros, with shape (cells, kept + 1, kept + 1)."""
        matrices = np.empty((len(cells), self._kept + 1, self._kept + 1))
        items = len(cells), cells.astype(np.int32), variants.astype(np.int32)
        tensors = len(self.tensors), self.tensors, metric, self._first_term
        run_kernel(self._library, "condense", *items, *tensors, matrices)
        return matrices

    def products(self, metric: FloatArray, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return xᵀSx, xᵀSy and yᵀSy for the first cells' forms S, with shape (3, cells)."""
        values = np.empty((3, len(x)))
        form = self.tensors, metric, self._first_term
        run_kernel(self._library, "products", len(x), *form, x, y, values)
        return values


@cache
def _neumann_solver(element: LagrangeElement) -> tuple[native.Library, FloatArray, FloatArray]:
    # The columns of `basis` span the polynomials of mean zero.
    basis = np.eye(element.size)[:, 1:] - element.means[1:]
    tensor = reference.stiffness(element)[:, 1:, 1:]
    return _library(tensor, element.dim, 1), _pack(tensor), basis.T


def solve_neumann(
    element: LagrangeElement,
    metric: FloatArray,
    cells: IntArray,
    moments: FloatArray,
    means: FloatArray,
) -> FloatArray:
    """Return the v in P_p(K) with given ``moments`` (∇v, ∇φ_i)_K and mean value.

    ``moments`` and the result have shape (cells, components, nodes), and ``means`` has shape
    (cells, components).
    """
    library, tensor, basis = _neumann_solver(element)
    values = moments[..., 1:].copy()
    items = len(cells), cells.astype(np.int32, copy=False)
    run_kernel(library, "solve", *items, tensor, metric, moments.shape[1], values)
    return (values.reshape(-1, element.size - 1) @ basis).reshape(moments.shape) + means[..., None]


def stiffness_matrices(element: LagrangeElement, metric: FloatArray) -> FloatArray:
    """Return the stiffness matrices of the cells with ``metric``: (cells, nodes, nodes)."""
    tensor = reference.stiffness(element)
    return np.tensordot(metric[:, : len(tensor)], tensor, 1)


def squared_gradients(
    element: LagrangeElement, metric: FloatArray, values: FloatArray
) -> FloatArray:
    """Return ‖∇v‖²_K for the nodal ``values`` (cells, components, nodes)."""
    values, total = values - values[..., :1], np.zeros(len(values))
    for weight, matrix in zip(metric.T, reference.stiffness(element), strict=False):
        total += weight * np.einsum("kcn,kcn->k", values, along_last(values, matrix))
    return np.maximum(total, 0)


def squared_values(
    element: LagrangeElement, determinant: FloatArray, values: FloatArray
) -> FloatArray:
    """Return ‖v‖²_K for the nodal ``values`` (cells, components, nodes)."""
    return determinant * np.einsum(
        "kcn,kcn->k", values, along_last(values, reference.mass(element))
    )
