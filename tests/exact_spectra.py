"""Exact spectra, and the check that a run encloses one."""

from itertools import product

import numpy as np
from scipy.optimize import brentq


def assert_encloses(run, exact, known_to=1e-13):
    """Check every step, the coarse ones included."""
    exact = np.asarray(exact)[: len(run.lower)]
    for step in run.steps:
        assert (np.array(step.lower) <= exact * (1 + known_to)).all(), (step.lower, exact)
        assert (np.array(step.upper) >= exact * (1 - known_to)).all(), (step.upper, exact)


def roots(function, end):
    """Return the simple roots between zero and ``end``."""
    x = np.linspace(1e-9, end, 4001)
    changes = np.flatnonzero(np.diff(np.sign(function(x))))
    return np.array([brentq(function, x[i], x[i + 1], xtol=1e-15) for i in changes])


def sums(*spectra):
    """Return the spectrum of a product of intervals."""
    return np.sort([*map(sum, product(*spectra))])


def sines(length=1.0, first=1):
    return (np.pi * np.arange(first, 12) / length) ** 2


def robin(alpha, length):
    """Return the spectrum of an interval with u′ n = −α u at both ends."""

    def determinant(k):
        return (k * k - alpha**2) * np.sin(k * length) - 2 * alpha * k * np.cos(k * length)

    return roots(determinant, 30 / length) ** 2


def steklov_square():
    """Return the first four of the unit square."""
    (k,) = roots(lambda k: np.sin(k) * np.tanh(k) - np.cos(k), 2)
    return [0, 2 * k * np.tanh(k), 2 * k * np.tanh(k), 2]
