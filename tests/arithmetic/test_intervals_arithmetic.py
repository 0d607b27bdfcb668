"""Interval arithmetic and printed bounds, against exact fractions."""

import operator
import random
import sys
from decimal import Decimal
from fractions import Fraction
from math import inf, isinf, ldexp, nextafter

import numpy as np
import pytest

from fd_qi import FdQiError, InequalityConstant, Interval, OutputInterval
from fd_qi.arithmetic.printing import bound_text

OPERATIONS = operator.add, operator.sub, operator.mul, operator.truediv
LARGEST, TINY = sys.float_info.max, 5e-324
SPECIAL = 0.0, 1.0, 0.1, 3.0, 0.99995, 1e22, 1e23, 2.0**53, LARGEST, TINY, sys.float_info.min
NUMBERS = [
    *(0, 1, -3, True, 0.1, 2**53 + 1, -(10**30) - 1, 10**400, -(10**400)),
    *(Fraction(1, 3), Fraction(-1, 10**400), Decimal("0.1"), Decimal("1e400")),
    *(np.float64(0.1), np.float32(0.1), np.float16(3), np.longdouble(1) / 3),
    *(np.int64(2**62 + 1), np.int64(-(2**63)), np.uint8(200), np.uint64(2**64 - 1)),
]


def exact(number):
    if isinstance(number, np.integer):
        return Fraction(int(number))
    if isinstance(number, str):
        number = Decimal(number)
    return float(number) if abs(number) == inf else Fraction(*number.as_integer_ratio())


def double(rng):
    exponent = rng.choice([rng.randint(-4, 4), rng.randint(-60, 60), rng.randint(-1074, 1023)])
    size = rng.choice(SPECIAL) if rng.random() < 0.3 else ldexp(rng.random(), exponent)
    return rng.choice([-1, 1]) * size


def interval(rng):
    a = double(rng)
    near = a * (1 - 10 ** rng.uniform(-16, 0))
    lower, upper = sorted([a, rng.choice([a, nextafter(a, 0), near, double(rng)])])
    return Interval(-inf if rng.random() < 0.08 else lower, inf if rng.random() < 0.08 else upper)


def members(given):
    """The ends of an interval, with a number beyond all doubles for one that is infinite."""
    if not isinstance(given, Interval):
        return [exact(given)]
    far = Fraction(10**1000)
    return [max(exact(given.lower), -far), min(exact(given.upper), far)]


def check(operation, a, b, slack=2):
    """The result holds all exact ones, and is at most ``slack`` doubles wider at either end."""
    if operation is operator.truediv and members(b)[0] <= 0 <= members(b)[-1]:
        with pytest.raises(ZeroDivisionError, match="holds zero"):
            operation(a, b)
        return
    result = operation(a, b)
    values = [operation(x, y) for x in members(a) for y in members(b)]
    assert type(result) is Interval and type(result.lower) is type(result.upper) is float
    assert result.lower <= min(values) and max(values) <= result.upper, (a, b)
    if slack:
        lower, upper = result.lower, result.upper
        for _ in range(slack):
            lower, upper = nextafter(lower, inf), nextafter(upper, -inf)
        assert lower >= min(values) and upper <= max(values), (a, b)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_two_intervals(operation):
    rng = random.Random(1)
    for _ in range(600):
        check(operation, interval(rng), interval(rng))


@pytest.mark.parametrize("operation", OPERATIONS)
def test_numbers_on_either_side_and_as_ends(operation):
    rng = random.Random(2)
    for number in NUMBERS:
        for a in Interval(0.0, 0.0), Interval(1.0, 1.0), *(interval(rng) for _ in range(4)):
            for b in number, Interval(number, number):
                check(operation, b, a, slack=0)
                if operation is not operator.truediv or number != Fraction(-1, 10**400):
                    check(operation, a, b, slack=0)


def test_negation_is_exact():
    rng = random.Random(3)
    for a in (interval(rng) for _ in range(100)):
        assert (-a, +a) == (Interval(-a.upper, -a.lower), a)
    for number in NUMBERS:
        lower, upper = members(-Interval(number, number))
        assert lower <= -exact(number) <= upper


def test_results_are_operands():
    output, constant = OutputInterval(0.1, 0.3, None), InequalityConstant(0.7, 0.9, None)
    for operation in OPERATIONS:
        for a, b in (output, constant), (constant, output), (output, 3), (np.float64(3), constant):
            check(operation, a, b)
    assert -output == Interval(-0.3, -0.1) and type(-constant) is Interval


def test_sum():
    rng = random.Random(4)
    terms = [Interval(x, x) for x in (rng.uniform(-1, 1) for _ in range(100))]
    for total in sum(terms), np.sum(terms):
        assert total.lower <= sum(exact(term.lower) for term in terms) <= total.upper
        assert 0 < total.width < 1e-13
    assert sum([Interval(1, 2), Interval(0.5, 0.75)]) == Interval(1.5, 2.75)


@pytest.mark.parametrize("divisor", [Interval(-1, 1), Interval(0, 1), Interval(-inf, -0.0), 0])
def test_division_by_zero_is_refused(divisor):
    with pytest.raises(FdQiError, match="holds zero"):
        Interval(1, 2) / divisor


def test_other_operands_are_refused():
    for other in "1", None, 1j, [1.0]:
        with pytest.raises(TypeError):
            Interval(1, 2) + other


def test_membership_is_exact():
    assert np.float32(1) not in Interval(1 + 1e-12, 2.0) and np.float32(1) in Interval(1.0, 2.0)
    assert np.int64(2**53 + 1) not in Interval(0.0, 2.0**53)
    assert Fraction(1, 10) not in Interval(0.1, 1.0)


@pytest.mark.parametrize("style", [".1e", ".3e", ".1g", ".4g", ".15g"])
def test_a_printed_bound_holds_and_loses_one_digit_at_most(style):
    rng, unit = random.Random(5), Fraction(10) ** ((style[-1] == "g") - int(style[1:-1]))
    for value in (double(rng) for _ in range(500)):
        below, above = (exact(bound_text(value, up, style)) for up in (False, True))
        assert below <= value <= above
        if sys.float_info.min < abs(value) < LARGEST / 2:
            assert above - below <= unit * abs(exact(value))
    assert bound_text(inf, style=style) == "inf" and float(bound_text(1.0, style=style)) == 1


def test_a_printed_interval_encloses():
    rng = random.Random(6)
    for a in *(interval(rng) for _ in range(2000)), *(Interval(n, n) for n in NUMBERS):
        lower, upper = a.rounded()
        assert exact(lower) <= exact(a.lower) and exact(a.upper) <= exact(upper)
        assert (str(a), repr(a)) == (f"[{lower}, {upper}]", f"Interval({lower}, {upper})")
        if type(a.lower) is float and a.lower < a.upper and not isinf(a.width):
            assert exact(upper) - exact(lower) <= 3 * (exact(a.upper) - exact(a.lower))
