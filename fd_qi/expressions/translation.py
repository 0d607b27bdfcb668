"""From UFL to a graph.

UFL only expands its tensor algebra here. Its other passes rewrite powers in ways that are wrong for
a negative base, and some of its derivatives overflow.
"""

from collections.abc import Callable
from functools import reduce
from math import pi, ulp
from typing import Any, Protocol

import numpy as np
from ufl import classes as ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_post_traversal

from fd_qi.errors import TargetError
from fd_qi.expressions.derivatives import differentiate
from fd_qi.expressions.exponentials import Exponentials
from fd_qi.expressions.graph import Graph, Node, Op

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


class Inputs(Protocol):
    """What the terminals of an expression stand for."""

    graph: Graph
    dim: int

    def terminal(self, terminal: ufl.Terminal) -> np.ndarray:
        """Return the nodes of a terminal that is not a literal, in its shape."""

    def derivative(self, node: Node, axis: int) -> Node:
        """Return a partial derivative of an input."""


def gradient(nodes: np.ndarray, inputs: Inputs) -> np.ndarray:
    """Return the partial derivatives of an array of nodes, on a new last axis."""
    partials = [
        differentiate(list(nodes.flat), lambda node, i=axis: inputs.derivative(node, i))  # type: ignore[misc]
        for axis in range(inputs.dim)
    ]
    return np.array(partials, object).T.reshape(*nodes.shape, inputs.dim)


def translate(expression: ufl.Expr, inputs: Inputs) -> np.ndarray:
    """Return the nodes of ``expression``, in an array of its shape."""
    return _Translator(inputs).array(apply_algebra_lowering(expression))


class _Translator:
    """Each UFL node becomes an array, with axes for its shape and then for its free indices."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._lift = inputs, inputs.graph.lift
        self._arrays: dict[ufl.Expr, np.ndarray] = {}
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

    def array(self, expression: ufl.Expr) -> np.ndarray:
        for node in unique_post_traversal(expression):
            if not isinstance(node, ufl.MultiIndex | ufl.Label) and node not in self._arrays:
                self._arrays[node] = np.asarray(self._convert(node), object)
        return self._arrays[expression]

    def _convert(self, e: Any) -> object:
        operands = e.ufl_operands
        if isinstance(e, ufl.Zero):
            return np.full(e.ufl_shape + e.ufl_index_dimensions, self._lift(0.0))
        if isinstance(e, ufl.RealValue):
            return self._lift(float(e))
        if isinstance(e, ufl.Identity):
            return np.frompyfunc(self._lift, 1, 1)(np.eye(e.ufl_shape[0]))
        if isinstance(e, ufl.Terminal):
            return self._inputs.terminal(e)
        if type(e) in self._scalar:
            spread = [self._spread(operand, e) for operand in operands]
            return np.frompyfunc(self._scalar[type(e)], len(spread), 1)(*spread)
        if isinstance(e, ufl.ListTensor):
            return np.stack([self._arrays[operand] for operand in operands])
        if isinstance(e, ufl.VariableDerivative | ufl.CoefficientDerivative):
            return self.array(expand_derivatives(e))

        array, free = self._arrays[operands[0]], list(operands[0].ufl_free_indices)
        rank = len(operands[0].ufl_shape)
        if isinstance(e, ufl.Variable):
            return array
        if isinstance(e, ufl.Grad):
            return np.moveaxis(gradient(array, self._inputs), -1, rank)
        if isinstance(e, ufl.IndexSum):
            terms = np.moveaxis(array, rank + free.index(e.index().count()), 0)
            return reduce(np.frompyfunc(self._add, 2, 1), terms)
        if isinstance(e, ufl.ComponentTensor):
            order = [index.count() for index in operands[1]] + list(e.ufl_free_indices)
            return array.transpose([free.index(count) for count in order])
        if isinstance(e, ufl.Indexed):
            grids = dict(zip(e.ufl_free_indices, np.indices(e.ufl_index_dimensions), strict=True))
            chosen: list[Any] = [
                int(index) if isinstance(index, ufl.FixedIndex) else grids[index.count()]
                for index in operands[1]
            ]
            return array[(*chosen, *(grids[count] for count in free))]
        raise TargetError(
            f"{type(e).__name__} cannot be evaluated inside a cell. Pass an expression of the "
            "coordinates, Constants and Functions, or interpolate this part into a Function."
        )

    def _spread(self, operand: Any, result: ufl.Expr) -> np.ndarray:
        """Give an operand's array an axis for each free index of the ``result``."""
        array = self._arrays[operand]
        if isinstance(operand, ufl.Condition):
            return array
        sizes = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions, strict=True))
        free = () if isinstance(result, ufl.Condition) else result.ufl_free_indices
        return array.reshape(operand.ufl_shape + tuple(sizes.get(count, 1) for count in free))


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
