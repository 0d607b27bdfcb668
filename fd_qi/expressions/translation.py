"""From UFL to a graph.

UFL only expands its tensor algebra here. Its other passes rewrite powers in ways that are wrong for
a negative base, and some of its derivatives overflow.
"""

from collections.abc import Callable
from math import pi, ulp
from typing import Any, Protocol

import numpy as np
from ufl import classes as ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from fd_qi.errors import TargetError
from fd_qi.expressions.derivatives import differentiate
from fd_qi.expressions.exponentials import Exponentials
from fd_qi.expressions.graph import Graph, Node, Op
from fd_qi.expressions.tensors import ArrayEvaluator

_FUNCTIONS = {
    ufl.Exp: Op.EXP,
    ufl.Sin: Op.SIN,
    ufl.Cos: Op.COS,
    ufl.Sinh: Op.SINH,
    ufl.Cosh: Op.COSH,
    ufl.Tanh: Op.TANH,
    ufl.Atan: Op.ATAN,
    ufl.Asin: Op.ASIN,
    ufl.Erf: Op.ERF,
    ufl.Atan2: Op.ATAN2,
    ufl.Abs: Op.ABS,
}

# A condition is a function that chooses between two nodes.
Choice = Callable[[Node, Node], Node]


class Terminals(Protocol):
    """What the terminals of an expression stand for."""

    graph: Graph
    dim: int

    def terminal(self, terminal: ufl.Terminal) -> np.ndarray:
        """Return the nodes of a terminal that is not a literal, in its shape."""

    def derivative(self, node: Node, axis: int) -> Node:
        """Return a partial derivative of an input."""


def gradient(nodes: np.ndarray, inputs: Terminals) -> np.ndarray:
    """Return the partial derivatives of an array of nodes, on a new last axis."""
    partials = [
        differentiate(list(nodes.flat), lambda node, i=axis: inputs.derivative(node, i))  # type: ignore[misc]
        for axis in range(inputs.dim)
    ]
    return np.array(partials, object).T.reshape(*nodes.shape, inputs.dim)


def translate(expression: ufl.Expr, inputs: Terminals) -> np.ndarray:
    """Return the nodes of ``expression``, in an array of its shape."""
    return _Translator(inputs).array(apply_algebra_lowering(expression))


class _Translator(ArrayEvaluator):
    """Each entry of a UFL expression becomes a node."""

    def __init__(self, inputs: Terminals) -> None:
        super().__init__()
        self._inputs = inputs
        safe = self._safe = Exponentials()
        self._scalar: dict[type, Callable[..., Any]] = {
            **{
                kind: lambda a, *b, op=op: safe.note(a.apply(op, *b))
                for kind, op in _FUNCTIONS.items()
            },
            **dict.fromkeys((ufl.Real, ufl.Conj), lambda a: a),
            ufl.Imag: lambda a: 0 * a,
            ufl.Sum: self._add,
            ufl.Product: safe.multiply,
            ufl.Division: safe.divide,
            ufl.Power: self._power,
            ufl.Sqrt: lambda a: safe.power(a, 0.5),
            ufl.Ln: safe.log,
            ufl.Tan: lambda a: a.apply(Op.SIN) / a.apply(Op.COS),
            ufl.Acos: lambda a: -a.apply(Op.ASIN) + pi / 2,
            ufl.BesselJ: lambda order, a: _bessel(Op.BESSEL_J, order, a),
            ufl.BesselY: lambda order, a: _bessel(Op.BESSEL_Y, order, a),
            ufl.MaxValue: Node.maximum,
            ufl.MinValue: lambda a, b: -(-a).maximum(-b),
            ufl.Conditional: lambda choice, yes, no: choice(yes, no),
            ufl.GT: _greater,
            ufl.LT: lambda a, b: _greater(b, a),
            ufl.LE: lambda a, b: _not(_greater(a, b)),
            ufl.GE: lambda a, b: _not(_greater(b, a)),
            ufl.NE: lambda a, b: _or(_greater(a, b), _greater(b, a)),
            ufl.EQ: lambda a, b: _not(_or(_greater(a, b), _greater(b, a))),
            ufl.OrCondition: _or,
            ufl.AndCondition: lambda p, q: _not(_or(_not(p), _not(q))),
            ufl.NotCondition: _not,
        }

    def _add(self, a: Node, b: Node) -> Node:
        return self._safe.note(a + b)

    def _power(self, base: Node, exponent: Node) -> Node:
        # The error bound of a fixed power allows for a few roundings of its exponent, and no more.
        accurate = exponent.error <= 8 * ulp(exponent.number) or exponent.number.is_integer()
        if exponent.op is Op.CONSTANT and accurate:
            return self._safe.power(base, exponent.number)
        return self._safe.note((exponent * self._safe.log(base)).apply(Op.EXP))

    def number(self, value: float) -> Node:
        return self._inputs.graph.lift(value)

    def terminal(self, terminal: ufl.Terminal) -> np.ndarray:
        return self._inputs.terminal(terminal)

    def gradient(self, array: np.ndarray) -> np.ndarray:
        return gradient(array, self._inputs)

    def operation(self, kind: type) -> Callable[..., Any]:
        if kind not in self._scalar:
            raise TargetError(
                f"{kind.__name__} cannot be evaluated inside a cell. Pass an expression of the "
                "coordinates, Constants and Functions, or interpolate this part into a Function."
            )
        return self._scalar[kind]


def _greater(a: Node, b: Node) -> Choice:
    return (a - b).pick


def _not(choice: Choice) -> Choice:
    return lambda yes, no: choice(no, yes)


def _or(first: Choice, second: Choice) -> Choice:
    return lambda yes, no: first(yes, second(yes, no))


def _bessel(op: Op, order: Node, a: Node) -> Node:
    if order.op is not Op.CONSTANT or not order.number.is_integer():
        raise TargetError("A Bessel function needs a whole number as its order.")
    return a.apply(op, number=order.number)
