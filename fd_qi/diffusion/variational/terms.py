"""A scalar integrand, multiplied out in the test function v and the trial function u.

It is a sum of terms like 2 k ∂₀u ∂₁v. Each has an exact rational number, some *factors* that are
scalar UFL expressions of the data, and at most one derivative each of v and of u. Equal terms are
merged, so what cancels on paper cancels here. Sums of data, such as T − 300, stay whole.
"""

import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import reduce
from math import isfinite
from operator import add, mul
from typing import NamedTuple

import ufl
from ufl.classes import Division, Expr, FacetNormal, RealValue, Restricted, Zero
from ufl.corealg.traversal import unique_pre_traversal
from ufl.sorting import sorted_expr

from fd_qi.expressions.printing import as_typed


class Partial(NamedTuple):
    """A ``component`` of v or u, differentiated along some ``axes``, on one ``side`` of a facet.

    ``Partial()`` is a scalar v itself, and ``Partial(2, (0,), "+")`` is v[2].dx(0)('+').
    """

    component: int = 0
    axes: tuple[int, ...] = ()
    side: str = ""

    def text(self, name: str) -> str:
        slopes = "".join(f".dx({axis})" for axis in self.axes)
        return (
            f"{name}{f'[{self.component}]' * bool(self.component)}{slopes}"
            + f"({self.side!r})" * bool(self.side)
        )


class Term(NamedTuple):
    """A product of ``factors``, and of the ``test`` and ``trial`` functions if they are in it."""

    factors: tuple[Expr, ...] = ()
    test: Partial | None = None
    trial: Partial | None = None


class Terms:
    """A sum of terms. ``numbers`` has the number before each, in the same order on all ranks."""

    def __init__(self, items: Iterable[tuple[Term, Fraction]] = ()) -> None:
        merged: dict[Term, Fraction] = {}
        for term, number in items:
            term = term._replace(factors=tuple(sorted_expr(term.factors)))
            merged[term] = merged.get(term, 0) + number
        self.numbers = {term: number for term, number in merged.items() if number}

    @classmethod
    def of(cls, value: Expr | Term | float) -> "Terms":
        """Return a number, a term, or a scalar expression with neither v nor u."""
        if isinstance(value, Term):
            return cls([(value, Fraction(1))])
        literal = not isinstance(value, Expr) or isinstance(value, RealValue | Zero)
        if literal and isfinite(float(value)):
            return cls([(Term(), Fraction(float(value)))])
        return cls.of(Term((ufl.as_ufl(value),)))

    def __bool__(self) -> bool:
        return bool(self.numbers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Terms) and self.numbers == other.numbers

    def __hash__(self) -> int:
        return hash(frozenset(self.numbers.items()))

    def __add__(self, other: "Terms") -> "Terms":
        return Terms([*self.numbers.items(), *other.numbers.items()])

    def __neg__(self) -> "Terms":
        return self.times(-1)

    def __sub__(self, other: "Terms") -> "Terms":
        return self + -other

    def __mul__(self, other: "Terms") -> "Terms":
        """Multiply. The caller ensures that v is in one of the two at most, and likewise u."""
        return Terms(
            (Term(a.factors + b.factors, a.test or b.test, a.trial or b.trial), m * n)
            for a, m in self.numbers.items()
            for b, n in other.numbers.items()
        )

    def times(self, number: Fraction | int) -> "Terms":
        return Terms((term, number * own) for term, own in self.numbers.items())

    def mapped(self, image: Callable[[Term], "Terms"]) -> "Terms":
        """Return the sum of the images of the terms, under a linear map."""
        images = (image(term).times(number) for term, number in self.numbers.items())
        return Terms(item for each in images for item in each.numbers.items())

    def where(self, condition: Callable[[Term], object]) -> "Terms":
        """Return the terms that meet a ``condition``."""
        return Terms(item for item in self.numbers.items() if condition(item[0]))

    def coefficient(self, test: Partial | None, trial: Partial | None = None) -> "Terms":
        """Return what multiplies just these derivatives of v and u. None means no v, or no u."""
        chosen = self.where(lambda term: (term.test, term.trial) == (test, trial))
        return Terms((Term(term.factors), number) for term, number in chosen.numbers.items())

    @property
    def has_test(self) -> bool:
        return any(term.test for term in self.numbers)

    @property
    def has_trial(self) -> bool:
        return any(term.trial for term in self.numbers)

    @property
    def is_datum(self) -> bool:
        return not (self.has_test or self.has_trial)

    @property
    def factors(self) -> list[Expr]:
        return [factor for term in self.numbers for factor in term.factors]

    def datum(self) -> Expr | float | int:
        """Return a sum with neither v nor u as a number, or else as a UFL expression."""
        if not self.factors:
            number = sum(self.numbers.values(), Fraction(0))
            return int(number) if number.denominator == 1 and abs(number) < 1e9 else float(number)
        return reduce(add, (_product(n, term.factors) for term, n in self.numbers.items()))

    def expression(self) -> Expr:
        return ufl.as_ufl(self.datum())

    def __str__(self) -> str:
        texts = []
        for term, number in self.numbers.items():
            product = _product(number, term.factors)
            words = [
                f"({as_typed(product)})"
                if isinstance(product, ufl.classes.Sum)
                else as_typed(product)
            ]
            words += [p.text(name) for p, name in ((term.trial, "u"), (term.test, "v")) if p]
            texts.append(re.sub(r"^(-?)1\*", r"\1", "*".join(words)))
        return " + ".join(texts[:4] + ["..."] * (len(texts) > 4)).replace(" + -", " - ") or "0"


def _product(number: Fraction, factors: Iterable[Expr]) -> Expr:
    """Multiply out, and divide by the b of each factor 1/b. That overflows less often."""
    above, below = [ufl.as_ufl(float(number))], []
    for factor in factors:
        if isinstance(factor, Division) and factor.ufl_operands[0] == ufl.as_ufl(1):
            below.append(factor.ufl_operands[1])
        else:
            above.append(factor)
    return reduce(Division, below, reduce(mul, above))


def contains(expression: Expr, kind: type | tuple[type, ...]) -> bool:
    """Tell whether an ``expression`` has a node of some ``kind``."""
    return any(isinstance(node, kind) for node in unique_pre_traversal(expression))


def depends_on_side(expression: Expr) -> bool:
    """Tell whether an ``expression`` has the facet's normal, or a value from one of its sides."""
    return contains(expression, (FacetNormal, Restricted))
