"""Each output as a second load for the same operator. docs/outputs.md has the mathematics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.dirichlet import NAME, BoundaryValues, polynomial
from fd_qi.diffusion.doubt import Doubted
from fd_qi.diffusion.load import Density, Load, facet_densities
from fd_qi.diffusion.operator import Operator
from fd_qi.diffusion.reader import FacetKind, Part
from fd_qi.diffusion.supports import Support
from fd_qi.errors import BoundaryError, OptionError
from fd_qi.expressions.graph import Node
from fd_qi.meshes.markers import WHOLE_BOUNDARY, marked_facets, resolve_markers
from fd_qi.meshes.pieces import joined
from fd_qi.outputs.balls import Ball, ball_around
from fd_qi.outputs.kinds import Flow, Integral, Mean, Output, PointValue
from fd_qi.outputs.sites import dirichlet_value, doubt_at_ends, locate
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import BoolArray


class Known(NamedTuple):
    """An integral that needs the data alone."""

    name: str
    node: Node
    region: Cells


@dataclass(frozen=True)
class Dual:
    """Q(u) = ℓ*(u) − ⟨A∇u·n, g*⟩ for the ``load``, plus the ``known`` integrals and a constant.

    For a point value with a ``ball``, ℓ(G) is to be added.
    """

    load: Load
    known: Sequence[Known] = ()
    constant: Doubted[float] = field(default_factory=lambda: Doubted(0.0, 0.0))
    ball: Ball | None = None


def dual_of(output: Output, load: Load, degree: int) -> Dual:
    """Read an ``output`` of the solution for ``load``, for elements of ``degree``. Collective."""
    if isinstance(output, Flow):
        return _flow(output, load)
    if isinstance(output, Mean):
        return _mean(output, load)
    if isinstance(output, Integral):
        return _integral(output, load)
    if isinstance(output, PointValue):
        return _point_value(output, load, degree)
    raise OptionError(f"Expected a Flow, a Mean, an Integral or a PointValue, not {output!r}.")


def _load(
    operator: Operator, densities: Mapping[Support, Density], values: Sequence[Part] = ()
) -> Load:
    return Load(operator, densities, BoundaryValues(operator, values))


def _outer(operator: Operator) -> BoolArray:
    return marked_facets(operator.mesh, (WHOLE_BOUNDARY,))


def _facets_of(operator: Operator, key: object, role: str) -> BoolArray:
    markers = resolve_markers(operator.mesh, key, role)  # type: ignore[arg-type]
    facets = marked_facets(operator.mesh, markers)
    if not global_any(operator.comm, facets):
        raise BoundaryError(f"The {role} marker {key!r} has no facet. Choose one that has.")
    return facets


def _refuse_facets(operator: Operator, bad: BoolArray, message: str) -> None:
    with collective(operator.comm):
        for facet in np.flatnonzero(bad)[:1]:
            raise BoundaryError(message.replace("PLACE", operator.stars.facet_place(facet)))


def _flow(output: Flow, load: Load) -> Dual:
    """Take g* = 1 on Dirichlet facets. Through the others, the flow is ∫ α u − h."""
    operator, reader = load.operator, load.operator.reader
    facets, fixed = _facets_of(operator, output.facets, "flow"), operator.medium.dirichlet
    _refuse_facets(
        operator,
        facets & ~fixed & ~operator.is_open,
        "The facet at PLACE is inside the domain, so a flow through it has no direction. Ask for "
        "the flow through facets of the boundary.",
    )
    linear, others = operator.medium.space(1), np.flatnonzero(fixed & ~facets)
    touching = np.zeros(facets.size, bool)
    touching[others] = linear.on_facets(np.flatnonzero(facets & fixed))[
        linear.facet_nodes(others)
    ].any(axis=1)
    _refuse_facets(
        operator,
        touching,
        "The Dirichlet facets of the flow touch another, at PLACE. No energy bounds how a flow "
        "divides between the two. Ask for the flow through both, or for a Mean over a marked part.",
    )
    one, through = reader.inputs.graph.lift(1.0), np.flatnonzero(facets & operator.is_open)
    values = [Part(np.flatnonzero(facets & fixed), one)] * global_any(operator.comm, facets & fixed)
    densities: dict[Support, Density] = {}
    known = []
    if global_any(operator.comm, len(through)):
        if robin := operator.absorptions.get(operator.boundary):
            alpha = reader.joined("robin", [Part(through, robin.node)])
            densities[operator.boundary] = Density("robin", alpha)
        if h := load.densities.get(operator.boundary):
            known.append(Known(h.name, -h.node, Facets(operator.stars, through)))
    return Dual(_load(operator, densities, values), known)


def _mean(output: Mean, load: Load) -> Dual:
    operator, lift = load.operator, load.operator.reader.inputs.graph.lift
    if output.facets is not None:
        facets = np.flatnonzero(_facets_of(operator, output.facets, "mean"))
        sides = np.where(_outer(operator).flat[facets], 1, 2)
        area = global_sum(operator.comm, Facets(operator.stars, facets).measure / sides)
        return _weighted(load, operator.reader.zero, [Part(facets, lift(1 / area))])
    volumes, cells = operator.cells.region.measure, np.ones(len(operator.cells.region), bool)
    if output.cells is not None:
        cells = operator.reader.cells_of("mean", output.cells, "take Mean() over the domain")
    if (volume := global_sum(operator.comm, volumes[cells])) == 0:
        raise BoundaryError(f"The mean marker {output.cells!r} has no cell. Choose one that has.")
    return _weighted(load, operator.integrals.constants(cells / volume).item(), [])


def _integral(output: Integral, load: Load) -> Dual:
    reader, outer = load.operator.reader, _outer(load.operator)
    kind = FacetKind("boundary", outer, np.ones_like(outer))
    weight = reader.on_cells("weight", output.weight).item()
    return _weighted(load, weight, reader.parts("facet_weight", output.facet_weight, kind))


def _weighted(load: Load, weight: Node, parts: list[Part]) -> Dual:
    """Return the dual of an integral. On Dirichlet facets u is known."""
    operator, fixed = load.operator, load.operator.medium.dirichlet
    free = [Part(part.facets[~fixed.flat[part.facets]], part.node) for part in parts]
    densities = {operator.cells: Density("weight", weight)}
    densities |= facet_densities(operator, "facet_weight", free)
    known, outer, doubt = [], _outer(operator), 0.0
    for part in (part for part in parts if not part.node.equals(0)):
        for facets, share in (fixed & outer, 1.0), (fixed & ~outer, 0.5):
            mine = Part(part.facets[facets.flat[part.facets]], share * part.node)
            if global_any(operator.comm, len(mine.facets)):
                _refuse_facets(
                    operator,
                    np.isin(np.arange(fixed.size), mine.facets)
                    & (share < 1 and operator.reader.has_normal(part.node)),
                    "facet_weight contains the normal, but the facet at PLACE is inside the domain "
                    "and has two. Give the weight without it.",
                )
                region = Facets(operator.stars, mine.facets)
                factor = operator.reader.joined("facet_weight", [mine])
                # This also refuses a weight that is not in L².
                size = operator.integrals.project("facet_weight", factor, 1, region).size
                doubt += global_sum(operator.comm, size) * doubt_at_ends(load.values)
                known.append(Known("facet_weight", factor * _on_facets(load.values), region))
    return Dual(_load(operator, densities), known, Doubted(0.0, doubt))


def _on_facets(g: BoundaryValues) -> Node:
    """Return one node for g on all Dirichlet facets. At a point it may have nothing but a limit."""
    if g.operator.stars.dim == 1:
        linear = g.operator.medium.space(1)
        return polynomial(g.operator, linear, g.at_nodes(linear))
    return g.operator.reader.joined(NAME, g.parts)


def _point_value(output: PointValue, load: Load, degree: int) -> Dual:
    """Take κ u(x₀) = (a w − c G, u) − (α G, u)_∂ + ℓ(G)."""
    operator = load.operator
    site = locate(operator.stars, output.point)
    if (value := dirichlet_value(load.values, site)) is not None:
        return Dual(_load(operator, {}), constant=value)
    ball = ball_around(operator, site, degree)
    weight = Density("the weight of a point value", ball.bump, finite=True, cells=ball.cells)
    densities = {operator.cells: weight}
    for support, term in operator.absorptions.items():
        if support is operator.boundary and operator.stars.dim == 3:
            _refuse_facets(
                operator,
                _at(ball, support, term.coefficient.mean + term.coefficient.spread > 0),
                f"{site.name.capitalize()} lies on the Robin facet at PLACE, where no energy "
                "bounds a point value in 3D. Mark a small part around it, and ask for the Mean "
                "over that.",
            )
        given = densities.get(support, Density(term.coefficient.name, operator.reader.zero))
        node = given.node - term.node * ball.green
        densities[support] = Density(given.name, node, finite=not term.varies, cells=ball.cells)

    for support, density in load.densities.items():
        if support is not operator.cells and operator.stars.dim == 3:
            _check_bounded(operator, ball, support, density)
    return Dual(_load(operator, densities), ball=ball)


def _at(ball: Ball, support: Support, items: BoolArray) -> BoolArray:
    """Flag those of the ``items`` of a support of facets that hold the centre, among all facets."""
    flags = np.zeros(ball.site.facets.size, bool)
    flags[support.region.sides[items]] = True  # type: ignore[attr-defined]
    return flags & ball.site.facets.ravel()


def _check_bounded(operator: Operator, ball: Ball, support: Support, density: Density) -> None:
    """In 3D, an h that is merely in L² can leave u with no value at a point of its facets."""
    facets = np.flatnonzero(_at(ball, support, np.ones(len(support.region), bool)))
    target = operator.integrals.target(density.name, density.node)
    unbounded = np.zeros(ball.site.facets.size, bool)
    region = Facets(operator.stars, facets)
    with collective(operator.comm):
        roots = joined(region.roots(target))
        unbounded[facets[roots.cells[target.enclose(region.lift(roots), 0).singular]]] = True
    _refuse_facets(
        operator,
        unbounded,
        f"{density.name} may be unbounded on the facet at PLACE, which holds {ball.site.name}. "
        "Mark a small part around it, and ask for the Mean over that.",
    )
