"""Typed formulas, parsed into UFL. No part of the text is ever run as Python.

sum     = product (("+" | "-") product)*
product = signed (("*" | "/") signed)*
signed  = ("+" | "-")* atom (("^" | "**") signed)?
atom    = number | name | name "(" sum ("," sum)* ")" | "(" sum ")"
"""

import math
import operator
import re
from collections.abc import Callable
from typing import NamedTuple

import ufl
from firedrake import Constant
from firedrake.mesh import MeshGeometry
from ufl.classes import ComplexValue, Expr, ScalarValue, Zero

from fd_qi.errors import FormulaError

MAX_LENGTH = 2000
MAX_NESTING = 32

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S)"
)
_LOOKALIKES = str.maketrans("−–×·⋅÷\t\r\n", "--***/   ")
_ELEMENTARY = "sin cos tan asin acos atan sinh cosh tanh exp ln sqrt erf sign"
_EXPONENTIALS = ufl.exp, ufl.sinh, ufl.cosh

# Each function with its number of arguments. None stands for two or more.
_FUNCTIONS: dict[str, tuple[Callable[..., Expr], int | None]] = {
    **{name: (getattr(ufl, name), 1) for name in _ELEMENTARY.split()},
    **{f"arc{name}": (getattr(ufl, f"a{name}"), 1) for name in ("sin", "cos", "tan")},
    "log": (ufl.ln, 1),
    "log10": (lambda value: ufl.ln(value) / math.log(10), 1),
    "abs": (abs, 1),
    "atan2": (ufl.atan2, 2),
    "pow": (lambda base, exponent: _power(base, exponent), 2),
    "min": (ufl.min_value, None),
    "max": (ufl.max_value, None),
}


def _power(base: Expr, exponent: Expr) -> Expr:
    if isinstance(base, ScalarValue) and isinstance(exponent, ScalarValue):
        return ufl.as_ufl(math.pow(float(base), float(exponent)))
    # UFL differentiates an integer power without a logarithm, so negative bases are fine.
    if isinstance(exponent, ScalarValue) and float(exponent).is_integer():
        return base ** int(float(exponent)) if abs(float(exponent)) < 2**31 else base**exponent
    return base**exponent


def _has_underflowed(function: Callable, arguments: tuple[Expr, ...], value: Expr) -> bool:
    """Tell whether UFL has folded a product, a quotient or a power of numbers to a false zero."""
    folded = isinstance(value, Zero) and all(isinstance(a, ScalarValue) for a in arguments)
    return folded and function in (operator.mul, operator.truediv, _power, _FUNCTIONS["pow"][0])


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse_formula(text: str, mesh: MeshGeometry) -> Expr:
    """Return the UFL expression on ``mesh`` for a formula such as ``"sin(pi*x) * y^2"``."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text)} characters, and the limit is {MAX_LENGTH}."
        )
    return _Parser(text.translate(_LOOKALIKES), _variables(mesh)).formula()


def _variables(mesh: MeshGeometry) -> dict[str, Expr]:
    x = ufl.SpatialCoordinate(mesh)
    variables = dict(zip("xyz", x, strict=False))
    variables["r"] = ufl.sqrt(ufl.dot(x, x)) if len(x) > 1 else abs(x[0])
    if len(x) > 1:
        # In [0, 2π], with its cut along the positive x-axis.
        variables["theta"] = variables["θ"] = math.pi + ufl.atan2(-x[1], -x[0])
    variables |= dict(zip(("nx", "ny", "nz"), ufl.FacetNormal(mesh), strict=False))
    constants = {"pi": math.pi, "π": math.pi, "e": math.e}
    return variables | {name: ufl.as_ufl(value) for name, value in constants.items()}


class _Parser:
    def __init__(self, text: str, variables: dict[str, Expr]) -> None:
        self._text, self._variables, self._depth = text, variables, 0
        tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(text)]
        self._tokens = [_Token("end", "", len(text)), *reversed(tokens)]

    def formula(self) -> Expr:
        value = self._sum()
        self._expect("", "an operator")
        return value

    def _error(self, token: _Token, problem: str) -> FormulaError:
        start = max(token.column - 40, 0)
        excerpt = self._text[start : token.column + 30]
        return FormulaError(
            f"{problem}, at column {token.column + 1} of the formula:\n"
            f"    {excerpt}\n    {' ' * (token.column - start)}^"
        )

    def _take(self, *texts: str) -> _Token | None:
        return self._tokens.pop() if self._tokens[-1].text in texts else None

    def _expect(self, text: str, description: str) -> None:
        token = self._tokens[-1]
        if not self._take(text):
            follows = token.kind in ("name", "number") or token.text == "("
            hint = " (write * for a product)" if follows else ""
            raise self._error(token, f"Expected {description}{hint}")

    def _apply(self, token: _Token, function: Callable, *arguments: Expr) -> Expr:
        """Build a node. UFL folds constants at once, which is where 1/0 and the like fail."""
        try:
            if function in _EXPONENTIALS and isinstance(arguments[0], ScalarValue):
                # A quotient may well bring a large value back into range, so UFL must not fold it.
                size = float(arguments[0])
                arguments = (Constant(size),) if abs(size) > 700 else arguments
            value = ufl.as_ufl(function(*arguments))
            if _has_underflowed(function, arguments, value):
                value = function(*(Constant(float(argument)) for argument in arguments))
            if isinstance(value, ComplexValue):
                raise ValueError
            if isinstance(value, ScalarValue) and not math.isfinite(float(value)):
                raise OverflowError
        except (ArithmeticError, ValueError, TypeError):
            raise self._error(token, "This has no finite real value") from None
        return value

    def _sum(self) -> Expr:
        terms = [self._product()]
        while token := self._take("+", "-"):
            term = self._product()
            terms.append(term if token.text == "+" else -term)
        return self._balanced(self._tokens[-1], operator.add, terms)

    def _balanced(self, token: _Token, function: Callable, items: list[Expr]) -> Expr:
        """Combine ``items`` in a shallow tree, since the compiler recurses over its depth."""
        if len(items) == 1:
            return items[0]
        halves = items[: len(items) // 2], items[len(items) // 2 :]
        return self._apply(token, function, *(self._balanced(token, function, h) for h in halves))

    def _product(self) -> Expr:
        below: list[Expr] = []
        above, last = [self._signed()], self._tokens[-1]
        while token := self._take("*", "/"):
            (above if token.text == "*" else below).append(self._signed())
            last = token
        value = self._balanced(last, operator.mul, above)
        if below:
            divisor = self._balanced(last, operator.mul, below)
            value = self._apply(last, operator.truediv, value, divisor)
        return value

    def _signed(self) -> Expr:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._error(self._tokens[-1], f"This is nested more than {MAX_NESTING} deep")
        negative = False
        while token := self._take("+", "-"):
            negative ^= token.text == "-"
        value = self._atom()
        if token := self._take("^", "**"):
            value = self._apply(token, _power, value, self._signed())
        self._depth -= 1
        return -value if negative else value

    def _atom(self) -> Expr:
        token = self._tokens.pop()
        if token.kind == "number":
            if float(token.text) == 0 and token.text.lower().partition("e")[0].strip("0."):
                raise self._error(token, "This number underflows to zero")
            return self._apply(token, lambda: float(token.text))
        if token.text == "(":
            value = self._sum()
            self._expect(")", "a closing parenthesis")
            return value
        if token.kind != "name":
            raise self._error(token, "Expected a number, a name or a parenthesis")
        name = token.text.lower()
        if name in self._variables:
            return self._variables[name]
        if name not in _FUNCTIONS:
            known = " ".join(name for name in (*self._variables, *_FUNCTIONS) if name.isascii())
            raise self._error(
                token, f"Unknown name {token.text!r} (on this mesh there are: {known})"
            )
        return self._call(token, *_FUNCTIONS[name])

    def _call(self, token: _Token, function: Callable, arity: int | None) -> Expr:
        if not self._take("("):
            raise self._error(self._tokens[-1], f"Expected a parenthesis after {token.text}")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")", "a closing parenthesis")
        if arity is None and len(arguments) > 1:
            return self._balanced(token, function, arguments)
        if len(arguments) != arity:
            wanted = {1: "one argument", 2: "two arguments", None: "two or more arguments"}[arity]
            raise self._error(token, f"{token.text} takes {wanted}")
        return self._apply(token, function, *arguments)
