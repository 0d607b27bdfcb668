"""πu as a matrix, for a u that is linear in a Function on any mesh."""

from math import prod

import numpy as np
from finat.ufl import TensorElement, VectorElement
from firedrake import Function, FunctionSpace
from firedrake.petsc import PETSc
from scipy.sparse import coo_array, csr_array, eye_array, kron
from ufl.classes import Expr

from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.spaces import scalar_element
from fd_qi.meshes.stars import Stars
from fd_qi.quadrature.fixed import shares_by_rule
from fd_qi.runtime.matrices import petsc_matrix
from fd_qi.targets.basis import bases_of, on_basis


@PETSc.Log.EventDecorator("fd_qi.local_best_matrix")
def local_best_matrix(
    u: Expr, w: Function, stars: Stars, element: LagrangeElement, degree: int | None
) -> PETSc.Mat:
    """Return the matrix from the coefficients of ``w`` to πu, by the rule of ``degree``.

    ``u`` must be linear in ``w``. The rows run over (owned cells, nodes, components).
    """
    W = w.function_space()
    if u is w and _has_like_components(w):
        scalar = Function(FunctionSpace(W.mesh(), scalar_element(W)))
        rows = kron(_rows(scalar, scalar, stars, element, degree), eye_array(W.block_size), "csr")
    else:
        rows = _rows(u, w, stars, element, degree)
    return petsc_matrix(rows, w.dat.dataset.layout_vec.getLocalSize(), stars.comm)


def _has_like_components(w: Function) -> bool:
    """Tell whether the coefficients of ``w`` are those of scalar Functions, interleaved."""
    W = w.function_space()
    blocked = isinstance(W.ufl_element(), VectorElement | TensorElement)
    return blocked and W.block_size == W.value_size and not W.boundary_set


def _rows(
    u: Expr, w: Function, stars: Stars, element: LagrangeElement, degree: int | None
) -> csr_array:
    """Return this rank's rows, with global columns."""
    components = prod(u.ufl_shape)
    height = element.size * components
    total = csr_array((stars.cell_halo.owned * height, w.dat.dataset.layout_vec.getSize()))
    within_cell = np.arange(height).reshape(element.size, components).T.ravel()
    bases = bases_of(w, stars)
    for basis in bases:
        target, overlays = on_basis(u, w, basis), basis.functions.overlays
        if any(overlay not in target.overlays for overlay in overlays):
            continue  # u does not depend on this part of w
        if u is w:  # a mixed Function gets one kind of rule for all its parts
            target.continuous = all(part.functions.continuous for part in bases)
        shares = shares_by_rule(target, element, degree, *overlays)
        numbers = basis.numbers[shares.hosts]
        pair, function = np.nonzero(numbers >= 0)
        entries = shares.values.reshape(*numbers.shape, height)[pair, function]
        rows = height * shares.cells[pair, None].astype(np.int64) + within_cell
        columns = numbers[pair, function].repeat(height)
        total += coo_array((entries.ravel(), (rows.ravel(), columns)), total.shape).tocsr()
    return total
