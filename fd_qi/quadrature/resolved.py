"""πu by adaptive quadrature, and the errors that follow from it by algebra alone."""

import warnings
from dataclasses import dataclass
from math import factorial

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.elements import reference
from fd_qi.elements.cell_problems import solve_neumann
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.errors import QuadratureWarning
from fd_qi.meshes.stars import Stars
from fd_qi.quadrature.rule import along_last
from fd_qi.quadrature.subdivision import Integrator
from fd_qi.runtime.parallel import global_sum, slices
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target

_CHUNK = 2**13  # cells


def warn_if_coarse(error: float, tolerance: float) -> None:
    """Warn if the relative quadrature ``error`` exceeds ``tolerance``."""
    if error > tolerance:
        warnings.warn(
            f"The quadrature does not resolve u: errors and bounds may be off by {error:.2%}, "
            f"where {tolerance:.2%} was asked for. Refine the mesh where u is rough, and leave "
            "quadrature_degree unset or raise it.",
            QuadratureWarning,
            stacklevel=4,
        )


@dataclass(frozen=True)
class Resolved:
    """πu on the owned cells, with all that is needed of u to measure any error.

    Attributes
    ----------
    coefficients : (cells, components, nodes)
    h1_squared, l2_squared : (cells,)
        e_K² and ‖u − πu‖²_K.
    moments : (cells, components, nodes)
        (u − πu, φ_i)_K.
    quadrature_error
        An estimate of the relative error in the sum of e_K², to the power one half.
    noise
        The size below which an H¹ error is rounding.
    """

    element: LagrangeElement
    stars: Stars
    coefficients: FloatArray
    h1_squared: FloatArray
    l2_squared: FloatArray
    moments: FloatArray
    quadrature_error: float
    noise: float

    def squared_errors(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ‖∇(u − v)‖²_K and ‖u − v‖²_K for the piecewise polynomial v with ``values``."""
        h1, l2 = self.h1_squared.copy(), self.l2_squared.copy()
        tensor, mass = reference.stiffness(self.element), reference.mass(self.element)
        for cells in slices(len(values), _CHUNK):
            gap = values[cells] - self.coefficients[cells]
            volume = np.abs(self.stars.determinant[cells])
            l2[cells] += volume * _inner(gap, along_last(gap, mass))
            l2[cells] -= 2 * _inner(gap, self.moments[cells])
            gap -= gap[..., :1]
            for weight, matrix in zip(self.stars.metric[cells].T, tensor, strict=False):
                h1[cells] += weight * _inner(gap, along_last(gap, matrix))
        return np.maximum(h1, 0), np.maximum(l2, 0)


def _inner(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.einsum("kcn,kcn->k", a, b)


@PETSc.Log.EventDecorator("fd_qi.quadrature")
def resolve(
    target: Target,
    element: LagrangeElement,
    stars: Stars,
    tolerance: float,
    degree: int | None = None,
    strict: bool = True,
) -> Resolved:
    """Integrate to ``tolerance``, or with one rule of ``degree``, and finish the projection.

    If ``strict``, a function that turns out not to be in H¹ is refused.
    """
    integrator = Integrator(target, element, stars, degree)
    if degree is None and target.degree is None:
        integrator.subdivide(tolerance, strict)
    values, doubt = integrator.guess, 0.0
    h1_squared, l2_squared = np.empty((2, len(values)))
    moments = np.empty_like(values)

    # The integrals concern u less a first guess at πu. Project that remainder too.
    for part in slices(len(values), _CHUNK):
        sums, cells = integrator.sums[part], np.arange(part.start, part.stop)
        scale = np.abs(stars.determinant[part])[:, None, None]
        means = sums.values.sum(axis=2) * factorial(stars.dim) / scale[:, 0]
        step = solve_neumann(element, stars, cells, sums.gradients, means)
        moments[part] = sums.values - scale * along_last(step, reference.mass(element))
        h1_squared[part] = np.maximum(sums.h1 - _inner(step - step[..., :1], sums.gradients), 0)
        l2_squared[part] = np.maximum(sums.l2 - _inner(step, moments[part] + sums.values), 0)
        values[part] += step
        doubt += np.maximum(sums.doubt - integrator.noise[part], 0).sum()

    doubt, noise, total = (global_sum(stars.comm, x) for x in (doubt, integrator.noise, h1_squared))
    error = min(doubt / (2 * (total + noise)), 1.0) if doubt else 0.0
    return Resolved(element, stars, values, h1_squared, l2_squared, moments, error, np.sqrt(noise))
