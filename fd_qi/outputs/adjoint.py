"""Each output Q as the data of its adjoint problem. docs/outputs.md has the mathematics.

The adjoint solution z has a(v, z) = ℓ*(v) for all test functions v, and the boundary values g*.
It says how much a residual in each place changes the output, as in goal-oriented error estimation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.intervals import Interval, around, exactly
from fd_qi.diffusion.data.binding import FacetDatum, FacetKind
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.dirichlet.values import NAME, BoundaryValues, polynomial
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Density, FluxSource, Load
from fd_qi.diffusion.forms.sources import cell_density, facet_densities, flux_source
from fd_qi.errors import BoundaryError, OptionError, keyword
from fd_qi.expressions.graph import Node
from fd_qi.meshes.markers import WHOLE_BOUNDARY, marked_facets, resolve_markers
from fd_qi.outputs.derivative import Derivative
from fd_qi.outputs.kinds import Flow, Integral, Mean, Output, PointValue
from fd_qi.outputs.location import dirichlet_value, locate, vector_of
from fd_qi.outputs.mean_value.formula import Ball
from fd_qi.outputs.mean_value.gradient import gradient_formula
from fd_qi.outputs.mean_value.value import value_formula
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.runtime.parallel import collective, global_any, global_max, global_sum
from fd_qi.runtime.types import BoolArray, IntArray

_FACET_WEIGHT, _GRADIENT_WEIGHT = keyword("facet_weight"), keyword("gradient_weight")


class KnownIntegral(NamedTuple):
    """The integral of an expression over a region, which needs the data alone."""

    name: str
    node: Node
    region: Cells


@dataclass(frozen=True)
class Adjoint:
    """Q(u) = ℓ*(u) − ⟨A∇u·n, g*⟩_Dirichlet, plus some ``known`` integrals and a ``constant``."""

    load: Load  # ℓ*
    g: BoundaryValues  # g*
    known: Sequence[KnownIntegral] = ()
    constant: Interval[float] = field(default_factory=lambda: exactly(0.0))
    outlet: BoolArray | None = None  # for a flow: its natural facets, where Q also has −∫h
    ball: Ball | None = None  # for a value or a derivative at a point: Q also has ℓ(G)
    measure: KnownIntegral | None = None  # for a mean: Q is divided by this, which is about one
    distance: float = 0.0  # for a point: how far it is from the one that was asked for


def adjoint_of(output: Output, load: Load, g: BoundaryValues, degree: int) -> Adjoint:
    """Read an ``output`` of the solution for ``load`` and ``g``, in ``degree``. Collective."""
    if isinstance(output, Flow):
        return _flow(output, load.form)
    if isinstance(output, Mean):
        return _mean(output, g)
    if isinstance(output, Integral):
        return _integral(output, g)
    if isinstance(output, PointValue):
        return _point_value(output, load, g, degree)
    if isinstance(output, Derivative):
        return _derivative(output, load, degree)
    raise OptionError(
        f"Expected a Flow, a Mean, an Integral, a PointValue or a Derivative, not {output!r}."
    )


def _data(
    form: BilinearForm,
    densities: Mapping[IntegrationDomain, Density],
    values: Sequence[FacetDatum] = (),
    flux: FluxSource | None = None,
) -> tuple[Load, BoundaryValues]:
    return Load(form, densities, flux, adjoint=True), BoundaryValues(form, values)


def _outer(form: BilinearForm) -> BoolArray:
    return marked_facets(form.mesh, (WHOLE_BOUNDARY,))


def _facets_of(form: BilinearForm, key: object, role: str) -> BoolArray:
    markers = resolve_markers(form.mesh, key, role)  # type: ignore[arg-type]
    facets = marked_facets(form.mesh, markers)
    if not global_any(form.comm, facets):
        raise BoundaryError(f"The {role} marker {key!r} has no facet. Choose one that has.")
    return facets


def _refuse_facets(form: BilinearForm, bad: IntArray, message: str) -> None:
    """Raise the ``message`` if any rank has ``bad`` facets, with the first in place of PLACE."""
    with collective(form.comm):
        if len(bad):
            raise BoundaryError(message.replace("PLACE", form.stars.facet_place(bad[0])))


def _flow(output: Flow, form: BilinearForm) -> Adjoint:
    """Take g* = 1 on Dirichlet facets. Through natural ones the flow is ∫ α u − h, so h* = α."""
    facets, fixed = _facets_of(form, output.facets, "flow"), form.frozen.dirichlet
    _refuse_facets(
        form,
        np.flatnonzero(facets & ~fixed & ~form.is_natural),
        "The facet at PLACE is inside the domain, so a flow through it has no direction. Ask for "
        "the flow through facets of the boundary.",
    )
    linear, held = form.frozen.space(1), np.flatnonzero(facets & fixed)
    others = np.flatnonzero(fixed & ~facets)
    _refuse_facets(
        form,
        others[linear.on_facets(held)[linear.facet_nodes(others)].any(axis=1)],
        "The Dirichlet facets of the flow touch another, at PLACE. No energy bounds how a flow "
        "divides between the two. Ask for the flow through both, or for a Mean over a marked part.",
    )
    one, through = form.binding.inputs.graph.lift(1.0), np.flatnonzero(facets & form.is_natural)
    values = [FacetDatum(held, one)] if global_any(form.comm, len(held)) else []
    densities: dict[IntegrationDomain, Density] = {}
    robin = form.mass_terms.get(form.boundary)
    if robin and global_any(form.comm, len(through)):
        alpha = form.binding.joined("robin", [FacetDatum(through, robin.node)])
        densities[form.boundary] = Density("robin", alpha)
    outlet = facets.flat[form.boundary.region.sides]
    return Adjoint(*_data(form, densities, values), outlet=outlet)


def _mean(output: Mean, g: BoundaryValues) -> Adjoint:
    """Take the weight 1 / |ω| on the cells or the facets ω."""
    form, lift = g.form, g.form.geometry.graph.lift
    if output.facets is not None:
        region: Cells = Facets(form.stars, np.flatnonzero(_facets_of(form, output.facets, "mean")))
        assert isinstance(region, Facets)
        outer = _outer(form).flat[region.sides]
        total = global_sum(form.comm, region.measure / np.where(outer, 1, 2))
        adjoint = _weighted(g, form.binding.zero, [FacetDatum(region.sides, lift(1 / total))])
        sides = (
            FacetDatum(region.sides[outer], lift(1 / total)),
            FacetDatum(region.sides[~outer], lift(0.5 / total)),
        )
        weight = form.binding.joined("mean", [*sides])
    else:
        cells = np.ones(len(form.cells.region), bool)
        if output.cells is not None:
            cells = form.binding.cells_of("mean", output.cells, "take Mean() over the domain")
        if (total := global_sum(form.comm, form.geometry.volumes[cells])) == 0:
            raise BoundaryError(
                f"The mean marker {output.cells!r} has no cell. Choose one that has."
            )
        region = form.cells.region.subset(np.flatnonzero(cells))
        adjoint = _weighted(g, form.integrals.constants(cells / total).item(), [])
        weight = lift(1 / total)
    measure = KnownIntegral("the measure", form.geometry.density(weight, region), region)
    return replace(adjoint, measure=measure)


def _integral(output: Integral, g: BoundaryValues) -> Adjoint:
    binding, outer = g.form.binding, _outer(g.form)
    kind = FacetKind("boundary", outer, np.ones_like(outer))
    weight = binding.on_cells("weight", output.weight).item()
    parts = binding.parts(_FACET_WEIGHT, output.facet_weight, kind)
    vector = binding.vector(_GRADIENT_WEIGHT, output.gradient_weight)
    return _weighted(g, weight, parts, None if vector is None else -vector)


def _weighted(
    g: BoundaryValues, weight: Node, parts: list[FacetDatum], flux: np.ndarray | None = None
) -> Adjoint:
    """Take f* = ``weight``, F* = ``flux`` and h* from ``parts``. On Dirichlet facets u is g."""
    form, fixed, outer = g.form, g.form.frozen.dirichlet, _outer(g.form)
    free = [FacetDatum(part.facets[~fixed.flat[part.facets]], part.node) for part in parts]
    densities = cell_density(form, "weight", weight) | facet_densities(form, _FACET_WEIGHT, free)
    known, error = [], 0.0
    for part in (part for part in parts if not part.node.equals(0)):
        for facets, sides in (fixed & outer, 1), (fixed & ~outer, 2):
            mine = FacetDatum(part.facets[facets.flat[part.facets]], part.node / sides)
            if not global_any(form.comm, len(mine.facets)):
                continue
            if sides == 2:
                form.binding.check_no_normal(_FACET_WEIGHT, mine)
            region = Facets(form.stars, mine.facets)
            factor, (values, errors) = form.binding.joined(_FACET_WEIGHT, [mine]), _on_facets(g)
            factor = form.geometry.density(factor, region)
            # This also refuses a weight that is not in L².
            size = form.integrals.project(_FACET_WEIGHT, factor, 1, region).size
            error += global_sum(form.comm, size) * errors
            known.append(KnownIntegral(_FACET_WEIGHT, factor * values, region))
    load = Load(form, densities, flux_source(form, _GRADIENT_WEIGHT, flux), adjoint=True)
    return Adjoint(load, BoundaryValues(form), known, around(0.0, error))


def _on_facets(g: BoundaryValues) -> tuple[Node, float]:
    """Return one expression for g on all Dirichlet facets, and any error that it does not show.

    At a point g may have nothing but a limit. So in 1D its computed values stand for it.
    """
    form = g.form
    if form.stars.dim > 1:
        return form.binding.joined(NAME, g.parts), 0.0
    linear = form.frozen.space(1)
    return polynomial(form, linear, g.at_nodes(linear)), global_max(
        form.comm, g.nodal_errors(linear)
    )


def _point_value(output: PointValue, load: Load, g: BoundaryValues, degree: int) -> Adjoint:
    """Take g on a Dirichlet facet, and elsewhere the mean value formula."""
    form = load.form
    location = locate(form.geometry, output.point)
    if (value := dirichlet_value(g, location)) is not None:
        return Adjoint(*_data(form, {}), constant=value, distance=location.distance)
    weights, ball = value_formula(load, location, degree)
    return Adjoint(weights, BoundaryValues(form), ball=ball, distance=location.distance)


def _derivative(output: Derivative, load: Load, degree: int) -> Adjoint:
    form = load.form
    location = locate(form.geometry, output.point)
    direction = vector_of(output.direction, form.stars.dim, "direction")
    if not 1e-100 < np.abs(direction).max() < 1e100:
        raise OptionError(
            f"The direction {output.direction!r} is zero, or too far from the length one. Scale it."
        )
    weights, ball = gradient_formula(load, location, direction, degree)
    return Adjoint(weights, BoundaryValues(form), ball=ball, distance=location.distance)
