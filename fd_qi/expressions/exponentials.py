"""Quotients, products, powers and logarithms of exponentials, in forms that do not overflow.

exp(a) / (1 + exp(a)) is an ordinary front, and yet ∞ / ∞ in floating point, and as bad in interval
arithmetic. So such operands are first written as a moderate factor times exp(scale).
"""

from typing import NamedTuple

from fd_qi.expressions.graph import Node, Op


class _Scaled(NamedTuple):
    factor: Node
    scale: Node
    summed: bool = False  # whether it comes from a sum, which is not worth rewriting in a product


class Exponentials:
    """The four operations, on the nodes of one graph."""

    def __init__(self) -> None:
        self._known: dict[Node, _Scaled] = {}

    def note(self, node: Node) -> Node:
        """Record the scaled form of a ``node`` whose arguments have been noted, and return it."""
        if node not in self._known and (form := self._scaled(node)):
            self._known[node] = form
        return node

    def _form(self, node: Node) -> _Scaled:
        return self._known.get(node) or _Scaled(node, node.graph.lift(0.0))

    def _scaled(self, node: Node) -> _Scaled | None:
        one = node.graph.lift(1.0)
        if node.op is Op.EXP:
            return _Scaled(one, node.arguments[0])
        if node.op in (Op.SINH, Op.COSH):
            x = node.arguments[0]
            factor = x.apply(Op.TANH) if node.op is Op.SINH else one
            return _Scaled(0.5 * factor, (2 * x).apply(Op.SOFTPLUS) - x, True)
        arguments = [a.arguments[0] if a.op is Op.SETTLE else a for a in node.arguments]
        if not any(argument in self._known for argument in arguments):
            return None
        a, *others = map(self._form, arguments)
        if node.op is Op.POWER:
            return _Scaled(a.factor**node.number, node.number * a.scale, a.summed)
        if node.op not in (Op.ADD, Op.MULTIPLY, Op.DIVIDE):
            return None
        b, summed = others[0], a.summed or others[0].summed
        if node.op is Op.MULTIPLY:
            return _Scaled(a.factor * b.factor, a.scale + b.scale, summed)
        if node.op is Op.DIVIDE:
            return _Scaled(a.factor / b.factor, a.scale - b.scale, summed)
        a, b = (b, a) if a.scale.op is Op.CONSTANT else (a, b)
        lead = a.scale - b.scale
        blend = a.factor * lead.apply(Op.LOGISTIC) + b.factor * (-lead).apply(Op.LOGISTIC)
        factor = a.factor if a.factor is b.factor else blend
        return _Scaled(factor, b.scale + lead.apply(Op.SOFTPLUS), True)

    def _rewritten(self, node: Node) -> Node:
        form = self._known.get(self.note(node))
        if form is None:
            return node
        result = form.factor * form.scale.apply(Op.EXP)
        self._known[result] = form
        return result

    def multiply(self, a: Node, b: Node) -> Node:
        """Return a b."""
        merge = all(node in self._known and not self._known[node].summed for node in (a, b))
        return self._rewritten(a * b) if merge else self.note(a * b)

    def divide(self, a: Node, b: Node) -> Node:
        """Return a / b."""
        return self._rewritten(a / b) if b in self._known else self.note(a / b)

    def power(self, a: Node, exponent: float) -> Node:
        """Return a to a fixed power."""
        return self._rewritten(a**exponent) if exponent < 1 else self.note(a**exponent)

    def log(self, a: Node) -> Node:
        """Return ln a."""
        form = self._form(a)
        return form.factor.apply(Op.LOG) + form.scale
