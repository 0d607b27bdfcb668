"""A graph of scalar operations, which is simplified only where that changes no value."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import special

from fd_qi.expressions.folding import fold


class Op(IntEnum):
    """The operations. The kernels get these names as macros."""

    CONSTANT = 0
    INPUT = 1  # a coordinate, or a component of a field
    ADD = 2
    MULTIPLY = 3
    CHAIN = 4  # a product that is zero if either factor is, whatever the other
    DIVIDE = 5
    POWER = 6  # with a fixed exponent
    PICK = 7  # (c, a, b): a where c > 0, and else b
    MAXIMUM = 8  # (a − b, a, b)
    ABS = 9
    ATAN2 = 10
    EXP = 11
    LOG = 12
    SIN = 13
    COS = 14
    SINH = 15
    COSH = 16
    TANH = 17
    LOGISTIC = 18  # 1 / (1 + exp(−a))
    SOFTPLUS = 19  # ln(1 + exp(a))
    ATAN = 20
    ASIN = 21
    ERF = 22
    BESSEL_J = 23  # with a fixed order
    BESSEL_Y = 24
    SIZE = 25  # |a| + |b|, which only SETTLE uses
    SETTLE = 26  # (a, s): a, but `number` roundings of s if a is zero to within those
    NARROW = 27  # (a, s): a, whose enclosure may take its distance from a linear function from s


NUMBERED = Op.POWER, Op.BESSEL_J, Op.BESSEL_Y, Op.SETTLE  # these take a node's `number` too
FUNCTIONS: dict[Op, Callable[..., Any]] = {
    Op.ADD: np.add,
    Op.MULTIPLY: np.multiply,
    Op.CHAIN: np.multiply,
    Op.DIVIDE: np.divide,
    Op.POWER: np.power,
    Op.ABS: np.abs,
    Op.ATAN2: np.arctan2,
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.SINH: np.sinh,
    Op.COSH: np.cosh,
    Op.TANH: np.tanh,
    Op.LOGISTIC: special.expit,
    Op.SOFTPLUS: lambda a: np.logaddexp(a, 0),
    Op.ATAN: np.arctan,
    Op.ASIN: np.arcsin,
    Op.ERF: special.erf,
    Op.BESSEL_J: lambda a, order: special.jv(order, a),
    Op.BESSEL_Y: lambda a, order: special.yv(order, a),
}


class Node:
    """An operation on earlier nodes. ``number`` is its constant, input, exponent or order.

    A constant that was computed from others has a bound on its rounding ``error``.
    """

    __slots__ = ("arguments", "error", "graph", "index", "number", "op")

    def __init__(
        self, graph: "Graph", op: Op, arguments: tuple["Node", ...], number: float | None
    ) -> None:
        self.graph, self.op, self.arguments, self.number = graph, op, arguments, number or 0.0
        self.index, self.error = len(graph.nodes), 0.0

    def equals(self, number: float) -> bool:
        """Tell whether this is exactly the constant ``number``."""
        return self.op is Op.CONSTANT and self.number == number and not self.error

    def apply(self, op: Op, *others: "Node | float", number: float | None = None) -> "Node":
        """Return ``op`` of this node and ``others``."""
        return self.graph.node(op, (self, *map(self.graph.lift, others)), number)

    def __add__(self, other: "Node | float") -> "Node":
        other = self.graph.lift(other)
        return other if self.equals(0) else self if other.equals(0) else self.apply(Op.ADD, other)

    def __mul__(self, other: "Node | float") -> "Node":
        other = self.graph.lift(other)
        if self.equals(1) or other.equals(1):
            return other if self.equals(1) else self
        return self**2 if other is self else self.apply(Op.MULTIPLY, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Node":
        return self * -1.0

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -other

    def __truediv__(self, other: "Node | float") -> "Node":
        return self if self.graph.lift(other).equals(1) else self.apply(Op.DIVIDE, other)

    def __pow__(self, exponent: float) -> "Node":
        if exponent in (0, 1):
            return self if exponent else self.graph.lift(1.0)
        if self.op is Op.POWER and self.number == 2:
            base = self.arguments[0]
            return (base if float(exponent).is_integer() else abs(base)) ** (2 * exponent)
        base = self if float(exponent).is_integer() else self.settled(0)
        return base.apply(Op.POWER, number=float(exponent))

    def settled(self, roundings: int) -> "Node":
        """Prepare for a root: terms that cancel, as in 1 − cos x, must not round below zero.

        The slope of a root takes ``roundings`` = 1, and so stays finite where they cancel.
        """
        if self.op is Op.SETTLE:
            first, size = self.arguments
            return first.apply(Op.SETTLE, size, number=max(self.number, roundings))
        size = _size_of_terms(self)
        return self if size is self else self.apply(Op.SETTLE, size, number=roundings)

    def __abs__(self) -> "Node":
        return self.apply(Op.ABS)

    def chain(self, other: "Node") -> "Node":
        """Multiply as the chain rule does: a slope of zero beats an infinite one."""
        for factor in self, other:
            if factor.op is Op.CONSTANT:
                return factor if factor.equals(0) else self * other
        return self.apply(Op.CHAIN, other)

    def pick(self, positive: "Node", otherwise: "Node") -> "Node":
        """Return ``positive`` where this node is, and ``otherwise`` elsewhere."""
        if self.op is Op.CONSTANT or (positive is otherwise and positive.equals(0)):
            return positive if self.number > 0 else otherwise
        return self.apply(Op.PICK, positive, otherwise)

    def maximum(self, other: "Node") -> "Node":
        """Return the larger of two nodes."""
        lead = self - other
        return (
            lead.pick(self, other)
            if lead.op is Op.CONSTANT
            else lead.apply(Op.MAXIMUM, self, other)
        )


class Graph:
    """Nodes in the order of their creation. Equal nodes are one object."""

    def __init__(self) -> None:
        self.nodes: dict[tuple, Node] = {}

    def lift(self, value: Node | float) -> Node:
        """Return a node for a number, and a node as it is."""
        return value if isinstance(value, Node) else self.node(Op.CONSTANT, (), float(value))

    def node(self, op: Op, arguments: tuple[Node, ...], number: float | None = None) -> Node:
        """Return the node, or its value if that is a constant that a double can hold."""
        if op is Op.MULTIPLY and arguments[0].op is Op.CONSTANT:
            arguments = arguments[::-1]  # so that −x is one node, however it is written
        if op in FUNCTIONS and all(argument.op is Op.CONSTANT for argument in arguments):
            fixed = [] if number is None else [float(number)]
            numbers = [argument.number for argument in arguments] + fixed
            errors = [argument.error for argument in arguments] + [0.0] * len(fixed)
            value, error = fold(FUNCTIONS[op], numbers, errors)
            if np.isfinite(value) and (op is not Op.EXP or value > 1e-300):
                return self._unique(Op.CONSTANT, (), value, error)
        return self._unique(op, arguments, number, 0.0)

    def _unique(
        self, op: Op, arguments: tuple[Node, ...], number: float | None, error: float
    ) -> Node:
        key = op, number, error, *(argument.index for argument in arguments)
        if key not in self.nodes:
            self.nodes[key] = Node(self, op, arguments, number)
            self.nodes[key].error = error
        return self.nodes[key]


def ancestry(outputs: Iterable[Node]) -> list[Node]:
    """Return the nodes that ``outputs`` need, each after its arguments, which keep their order.

    So a condition comes before the branches that it guards.
    """
    done: dict[Node, None] = {}
    stack = list(outputs)[::-1]
    while stack:
        waiting = [argument for argument in stack[-1].arguments if argument not in done]
        stack += waiting[::-1]
        if not waiting:
            done.setdefault(stack.pop())
    return list(done)


def replaced(output: Node, old: Node, new: Node) -> Node:
    """Return ``output`` with ``new`` in the place of ``old``."""
    images = {old: new}
    for node in ancestry([output]):
        below = tuple(images[argument] for argument in node.arguments)
        if node is old:
            continue
        if below == node.arguments:
            images[node] = node
        elif node.op in (Op.PICK, Op.MAXIMUM) and below[0].op is Op.CONSTANT:
            images[node] = below[0].pick(*below[1:])
        else:
            number = node.number if node.op in NUMBERED else None
            images[node] = node.graph.node(node.op, below, number)
    return images[output]


def _size_of_terms(total: Node) -> Node:
    """Return what ``total`` would be in size if none of its terms cancelled: itself if none can."""
    sizes: dict[Node, Node] = {}
    positive: dict[Node, bool] = {}
    for node in ancestry([total]):
        sizes[node], below = node, tuple(sizes[argument] for argument in node.arguments)
        if node.op in (Op.ADD, Op.MULTIPLY, Op.DIVIDE):
            positive[node] = all(positive[argument] for argument in node.arguments)
            if node.op is Op.DIVIDE:
                below = below[0], node.arguments[1]
            cancels = node.op is Op.ADD and not positive[node]
            if cancels or below != node.arguments:
                sizes[node] = node.graph.node(Op.SIZE if node.op is Op.ADD else node.op, below)
        elif node.op is Op.POWER:
            positive[node] = node.number % 2 != 1
        else:
            positive[node] = node.op in (Op.ABS, Op.EXP) or (
                node.op is Op.CONSTANT and node.number >= 0
            )
    return sizes[total]


def polynomial_degree(outputs: list[Node], input_degree: Callable[[int], float]) -> float:
    """Return the largest degree of ``outputs``, which is infinite unless they are polynomials."""
    degrees: dict[Node, float] = {}
    for node in ancestry(outputs):
        below = [degrees[argument] for argument in node.arguments]
        if node.op is Op.INPUT:
            degrees[node] = input_degree(int(node.number))
        elif not any(below):
            degrees[node] = 0
        elif node.op is Op.ADD:
            degrees[node] = max(below)
        elif node.op in (Op.MULTIPLY, Op.CHAIN) or (node.op is Op.DIVIDE and not below[1]):
            degrees[node] = sum(below)
        elif node.op is Op.POWER and node.number > 0 and node.number.is_integer():
            degrees[node] = node.number * below[0]
        else:
            degrees[node] = max(below[1:]) if node.op is Op.PICK and not below[0] else np.inf
    return max(degrees[node] for node in outputs)


def may_break(outputs: list[Node]) -> bool:
    """Tell whether ``outputs`` could jump, or be undefined, although all inputs are continuous."""
    return any(
        node.op in (Op.PICK, Op.ATAN2, Op.LOG, Op.ASIN, Op.BESSEL_Y)
        or (node.op is Op.DIVIDE and node.arguments[1].op is not Op.CONSTANT)
        or (node.op is Op.POWER and not (node.number > 0 and node.number.is_integer()))
        for node in ancestry(outputs)
    )
