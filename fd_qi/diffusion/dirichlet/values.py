"""The Dirichlet data g: their values at the nodes, and the checks that they do not jump there.

A g with a jump is the trace of no function in H¹, so the problem would have no solution of finite
energy. Each facet reads g for itself, with a bound on the rounding. Where facets meet, values that
agree up to that are joined at the largest, and any others are refused.

Arrays of nodal values have the shape (local nodes,), and −∞ off the Dirichlet facets.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.rounding import FEW_OPERATIONS
from fd_qi.diffusion.data.binding import FacetDatum, FacetKind, called
from fd_qi.diffusion.data.conditionals import Ties, limits
from fd_qi.diffusion.dirichlet.edges import facet_edges
from fd_qi.diffusion.forms.bilinear import BilinearForm, Statement
from fd_qi.elements.layout import StarSpace
from fd_qi.errors import BoundaryError, keyword
from fd_qi.expressions.graph import Node, Op, ancestry
from fd_qi.meshes.pieces import Pieces, joined
from fd_qi.quadrature.hypotheses import nonzero_traces
from fd_qi.quadrature.integrand import not_finite
from fd_qi.quadrature.jumps import INSET, TOLERANCE
from fd_qi.quadrature.regions import Facets
from fd_qi.runtime.parallel import collective, global_any, global_max
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

NAME = keyword("boundary_value")
_DETERMINING = 5  # the degree whose nodes tell any two Functions apart on an edge in 3D


class Extent(NamedTuple):
    """The least and the greatest of some values."""

    low: float
    high: float

    @property
    def size(self) -> float:
        """Their largest absolute value."""
        return max(-self.low, self.high, 0.0)

    def share(self, share: float) -> float:
        """Return a share of their variation, plus their rounding."""
        return max(share * (self.high - self.low), 0.0) + 2 * FEW_OPERATIONS * self.size


class Nodal(NamedTuple):
    """What some facets say of each local node. On the others, the three are −∞, −∞ and ∞."""

    values: FloatArray  # the greatest of their values
    at_least: FloatArray  # the greatest, less its rounding
    at_most: FloatArray  # the least, plus its rounding


def extent_of(form: BilinearForm, values: FloatArray) -> Extent:
    """Return the extent of the finite ``values`` of all ranks."""
    finite = values[np.isfinite(values)]
    low, high = (max(form.comm.allgather(x.max(initial=-np.inf))) for x in (-finite, finite))
    return Extent(-low, high)


def greatest(space: StarSpace, nodes: IntArray, values: FloatArray) -> FloatArray:
    """Return the greatest of all ranks' ``values`` at each local node, or −∞."""
    merged = np.full(space.node_halo.size, -np.inf)
    np.maximum.at(merged, nodes.ravel(), values.ravel())
    return space.node_halo.combine(merged, np.maximum)


def polynomial(form: BilinearForm, space: StarSpace, nodal: FloatArray) -> Node:
    """Return the function with ``nodal`` values at the local nodes, where −∞ stands for zero."""
    values = np.nan_to_num(nodal, neginf=0)[space.nodes[form.frozen.own]]
    return form.integrals.scalar(space.element, values)


def values_at(
    form: BilinearForm, g: Node, points: Pieces, centres: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the limits of g at ``points`` from the barycentric ``centres``, and their errors."""
    if g.op is Op.CONSTANT:
        return np.full(len(points), g.number), np.full(len(points), g.error)
    stars, inputs = form.stars, form.binding.inputs
    target, step = form.integrals.target(NAME, g), INSET * stars.blur[points.cells]
    shift = step[:, None, None] * (centres - points.each)
    with called(NAME):
        values = limits(g, points, Pieces(points.cells, points.corners + shift), inputs)
    with called(NAME), collective(stars.comm), np.errstate(all="ignore"):
        errors = np.maximum(4 * target.enclose(points, 0).noise, target.rounding(points))
        errors = np.nan_to_num(errors, posinf=0)
        # A removable singularity takes its value from inside the cell.
        rows = np.flatnonzero(np.isnan(values))
        near, far = (
            target.evaluate(points[rows].inset(times * step[rows]), np.ones((1, 1)), 0).ravel()
            for times in (1, 1024)
        )
        values[rows], errors[rows] = near, 2 * np.abs(far - near)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise not_finite(target, points.place(stars, row), False)
    return values, errors


class BoundaryValues:
    """g, which is zero on the Dirichlet facets that are in none of the ``given`` parts.

    Attributes
    ----------
    given : list of FacetDatum
        One for each marker, as it was written.
    decided : list of lists of FacetDatum
        Each of those, split so that its conditionals take one branch on each part.
    parts : list of FacetDatum
        All the ``decided`` ones.
    constant, exact
        Whether g is a constant on each of the ``parts``, and whether those have no rounding error.
    """

    def __init__(self, form: BilinearForm, given: Sequence[FacetDatum] = ()) -> None:
        self.form, rest = form, form.frozen.dirichlet.copy()
        for part in given:
            rest.flat[part.facets] = False
        zero = FacetDatum(np.flatnonzero(rest), form.binding.zero)
        self.given = [*given, *[zero] * global_any(form.comm, rest)]
        self._decide(Ties.AS_WRITTEN)
        if any(node.op is Op.ATAN2 for node in ancestry(part.node for part in given)):
            try:
                self.check(form.frozen.space(1))
            except BoundaryError:  # The boundary runs along the cut of an angle.
                self._decide(Ties.ANGLES_FROM_INSIDE)

    def _decide(self, ties: Ties) -> None:
        """Split the ``given`` parts by the branches of their conditionals, with these ``ties``."""
        self.decided = [self.form.binding.decided(NAME, part, ties) for part in self.given]
        self.parts = [part for parts in self.decided for part in parts]
        self.constant = all(part.node.op is Op.CONSTANT for part in self.parts)
        self.exact = self.constant and not any(part.node.error for part in self.parts)
        self._nodal: dict[StarSpace, list[Nodal]] = {}

    def at_nodes(self, space: StarSpace) -> FloatArray:
        """Return g at the local nodes on Dirichlet facets, and −∞ at the others.

        Where markers meet, it is the largest of their values. Those must agree up to their rounding
        errors and ``allowed_jump``, or else this raises a BoundaryError.
        """
        merged = np.full(space.node_halo.size, -np.inf)
        least = -merged
        for values, at_least, at_most in self._by_marker(space):
            slack = np.subtract(values, at_least, np.zeros(len(values)), where=values > -np.inf)
            highest = np.where(values > -np.inf, values + slack, at_most)
            merged, least = np.maximum(merged, at_least), np.minimum(least, highest)
        values = np.max([merged, *(nodal.values for nodal in self._by_marker(space))], axis=0)
        if len(self.given) > 1:
            self._refuse_jumps(space, merged - least, values, between_markers=True)
        return values

    def unjoined(self, space: StarSpace) -> list[FloatArray]:
        """Return the same values for each marker, before they are moved to meet the others'."""
        return [nodal.values for nodal in self._by_marker(space)]

    def nodal_errors(self, space: StarSpace) -> FloatArray:
        """Bound the rounding error of g at each local node. It is zero off the Dirichlet facets."""
        errors = np.zeros(space.node_halo.size)
        if self.exact:
            return errors
        for values, at_least, _ in self._by_marker(space):
            own = np.isfinite(values)
            errors[own] = np.maximum(errors[own], values[own] - at_least[own])
        return errors

    def largest_join(self, space: StarSpace) -> float:
        """Return how far ``at_nodes`` has moved a marker's value to make it meet another's."""
        if len(self.given) < 2:
            return 0.0
        joined, moves = self.at_nodes(space), [0.0]
        for values in self.unjoined(space):
            own = np.isfinite(values)
            moves.append((joined[own] - values[own]).max(initial=0))
        return global_max(self.form.comm, moves)

    def check(self, space: StarSpace) -> None:
        """Refuse values that jump from one facet to the next."""
        values = self.at_nodes(space)
        for nodal in self._by_marker(space):
            self._refuse_jumps(space, nodal.at_least - nodal.at_most, values, between_markers=False)
        if self.form.stars.dim == 3 and not self.constant:
            self._check_edges(space, values)

    def _by_marker(self, space: StarSpace) -> list[Nodal]:
        if space not in self._nodal:
            self._nodal[space] = [self._read(space, parts) for parts in self.decided]
        return self._nodal[space]

    def _read(self, space: StarSpace, parts: list[FacetDatum]) -> Nodal:
        """Evaluate the ``parts`` of one marker at the nodes of each of their facets."""
        element, dim, found = space.element, space.element.dim, []
        for part in parts:
            cells, local = np.divmod(part.facets.repeat(element.facet_nodes.shape[1]), dim + 1)
            on_facet = 1 - np.eye(dim + 1)[local, None]
            hats = element.hat[element.facet_nodes[part.facets % (dim + 1)].ravel(), None]
            found.append(
                values_at(self.form, part.node, Pieces(cells, hats * on_facet), on_facet / dim)
            )
        nodes = space.facet_nodes(np.concatenate([part.facets for part in parts]))
        values, errors = np.concatenate(found, axis=1)
        return Nodal(
            values=greatest(space, nodes, values),
            at_least=greatest(space, nodes, values - errors),
            at_most=-greatest(space, nodes, -values - errors),
        )

    @cached_property
    def _extent_between_nodes(self) -> Extent:
        """The means of g on the facets, widened by its oscillation. The nodes may miss those."""
        form, ends = self.form, []
        for part in self.parts:
            facets = Facets(form.stars, part.facets)
            found = form.integrals.project(NAME, part.node, 1, facets)
            spread = np.sqrt(found.oscillation.midpoint / facets.measure)
            ends += [found.means[:, 0] - spread, found.means[:, 0] + spread]
        return extent_of(form, np.concatenate(ends))

    def allowed_jump(self, values: FloatArray, between_markers: bool, closely: bool) -> float:
        """Return the mismatch that is no jump: a small share of the variation of g.

        That comes from the nodal ``values``, or more ``closely`` from integrals as well.
        ``between_markers`` it is a share of the size of g, which covers data that were rounded.
        """
        extent = extent_of(
            self.form, np.append(values, self._extent_between_nodes if closely else ())
        )
        return max(extent.share(TOLERANCE), between_markers * TOLERANCE * extent.size)

    def _refuse_jumps(
        self, space: StarSpace, jumps: FloatArray, values: FloatArray, between_markers: bool
    ) -> None:
        """Raise a BoundaryError if the ``jumps`` at the nodes exceed ``allowed_jump``."""
        for closely in False, True:
            too_large = jumps > self.allowed_jump(values, between_markers, closely)
            if not global_any(self.form.comm, too_large):
                return
        facets = np.flatnonzero(self.form.frozen.dirichlet)
        sizes = np.where(too_large, jumps, 0)[space.facet_nodes(facets)].max(axis=1)
        with collective(self.form.comm):
            for row in np.flatnonzero(sizes)[:1]:
                where = f"at an end of the facet at {space.stars.facet_place(facets[row])}"
                raise jump_error(sizes[row], where)

    def _check_edges(self, space: StarSpace, values: FloatArray) -> None:
        """Compare the parts all along the edges at which they meet."""
        form, stars = self.form, self.form.stars
        targets = [form.integrals.target(NAME, part.node) for part in self.parts]
        plain = [target.continuous and not target.overlays for target in targets]
        if space.element.degree < _DETERMINING and (
            not all(target.continuous for target in targets) or (len(plain) > 1 and not all(plain))
        ):
            return self.check(form.frozen.space(_DETERMINING))
        markers = [marker for marker, parts in enumerate(self.decided) for _ in parts]
        for i, j in combinations(np.flatnonzero(plain), 2):
            first, second = self.parts[i], self.parts[j]
            if first.node is second.node or first.node.op is second.node.op is Op.CONSTANT:
                continue
            quadratic = form.frozen.space(2)
            edges, nodes = facet_edges(Facets(stars, first.facets), quadratic)
            shared: BoolArray = quadratic.on_facets(second.facets)[nodes]
            if not global_any(form.comm, shared):
                continue
            edges = edges.subset(np.flatnonzero(shared))
            sides = edges.lift(joined(edges.whole())).parts(np.eye(2)[None, [0, 1, 1]])
            allowed = self.allowed_jump(values, markers[i] != markers[j], closely=True)
            gap = form.integrals.target(NAME, first.node - second.node)
            with called(NAME), collective(form.comm):
                for pieces, sizes in nonzero_traces(gap, sides, allowed, 8):
                    for row in np.flatnonzero(sizes.any(axis=1))[:1]:
                        where = f"across the edge at {pieces.place(stars, row)}"
                        raise jump_error(sizes[row].max(), where)


def boundary_values_of(form: BilinearForm, problem: Statement) -> BoundaryValues:
    """Read the Dirichlet data of a problem."""
    kind = FacetKind("Dirichlet", form.frozen.dirichlet, form.frozen.dirichlet)
    return BoundaryValues(form, form.binding.parts(NAME, problem.boundary_value, kind, free=False))


def jump_error(size: float, where: str) -> BoundaryError:
    """Return the refusal for a jump of g."""
    return BoundaryError(
        f"{NAME} jumps by {size:.3g} {where}, so the solution has no finite energy. Make the "
        "values agree where they meet."
    )
