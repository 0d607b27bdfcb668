"""Bounds as text. They are rounded outwards, so that a printed inequality is still true."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from math import inf, isfinite
from sys import float_info

_MOST_DIGITS = 17  # enough to tell any two doubles apart


def _outwards(value: float, up: bool, place: int) -> Decimal:
    """Round ``value`` up or down to a multiple of 10^``place``."""
    context = Context(2 * _MOST_DIGITS, ROUND_CEILING if up else ROUND_FLOOR)
    rounded = Decimal(value).quantize(Decimal(f"1e{place}"), context=context)
    return rounded if rounded else rounded.copy_abs()


def bound_text(value: float, up: bool = True, style: str = ".5g") -> str:
    """Format an upper bound, or with ``up=False`` a lower bound.

    The ``style`` is ".Ne" or ".Ng", as in Python's ``format``, with at most 15 digits.
    """
    if value == 0 or not isfinite(value):
        return format(float(value), style)
    digits = int(style[1:-1]) + (style[-1] == "e")
    place = Decimal(float(value)).adjusted() - digits + 1
    rounded = _outwards(float(value), up, place)
    if abs(value) < float_info.min:  # a subnormal double has too few digits to stand for it
        return format(rounded, style)
    return format(float(rounded), style)


def ends_text(lower: float, upper: float) -> tuple[str, str]:
    """Format the ends of an interval, up to the first digit that it does not settle."""
    lower, upper = float(lower), float(upper)
    if not 0 <= upper - lower < inf:
        return bound_text(lower, False, ".15g"), bound_text(upper, True, ".15g")
    if lower == upper and Decimal(repr(lower)) == Decimal(lower):
        return repr(lower), repr(upper)
    largest = Decimal(max(-lower, upper)).adjusted()
    place = largest - _MOST_DIGITS + 1
    if lower < upper:
        place = max(place, Decimal(upper - lower).adjusted())
    style = "f" if -4 <= largest <= 8 else "e"
    low, high = _outwards(lower, False, place), _outwards(upper, True, place)
    return format(low, style), format(high, style)
