"""Integrals over inner facets, for a test function in H¹.

Such a v has one value on a facet. So ∫ g v dS is a source on a *sheet* of inner facets, whatever
side v is taken from. A load is integrated cell by cell, so g must be a mean avg(h) = (h⁺ + h⁻) / 2,
where each cell evaluates h with its own data and its own outward normal. For example,
jump(q, n) = avg(2 q·n). A g that is continuous is its own mean.
"""

from fractions import Fraction
from typing import Any

from firedrake import Function
from ufl import H1, classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from fd_qi.diffusion.variational.integrands import NotCovered
from fd_qi.diffusion.variational.terms import Term, Terms, contains
from fd_qi.targets.functions import nodal_element
from fd_qi.targets.inputs import is_parameter


def _unrestricted(expression: classes.Expr) -> classes.Expr:
    """Drop each ('+') and ('-') from an ``expression``."""

    def image(node: Any, *operands: classes.Expr) -> classes.Expr:
        if isinstance(node, classes.Restricted):
            return operands[0]
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return map_expr_dag(image, expression)


def has_one_trace(expression: classes.Expr) -> bool:
    """Tell whether Firedrake finds the same value of an ``expression`` on both sides of a facet."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, Function) and not is_parameter(node):
            if not (nodal_element(node) and node.ufl_element().sobolev_space <= H1):
                return False
        elif isinstance(node, classes.GeometricQuantity):
            if not isinstance(node, classes.SpatialCoordinate):
                return False
        elif isinstance(node, classes.Grad) and contains(node, Function):
            return False
    return True


def _sides(factor: classes.Expr) -> set[str]:
    """Return the sides whose values a ``factor`` needs. "" stands for one that is not given."""
    if has_one_trace(factor):
        return set()
    if isinstance(factor, classes.Restricted):
        return {factor.side()}
    if isinstance(factor, classes.Grad):
        return {
            n.side() for n in unique_pre_traversal(factor) if isinstance(n, classes.Restricted)
        } or {""}
    below = [x for x in factor.ufl_operands if not isinstance(x, classes.MultiIndex)]
    return set().union(*map(_sides, below)) if below else {""}


def _is_normal(factor: classes.Expr) -> bool:
    """Tell whether a ``factor`` is a component of the normal of one side."""
    inner = factor.ufl_operands[0] if isinstance(factor, classes.Restricted) else None
    return isinstance(inner, classes.Indexed) and isinstance(
        inner.ufl_operands[0], classes.FacetNormal
    )


def _with_normal_of(side: str, term: Term) -> Terms:
    """Write a ``term`` with the normal of one ``side``, and restrict only what needs it."""
    factor: Any
    sign, factors = 1, []
    for factor in term.factors:
        if _is_normal(factor) and factor.side() != side:
            sign, factor = -sign, factor.ufl_operands[0](side)
        factors.append(factor if _sides(factor) else _unrestricted(factor))
    return Terms.of(term._replace(factors=tuple(factors))).times(sign)


def without_jumps(terms: Terms) -> tuple[Terms, bool]:
    """Put v('+') = v('-') and n('-') = −n('+'). Return the terms, and whether any cancelled."""
    terms = terms.mapped(lambda term: _with_normal_of("+", term))

    def one_sided(term: Term) -> Terms:
        assert term.test is not None
        return Terms.of(term if term.test.axes else term._replace(test=term.test._replace(side="")))

    merged = terms.mapped(one_sided)
    before, after = (sum(map(abs, each.numbers.values())) for each in (terms, merged))
    return merged, after < before


def sheet_source(terms: Terms) -> Terms:
    """Return the h v for which ``terms``, from ``without_jumps``, are avg(h) v.

    A term with data of one side goes to the h of that side, twice. One with no side goes to both.
    """
    halves = {"+": Terms(), "-": Terms()}
    for term, number in terms.numbers.items():
        sides = set().union(*(_sides(f) for f in term.factors if not _is_normal(f)))
        if len(sides) > 1 or "" in sides:
            cause = "lacks a ('+') or a ('-')" if "" in sides else "mixes the two sides of a facet"
            raise NotCovered(f"The term {Terms([(term, number)])} on inner facets {cause}.")
        for side in sides or "+-":
            own = _with_normal_of(side, term).times(number * Fraction(2 if sides else 1))
            halves[side] += own.mapped(
                lambda t: Terms.of(t._replace(factors=tuple(map(_unrestricted, t.factors))))
            )
    if halves["+"] != halves["-"]:
        raise NotCovered(
            f"The term {terms} on inner facets depends on which side is called '+', and "
            "refinement may swap the two. Write it with avg and jump."
        )
    return halves["+"]
