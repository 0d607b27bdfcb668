"""Each output as a second load for the same operator. docs/outputs.md has the mathematics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.binding import FacetKind, Part
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.dirichlet.values import NAME, BoundaryValues, polynomial
from fd_qi.diffusion.doubt import Doubted
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Density, Load, facet_densities
from fd_qi.errors import BoundaryError, OptionError, keyword
from fd_qi.expressions.graph import Node
from fd_qi.meshes.markers import WHOLE_BOUNDARY, marked_facets, resolve_markers
from fd_qi.meshes.pieces import joined
from fd_qi.outputs.kinds import Flow, Integral, Mean, Output, PointValue
from fd_qi.outputs.location import dirichlet_value, doubt_at_ends, locate
from fd_qi.outputs.mean_value import Ball, ball_around
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import BoolArray

_FACET_WEIGHT = keyword("facet_weight")


class Known(NamedTuple):
    """An integral that needs the data alone."""

    name: str
    node: Node
    region: Cells


@dataclass(frozen=True)
class Adjoint:
    """Q(u) = ℓ*(u) − ⟨A∇u·n, g*⟩ for the ``load``, plus the ``known`` integrals and a constant.

    For a point value with a ``ball``, ℓ(G) is to be added.
    """

    load: Load
    known: Sequence[Known] = ()
    constant: Doubted[float] = field(default_factory=lambda: Doubted(0.0, 0.0))
    ball: Ball | None = None


def adjoint_of(output: Output, load: Load, degree: int) -> Adjoint:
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
    form: BilinearForm, densities: Mapping[IntegrationDomain, Density], values: Sequence[Part] = ()
) -> Load:
    return Load(form, densities, BoundaryValues(form, values))


def _outer(form: BilinearForm) -> BoolArray:
    return marked_facets(form.mesh, (WHOLE_BOUNDARY,))


def _facets_of(form: BilinearForm, key: object, role: str) -> BoolArray:
    markers = resolve_markers(form.mesh, key, role)  # type: ignore[arg-type]
    facets = marked_facets(form.mesh, markers)
    if not global_any(form.comm, facets):
        raise BoundaryError(f"The {role} marker {key!r} has no facet. Choose one that has.")
    return facets


def _refuse_facets(form: BilinearForm, bad: BoolArray, message: str) -> None:
    with collective(form.comm):
        for facet in np.flatnonzero(bad)[:1]:
            raise BoundaryError(message.replace("PLACE", form.stars.facet_place(facet)))


def _flow(output: Flow, load: Load) -> Adjoint:
    """Take g* = 1 on Dirichlet facets. Through the others, the flow is ∫ α u − h."""
    form, binding = load.form, load.form.binding
    facets, fixed = _facets_of(form, output.facets, "flow"), form.frozen.dirichlet
    _refuse_facets(
        form,
        facets & ~fixed & ~form.is_open,
        "The facet at PLACE is inside the domain, so a flow through it has no direction. Ask for "
        "the flow through facets of the boundary.",
    )
    linear, others = form.frozen.space(1), np.flatnonzero(fixed & ~facets)
    touching = np.zeros(facets.size, bool)
    touching[others] = linear.on_facets(np.flatnonzero(facets & fixed))[
        linear.facet_nodes(others)
    ].any(axis=1)
    _refuse_facets(
        form,
        touching,
        "The Dirichlet facets of the flow touch another, at PLACE. No energy bounds how a flow "
        "divides between the two. Ask for the flow through both, or for a Mean over a marked part.",
    )
    one, through = binding.inputs.graph.lift(1.0), np.flatnonzero(facets & form.is_open)
    values = [Part(np.flatnonzero(facets & fixed), one)] * global_any(form.comm, facets & fixed)
    densities: dict[IntegrationDomain, Density] = {}
    known = []
    if global_any(form.comm, len(through)):
        if robin := form.mass_terms.get(form.boundary):
            alpha = binding.joined("robin", [Part(through, robin.node)])
            densities[form.boundary] = Density("robin", alpha)
        if h := load.densities.get(form.boundary):
            known.append(Known(h.name, -h.node, Facets(form.stars, through)))
    return Adjoint(_load(form, densities, values), known)


def _mean(output: Mean, load: Load) -> Adjoint:
    form, lift = load.form, load.form.binding.inputs.graph.lift
    if output.facets is not None:
        facets = np.flatnonzero(_facets_of(form, output.facets, "mean"))
        sides = np.where(_outer(form).flat[facets], 1, 2)
        area = global_sum(form.comm, Facets(form.stars, facets).measure / sides)
        return _weighted(load, form.binding.zero, [Part(facets, lift(1 / area))])
    volumes, cells = form.cells.region.measure, np.ones(len(form.cells.region), bool)
    if output.cells is not None:
        cells = form.binding.cells_of("mean", output.cells, "take Mean() over the domain")
    if (volume := global_sum(form.comm, volumes[cells])) == 0:
        raise BoundaryError(f"The mean marker {output.cells!r} has no cell. Choose one that has.")
    return _weighted(load, form.integrals.constants(cells / volume).item(), [])


def _integral(output: Integral, load: Load) -> Adjoint:
    binding, outer = load.form.binding, _outer(load.form)
    kind = FacetKind("boundary", outer, np.ones_like(outer))
    weight = binding.on_cells("weight", output.weight).item()
    return _weighted(load, weight, binding.parts(_FACET_WEIGHT, output.facet_weight, kind))


def _weighted(load: Load, weight: Node, parts: list[Part]) -> Adjoint:
    """Return the dual of an integral. On Dirichlet facets u is known."""
    form, fixed = load.form, load.form.frozen.dirichlet
    free = [Part(part.facets[~fixed.flat[part.facets]], part.node) for part in parts]
    densities = {form.cells: Density("weight", weight)}
    densities |= facet_densities(form, _FACET_WEIGHT, free)
    known, outer, doubt = [], _outer(form), 0.0
    for part in (part for part in parts if not part.node.equals(0)):
        for facets, share in (fixed & outer, 1.0), (fixed & ~outer, 0.5):
            mine = Part(part.facets[facets.flat[part.facets]], share * part.node)
            if global_any(form.comm, len(mine.facets)):
                _refuse_facets(
                    form,
                    np.isin(np.arange(fixed.size), mine.facets)
                    & (share < 1 and form.binding.has_normal(part.node)),
                    f"{_FACET_WEIGHT} contains the normal, but the facet at PLACE is inside the "
                    "domain and has two. Give the weight without it.",
                )
                region = Facets(form.stars, mine.facets)
                factor = form.binding.joined(_FACET_WEIGHT, [mine])
                # This also refuses a weight that is not in L².
                size = form.integrals.project(_FACET_WEIGHT, factor, 1, region).size
                doubt += global_sum(form.comm, size) * doubt_at_ends(load.values)
                known.append(Known(_FACET_WEIGHT, factor * _on_facets(load.values), region))
    return Adjoint(_load(form, densities), known, Doubted(0.0, doubt))


def _on_facets(g: BoundaryValues) -> Node:
    """Return one node for g on all Dirichlet facets. At a point it may have nothing but a limit."""
    if g.form.stars.dim == 1:
        linear = g.form.frozen.space(1)
        return polynomial(g.form, linear, g.at_nodes(linear))
    return g.form.binding.joined(NAME, g.parts)


def _point_value(output: PointValue, load: Load, degree: int) -> Adjoint:
    """Take κ u(x₀) = (a w − c G, u) − (α G, u)_∂ + ℓ(G)."""
    form = load.form
    location = locate(form.stars, output.point)
    if (value := dirichlet_value(load.values, location)) is not None:
        return Adjoint(_load(form, {}), constant=value)
    ball = ball_around(form, location, degree)
    weight = Density("the weight of a point value", ball.bump, finite=True, cells=ball.cells)
    densities = {form.cells: weight}
    for domain, term in form.mass_terms.items():
        if domain is form.boundary and form.stars.dim == 3:
            _refuse_facets(
                form,
                _at(ball, domain, term.coefficient.mean + term.coefficient.spread > 0),
                f"{location.name.capitalize()} lies on the Robin facet at PLACE, where no energy "
                "bounds a point value in 3D. Mark a small part around it, and ask for the Mean "
                "over that.",
            )
        given = densities.get(domain, Density(term.coefficient.name, form.binding.zero))
        node = given.node - term.node * ball.green
        densities[domain] = Density(given.name, node, finite=not term.varies, cells=ball.cells)

    for domain, density in load.densities.items():
        if domain is not form.cells and form.stars.dim == 3:
            _check_bounded(form, ball, domain, density)
    return Adjoint(_load(form, densities), ball=ball)


def _at(ball: Ball, domain: IntegrationDomain, items: BoolArray) -> BoolArray:
    """Flag those of the ``items`` of a support of facets that hold the centre, among all facets."""
    flags = np.zeros(ball.location.facets.size, bool)
    flags[domain.region.sides[items]] = True  # type: ignore[attr-defined]
    return flags & ball.location.facets.ravel()


def _check_bounded(
    form: BilinearForm, ball: Ball, domain: IntegrationDomain, density: Density
) -> None:
    """In 3D, an h that is merely in L² can leave u with no value at a point of its facets."""
    facets = np.flatnonzero(_at(ball, domain, np.ones(len(domain.region), bool)))
    target = form.integrals.target(density.name, density.node)
    unbounded = np.zeros(ball.location.facets.size, bool)
    region = Facets(form.stars, facets)
    with collective(form.comm):
        roots = joined(region.roots(target))
        unbounded[facets[roots.cells[target.enclose(region.lift(roots), 0).singular]]] = True
    _refuse_facets(
        form,
        unbounded,
        f"{density.name} may be unbounded on the facet at PLACE, which holds {ball.location.name}. "
        "Mark a small part around it, and ask for the Mean over that.",
    )
