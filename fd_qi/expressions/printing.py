"""Data as a user would type them. UFL's own ``repr`` of one Function fills several lines."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from firedrake import Constant, Function
from ufl import classes as ufl

_LONGEST = 200  # characters for one expression
_DEEPEST = 12  # nested operators
_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly a text binds
_NAMES = {"MaxValue": "max_value", "MinValue": "min_value", "AndCondition": "And"}
_NAMES |= {"OrCondition": "Or", "NotCondition": "Not", "ComponentTensor": "as_tensor"}


def as_call(statement: Any) -> str:
    """Return the call that makes a dataclass, with the arguments that are not its defaults."""
    given = {field: as_typed(getattr(statement, field.name)) for field in fields(statement)}
    changed = [f"{f.name}={text}" for f, text in given.items() if text != repr(f.default)]
    return f"{type(statement).__name__}({', '.join(changed)})"


def as_typed(datum: object) -> str:
    """Return the ``repr`` of a datum, with its UFL expressions as formulas in x, y and z."""
    if isinstance(datum, Mapping):
        return "{" + ", ".join(f"{key!r}: {as_typed(x)}" for key, x in datum.items()) + "}"
    if isinstance(datum, list | tuple):
        return "[" + ", ".join(map(as_typed, datum)) + "]"
    text = _text(datum, _SUM, _DEEPEST) if isinstance(datum, ufl.Expr) else repr(datum)
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "..."


def function_name(kind: type) -> str:
    """Return the name of the function that makes a UFL operator, as max_value makes a MaxValue."""
    return _NAMES.get(kind.__name__, kind.__name__.lower())


def _text(e: Any, binding: int, depth: int) -> str:
    """Return ``e`` to some ``depth``, in brackets if it binds less tightly than ``binding``."""
    if not e.ufl_operands:
        text = _terminal(e)
        own = _PRODUCT if text.startswith("-") else _ATOM
    else:
        text, own = _operator(e, depth - 1) if depth else ("...", _ATOM)
    return text if own >= binding else f"({text})"


def _terminal(e: Any) -> str:
    if isinstance(e, Constant):
        return f"Constant({np.asarray(e.values()).reshape(e.ufl_shape).tolist()})"
    if isinstance(e, Function):
        return e.name()
    if isinstance(e, ufl.RealValue):
        return f"{float(e):.12g}"
    if isinstance(e, ufl.SpatialCoordinate | ufl.FacetNormal):
        return str(e)
    return type(e).__name__ if isinstance(e, ufl.GeometricQuantity) else str(e)


def _operator(e: Any, depth: int) -> tuple[str, int]:
    """Return the text of an operator, and how tightly it binds."""

    def operand(place: int, binding: int = _SUM) -> str:
        return _text(e.ufl_operands[place], binding, depth)

    if isinstance(e, ufl.Sum):
        return f"{operand(0)} + {operand(1)}".replace(" + -", " - "), _SUM
    if isinstance(e, ufl.Product):
        first, second = operand(0, _PRODUCT), operand(1, _PRODUCT)
        if second.startswith("-"):
            first, second = first[1:] if first.startswith("-") else "-" + first, second[1:]
        return {"1": second, "-1": "-" + second}.get(first, f"{first}*{second}"), _PRODUCT
    if isinstance(e, ufl.Division):
        return f"{operand(0, _PRODUCT)}/{operand(1, _POWER)}", _PRODUCT
    if isinstance(e, ufl.Power):
        return f"{operand(0, _ATOM)}**{operand(1, _ATOM)}", _POWER
    if isinstance(e, ufl.EQ | ufl.NE | ufl.LT | ufl.LE | ufl.GT | ufl.GE):
        return f"{operand(0)} {e._name} {operand(1)}", _SUM
    if isinstance(e, ufl.Restricted):
        return f"{operand(0, _ATOM)}({e.side()!r})", _ATOM
    if isinstance(e, ufl.Indexed):
        whole, indices = e.ufl_operands
        if isinstance(whole, ufl.SpatialCoordinate) and isinstance(indices[0], ufl.FixedIndex):
            return "xyz"[int(indices[0])], _ATOM
        if isinstance(whole, ufl.Grad) and len(indices) == 1:
            return f"{_text(whole.ufl_operands[0], _ATOM, depth)}.dx({indices})", _ATOM
        return f"{operand(0, _ATOM)}[{indices}]", _ATOM
    listed = ", ".join(map(operand, range(len(e.ufl_operands))))
    if isinstance(e, ufl.ListTensor):
        return f"[{listed}]", _ATOM
    return f"{function_name(type(e))}({listed})", _ATOM
