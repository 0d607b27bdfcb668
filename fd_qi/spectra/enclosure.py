"""Both bounds on the least eigenvalues, on one mesh."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.arithmetic.rounding import RELATIVE
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra import lehmann
from fd_qi.spectra.counting import Counter
from fd_qi.spectra.gram import gram_of
from fd_qi.spectra.modes import Modes, RitzProblem
from fd_qi.spectra.pencil import Pencil
from fd_qi.spectra.residuals import distance_of_means, residuals_of

_PLACES = 0.8, 0.5, 0.25, 0.1  # in the gap, where a separator is tried
_CRUDE_ACCURACY = 1e-4  # of the quadrature, while there is no separator
_QUADRATURE_SHARE = 0.02  # of the least width
_FINEST_ACCURACY = 1e-13
_CLOSE = 1.1  # the ratio to which the crude bounds are bisected
_MAX_HALVINGS = 200
_BYSTANDER = 0.02  # the weight in the indicators of a mode that only fills up to the gap
_STALLED = 0.2  # of the width: if refining can remove less, the rest is rounding


@dataclass(frozen=True)
class EigenvalueBounds:
    """lower[k] ≤ λ_k ≤ upper[k], counted from zero."""

    lower: FloatArray
    upper: FloatArray  # infinite where the space has too few modes
    modes: FloatArray  # (count, cells, nodes); zero where there is none
    separator: float | None
    squares: FloatArray  # (cells,): the squared indicators
    at_rounding: bool

    @property
    def width(self) -> float:
        """The largest (upper − lower) / lower."""
        return _width(self.lower, self.upper)


@dataclass(frozen=True)
class _Bounds:
    """The same for the positive eigenvalues alone, and perhaps for more or fewer of them."""

    lower: FloatArray
    upper: FloatArray
    squares: FloatArray
    at_rounding: bool


def _width(lower: FloatArray, upper: FloatArray) -> float:
    with np.errstate(divide="ignore"):
        return float(((upper - lower)[upper > 0] / lower[upper > 0]).max(initial=0))


def _gap(pencil: Pencil, modes: Modes, below: int) -> tuple[float, float]:
    """Return the Ritz values at both ends of the gap, or guesses for those that are missing."""
    start = modes.ritz[below - 1] if below else pencil.floor + pencil.scale
    return start, modes.ritz[below] if below < len(modes.ritz) else 4 * start


def _sharp(pencil: Pencil, modes: Modes, count: int, separator: float) -> _Bounds:
    """Return the bounds of Lehmann and Goerisch, for all the modes below the ``separator``."""
    ritz, residuals = modes.ritz, residuals_of(pencil, modes)
    errors = pencil.comm.allreduce(residuals.squares.sum(axis=1)) / ritz
    accuracy = np.clip(_QUADRATURE_SHARE * errors.min(), _FINEST_ACCURACY, _CRUDE_ACCURACY)
    gram = gram_of(pencil, modes, accuracy)
    products = residuals.matrix(ritz * gram.imbalance * distance_of_means(pencil))
    lower = lehmann.lower_bounds(gram.a, gram.b, products, ritz, separator)
    upper = lehmann.upper_bounds(gram.a, gram.b)

    wanted = (np.arange(len(ritz)) < count) | (lower <= ritz[count - 1])
    gains = np.where(wanted, 1, _BYSTANDER) * separator / (separator - ritz)
    removable = (gains * errors).max() + len(ritz) * gram.quadrature_error
    width = _width(lower[:count], upper[:count]) + 2 * RELATIVE
    stalled = removable < _STALLED * min(width, _CRUDE_ACCURACY)
    return _Bounds(lower, upper, (gains / ritz) @ residuals.squares, bool(stalled))


def _crude(pencil: Pencil, modes: Modes, count: int, counter: Counter, rho: float) -> _Bounds:
    """Return the lower bounds that counting gives by itself, and refine for a count at ρ."""
    upper, ceiling = np.full(count, np.inf), np.full(count, rho)
    if len((wanted := modes.first(count)).ritz):
        gram = gram_of(pencil, wanted, _CRUDE_ACCURACY)
        upper[: len(wanted.ritz)] = lehmann.upper_bounds(gram.a, gram.b)
    # The search runs above the floor, between what is proved and what has failed.
    proved, failed = np.zeros(count), np.minimum(upper, ceiling) - pencil.floor
    factorizations = 4 + min(count, 12)
    for _ in range(_MAX_HALVINGS):
        with np.errstate(all="ignore"):
            ratios = np.where(failed > RELATIVE * pencil.floor, failed / proved, 0)
        k = int(ratios.argmax())
        if not (ratios[k] > _CLOSE and factorizations):
            break
        trial = np.sqrt(proved[k] * failed[k]) or failed[k] / 2
        found = counter.at_most(pencil.floor + trial) - pencil.null_space.dim
        factorizations -= np.isfinite(found)
        beyond = np.arange(count) >= found
        proved[beyond] = np.maximum(proved[beyond], trial)
        failed[~beyond] = np.minimum(failed[~beyond], trial)
    return _Bounds(pencil.floor + proved, upper, counter.squares(rho, modes), False)


@PETSc.Log.EventDecorator("fd_qi.enclose_eigenvalues")
def enclosure_of(pencil: Pencil, element: LagrangeElement, count: int) -> EigenvalueBounds:
    """Enclose the ``count`` least eigenvalues. Nothing is taken over from another mesh."""
    zeros, positive = min(pencil.null_space.dim, count), count - pencil.null_space.dim
    (lower, upper), values = (
        np.zeros((2, count)),
        np.zeros((count, len(pencil.null_space.part), element.size)),
    )
    for k in range(zeros):
        values[k, pencil.null_space.part == k] = pencil.masses.upper[k] ** -0.5
    if positive <= 0:
        return EigenvalueBounds(
            lower, upper, values, None, np.zeros(len(pencil.null_space.part)), True
        )

    modes, below = RitzProblem(pencil, element).up_to_a_gap(positive)
    pencil.form.release()
    counter, (start, end) = Counter(pencil), _gap(pencil, modes, below)
    trials = [float(start + place * (end - start)) for place in _PLACES]
    proved = (rho for rho in trials if counter.at_most(rho) <= zeros + below)
    separator = next(proved, None) if below >= positive and start < trials[-1] else None
    found = None if separator is None else _sharp(pencil, modes.first(below), positive, separator)
    if found is None or global_any(pencil.comm, ~np.isfinite(found.squares)):
        # A residual has no finite bound while the quadrature doubts the c or α that holds a part.
        found = _crude(pencil, modes.first(below + 1), positive, counter, trials[-1])
        separator = None

    lower[zeros:] = np.maximum(found.lower[:positive], pencil.floor) * (1 - RELATIVE)
    upper[zeros:] = found.upper[:positive] * (1 + RELATIVE)
    if not (lower <= upper).all():
        raise pencil.form.frozen.breakdown("The eigenvalues cannot be enclosed")
    values[zeros : zeros + len(modes.ritz)] = modes.values[:positive]
    lower = np.maximum.accumulate(lower)
    return EigenvalueBounds(lower, upper, values, separator, found.squares, found.at_rounding)
