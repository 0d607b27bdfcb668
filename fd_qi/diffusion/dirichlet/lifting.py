"""A lifting z of g − Ig, where I interpolates at the nodes: a function in H¹ with that trace.

The potential must equal g on the Dirichlet facets, and no polynomial does. If the expression for g
is in H¹ on the cells at those facets, z is the *extension* χ (g − Ig), where χ sums the hat
functions of the facets on which g is no polynomial. Its energy is integrated, so that bound is
close. Otherwise z is the conical lifting of conical.py, which needs g on the facets alone.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.intervals import Interval, around, mapped
from fd_qi.arithmetic.rounding import RELATIVE, growth
from fd_qi.diffusion.data.binding import FacetDatum, called
from fd_qi.diffusion.dirichlet.conical import conical_energies
from fd_qi.diffusion.dirichlet.continuity import check_trace_continuity
from fd_qi.diffusion.dirichlet.values import (
    NAME,
    BoundaryValues,
    extent_of,
    greatest,
    polynomial,
    values_at,
)
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.elements.lagrange import barycentric, quadrature_rule
from fd_qi.elements.layout import StarSpace
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node, Op
from fd_qi.meshes.pieces import Pieces, joined
from fd_qi.quadrature.hypotheses import check_continuity, nonzero_traces
from fd_qi.quadrature.jumps import TOLERANCE, inside
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.quadrature.resolved import Miss
from fd_qi.quadrature.rule import default_degree
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_GRADIENT = f"The gradient of {NAME}"
_BLEND_CONTEXT = 10  # a blend is singular where its parts meet, so its norm is found less closely
_POOR = 2  # an extension that multiplies the bound by this is compared with the conical lifting


def negligible_remainder(g: BoundaryValues, space: StarSpace) -> float:
    """Return the size below which g less its interpolant is rounding, and gets no lifting."""
    share = min(16 * growth(space.element.degree), RELATIVE)
    return extent_of(g.form, g.at_nodes(space)).share(share)


class _Gap(NamedTuple):
    """The discrete function v from which z is to be subtracted."""

    values: FloatArray  # (cells, nodes)
    energies: Interval[FloatArray]  # (cells,): |||v|||²
    context: float  # the energy to which the accuracy of the quadrature is relative


class _Attempt(NamedTuple):
    """What one choice of z gives."""

    energies: Interval[FloatArray]  # (cells,): |||v − z|||²
    total: float  # the sum of their upper ends
    misses: list[Miss]  # the warnings of the quadrature, if this z is taken


class Lifting:
    """The liftings of g less its interpolant in ``space``, within a bound of about ``scale``.

    Attributes
    ----------
    needed
        Whether g differs from its interpolant on any facet.
    """

    def __init__(self, g: BoundaryValues, space: StarSpace, scale: float) -> None:
        self._g, self._form, self._space, self._context = g, g.form, space, scale**2
        self._nodal = g.at_nodes(space)
        self._negligible = negligible_remainder(g, space)
        self._rough = np.zeros(g.form.is_natural.size, bool)  # the facets on which g ≠ Ig
        self._remainders: list[FacetDatum] = []  # g − Ig on those
        # Each marker has its own interpolant, so that a join moves its values and leaves no jump.
        for parts, nodal in zip(g.decided, g.unjoined(space), strict=True):
            for part in parts:
                if part.node.op is not Op.CONSTANT and space.stars.dim > 1:
                    interpolant = polynomial(g.form, space, nodal)
                    rough = np.unique(self._differing(part, interpolant))
                    self._remainders.append(FacetDatum(rough, part.node - interpolant))
                    self._rough[rough] = True
        self.needed = global_any(g.form.comm, self._rough)

    def distance(self, gap: FloatArray) -> Interval[FloatArray]:
        """Bound |||v − z|||² on each cell, for the v with nodal values ``gap``. Collective."""
        v = self._measured(gap)
        if not self.needed:
            return v.energies
        best = self._extension_as_given(v) or self._extension_by_branches(v)
        if best is None:
            best = self._conical(v)
        elif best.total > _POOR**2 * v.context:  # What g does inside the cells may be wild.
            with suppress(TargetError):
                best = min(best, self._conical(v), key=lambda attempt: attempt.total)
        return self._accept(best)

    def conical_distance(self, gap: FloatArray) -> Interval[FloatArray]:
        """Return the same for the conical lifting. Collective."""
        v = self._measured(gap)
        return self._accept(self._conical(v)) if self.needed else v.energies

    def _measured(self, gap: FloatArray) -> _Gap:
        energies = self._form.energy.squares(self._space.element, gap)
        return _Gap(gap, energies, self._context + global_sum(self._form.comm, energies.midpoint))

    def _attempt(self, energies_of: Callable[[], Interval[FloatArray]]) -> _Attempt:
        """Compute the energies of a lifting, and hold back the quadrature's warnings about it."""
        misses = self._form.integrals.misses
        earlier = len(misses)
        try:
            energies = energies_of()
            return _Attempt(energies, global_sum(self._form.comm, energies.upper), misses[earlier:])
        finally:
            del misses[earlier:]

    def _accept(self, attempt: _Attempt) -> Interval[FloatArray]:
        self._form.integrals.misses.extend(attempt.misses)
        return attempt.energies

    def _extension_as_given(self, v: _Gap) -> _Attempt | None:
        """Extend the expressions that the user wrote. None if they do not serve in the cells."""
        with suppress(TargetError):
            return self._attempt(lambda: self._by_extension(self._g.given, v))
        return None

    def _extension_by_branches(self, v: _Gap) -> _Attempt | None:
        """Extend, from each facet, the branches that the conditionals of g take there."""
        if [part.node for part in self._g.given] != [part.node for part in self._g.parts]:
            with suppress(TargetError):
                return self._attempt(lambda: self._by_extension(self._g.parts, v))
        return None

    def _conical(self, v: _Gap) -> _Attempt:
        """Take the conical lifting, with |||v − z||| ≤ |||v||| + |||z||| on each cell."""

        def energies() -> Interval[FloatArray]:
            allowed = self._g.allowed_jump(self._nodal, between_markers=False, closely=True)
            check_trace_continuity(self._g, np.flatnonzero(self._rough), allowed)
            z = np.sqrt(conical_energies(self._form, self._remainders, v.context))
            computed, high = (
                (np.sqrt(x) + z) ** 2 for x in (v.energies.midpoint, v.energies.upper)
            )
            return around(computed, high - computed)

        return self._attempt(energies)

    def _differing(self, part: FacetDatum, other: Node) -> IntArray:
        """Return the facets of ``part`` on which its limit from inside is not that of ``other``.

        That includes those beside which it has no value.
        """
        stars, found = self._form.stars, [part.facets[:0]]

        def numbers(sides: Pieces) -> IntArray:
            return sides.cells * (stars.dim + 1) + sides.facets()

        gap = self._form.integrals.target(NAME, part.node - other)
        facets, degree = Facets(stars, part.facets), default_degree(self._space.element)
        with called(NAME), collective(stars.comm):
            roots = facets.lift(joined(facets.roots(gap)))
            for sides, sizes in nonzero_traces(gap, roots, self._negligible, degree):
                found.append(numbers(sides)[sizes.any(axis=1)])
            if gap.may_break:
                points = barycentric(quadrature_rule(facets.dim, degree)[0])
                values = gap.sample(inside(gap, roots), points, 0)
                found.append(numbers(roots)[np.isnan(values).any(axis=(1, 2, 3))])
        return np.concatenate(found)

    def _by_extension(self, parts: list[FacetDatum], v: _Gap) -> Interval[FloatArray]:
        """Take z = χ (g − Ig) for each part, and blend those. Raise a TargetError if g fails."""
        form, element, context = self._form, self._space.element, v.context
        rough = [global_any(form.comm, self._rough[part.facets]) for part in parts]
        # The parts on which g is a polynomial all have the remainder zero, and count as one.
        covered = [part.facets for part, is_rough in zip(parts, rough, strict=True) if not is_rough]
        z, layers, blended = form.binding.zero, [], len(parts) > 1
        for part in (part for part, is_rough in zip(parts, rough, strict=True) if is_rough):
            new, layer = self._extended(part, alone=sum(rough) == 1)
            if blended:  # Checking each part for a finite energy is far quicker than the blend.
                form.energy.squares_of(_GRADIENT, new, element.degree, layer, context)
            z = _blend(form, z, np.concatenate(covered), new, part.facets) if covered else new
            covered.append(part.facets)
            layers.append(layer)
        layer = reduce(np.logical_or, layers)
        rest = form.integrals.scalar(element, v.values) - z
        context *= _BLEND_CONTEXT if blended else 1
        near = form.energy.squares_of(_GRADIENT, rest, element.degree, layer, context, blended)
        return mapped(lambda squares: squares * ~layer, v.energies) + near

    def _extended(self, part: FacetDatum, alone: bool) -> tuple[Node, BoolArray]:
        """Return χ (g − Ig) for one part, and the cells on which the cutoff χ is not zero."""
        form, space, integrals = self._form, self._space, self._form.integrals
        for decided in self._g.parts:
            mine = FacetDatum(np.intersect1d(decided.facets, part.facets), decided.node)
            other = mine.node is not part.node and global_any(form.comm, len(mine.facets))
            if other and global_any(form.comm, len(self._differing(mine, part.node))):
                raise TargetError(f"{NAME} is not its own limit from inside.")
        linear, stars = form.frozen.space(1), form.stars
        cutoff = linear.on_facets(part.facets[self._rough[part.facets]])
        cutoff = cutoff[linear.nodes[stars.own_cells]]
        layer = Cells(stars, np.flatnonzero(cutoff.any(axis=1)).astype(np.int32))

        hats = np.tile(space.element.hat, (len(layer), 1))[:, None]
        points = Pieces(layer.cells.repeat(space.element.size), hats)
        inner, _ = values_at(form, part.node, points, np.full(stars.dim + 1, 1 / (stars.dim + 1)))
        inner = greatest(space, space.nodes[layer.cells], inner)
        with called(NAME):
            allowed = extent_of(form, inner).share(TOLERANCE)
            check_continuity(integrals.target(NAME, part.node), layer, allowed)
        nodal = np.where(space.on_facets(part.facets), self._unjoined(part), inner)
        interpolant = polynomial(form, space, nodal)
        z = integrals.scalar(linear.element, cutoff.astype(float)) * (part.node - interpolant)
        if not alone:  # g may have no value in the layers of the other parts
            z = integrals.constants(cutoff.any(axis=1)).item().pick(z, form.binding.zero)
        return z, cutoff.any(axis=1)

    def _unjoined(self, part: FacetDatum) -> FloatArray:
        """Return the nodal values of the marker that ``part`` belongs to."""
        g = self._g
        pairs = zip(g.given, g.decided, g.unjoined(self._space), strict=True)
        return next(n for whole, parts, n in pairs if any(part is p for p in (whole, *parts)))


def _blend(
    form: BilinearForm, first: Node, on_first: IntArray, second: Node, on_second: IntArray
) -> Node:
    """Return a function that is ``first`` on some facets and ``second`` on others.

    It is first + b₁ / (b₁ + b₂) (second − first), where each b vanishes on its own facets alone.
    """
    space = form.frozen.space(form.stars.dim)
    hat, nodes = space.element.hat, space.nodes[form.stars.own_cells]
    # Each node of degree d stands for a vertex, an edge or a facet, whose bubble this is.
    bubbles = np.where(hat[:, None] > 1e-12, hat, 1).prod(axis=2)
    away = [~space.on_facets(facets)[nodes] @ bubbles for facets in (on_first, on_second)]
    weight, total = (form.integrals.scalar(space.element, w) for w in (away[0], away[0] + away[1]))
    return first + weight / total * (second - first)
