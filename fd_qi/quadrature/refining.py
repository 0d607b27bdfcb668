"""Integrating further, until the error of the quadrature no longer shows in a result."""

from collections.abc import Callable
from math import inf
from typing import TypeVar

T = TypeVar("T")

_ROUNDS = 3


def refine_until(
    value: T, excess: Callable[[T], float], refined: Callable[[T, float], T | None]
) -> T:
    """Return ``value``, or the same from more accurate integrals. Collective.

    ``excess(value)`` is the effect of its quadrature errors, over the effect that is allowed.
    ``refined(value, factor)`` continues its integrals until their errors are smaller by
    ``factor``, and returns None if they can go no further. Whatever error is left stays with the
    value, so a bound holds even if the aim is missed.
    """
    for _ in range(_ROUNDS):
        ratio = excess(value)
        if not 1 < ratio < inf or (better := refined(value, 0.5 / ratio)) is None:
            break
        value = better
    return value


def ratio(effect: float, allowed: float) -> float:
    """Return the excess for ``refine_until``. Nothing is gained by aiming at an error of zero."""
    return effect / allowed if allowed > 0 else inf
