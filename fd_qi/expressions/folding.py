"""Operations on constants, carried out once, with a bound on their rounding errors."""

from collections.abc import Callable
from fractions import Fraction
from itertools import product
from math import inf, isfinite, ulp
from typing import Any

import numpy as np

_LIBRARY_ULPS = 4  # the error of an elementary function
_LARGEST_EXACT_POWER = 64
_RATIONAL: tuple[Callable[..., Any], ...] = np.add, np.multiply, np.divide, np.abs


def _own_error(function: Callable[..., Any], numbers: list[float], value: float) -> float:
    """Bound the distance of ``value`` from the exact result for exact ``numbers``."""
    exact = None
    if function in _RATIONAL:
        exact = function(*map(Fraction, numbers))
    elif function is np.power and numbers[1].is_integer():
        small = abs(numbers[1]) <= _LARGEST_EXACT_POWER
        exact = Fraction(numbers[0]) ** int(numbers[1]) if small else None
    if exact is not None:
        return 0.0 if exact == value else ulp(value)
    if numbers[0] in (0, 1) and value in (0, 0.5, 1):  # such as cos 0, ln 1 and √1
        return 0.0
    return _LIBRARY_ULPS * ulp(value)


def fold(
    function: Callable[..., Any], numbers: list[float], errors: list[float]
) -> tuple[float, float]:
    """Return ``function(*numbers)``, and its error if each number is off by its one of ``errors``.

    What the arguments pass on is the largest change at the ends of their intervals. It is infinite
    if an interval holds a pole.
    """
    with np.errstate(all="ignore"):
        value = float(function(*numbers))
        if not isfinite(value):
            return value, inf
        error = _own_error(function, numbers, value) if all(map(isfinite, numbers)) else 0.0
        if not any(errors):
            return value, error
        ends = [
            {x - e - ulp(x), x + e + ulp(x), *[0.0] * (abs(x) <= e)} if e else {x}
            for x, e in zip(numbers, errors, strict=True)
        ]
        changes = np.abs([function(*corner) - value for corner in product(*ends)])
    change = np.fmax.reduce(changes, initial=0.0)  # An end may lie outside the function's domain.
    if change or function not in _RATIONAL:  # The values at the ends are rounded too.
        error += float(change) + ulp(value) * (1 if function in _RATIONAL else _LIBRARY_ULPS)
    return value, error
