"""From a UFL integrand to its ``Terms``. What is not linear in v, or not affine in u, is refused.

As in ``expressions/translation.py``, UFL only lowers the tensor algebra. Derivatives of the data
are left standing, and are taken when the data are evaluated.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Function
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_pre_traversal

from fd_qi.diffusion.variational.terms import Partial, Term, Terms, depends_on_side
from fd_qi.errors import TargetError
from fd_qi.expressions.printing import function_name
from fd_qi.expressions.tensors import ArrayEvaluator
from fd_qi.targets.inputs import is_parameter

_OF_DATA = (
    *(classes.MathFunction, classes.BesselFunction, classes.Atan2, classes.Abs, classes.Power),
    *(classes.MaxValue, classes.MinValue, classes.Condition),
)


class NotCovered(TargetError):
    """A term is outside what is being read. The message names it, and lacks only the way out."""


class Expansion(ArrayEvaluator):
    """Multiplies out integrands in ``dim`` dimensions.

    The ``unknown`` Function, if any, stands for the trial function, as it does in F == 0. Any other
    Function that is a key of ``copies`` is replaced by its copy.
    """

    def __init__(
        self,
        dim: int,
        unknown: Function | None = None,
        copies: Mapping[Function, Function] | None = None,
    ) -> None:
        super().__init__()
        self._dim, self.unknown, self.copies = dim, unknown, copies or {}

    def terms(self, integrand: classes.Expr) -> Terms:
        return self.array(apply_algebra_lowering(integrand)).item()

    def number(self, value: float) -> Terms:
        return Terms.of(value)

    def terminal(self, terminal: Any) -> np.ndarray:
        shape = terminal.ufl_shape
        if isinstance(terminal, classes.Argument) or terminal is self.unknown:
            is_test = isinstance(terminal, classes.Argument) and terminal.number() == 0
            partials = map(Partial, range(int(np.prod(shape))))
            entries = [Term(test=p) if is_test else Term(trial=p) for p in partials]
        else:
            _check_known(terminal)
            whole = self.copies.get(terminal, terminal)
            mixed = isinstance(whole, Function) and len(whole.subfunctions) > 1
            parts = whole.subfunctions if mixed else [whole]
            entries = [x[i] if i else x for x in parts for i in np.ndindex(x.ufl_shape)]
        return np.array([*map(Terms.of, entries)], object).reshape(shape)

    def operation(self, kind: type) -> Callable[..., Any]:
        linear: dict[type, Callable[..., Terms]] = {
            classes.Sum: _sum,
            classes.Product: _product,
            classes.Division: _quotient,
            classes.Conditional: _conditional,
            classes.PositiveRestricted: partial(_restricted, "+"),
            classes.NegativeRestricted: partial(_restricted, "-"),
            classes.Imag: lambda a: Terms(),
            **dict.fromkeys((classes.Real, classes.Conj), lambda a: a),
        }
        if kind in linear:
            return linear[kind]
        if issubclass(kind, _OF_DATA):
            return partial(_of_data, kind)
        raise NotCovered(f"The form has the operator {kind.__name__}, which cannot be read.")

    def gradient(self, array: np.ndarray) -> np.ndarray:
        slopes = [[derivative(entry, axis) for axis in range(self._dim)] for entry in array.flat]
        return np.array(slopes, object).reshape(*array.shape, self._dim)


def _check_known(terminal: classes.Terminal) -> None:
    if isinstance(terminal, classes.GeometricFacetQuantity | classes.ComplexValue) and (
        not isinstance(terminal, classes.FacetNormal)
    ):
        raise NotCovered(f"The form has the quantity {type(terminal).__name__}, which is no datum.")


def _nonlinear(text: str, *operands: Terms) -> NotCovered:
    name = "u" if all(x.has_trial for x in operands) else "v"
    return NotCovered(f"The term {text} is nonlinear in {name}.")


def _sum(a: Terms, b: Terms) -> Terms:
    """Add. A sum of data becomes one factor, so that (T − 300)² loses no digits by expansion.

    One with a normal or a ('+') stays apart, since ``sheets.py`` sorts its terms by side.
    """
    total = a + b
    if len(total.numbers) < 2 or not total.is_datum or any(map(depends_on_side, total.factors)):
        return total
    return Terms.of(total.expression())


def _product(a: Terms, b: Terms) -> Terms:
    if (a.has_test and b.has_test) or (a.has_trial and b.has_trial):
        raise _nonlinear(f"({a})*({b})", a, b)
    return a * b


def _quotient(a: Terms, b: Terms) -> Terms:
    if not b.is_datum:
        raise _nonlinear(f"({a})/({b})", b)
    if not b:
        raise NotCovered(f"The form divides {a} by zero.")
    if not b.factors:
        return a.times(1 / b.numbers[Term()])
    return a * Terms.of(1 / b.expression())


def _of_data(kind: type, *operands: Any) -> object:
    """Apply a nonlinear function, or form a condition. Neither may hold v or u."""
    terms = [operand for operand in operands if isinstance(operand, Terms)]
    if found := [operand for operand in terms if not operand.is_datum]:
        listed, name = ", ".join(map(str, terms)), function_name(kind)
        text = "({})**{}".format(*terms) if kind is classes.Power else f"{name}({listed})"
        raise _nonlinear(text, found[0])
    value = kind(*(x.expression() if isinstance(x, Terms) else x for x in operands))
    return value if isinstance(value, classes.Condition) else Terms.of(value)


def _conditional(condition: classes.Condition, yes: Terms, no: Terms) -> Terms:
    """Take the condition into the coefficient of each derivative of v and u."""
    total = Terms()
    for test, trial in dict.fromkeys((t.test, t.trial) for t in (*yes.numbers, *no.numbers)):
        branches = (branch.coefficient(test, trial).expression() for branch in (yes, no))
        chosen = Terms.of(ufl.conditional(condition, *branches))
        total += chosen * Terms.of(Term((), test, trial))
    return total


def _restricted(side: str, terms: Any) -> Terms:
    """Restrict v, u and each factor that is not constant to one ``side`` of a facet."""

    def image(term: Term) -> Terms:
        test, trial = (p and p._replace(side=p.side or side) for p in (term.test, term.trial))
        factors = [f(side) if _varies_along(f, None) else f for f in term.factors]
        return Terms.of(Term(tuple(factors), test, trial))

    return terms.mapped(image)


def _varies_along(factor: classes.Expr, axis: int | None) -> bool:
    """Tell whether a ``factor`` may depend on one coordinate, or for None on any."""
    nodes = [*unique_pre_traversal(factor)]
    for node in nodes:
        if isinstance(node, Function | classes.GeometricQuantity) and not (
            is_parameter(node) or isinstance(node, classes.SpatialCoordinate)
        ):
            return True
    return any(axis in (None, found) for found in map(_axis_of, nodes) if found is not None)


def _axis_of(node: classes.Expr) -> int | None:
    """Return i if the ``node`` is the coordinate x[i]."""
    if isinstance(node, classes.Indexed):
        whole, indices = node.ufl_operands
        return int(indices[0]) if isinstance(whole, classes.SpatialCoordinate) else None
    return None


def derivative(terms: Terms, axis: int) -> Terms:
    """Differentiate along an ``axis``, within each cell. As in UFL, a jump contributes nothing."""

    def slope(factor: Any) -> Terms:
        if not _varies_along(factor, axis):
            return Terms()
        if isinstance(factor, classes.Indexed) and isinstance(factor.ufl_operands[0], classes.Grad):
            gradient, (first,) = factor.ufl_operands
            if int(first) > axis:  # In one order, so that the divergence of a curl cancels.
                return Terms.of(ufl.grad(ufl.grad(*gradient.ufl_operands)[axis])[int(first)])
        return Terms.of(1 if _axis_of(factor) == axis else ufl.grad(factor)[axis])

    def raised(p: Partial) -> Partial:
        return p._replace(axes=tuple(sorted((*p.axes, axis))))

    def image(term: Term) -> Terms:
        total, factors = Terms(), term.factors
        for k, factor in enumerate(factors):
            total += slope(factor) * Terms.of(term._replace(factors=factors[:k] + factors[k + 1 :]))
        if term.test:
            total += Terms.of(term._replace(test=raised(term.test)))
        if term.trial:
            total += Terms.of(term._replace(trial=raised(term.trial)))
        return total

    return terms.mapped(image)
