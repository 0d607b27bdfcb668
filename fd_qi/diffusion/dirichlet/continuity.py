"""Trace continuity: the search for jumps of g between the nodes.

The conical lifting takes each facet alone, and needs only the gradient of g along it. It would not
notice a jump within a facet, or across an edge in 3D, although its energy would then be infinite.
So those are looked for here, and refused.
"""

from collections.abc import Iterator

import numpy as np

from fd_qi.diffusion.data.binding import called
from fd_qi.diffusion.dirichlet.edges import facet_edges, midpoint_nodes
from fd_qi.diffusion.dirichlet.values import NAME, BoundaryValues, greatest, jump_error
from fd_qi.elements.lagrange import barycentric, quadrature_rule
from fd_qi.elements.layout import StarSpace
from fd_qi.meshes.pieces import Pieces, joined, whole
from fd_qi.quadrature.hypotheses import check_continuity
from fd_qi.quadrature.jumps import INSET, check_inside, narrowing, slack
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Target

_STEP = 64 * INSET  # roundings of the coordinates: how far from an edge its limits are taken


def check_trace_continuity(g: BoundaryValues, rough: IntArray, allowed: float) -> None:
    """Refuse a part of g that jumps by more than is ``allowed``. Collective.

    The search covers the ``rough`` facets, where g is no polynomial, and the edges of its facets.
    """
    stars = g.form.stars
    for part in g.parts:
        numbers = np.intersect1d(part.facets, rough)
        if not global_any(stars.comm, len(numbers)):
            continue
        target, facets = g.form.integrals.target(NAME, part.node), Facets(stars, numbers)
        inner = part.facets[stars.across[np.divmod(part.facets, stars.dim + 1)] >= 0]
        with called(NAME):
            if not target.continuous:  # A Function may have two values on an inner facet.
                check_continuity(target, Cells(stars, np.unique(inner // (stars.dim + 1))), allowed)
            if target.overlays:
                check_continuity(target, Cells(stars, np.unique(facets.cells)), allowed)
            with collective(stars.comm):
                if target.may_break:
                    check_inside(target, facets.lift(joined(facets.roots(target))), allowed)
        if stars.dim == 3 and target.may_break and not target.overlays:
            _check_across_edges(target, Facets(stars, part.facets), g.form.frozen.space(2), allowed)


def _directions_in_turn(
    quadratic: StarSpace, nodes: IntArray, directions: FloatArray
) -> Iterator[FloatArray]:
    """Yield one of the ``directions`` (rows, 3) at each of the ``nodes``, until none is left.

    Each points from an edge into one of its facets, which may be on any rank. A result has the
    shape (local nodes, 3), and is infinite at the edges that have had all their turns.
    """
    keys = directions @ np.sqrt([2, 3, 5])  # orders them in the same way on all ranks
    while global_any(quadratic.stars.comm, len(nodes)):
        turn = keys == greatest(quadratic, nodes, keys)[nodes]
        yield np.column_stack([greatest(quadratic, nodes[turn], x) for x in directions[turn].T])
        nodes, directions, keys = nodes[~turn], directions[~turn], keys[~turn]


def _check_across_edges(
    target: Target, facets: Facets, quadratic: StarSpace, allowed: float
) -> None:
    """Compare the limits that ``target`` has at each edge, from the ``facets`` that meet there."""
    stars, (edges, nodes) = facets.stars, facet_edges(facets, quadratic)
    sides = edges.lift(whole(np.arange(len(edges), dtype=np.int32), 1))
    centres = facets.lift(whole(np.arange(len(edges), dtype=np.int32) // 3, 2)).physical(stars)
    directions = centres.mean(axis=1) - sides.physical(stars).mean(axis=1)
    turns = _directions_in_turn(
        quadratic, nodes, _STEP * stars.blur[sides.cells, None] * directions
    )
    first, once = next(turns), np.unique(nodes, return_index=True)[1]
    for other in turns:
        shared = sides[once[np.isfinite(other[nodes[once], 0])]]
        with collective(stars.comm), np.errstate(all="ignore"):
            # Narrow detail on either side leads the search.
            for here, there in (first, other), (other, first):
                for pieces in narrowing(target, _moved(quadratic, shared, here), allowed, False):
                    _compare(target, pieces, _moved(quadratic, pieces, there - here), allowed)


def _moved(quadratic: StarSpace, pieces: Pieces, steps: FloatArray) -> Pieces:
    """Move ``pieces``, which lie along edges, by the ``steps`` (local nodes, 3) of those."""
    ends = np.argsort(pieces.each.sum(axis=1))[:, 2:]
    inverse = quadratic.stars.inverse_jacobian[pieces.cells]
    shifts = np.einsum("kij,kj->ki", inverse, steps[midpoint_nodes(quadratic, pieces.cells, ends)])
    shifts = np.column_stack([-shifts.sum(axis=1), shifts])
    return Pieces(pieces.cells, pieces.each + shifts[:, None])


def _compare(target: Target, here: Pieces, there: Pieces, allowed: float) -> None:
    """Refuse values that differ by more than their slopes and their rounding account for."""
    points, values, errors = barycentric(quadrature_rule(1, 8)[0]), [], []
    for pieces in here, there:
        fields = target.sample(pieces, points)
        values.append(fields[:, 0, 0])
        noise = 4 * target.enclose(pieces, 0).noise[:, None]
        errors.append(_STEP / INSET * slack(target, pieces, fields) + noise)
    jumps = np.abs(values[0] - values[1])
    for row, point in np.argwhere(jumps > allowed + errors[0] + errors[1])[:1]:
        raise jump_error(jumps[row, point], f"across the edge at {here.place(target.stars, row)}")
