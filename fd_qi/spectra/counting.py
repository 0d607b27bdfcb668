"""The count that proves that the eigensolver has skipped no eigenvalue, and where it is too coarse.

diffusion/forms/counting.py has the quadratic form Q ≤ a − ρb whose pivots are counted.
"""

from functools import cache

import numpy as np

from fd_qi.diffusion.forms.counting import EigenvalueCount
from fd_qi.elements.lagrange import LagrangeElement, facet_points, quadrature_rule
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.modes import Modes
from fd_qi.spectra.pencil import Pencil

_COARSE_THETA = 0.5  # a cell with a smaller θ than this is refined before all others
_UNIFORM_SHARE = 0.3  # the part of the indicators that ignores the modes, in case one is missing


@cache
def _facet_means(element: LagrangeElement) -> FloatArray:
    """Return the matrix (nodes, d + 1) from nodal values to the means on the facets."""
    points, weights = quadrature_rule(element.dim - 1, element.degree)
    return (weights @ element.tabulate(facet_points(element.dim, points))[:, 0]).T / weights.sum()


class Counter(EigenvalueCount):
    """The count for a ``pencil``, with what it loses on its modes. All methods are collective."""

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil.form, pencil.weights_above, pencil.weightless.part >= 0)
        self._pencil = pencil

    def rounding(self, modes: Modes) -> float:
        """Return about the share of an eigenvalue that the allowances take from the count.

        It is that of the last of the ``modes``, or that of the worst cell if this is more.
        """
        comm, share = self._pencil.comm, 0.0
        if len(modes.ritz):
            means = modes.values[-1] @ _facet_means(modes.element)
            lowered = global_sum(comm, (self._diagonal_allowance() * means**2).sum(axis=1))
            share = lowered / (modes.ritz[-1] + modes.shift)
        return float(max(share, global_max(comm, self._relative_error)))

    def squared_indicators(self, rho: float, modes: Modes) -> FloatArray:
        """Return where the count at ρ needs smaller cells, with shape (cells,).

        Cells with a small θ come first. Otherwise it is what Q loses against a − ρb on the modes.
        """
        form, comm, element = self._form, self._pencil.comm, modes.element
        theta = self._theta(excess := self._excess(rho))
        least = np.minimum(theta, self._bubble_pivot(excess, theta))
        if global_any(comm, coarse := least < _COARSE_THETA * (1 - self._relative_error)):
            return coarse.astype(float)
        matrices, loss = self._matrices(rho)[0], np.zeros(len(theta))
        for mode in modes.values:
            means = mode @ _facet_means(element)
            loss += form.frozen.energies(element, mode)
            loss -= rho * sum(term.frozen.energies(element, mode) for term in self._pencil.weights)
            loss -= np.einsum("ki,kij,kj->k", means, matrices, means)
        loss, uniform = np.abs(loss), form.cells.region.measure * form.cells.depth
        uniform *= _UNIFORM_SHARE / global_sum(comm, uniform)
        return loss / (global_sum(comm, loss) or 1) + uniform
