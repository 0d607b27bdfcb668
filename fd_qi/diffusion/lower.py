"""The lower bound on the error, from one test function for each of its two orthogonal parts."""

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.diffusion.equilibration import Flux
from fd_qi.diffusion.galerkin import cell_matrices
from fd_qi.diffusion.medium import Medium
from fd_qi.diffusion.residual import Residual, applied, mass_moments
from fd_qi.diffusion.upper import RELATIVE_ROUNDING, UpperBound
from fd_qi.elements import reference
from fd_qi.elements.cell_problems import squared_values
from fd_qi.elements.lagrange import along_last
from fd_qi.runtime.parallel import global_sum


@PETSc.Log.EventDecorator("fd_qi.lower_bound")
def lower_bound(upper: UpperBound) -> float:
    """Return a number that the error is no less than."""
    parts = _residual(upper), _distance(upper) if upper.potential.gap is not None else 0.0
    size = float(np.hypot(*np.maximum(parts, 0)))
    return max(size * (1 - RELATIVE_ROUNDING) - upper.noise, 0.0)


def _residual(upper: UpperBound) -> float:
    """Return R(w) / |||w||| for the Galerkin approximation w of the error in degree p + 1."""
    data, element, comm = upper.data, upper.potential.element, upper.data.stars.comm
    residual = Residual(data, element, upper.values @ upper.element.at_nodes_of(element))
    to_nodes = residual.basis.to_nodes
    loads = residual.moments @ to_nodes
    system = data.medium.system(element.degree, cell_matrices(data, element))
    w = system.space.on_cells(system.solve(loads, relative=1e-4))
    norm = np.sqrt(global_sum(comm, data.energies(element, w)[1]))
    if not norm > 0:
        return 0.0
    sizes = np.sqrt(squared_values(element, data.medium.determinant, w[:, None]))
    # The terms of R(w) mostly cancel, and their rounding does not.
    terms = (np.abs(residual.moments) + np.abs(residual.load.moments)) @ np.abs(to_nodes)
    rounding = (2 * element.degree + 2) ** 2 * np.finfo(float).eps * np.vdot(terms, np.abs(w))
    value = global_sum(comm, np.vdot(loads, w) - rounding - residual.load.slip @ sizes) / norm
    if residual.projection is not None:
        value -= np.sqrt(global_sum(comm, residual.projection.slip**2 / data.A.least))
    return value


def _distance(upper: UpperBound) -> float:
    """Bound the distance from u_h to the conforming functions, from below.

    For σ in H(div) with no Neumann trace, (σ, ∇v) + (div σ, v) vanishes on the test functions.
    Equilibrating the gap e = u_h − s gives a σ near −A∇e, with div σ near −c e.
    """
    data, basis, potential = upper.data, upper.residual.basis, upper.potential
    element, higher, gap = basis.element, basis.higher, potential.gap
    assert gap is not None
    comm, medium = data.stars.comm, data.medium
    if data.c.varies:
        medium = Medium(medium.mesh, medium.markers, data.A.mean, data.c.least)
    flux = Flux(medium, basis, applied(medium, basis, higher, gap), noise=upper.noise)
    flow = basis.gradients(medium.metric, higher, gap, moments=False)
    sigma = flux.values(flow.reshape(len(gap), element.dim, element.size))

    fields, slip = potential.projections()
    weighted = along_last(sigma, reference.mass(higher))
    pairing = np.einsum("k,kcn,kcn->", medium.determinant, fields[:, 1:], weighted)
    context = global_sum(comm, potential.energies[0])
    squares = data.flux_energies(data.field(higher, sigma), higher.degree, context)[1]
    if medium.reacts:
        # div σ is −c̄ times the projection of e + δ, and c̄ is nowhere above c.
        corrected = mass_moments(higher, gap, element, np.ones(len(gap)))
        corrected = corrected @ reference.inverse_mass(element)
        corrected += 0 if flux.correction is None else flux.correction @ element.hat.T
        weights = medium.reaction * medium.determinant
        pairing -= np.vdot(mass_moments(higher, fields[:, 0], element, weights), corrected)
        squares = squares + squared_values(element, weights, corrected[:, None])
    norm = np.sqrt(global_sum(comm, squares))
    return -global_sum(comm, pairing) / norm - slip if norm > 0 else 0.0
