"""The interval type, whose arithmetic rounds outwards.

Users get intervals of two numbers. Inside the package the ends may also be arrays, which stand for
one interval in each entry, such as the energy on each cell with the error of its quadrature.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from numbers import Real
from typing import Any, Generic, TypeVar

import numpy as np

from fd_qi.arithmetic.printing import ends_text
from fd_qi.errors import IntervalDivisionError
from fd_qi.runtime.types import FloatArray

End = TypeVar("End", float, FloatArray)


@dataclass(frozen=True, repr=False)
class Interval(Generic[End]):
    """Two numbers with ``lower`` ≤ the exact value ≤ ``upper``.

    Intervals can be added, subtracted, multiplied, divided and negated, with each other and with
    numbers. The result holds the exact result for any values in the operands, since it is rounded
    outwards. So is the printed form. ``x in interval`` tells whether it holds a number.

    Parameters
    ----------
    lower, upper : float
        The ends, which belong to the interval. They may be infinite. Other numbers than
        doubles are rounded outwards.

    Raises
    ------
    FdQiError
        On division by an interval that holds zero. It is a ZeroDivisionError too.

    Notes
    -----
    Each operand counts as independent of the other, so ``a - a`` is twice as wide as ``a``.

    Examples
    --------
    >>> import fd_qi
    >>> before, after = fd_qi.Interval(7.51, 7.53), fd_qi.Interval(4.25, 4.26)
    >>> print(100 * (before - after) / before)
    [43.1, 43.7]
    >>> 3.26 in before - after
    True
    """

    lower: End
    upper: End

    __array_ufunc__ = None  # so that NumPy leaves ``numpy.float64(2) * interval`` to this class

    def __post_init__(self) -> None:
        for name in "lower", "upper":
            end = getattr(self, name)
            if not isinstance(end, float | np.ndarray) and isinstance(end, Real | Decimal):
                object.__setattr__(self, name, getattr(_enclosing(end), name))

    @property
    def width(self) -> End:
        """``upper`` − ``lower``."""
        return self.upper - self.lower

    @property
    def midpoint(self) -> End:
        """The mean of the two ends."""
        return self.lower if self.lower is self.upper else (self.lower + self.upper) / 2

    @property
    def relative_width(self) -> float:
        """The width over the least size that the value can have. Infinite if it may be zero."""
        least, width = max(float(self.lower), -float(self.upper)), float(self.width)
        return width / least if least > 0 else np.inf if width else 0.0

    def __contains__(self, value: float) -> bool:
        near = _enclosing(value) if isinstance(value, Real | Decimal) else exactly(value)
        return bool(self.lower <= near.lower and near.upper <= self.upper)

    def __neg__(self) -> "Interval[End]":
        return Interval(-self.upper, -self.lower)

    def __pos__(self) -> "Interval[End]":
        return Interval(self.lower, self.upper)

    def __add__(self, other: Any) -> "Interval[End]":
        return _apply(_sum, self, other)

    def __sub__(self, other: Any) -> "Interval[End]":
        return _apply(lambda a, b: _sum(a, -b), self, other)

    def __rsub__(self, other: Any) -> "Interval[End]":
        return _apply(_sum, -self, other)

    def __mul__(self, other: Any) -> "Interval[End]":
        return _apply(_product, self, other)

    def __truediv__(self, other: Any) -> "Interval[End]":
        return _apply(_quotient, self, other)

    def __rtruediv__(self, other: Any) -> "Interval[End]":
        return _apply(lambda a, b: _quotient(b, a), self, other)

    __radd__, __rmul__ = __add__, __mul__

    def rounded(self) -> tuple[str, str]:
        """Return the ends as text, rounded outwards at the first digit that they do not settle."""
        return ends_text(float(self.lower), float(self.upper))

    def __str__(self) -> str:
        return repr(self) if np.ndim(self.lower) else f"[{', '.join(self.rounded())}]"

    def __repr__(self) -> str:
        ends = map(repr, (self.lower, self.upper)) if np.ndim(self.lower) else self.rounded()
        return f"{type(self).__name__}({', '.join(ends)})"


def around(midpoint: Any, radius: Any) -> Interval:
    """Return ``midpoint`` ± ``radius``, for numbers or arrays."""
    with np.errstate(all="ignore"):
        exact = np.equal(radius, 0)
        return _outwards(midpoint - radius, midpoint + radius, exact, exact)


def exactly(values: Any) -> Interval:
    """Return a double, or an array of them, as intervals of width zero."""
    return Interval(values, values)


def mapped(linear: Callable[[Any], Any], intervals: Interval) -> Interval:
    """Apply a ``linear`` map with no negative entry, such as a sum by cells, to both ends."""
    return Interval(linear(intervals.lower), linear(intervals.upper))


def _apply(operation: Callable[[Interval, Interval], Interval], first: Interval, other: Any) -> Any:
    """Run a binary ``operation``, if ``other`` is an interval, a number or an array of them."""
    if isinstance(other, Real | Decimal):
        other = _enclosing(other)
    elif isinstance(other, np.ndarray) and np.ndim(first.lower):
        other = exactly(other)
    elif not isinstance(other, Interval):
        return NotImplemented
    with np.errstate(all="ignore"):
        return operation(first, other)


def _enclosing(number: Any) -> Interval[float]:
    """Return the doubles next to a number, which may be none itself, such as 10**30 or 1/3."""
    number = number.item() if isinstance(number, np.generic) else number
    try:
        nearest = float(number)
    except OverflowError:
        nearest = np.inf if number > 0 else -np.inf
    with np.errstate(all="ignore"):
        return _outwards(nearest, nearest, nearest <= number, nearest >= number)


def _outwards(lower: Any, upper: Any, lower_exact: Any, upper_exact: Any) -> Interval:
    """Move each end that is not exact to the next double, which undoes a rounding to nearest."""
    lower = np.where(lower_exact, lower, np.nextafter(lower, -np.inf))
    upper = np.where(upper_exact, upper, np.nextafter(upper, np.inf))
    return Interval(lower, upper) if lower.ndim else Interval(float(lower), float(upper))


def sum_error(a: Any, b: Any) -> Any:
    """Return the exact a + b less the computed one, by Knuth's two-sum. NaN if it overflows."""
    b_as_added = (a + b) - a
    return (a - ((a + b) - b_as_added)) + (b - b_as_added)


def _sum(a: Interval, b: Interval) -> Interval:
    holds = sum_error(a.lower, b.lower) >= 0, sum_error(a.upper, b.upper) <= 0
    return _outwards(a.lower + b.lower, a.upper + b.upper, *holds)


def _hull_of_corners(operation: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
    """Enclose a product or a quotient, which takes its extremes at the ends of the operands."""
    corners = []
    for x in a.lower, a.upper:
        for y in b.lower, b.upper:
            zero = np.equal(x, 0) | np.equal(y, 0)  # also beside an infinite end
            value = np.where(zero, 0.0, operation(np.asarray(x), y))
            # Of two infinite ends, the quotient lies between those of the other corners.
            value = np.where(np.isinf(x) & np.isinf(y) & np.isnan(value), 0.0, value)
            exact = zero | np.equal(np.abs(y), 1)
            corners.append(_outwards(value, value, exact, exact))
    lower = reduce(np.minimum, (corner.lower for corner in corners))
    return _outwards(lower, reduce(np.maximum, (corner.upper for corner in corners)), True, True)


def _product(a: Interval, b: Interval) -> Interval:
    return _hull_of_corners(operator.mul, a, b)


def _quotient(a: Interval, b: Interval) -> Interval:
    if np.any((b.lower <= 0) & (b.upper >= 0)):
        raise IntervalDivisionError(
            f"The divisor {b} holds zero, so the quotient has no bound. Narrow it with a smaller "
            "tolerance."
        )
    return _hull_of_corners(operator.truediv, a, b)
