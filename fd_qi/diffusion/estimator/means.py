"""The term M of the theorem, with Σ m_K |v̄_K| ≤ M |||v||| for the means v̄_K of a test function.

The cell imbalances m_K are the quadrature's error in the integral of a load over K, and what a
solver leaves of it. They act on the mean of v, which no local inequality bounds. So M needs a
global one. Two of the three in docs/estimates.md are here: Friedrichs' inequality in L², and a sum
of trace inequalities along paths. The third needs a flux; see ``least_mean_term``.
"""

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.diffusion.forms.energy import EnergyNorm
from fd_qi.diffusion.forms.frozen import FrozenForm
from fd_qi.diffusion.forms.paths import shortest_paths
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray


class MeanBounds:
    """Bounds Σ m_K |mean of v on K| by M |||v|||, for given cell imbalances m_K ≥ 0.

    On a floating part v is shifted to have mean zero on one cell, its *pin*. That changes nothing
    for a load that balances. ``a`` is a lower bound on the eigenvalues of A in each owned cell.
    """

    def __init__(self, frozen: FrozenForm, a: FloatArray, mass_terms: Sequence[MassTerm]) -> None:
        self._frozen, self._a, self._mass_terms = frozen, a, mass_terms
        self._stars, self._comm = frozen.stars, frozen.stars.comm

    def bound(self, imbalances: FloatArray, target: float = 0.0) -> FloatArray:
        """Return the cell contributions to M². Stop at the first bound that is below ``target``.

        In L², M² = Σ m_K² / (w_K |K|). By paths, M = Σ m_K √R_K. The ``imbalances`` m_K and the
        result have the shape (cells,). Collective.
        """
        with np.errstate(all="ignore"):
            volume = self._stars.volume[self._frozen.own]
            squares = np.where(imbalances == 0, 0, imbalances**2 / (self._weights * volume))
        in_l2 = root_of_sum(self._comm, squares)
        if in_l2 <= target:
            return squares
        shares = imbalances * self.by_paths
        along_paths = global_sum(self._comm, shares)
        return squares if in_l2 <= along_paths else shares * along_paths

    @cached_property
    def friedrichs(self) -> float:
        """A C with ‖v‖ ≤ C |||v||| for all test functions. It is infinite if none is known."""
        least = self._comm.allreduce(self._weights.min(initial=np.inf), MPI.MIN)
        return least**-0.5 if least > 0 else np.inf

    @cached_property
    def _weights(self) -> FloatArray:
        """A w on each cell with (w v, v) ≤ |||v|||²."""
        comm, points, weights = self._comm, self._stars.points, np.zeros(len(self._a))
        for term in self._mass_terms:
            if term.domain.region.dim == self._stars.dim:
                weights += term.coefficient.least
        if self._frozen.enclosed:
            # The least eigenvalue of the domain is no less than that of a box around it.
            a = comm.allreduce(self._a.min(initial=np.inf), MPI.MIN)
            lows = [comm.allreduce(x.min(initial=np.inf), MPI.MIN) for x in points.T]
            sides = [global_max(comm, x - low) for x, low in zip(points.T, lows, strict=True)]
            weights += a * np.sum((np.pi / np.array(sides)) ** 2)
        return weights

    @cached_property
    def resistance(self) -> FloatArray:
        """W_K = 4 h_K² / (d (d + 2) |K| a_K).

        The square of the difference between the means of v on two facets of K, or on a facet and
        on K, is at most W_K ‖A^½ ∇v‖²_K.
        """
        stars, own, dim = self._stars, self._frozen.own, self._stars.dim
        return 4 * stars.diameter[own] ** 2 / (dim * (dim + 2) * stars.volume[own] * self._a)

    @cached_property
    def pins(self) -> BoolArray:
        """Flags the cell of least resistance in each floating part."""
        null_space = self._frozen.null_space
        pins = null_space.part >= 0
        if null_space.dim:
            # Ties are broken by the position, so that the partition does not decide.
            centres = self._stars.points[self._stars.cells[self._frozen.own]].sum(axis=1)
            for key in np.log(self.resistance).round(6), *centres.T:
                pins &= key == null_space.on_cells(null_space.least(np.where(pins, key, np.inf)))
        return pins

    @cached_property
    def by_paths(self) -> FloatArray:
        """√R_K ≥ |v̄_K| / |||v|||, where R_K adds up the ``resistance`` along the best path."""
        return np.sqrt(shortest_paths(self._stars, self.resistance, self._path_ends()))

    def _path_ends(self) -> FloatArray:
        """Return an R with v̄² ≤ R |||v|||²_K, for the mean of v on K and on each of its facets.

        At a Dirichlet facet or a pin that is W_K. With a coefficient k = c or α on K or on a facet,

            |v̄_K| ∫k ≤ (∫k)^½ ‖k^½ v‖ + ‖k‖ ‖v − v̄_K‖,

        and Poincaré's inequality bounds the last norm. On all other cells R is infinite.
        """
        squares = np.where(self._frozen.dirichlet.any(axis=1) | self.pins, self.resistance, np.inf)
        for term in self._mass_terms:
            domain, k = term.domain, term.coefficient
            measure, cells = domain.region.measure, domain.region.cells
            integral = np.maximum(k.mean * measure - k.integral_error, k.least * measure)
            norm = k.mean * np.sqrt(measure) + k.spread
            with np.errstate(all="ignore"):
                by_gradient = norm * domain.poincare / np.sqrt(self._a[cells]) / integral
                own = (np.sqrt(self.resistance[cells]) + by_gradient) ** 2 + 1 / integral
            np.fmin.at(squares, cells, own)
        return squares


_KNOWN: WeakKeyDictionary[EnergyNorm, MeanBounds] = WeakKeyDictionary()


def mean_bounds(energy: EnergyNorm) -> MeanBounds:
    """Return the bounds for one norm. They are kept with it, so that all its loads share them."""
    if energy not in _KNOWN:
        terms = [*energy.mass_terms.values()]
        _KNOWN[energy] = MeanBounds(energy.frozen, energy.diffusion.coefficient.least, terms)
    return _KNOWN[energy]
