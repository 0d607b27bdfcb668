"""The inequalities on one cell that the count of eigenvalues rests on.

With a constant matrix A_K ≤ A, each bounds a part of v by G = ‖A_K^½ ∇v‖²_K:

    ‖v − v̄_K‖²_K ≤ C_K² G,      ‖v − v̄_F‖²_F ≤ C_F² G,      ‖A_K^½ ∇Πv‖² + γ (v̄_K − m)² ≤ G.

Π is the Crouzeix–Raviart interpolant, and m the mean of Πv. docs/eigenvalues.md proves them.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.rounding import FEW_OPERATIONS
from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.meshes.stars import Stars
from fd_qi.quadrature.lower_bounds import lower_bound_of
from fd_qi.runtime.types import FloatArray

# κ, with ‖v − v̄‖ ≤ κ ‖∇v‖ on the regular simplex with edges of length one.
KAPPA = {1: 1 / np.pi, 2: 3 / (4 * np.pi), 3: 0.1934}


class ConstantDiffusion(NamedTuple):
    """A matrix A_K ≤ A on each cell."""

    tensor: FloatArray  # (cells, d, d)
    least: FloatArray  # (cells,): a lower bound on its eigenvalues


def diffusion_below(form: BilinearForm) -> ConstantDiffusion:
    """Return an A_K that tends to A as the cell shrinks. Collective.

    For a matrix A that varies, it is (1 − max |Ā^-½ (A − Ā) Ā^-½|) Ā, with the mean Ā and the norm
    of Frobenius, unless the least eigenvalue of A gives more.
    """
    A, integrals = form.energy.diffusion.coefficient, form.integrals
    isotropic = A.least[:, None, None] * np.eye(form.stars.dim)
    if not (A.nodes.shape and A.varies):
        return ConstantDiffusion(A.mean if A.nodes.shape else isotropic, A.least)
    values, axes = np.linalg.eigh(A.mean)
    root = integrals.constants(axes / np.sqrt(values)[:, None])
    change = root.T @ (A.nodes - integrals.constants(A.mean)) @ root
    target = integrals.target(A.name, -sum(entry**2 for entry in change.flat))
    error = FEW_OPERATIONS * values[:, -1] / values[:, 0]  # relative, in the least eigenvalue
    factor = 1 - np.sqrt(np.abs(lower_bound_of(target, form.cells.region).bound)) * (1 + error)
    better = (factor > A.least / values.mean(axis=1)) & (error < 1)
    factor = np.where(better, factor, 0)
    return ConstantDiffusion(
        np.where(better[:, None, None], factor[:, None, None] * A.mean, isotropic),
        np.where(better, factor * values[:, 0] * (1 - error), A.least),
    )


def second_moments(stars: Stars, tensor: FloatArray) -> FloatArray:
    """Return the rising eigenvalues (cells, d) of A_K⁻¹ Σ (x − x_K)(x − x_K)ᵀ over the corners."""
    corners = stars.points[stars.cells[stars.own_cells]]
    arms = corners - corners[:, :1]
    arms = (arms - arms.mean(axis=1, keepdims=True)).swapaxes(1, 2)
    arms = np.linalg.solve(np.linalg.cholesky(tensor), arms)
    return np.linalg.eigvalsh(arms @ arms.swapaxes(1, 2))


def poincare_squared(moments: FloatArray) -> FloatArray:
    """Return C_K² = 2κ² × the largest of the ``second_moments``."""
    return 2 * KAPPA[moments.shape[1]] ** 2 * moments[:, -1]


def trace_squared(facets: FacetDomain, least: FloatArray) -> FloatArray:
    """Return C_F² on each of the ``facets``. On a point, v is its own mean."""
    return (facets.region.dim > 0) * facets.poincare**2 / least[facets.cells]


def bubble_energy(moments: FloatArray, volumes: FloatArray) -> FloatArray:
    """Return γ = d² |K|² / ‖A_K^-½ (x − x_K)‖²_K, from the ``second_moments``."""
    dim = moments.shape[1]
    return dim**2 * (dim + 1) * (dim + 2) * volumes / moments.sum(axis=1)
