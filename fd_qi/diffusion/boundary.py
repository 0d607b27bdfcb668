"""The Dirichlet data g: its values at the nodes, and a lifting of what those leave out."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fd_qi.diffusion.data import Data
from fd_qi.diffusion.reader import Part, called
from fd_qi.elements.layout import StarSpace
from fd_qi.errors import BoundaryError
from fd_qi.expressions.graph import Op
from fd_qi.meshes.pieces import Pieces
from fd_qi.quadrature.hypotheses import check_continuity, nonzero_traces
from fd_qi.quadrature.integrand import not_finite
from fd_qi.quadrature.jumps import TOLERANCE, inside, slack
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.quadrature.rule import default_degree
from fd_qi.runtime.parallel import collective, global_any, global_max
from fd_qi.runtime.types import FloatArray, IntArray

_NAME = "boundary_value"
_SAME = 1e-12  # of the variation of g: a difference this small is rounding
_OTHER_BRANCH = 1e-2  # of the largest value: beyond this, the limit from inside the cell wins


def _allowance(data: Data, values: FloatArray, share: float) -> float:
    """Return a ``share`` of the variation of the finite ``values``, plus their rounding."""
    comm, finite = data.stars.comm, values[np.isfinite(values)]
    low, high = (max(comm.allgather(x.max(initial=-np.inf))) for x in (-finite, finite))
    return max(share * (high + low), 0.0) + 16 * np.finfo(float).eps * max(high, low, 0.0)


def _at_nodes(
    data: Data, part: Part, space: StarSpace, cells: IntArray, nodes: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return g at some ``nodes`` (cells, count) of ``cells``, and what rounding may have done."""
    if part.nodes.item().op is Op.CONSTANT:
        return np.full(nodes.shape, part.nodes.item().number), np.zeros(nodes.shape)
    target, stars = data.inside.target(_NAME, part.nodes), data.stars
    exact, inner, error = np.empty((3, nodes.size))
    points = Pieces(cells.repeat(nodes.shape[1]), space.element.hat[nodes.ravel(), None])
    with called(_NAME), collective(stars.comm), np.errstate(all="ignore"):
        exact[:] = target.evaluate(points, np.ones((1, 1)), 0).ravel()
        fields = target.evaluate(inside(target, points), np.ones((1, 1)), 1)
        inner[:] = fields[:, 0, 0, 0]
        error[:] = slack(target, points, fields)[:, 0]
        for row in np.flatnonzero(~np.isfinite(exact) & ~np.isfinite(inner))[:1]:
            raise not_finite(target, points.place(stars, row), False)
    size = global_max(stars.comm, np.abs(inner[np.isfinite(inner)]))
    use_inner = np.isfinite(inner) & ~(np.abs(exact - inner) <= _OTHER_BRANCH * size + error)
    return np.where(use_inner, inner, exact).reshape(nodes.shape), error.reshape(nodes.shape)


def _merged(space: StarSpace, nodes: IntArray, values: FloatArray) -> FloatArray:
    """Return the largest of the ``values`` at each local node, or −∞."""
    merged = np.full(space.node_halo.size, -np.inf)
    np.maximum.at(merged, nodes, values)
    return space.node_halo.combine(merged, np.maximum)


def boundary_values(data: Data, space: StarSpace) -> FloatArray:
    """Return g at the local nodes on Dirichlet facets, and −∞ at the others."""
    stars, merged = data.stars, np.full(space.node_halo.size, -np.inf)
    errors = np.zeros(len(merged))
    for part in data.boundary_value:
        cells, local = np.divmod(part.facets, stars.dim + 1)
        nodes = space.facet_nodes(part.facets)
        values, error = _at_nodes(data, part, space, cells, space.element.facet_nodes[local])
        new = _merged(space, nodes, values)
        if len(data.boundary_value) > 1:
            errors = np.maximum(errors, _merged(space, nodes, error))
            allowed = _allowance(data, np.append(merged, new), _SAME) + 2 * errors[nodes]
            known = np.isfinite(merged[nodes])
            jump = np.abs(np.where(known, merged[nodes], values) - values)
            with collective(stars.comm):
                for row in np.nonzero(jump > allowed)[0][:1]:
                    raise BoundaryError(
                        f"{_NAME} jumps by {jump[row].max():.3g} at an end of the facet at "
                        f"{stars.facet_place(part.facets[row])}, so the solution has no finite "
                        "energy. Make the values agree where their markers meet."
                    )
        merged = np.maximum(merged, new)
    return merged


class Lifting(NamedTuple):
    """A function z in H¹ that vanishes outside a layer of cells."""

    node: Any
    layer: Cells


def lifting_of(data: Data, space: StarSpace, nodal: FloatArray) -> Lifting | None:
    """Return a z whose trace is g less the polynomials with ``nodal`` values, unless that is 0."""
    stars, parts, allowed = data.stars, data.boundary_value, _allowance(data, nodal, _SAME)
    inexact = [_inexact_facets(data, part, space, nodal, allowed) for part in parts]
    rough = [global_any(stars.comm, len(facets)) for facets in inexact]
    if not any(rough):
        return None

    linear = data.medium.space(1)
    cutoff = linear.on_facets(np.concatenate(inexact))[linear.nodes[stars.own_cells]]
    layer = Cells(stars, np.flatnonzero(cutoff.any(axis=1)).astype(np.int32))
    # The facets on which g is a polynomial all get the remainder zero, so they count as one part.
    covered = [part.facets for part, is_rough in zip(parts, rough, strict=True) if not is_rough]
    gap = data.inside.inputs.graph.lift(0.0)
    for part in compress(parts, rough):
        new = _remainder(data, part, space, nodal, layer)
        gap = _blend(data, gap, np.concatenate(covered), new, part.facets) if covered else new
        covered.append(part.facets)
    return Lifting(data.field(linear.element, cutoff.astype(float)).item() * gap, layer)


def _inexact_facets(
    data: Data, part: Part, space: StarSpace, nodal: FloatArray, tolerance: float
) -> IntArray:
    """Return the facets of ``part`` on which g is not the polynomial with the ``nodal`` values."""
    stars, found = data.stars, [part.facets[:0]]
    if part.nodes.item().op is Op.CONSTANT or stars.dim == 1:
        return found[0]
    values = np.nan_to_num(nodal, neginf=0)[space.nodes[stars.own_cells]]
    gap = data.inside.target(_NAME, part.nodes.item() - data.field(space.element, values).item())
    facets, degree = Facets(stars, part.facets), default_degree(space.element)
    with called(_NAME), collective(stars.comm):
        for sides, sizes in nonzero_traces(gap, facets, tolerance, degree):
            found.append((sides.cells * (stars.dim + 1) + sides.facets())[sizes.any(axis=1)])
    return np.unique(np.concatenate(found))


def _remainder(data: Data, part: Part, space: StarSpace, nodal: FloatArray, layer: Cells) -> Any:
    """Return the node of g − Ig in the ``layer``, where Ig has the ``nodal`` values on ``part``."""
    nodes = space.nodes[layer.cells]
    every = np.broadcast_to(np.arange(nodes.shape[1]), nodes.shape)
    values = _merged(space, nodes, _at_nodes(data, part, space, layer.cells, every)[0])
    with called(_NAME):
        target = data.inside.target(_NAME, part.nodes)
        check_continuity(target, layer, _allowance(data, values, TOLERANCE))
    values = np.nan_to_num(np.where(space.on_facets(part.facets), nodal, values), neginf=0)
    interpolant = data.field(space.element, values[space.nodes[data.stars.own_cells]])
    return part.nodes.item() - interpolant.item()


def _blend(data: Data, first: Any, on_first: IntArray, second: Any, on_second: IntArray) -> Any:
    """Return the node of a function that is ``first`` on some facets and ``second`` on others."""
    space = data.medium.space(data.stars.dim)
    hat, nodes = space.element.hat, space.nodes[data.stars.own_cells]
    # Each node of degree d stands for a vertex, an edge or a facet, whose bubble this is.
    bubbles = np.where(hat[:, None] > 1e-12, hat, 1).prod(axis=2)
    away = [~space.on_facets(facets)[nodes] @ bubbles for facets in (on_first, on_second)]
    weight, total = (data.field(space.element, w).item() for w in (away[0], away[0] + away[1]))
    return first + weight / total * (second - first)
