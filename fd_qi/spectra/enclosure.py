"""Both bounds on the least eigenvalues, on one mesh.

The upper bounds are Rayleigh quotients. The lower bounds are Lehmann and Goerisch's, once the count
has proved a *separator*: a ρ in a gap of the Ritz values, below which no eigenvalue is missing.
Until then they come from counts alone. ``enclosure_of`` puts these steps together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.arithmetic.rounding import RELATIVE, at_floor
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra import lehmann
from fd_qi.spectra.counting import Counter
from fd_qi.spectra.gram import gram_of
from fd_qi.spectra.modes import Modes, modes_of
from fd_qi.spectra.pencil import Pencil
from fd_qi.spectra.residuals import distance_of_means, residuals_of

_PLACES = 0.8, 0.5, 0.25, 0.1  # the shares of a gap at which a separator is tried
_CRUDE_ACCURACY = 1e-4  # of the quadrature, while there is no separator
_QUADRATURE_SHARE = 0.02  # of the least width
_BISECTED_TO = 1.1  # the ratio of a bound that has failed to one that is proved
_MAX_HALVINGS = 200
_UNWANTED = 0.02  # the weight in the indicators of a mode between the wanted ones and the gap
_REMOVABLE = 0.2  # of the width: if refining can remove less, the rest is rounding
_NO_COUNT = 0.5  # of an eigenvalue: an allowance that large leaves no gap to be proved


@dataclass(frozen=True)
class EigenvalueBounds:
    """lower[k] ≤ λ_k ≤ upper[k], counted from zero."""

    lower: FloatArray  # (count,)
    upper: FloatArray  # (count,): infinite where the space has too few modes
    modes: list[FloatArray]  # each (cells, nodes); zero where there is none
    separator: float | None  # None if the lower bounds come from counts alone
    squares: FloatArray  # (cells,): the squared indicators
    rounding: float  # the part of ``width`` that allows for rounding
    at_rounding: bool  # whether refining would not narrow the intervals

    @property
    def width(self) -> float:
        """The largest (upper − lower) / lower."""
        return float(_widths(self.lower, self.upper).max())


class _Bounds(NamedTuple):
    """The same for the positive eigenvalues alone, before their last margin."""

    lower: FloatArray
    upper: FloatArray
    squares: FloatArray
    rounding: float
    at_rounding: bool


def _widths(lower: FloatArray, upper: FloatArray) -> FloatArray:
    """Return (upper − lower) / lower, and zero for the eigenvalue zero."""
    with np.errstate(divide="ignore"):
        return np.divide(upper - lower, lower, np.zeros(len(lower)), where=upper > 0)


def candidates(pencil: Pencil, modes: Modes, below: int) -> list[float]:
    """Return falling numbers in the gap after ``below`` modes. Missing ends are guessed."""
    start = modes.ritz[below - 1] if below else pencil.reaction_bound + pencil.scale
    end = modes.ritz[below] if below < len(modes.ritz) else 4 * (start + modes.shift)
    return [float(start + place * (end - start)) for place in _PLACES]


def separator_of(pencil: Pencil, counter: Counter, modes: Modes, below: int) -> float | None:
    """Return the largest candidate with no more than ``below`` positive eigenvalues under it."""
    trials = candidates(pencil, modes, below)
    if not modes.ritz[below - 1] < trials[-1]:
        return None
    proved = (rho for rho in trials if counter.at_most(rho) <= pencil.null_space.dim + below)
    return next(proved, None)


def sharp_bounds(pencil: Pencil, modes: Modes, count: int, separator: float) -> _Bounds | None:
    """Bound ``count`` eigenvalues by Lehmann and Goerisch, from all modes below the separator.

    There is no such bound while the quadrature cannot show that c or α holds each part.
    """
    ritz, shift, residuals = modes.ritz, modes.shift, residuals_of(pencil, modes)
    if not np.isfinite(residuals.rests).all():
        return None
    errors = pencil.comm.allreduce(residuals.squares.sum(axis=1)) / ritz  # about (Λ − λ) / λ
    accuracy = np.clip(_QUADRATURE_SHARE * errors.min(), RELATIVE / 10, _CRUDE_ACCURACY)
    gram = gram_of(pencil, modes, accuracy)
    by_means = ritz * gram.imbalance * (0 if shift else distance_of_means(pencil))

    def bounds(indices: range, with_rounding: bool) -> tuple[FloatArray, FloatArray]:
        a, b = gram.a.interval(with_rounding), gram.b.interval(with_rounding)
        r = residuals.matrix(ritz, by_means, with_rounding)
        small = lehmann.SmallMatrices(a, b, r, ritz, shift)
        return lehmann.lower_bounds(small, separator, indices), lehmann.upper_bounds(a, b, indices)

    # The widest interval is found again without the allowances, which tells their part of it.
    lower, upper = bounds(range(len(ritz)), True)
    widths = _widths(np.maximum(lower, pencil.reaction_bound), upper)[:count]
    worst = int(widths.argmax())
    without = float(_widths(*bounds(range(worst, worst + 1), False))[0])
    rounding = widths[worst] - without if without < widths[worst] else 0.0

    # The width of a mode is about its error times (ρ + σ) / (ρ − Λ).
    wanted = (np.arange(len(ritz)) < count) | (lower <= ritz[count - 1])
    gains = np.where(wanted, 1, _UNWANTED) * (separator + shift) / (separator - ritz)
    quadrature = len(ritz) * max(gram.a.quadrature_error, gram.b.quadrature_error)
    removable = (gains * errors).max() + quadrature
    at_rounding = removable < _REMOVABLE * min(widths[worst] + 2 * RELATIVE, _CRUDE_ACCURACY)
    if widths[worst] == np.inf:  # The eigenvalue may be smaller than the rounding of its residual.
        at_rounding = at_floor(np.sqrt(errors[worst] * ritz[worst]), residuals.rounding[worst])
    squares = (gains / ritz) @ residuals.squares
    return _Bounds(lower[:count], upper[:count], squares, rounding, bool(at_rounding))


def bisected(pencil: Pencil, counter: Counter, upper_bounds: FloatArray) -> FloatArray:
    """Return a lower bound under each of the ``upper_bounds``, from a few counts.

    A count of n at ρ proves λ_k ≥ ρ for all k ≥ n. The search runs above the reaction's bound,
    between what is proved and what has failed, where their ratio is largest.
    """
    least, count = pencil.reaction_bound, len(upper_bounds)
    proved, failed = np.zeros(count), upper_bounds - least
    factorizations = 4 + min(count, 12)
    for _ in range(_MAX_HALVINGS):
        with np.errstate(all="ignore"):
            ratios = np.where(failed > RELATIVE * least, failed / proved, 0)
        k = int(ratios.argmax())
        if not (ratios[k] > _BISECTED_TO and factorizations):
            break
        trial = np.sqrt(proved[k] * failed[k]) or failed[k] / 2
        found = counter.at_most(least + trial) - pencil.null_space.dim
        factorizations -= np.isfinite(found)
        beyond = np.arange(count) >= found
        proved[beyond] = np.maximum(proved[beyond], trial)
        failed[~beyond] = np.minimum(failed[~beyond], trial)
    return least + proved


def crude_bounds(pencil: Pencil, counter: Counter, modes: Modes, count: int, rho: float) -> _Bounds:
    """Bound ``count`` eigenvalues by counts alone. The indicators aim at a separator at ρ."""
    upper, wanted = np.full(count, np.inf), modes.first(count)
    if found := len(wanted.ritz):
        gram = gram_of(pencil, wanted, _CRUDE_ACCURACY)
        upper[:found] = lehmann.upper_bounds(gram.a.interval(), gram.b.interval(), range(found))
    lower, rounding = bisected(pencil, counter, np.minimum(upper, rho)), counter.rounding(modes)
    squares = counter.squared_indicators(rho, modes)
    return _Bounds(lower, upper, squares, rounding, rounding > _NO_COUNT)


def _constant_modes(pencil: Pencil, element: LagrangeElement, count: int) -> list[FloatArray]:
    """Return the first ``count`` eigenfunctions of zero, with b(u, u) = 1."""
    part, heights = pencil.null_space.part, pencil.part_weights.upper**-0.5
    return [np.outer(part == k, np.full(element.size, heights[k])) for k in range(count)]


@PETSc.Log.EventDecorator("fd_qi.enclose_eigenvalues")
def enclosure_of(pencil: Pencil, element: LagrangeElement, count: int) -> EigenvalueBounds:
    """Enclose the ``count`` least eigenvalues. Nothing is taken from another mesh. Collective."""
    zeros, cells = np.zeros(min(pencil.null_space.dim, count)), len(pencil.form.cells.region)
    functions, positive = _constant_modes(pencil, element, len(zeros)), count - len(zeros)
    if not positive:
        return EigenvalueBounds(zeros, zeros, functions, None, np.zeros(cells), 0.0, True)

    modes, below = modes_of(pencil, element, positive)
    counter, found = Counter(pencil), None
    separator = separator_of(pencil, counter, modes, below) if below >= positive else None
    if separator is not None:
        found = sharp_bounds(pencil, modes.first(below), positive, separator)
    if found is None:
        separator, rho = None, candidates(pencil, modes, below)[-1]
        found = crude_bounds(pencil, counter, modes.first(below + 1), positive, rho)

    lower = np.append(zeros, np.maximum(found.lower, pencil.reaction_bound) * (1 - RELATIVE))
    upper = np.append(zeros, found.upper * (1 + RELATIVE))
    if not (lower <= upper).all():
        raise pencil.form.frozen.breakdown("The eigenvalues cannot be enclosed")
    lower = np.maximum.accumulate(lower)
    functions += [*modes.values[:positive]]
    functions += [np.zeros((cells, element.size))] * (count - len(functions))
    rounding = float(min(found.rounding + 2 * RELATIVE, _widths(lower, upper).max()))
    return EigenvalueBounds(
        lower, upper, functions, separator, found.squares, rounding, found.at_rounding
    )
