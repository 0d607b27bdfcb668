"""The approximations that the quasi-interpolant is compared with."""

import numpy as np
from firedrake import Constant, DirichletBC, Function, TestFunction, TrialFunction, solve

from fd_qi.elements import forms
from fd_qi.elements.spaces import broken_space, cell_values, from_cell_values
from fd_qi.interpolation.bounds.approximation import Approximation
from fd_qi.meshes.pieces import chunked, whole
from fd_qi.runtime.matrices import PREFIX
from fd_qi.runtime.parallel import collective, global_max
from fd_qi.runtime.types import FloatArray


def lagrange(approximation: Approximation) -> FloatArray:
    """Return u at the nodes of the owned cells. It is NaN where u has no value."""
    element, target = approximation.space.element, approximation.target
    values = np.empty_like(approximation.resolved.coefficients)
    with collective(target.stars.comm):
        for pieces in chunked([whole(np.arange(len(values)), element.dim)], 2**12):
            values[pieces.cells] = target.evaluate(pieces, element.hat, 0)[:, :, 0]
    return values


def global_best(approximation: Approximation) -> FloatArray:
    """Return the minimizer of ‖∇(u − v)‖ in the space, at the nodes of the owned cells.

    It is also the minimizer of ‖∇_h(πu − v)‖, so it needs no further quadrature.
    """
    space, start = approximation.space, cell_values(approximation.interpolant)
    V = approximation.interpolant.function_space()
    gap = approximation.resolved.coefficients - start
    datum = from_cell_values(broken_space(V, V.value_shape), gap, "gap")
    # A trace of mass fixes the mean on any part of the domain with no Dirichlet facet.
    extent = global_max(V.comm, np.ptp(space.stars.points, axis=0) if len(start) else 0)
    weight, test = Constant(1e-7 / extent**2), TestFunction(V)
    left, right = (
        forms.stiffness(w, test) + weight * forms.mass(w, test) for w in (TrialFunction(V), datum)
    )
    correction = Function(V)
    conditions = [DirichletBC(V, 0, marker) for marker in space.markers]
    solver = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    solve(
        left == right,
        correction,
        bcs=conditions,
        solver_parameters=solver,
        options_prefix=PREFIX + "rival_",
    )
    return start + cell_values(correction)
