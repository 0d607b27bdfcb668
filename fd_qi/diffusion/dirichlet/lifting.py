"""A lifting z of what the nodal values leave of g: an H¹ function with that trace.

Where g serves in the cells around its facets, z is made of g itself. Otherwise see cones.py.
"""

from contextlib import suppress
from functools import reduce

import numpy as np

from fd_qi.arithmetic.intervals import Interval, around, mapped
from fd_qi.arithmetic.rounding import RELATIVE, growth
from fd_qi.diffusion.data.binding import Part, called
from fd_qi.diffusion.dirichlet.conical import cone_energies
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
from fd_qi.quadrature.rule import default_degree
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_GRADIENT = f"The gradient of {NAME}"
_BLEND_CONTEXT = 10  # a blend is singular where its parts meet, so its norm is found less closely
_POOR = 2  # an extension that multiplies the bound by this is compared with the cones


def unlifted(g: BoundaryValues, space: StarSpace) -> float:
    """Return the size below which g less its interpolant is rounding, and gets no lifting."""
    return extent_of(g.form, g.at_nodes(space)).share(
        min(16 * growth(space.element.degree), RELATIVE)
    )


class Lifting:
    """For g less its interpolant in ``space``, within a bound of about ``scale``.

    Attributes
    ----------
    needed
        Whether g differs from its interpolant on any facet.
    """

    def __init__(self, g: BoundaryValues, space: StarSpace, scale: float) -> None:
        self._g, self._form, self._space, self._context = g, g.form, space, scale**2
        self._nodal = g.at_nodes(space)
        self._same = unlifted(g, space)
        self._rough = np.zeros(g.form.is_natural.size, bool)
        self._remainders: list[Part] = []
        # Each marker has its own interpolant, so that a join moves its values and leaves no jump.
        for parts, nodal in zip(g.decided, g.unjoined(space), strict=True):
            for part in parts:
                if part.node.op is not Op.CONSTANT and space.stars.dim > 1:
                    interpolant = polynomial(g.form, space, nodal)
                    rough = np.unique(self._differing(part, interpolant))
                    self._remainders.append(Part(rough, part.node - interpolant))
                    self._rough[rough] = True
        self.needed = global_any(g.form.comm, self._rough)

    def distance(self, gap: FloatArray, by_cones: bool = False) -> Interval[FloatArray]:
        """Bound |||v − z|||² on each cell, for the v with the nodal values ``gap``."""
        own = self._form.energy.squares(self._space.element, gap)
        if not self.needed:
            return own
        comm, misses = self._form.comm, self._form.integrals.misses
        given, decided, earlier = self._g.given, self._g.parts, len(misses)
        context = self._context + global_sum(comm, own.midpoint)
        as_given = [part.node for part in given] == [part.node for part in decided]
        for parts in [] if by_cones else [given] if as_given else [given, decided]:
            with suppress(TargetError):
                return self._or_cones(self._by_extension(parts, gap, own, context), own, context)
            del misses[earlier:]
        return self._by_cones(own, context)

    def _or_cones(
        self, found: Interval[FloatArray], own: Interval[FloatArray], context: float
    ) -> Interval[FloatArray]:
        """Replace a poor extension. What g does inside the cells is arbitrary, and may be wild."""
        comm, misses = self._form.comm, self._form.integrals.misses
        energy, earlier = global_sum(comm, found.upper), len(misses)
        if energy > _POOR**2 * context:
            with suppress(TargetError):
                cones = self._by_cones(own, context)
                if global_sum(comm, cones.upper) < energy:
                    return cones
        del misses[earlier:]
        return found

    def _by_cones(self, own: Interval[FloatArray], context: float) -> Interval[FloatArray]:
        allowed = self._g.allowed_jump(self._nodal, between_markers=False, closely=True)
        check_trace_continuity(self._g, np.flatnonzero(self._rough), allowed)
        cones = cone_energies(self._form, self._remainders, context)
        computed, high = ((np.sqrt(x) + np.sqrt(cones)) ** 2 for x in (own.midpoint, own.upper))
        return around(computed, high - computed)

    def _differing(self, part: Part, other: Node) -> IntArray:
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
            for sides, sizes in nonzero_traces(gap, roots, self._same, degree):
                found.append(numbers(sides)[sizes.any(axis=1)])
            if gap.may_break:
                points = barycentric(quadrature_rule(facets.dim, degree)[0])
                values = gap.sample(inside(gap, roots), points, 0)
                found.append(numbers(roots)[np.isnan(values).any(axis=(1, 2, 3))])
        return np.concatenate(found)

    def _by_extension(
        self, parts: list[Part], gap: FloatArray, own: Interval[FloatArray], context: float
    ) -> Interval[FloatArray]:
        """Take z = χ (g − Ig) for each part, and blend those. Raise a TargetError if g fails."""
        form, element = self._form, self._space.element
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
        v = form.integrals.scalar(element, gap) - z
        context *= _BLEND_CONTEXT if blended else 1
        near = form.energy.squares_of(_GRADIENT, v, element.degree, layer, context, blended)
        return mapped(lambda squares: squares * ~layer, own) + near

    def _extended(self, part: Part, alone: bool) -> tuple[Node, BoolArray]:
        """Return χ (g − Ig) for one part, and the cells on which the cutoff χ is not zero."""
        form, space, integrals = self._form, self._space, self._form.integrals
        for decided in self._g.parts:
            mine = Part(np.intersect1d(decided.facets, part.facets), decided.node)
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

    def _unjoined(self, part: Part) -> FloatArray:
        """Return the nodal values of the marker that ``part`` belongs to."""
        g = self._g
        pairs = zip(g.given, g.decided, g.unjoined(self._space), strict=True)
        return next(n for whole, parts, n in pairs if any(part is p for p in (whole, *parts)))


def _blend(
    form: BilinearForm, first: Node, on_first: IntArray, second: Node, on_second: IntArray
) -> Node:
    """Return a function that is ``first`` on some facets and ``second`` on others."""
    space = form.frozen.space(form.stars.dim)
    hat, nodes = space.element.hat, space.nodes[form.stars.own_cells]
    # Each node of degree d stands for a vertex, an edge or a facet, whose bubble this is.
    bubbles = np.where(hat[:, None] > 1e-12, hat, 1).prod(axis=2)
    away = [~space.on_facets(facets)[nodes] @ bubbles for facets in (on_first, on_second)]
    weight, total = (form.integrals.scalar(space.element, w) for w in (away[0], away[0] + away[1]))
    return first + weight / total * (second - first)
