"""Sums whose terms cancel identically, such as the divergence of the curl of a stream function.

An enclosure bounds each term apart, so it cannot see that. Collecting like terms can.
"""

from collections import Counter
from collections.abc import Callable
from functools import reduce
from operator import add, mul

from fd_qi.arithmetic.rounding import RELATIVE
from fd_qi.expressions.graph import Node, Op, ancestry, polynomial_degree

_MOST_TERMS = 256  # a longer sum is not multiplied out

Monomial = frozenset[tuple[Node, float]]  # its factors, with their exponents
Terms = list[tuple[Node, Monomial]]  # each with its constant coefficient


def _product(first: Monomial, second: Monomial) -> Monomial:
    exponents = Counter(dict(first))
    exponents.update(dict(second))
    return frozenset((factor, power) for factor, power in exponents.items() if power)


def _times(first: Terms, second: Terms) -> Terms:
    return [(a * b, _product(x, y)) for a, x in first for b, y in second]


def _power(base: Node, terms: Terms, exponent: float) -> Terms:
    if len(terms) > 1 or not exponent.is_integer():
        return [(base.graph.lift(1.0), frozenset([(base, exponent)]))]
    ((coefficient, monomial),) = terms
    return [(coefficient**exponent, frozenset((x, power * exponent) for x, power in monomial))]


def _multiplied_out(total: Node, input_degree: Callable[[int], float]) -> Terms:
    """Write ``total`` as a sum of products. Linear factors stay whole, as x − 10⁶ must."""
    found: dict[Node, Terms] = {}
    for node in ancestry([total]):
        below = [found[argument] for argument in node.arguments]
        terms: Terms = []
        if node.op is Op.CONSTANT:
            terms = [(node, frozenset())]
        elif node.op is Op.ADD and polynomial_degree([node], input_degree) > 1:
            terms = below[0] + below[1]
        elif node.op in (Op.MULTIPLY, Op.CHAIN):
            terms = _times(*below)
        elif node.op is Op.DIVIDE:
            terms = _times(below[0], _power(node.arguments[1], below[1], -1.0))
        elif node.op is Op.POWER:
            terms = _power(node.arguments[0], below[0], node.number)
        whole = [(node.graph.lift(1.0), frozenset([(node, 1.0)]))]
        found[node] = terms if 0 < len(terms) <= _MOST_TERMS else whole
    return found[total]


def cancelled(total: Node, input_degree: Callable[[int], float]) -> Node:
    """Return what the rounding of its constants leaves of a sum that cancels. Else return the sum.

    Both are the same function. ``input_degree`` gives the degree of each input.
    """
    like: dict[Monomial, list[Node]] = {}
    for coefficient, monomial in _multiplied_out(total, input_degree):
        like.setdefault(monomial, []).append(coefficient)
    rest = total.graph.lift(0.0)
    for monomial, coefficients in like.items():
        left, size = reduce(add, coefficients), sum(abs(c.number) for c in coefficients)
        if left.op is not Op.CONSTANT or abs(left.number) > RELATIVE * size:
            return total
        if not left.equals(0):
            factors = sorted(monomial, key=lambda factor: factor[0].index)
            rest += reduce(mul, (x**power for x, power in factors), left)
    return rest
