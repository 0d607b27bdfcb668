"""Derivatives of a graph, by formulas that neither overflow nor divide zero by zero."""

from collections.abc import Callable
from math import pi, sqrt

from fd_qi.expressions.graph import Node, Op, ancestry


def _bell(a: Node) -> Node:
    return a.apply(Op.LOGISTIC) * (-a).apply(Op.LOGISTIC)


def _power(f: Node, a: Node) -> Node:
    steep = 0 < f.number < 1
    return f.number * (a.settled(1) if steep else a) ** (f.number - 1)


def _bessel(f: Node, a: Node) -> Node:
    return (a.apply(f.op, number=f.number - 1) - a.apply(f.op, number=f.number + 1)) * 0.5


# The slope of each function f of one argument a.
_SLOPES: dict[Op, Callable[[Node, Node], Node]] = {
    Op.POWER: _power,
    Op.EXP: lambda f, a: f,
    Op.LOG: lambda f, a: a**-1,
    Op.SIN: lambda f, a: a.apply(Op.COS),
    Op.COS: lambda f, a: -a.apply(Op.SIN),
    Op.SINH: lambda f, a: a.apply(Op.COSH),
    Op.COSH: lambda f, a: a.apply(Op.SINH),
    Op.TANH: lambda f, a: 4 * _bell(2 * a),
    Op.LOGISTIC: lambda f, a: _bell(a),
    Op.SOFTPLUS: lambda f, a: a.apply(Op.LOGISTIC),
    Op.ATAN: lambda f, a: (1 + a**2) ** -1,
    Op.ASIN: lambda f, a: ((1 + a) * (-a + 1)).settled(1) ** -0.5,
    Op.ERF: lambda f, a: 2 / sqrt(pi) * (-(a**2)).apply(Op.EXP),
    Op.BESSEL_J: _bessel,
    Op.BESSEL_Y: _bessel,
}


def differentiate(outputs: list[Node], of_input: Callable[[Node], Node]) -> list[Node]:
    """Return the derivatives of ``outputs`` in one direction, given those of the inputs."""
    slopes: dict[Node, Node] = {}
    for node in ancestry(outputs):
        below = [slopes[argument] for argument in node.arguments]
        if node.op is Op.INPUT:
            slopes[node] = of_input(node)
        elif all(slope.equals(0) for slope in below):
            slopes[node] = node.graph.lift(0.0)
        else:
            slopes[node] = _rule(node, *below)
    return [slopes[node] for node in outputs]


def _rule(f: Node, da: Node, *more: Node) -> Node:
    a = f.arguments[0]
    if f.op in _SLOPES:
        return _SLOPES[f.op](f, a).chain(da)
    if f.op in (Op.SETTLE, Op.SIZE, Op.NARROW):  # The slope of a size is never used.
        return da
    if f.op is Op.ABS:
        return a.pick(da, -da)
    if f.op in (Op.PICK, Op.MAXIMUM):
        return a.pick(*more)
    b, db = f.arguments[1], more[0]
    if f.op is Op.ADD:
        return da + db
    if f.op is Op.DIVIDE:
        return (da - f.chain(db)).chain(b**-1)
    if f.op is Op.ATAN2:
        return (b.chain(da) - a.chain(db)).chain((a**2 + b**2) ** -1)
    return da.chain(b) + a.chain(db)
