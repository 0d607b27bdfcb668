"""Friedrichs' inequality with a weight: a C² with (w v, v) ≤ C² E(v, v) for all test functions.

E is the energy of a form, and w lives on cells and on facets. The least C² is the inverse of an
eigenvalue. A box around the domain, or paths to where v is held, bound it cheaply but crudely. A
count of eigenvalues bounds it closely, and costs a factorization. See docs/convection.md.
"""

import numpy as np

from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.counting import EigenvalueCount
from fd_qi.diffusion.forms.energy import Weights
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray

_ITERATIONS = 4
_FIRST, _NEXT = 1.3, 1.6  # the first value to prove over the estimate, and each next over the last
_PER_OCTAVE = 4  # values to prove in each octave, so that the partition of the mesh does not show


def weighted_squares(weights: Weights, element: LagrangeElement, values: FloatArray) -> FloatArray:
    """Return (w v, v) on each cell with its facets, for the nodal ``values`` (cells, nodes)."""
    squares = (
        d.gather(w * d.squares(d.trace(element, values), element.degree))
        for d, w in weights.items()
    )
    return np.abs(sum(squares, np.zeros(len(values))))


def weighted_norm(form: BilinearForm, weights: Weights, means: FloatArray, energy: float) -> float:
    """Bound (w v, v)^½, from bounds on the ``means`` (cells,) of v and on ``energy`` = E(v, v)^½.

    v is split into its mean and the rest on each cell. With the Poincaré or trace constant C of
    each item, that gives (Σ w |item| v̄_K²)^½ + (max_K Σ w C² / a_K)^½ E(v, v)^½. Collective.
    """
    least, by_means, within = form.energy.diffusion.coefficient.least, 0.0, np.zeros(len(means))
    for domain, w in weights.items():
        by_means += np.vdot(w * domain.region.measure, np.where(w > 0, means[domain.cells], 0) ** 2)
        within += domain.gather(w * domain.poincare**2) / least
    return global_sum(form.comm, by_means) ** 0.5 + global_max(form.comm, within) ** 0.5 * energy


def by_box_or_paths(form: BilinearForm, weights: Weights) -> float:
    """Return a C² that needs no factorization. Collective.

    It is ``weighted_norm`` with the means bounded by paths. For the weight on the cells, max w
    times the plain Friedrichs constant of ``MeanBounds`` may be less.
    """
    if not global_any(form.comm, [w.any() for w in weights.values()]):
        return 0.0
    means = mean_bounds(form.energy)
    on_facets = {domain: w for domain, w in weights.items() if domain is not form.cells}
    whole, rest = (weighted_norm(form, w, means.by_paths, 1.0) ** 2 for w in (weights, on_facets))
    if means.friedrichs == np.inf:
        return whole
    return min(whole, global_max(form.comm, weights[form.cells]) * means.friedrichs**2 + rest)


def count_for(form: BilinearForm, weights: Weights) -> EigenvalueCount:
    """Return the count of the eigenvalues of E against the ``weights``. Collective."""
    above = {d: w + np.abs(w) * form.energy.mass_rounding(d) for d, w in weights.items()}
    return EigenvalueCount(form, above, np.zeros(len(form.cells.region), bool))


def by_counting(form: BilinearForm, weights: Weights, enough: float, most: float) -> float:
    """Return a C² from ``enough`` to ``most`` that a count proves, or else infinity. Collective.

    It starts just above an estimate, so that one factorization usually suffices.
    """
    if not (estimate := _estimate(form, weights)) < most < np.inf:
        return np.inf
    count = count_for(form, weights)
    square = max(_FIRST * estimate, enough)
    while True:
        square = min(2 ** (np.ceil(_PER_OCTAVE * np.log2(square)) / _PER_OCTAVE), most)
        if count.at_most(1 / square) == 0:
            return float(square)
        if square == most:
            return np.inf
        square *= _NEXT


def _estimate(form: BilinearForm, weights: Weights) -> float:
    """Return about the least C², by inverse iteration in degree one with frozen coefficients."""
    system, comm = form.frozen.system(1), form.comm
    element, quotient = system.space.element, 0.0
    v = np.ones((len(form.cells.region), element.size))
    for _ in range(_ITERATIONS):
        loads = np.zeros(v.shape)
        for domain, w in weights.items():
            moments = w[:, None] * domain.moments(domain.trace(element, v), 1, 1)
            domain.add_to_nodes(element, loads, moments)
        v = system.space.on_cells(system.solve(loads, relative=1e-3))
        if not (largest := global_max(comm, np.abs(v))) > 0:
            break
        v /= largest
        quotient = global_sum(comm, weighted_squares(weights, element, v))
        quotient /= global_sum(comm, form.frozen.energies(element, v))
    return quotient
