"""The mean value formula for u(x₀).

Let A tend to a_K A₀ in each cell K at the point, and let a_K be any number in the other cells. With
w and G of radial.py, Green's formula on each cell gives κ v(x₀) = a(v, G) + ℓ*(v), where

    ℓ*(v) = Σ a_K ((w, v)_K − (A₀∇G·n, v)_∂K) − ((A − a_K A₀)∇G + b G, ∇v) − (c G, v) − (α G, v)_∂,

and κ sums a_K times each cell's share of the solid angle. Here all is divided by κ.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.estimator.pairing import Contribution
from fd_qi.diffusion.estimator.residual import Residual
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Density, FluxSource, Load
from fd_qi.expressions.graph import Node
from fd_qi.outputs.location import Location, value_at
from fd_qi.outputs.mean_value.ball import Frame
from fd_qi.outputs.mean_value.core import bound_on_facets, core_density, oscillation_at_pole
from fd_qi.outputs.mean_value.formula import NAME, Ball, DiscretePart, PointLoad, is_constant
from fd_qi.outputs.mean_value.limits import SAME, Neighbourhood
from fd_qi.outputs.mean_value.materials import Materials, materials_at
from fd_qi.outputs.mean_value.mirror import mirror_for
from fd_qi.outputs.mean_value.radial import Radial
from fd_qi.outputs.nearest import neighbours
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import BoolArray, FloatArray
from fd_qi.targets.inputs import FacetField

_STIFF = 30  # a conductor or a Robin facet that is this much stronger acts like a Dirichlet facet
_GAPS, _CELLS = 2, 16  # the ball need exceed neither so many gaps to a side, nor so many cells
_CORE = 2.0**-16  # of the cells at the point


class _Pole(NamedTuple):
    radial: Radial
    strength: FloatArray  # (cells,): its factor in G, over κ
    jumps: FloatArray  # (cells, d + 1): the factor on −A₀∇G·n, in the weight on each facet


def value_formula(load: Load, location: Location, degree: int) -> tuple[PointLoad, Ball]:
    """Return ℓ* and G for the value at a ``location`` that is on no Dirichlet facet. Collective."""
    form = load.form
    _check_bounded(load, location)
    materials = materials_at(form, location)
    frame = Frame(form, location, materials.to_round)
    poles, radius, cells = _poles(frame, materials, degree)
    constants = form.integrals.constants

    green = bump = form.binding.zero
    for pole in poles:
        green += constants(pole.strength).item() * pole.radial.green()
        bump += constants(pole.strength * materials.a).item() * pole.radial.bump()
    inside = form.geometry.density(bump, form.cells.region)
    if reaction := form.mass_terms.get(form.cells):
        inside = inside - reaction.node * green
    plain = not reaction or is_constant(frame, reaction.node)
    densities = {form.cells: Density(NAME, inside, finite=plain, cells=cells)}
    radial = {form.cells: 0.0} if plain else {}
    _add_facets(frame, poles, cells, densities, radial)

    def discrete(residual: Residual, _: float) -> DiscretePart:
        found = value_at(form.stars, location, residual.element, residual.values)
        hidden = oscillation_at_pole(frame, residual, np.abs([p.strength for p in poles]).sum(0))
        return DiscretePart(Contribution(found, found.width / 2) + hidden, green)

    ball = Ball(frame, radius, cells, discrete)
    flux = _flux(frame, materials, poles, cells, green)
    return PointLoad(ball, densities, flux, radial, degree), ball


def _poles(frame: Frame, materials: Materials, degree: int) -> tuple[list[_Pole], float, BoolArray]:
    """Choose the radius and perhaps a mirror image. Also return the cells that G lives on."""
    form, location, a = frame.form, frame.location, materials.a
    kappa = form.comm.allreduce(float(a[location.cells] @ frame.shares()))
    radius = min(frame.distance(form.frozen.dirichlet), frame.extent)
    frame.check_radius(radius, "a Dirichlet facet", "Move it there, or further away.")

    # A plane through the pole has no weight, since ∇G is radial.
    radial = (location.coordinates[form.stars.own_cells] == 0) & ~frame.curved_facets
    jumps = _jumps(frame, a)
    crossed = (jumps != 0) & ~radial & ~location.facets
    mirror = mirror_for(frame, crossed, a, radius)
    direct = mirror.direct if mirror else np.ones(len(a))
    radius = _before_stiff(frame, a * direct, mirror.radius if mirror else radius)
    strengths, weights = [direct], [(_jumps(frame, a * direct) if mirror else jumps) * ~radial]
    if mirror:
        # In the mirror the two normal derivatives are opposite, and the image's strength is such
        # that they cancel.
        both = _jumps(frame, a * (direct - mirror.reflected), a * direct)
        weights = [np.where(mirror.facets, both, weights[0])]
        weights.append(_jumps(frame, a * mirror.reflected) * ~mirror.facets)
        strengths.append(mirror.reflected)
        weights[1] *= ~(radial & _in_plane(frame, mirror.image))
    if global_any(form.comm, left := (weights[0] != 0) & ~location.facets):
        gap, way_out = frame.distance(left), "Move it there, or further away."
        frame.check_radius(gap, "the boundary or another material", way_out)
        # The adjoint solution varies on the scale of the gap, however large the ball is.
        size = global_max(form.comm, frame.sizes[location.cells])
        radius = min(radius, max(_GAPS * gap, _CELLS * size))
    radials = [frame.radial(radius, degree)]
    radials += [frame.radial(radius, degree, mirror.image)] if mirror else []
    cells = frame.cells_within(radius + (mirror.margin if mirror else 0)) & (direct != 0)
    poles = [
        _Pole(each, strength / kappa, weight * cells[:, None] / kappa)
        for each, strength, weight in zip(radials, strengths, weights, strict=True)
    ]
    return poles, radius, cells


def _in_plane(frame: Frame, x: FloatArray) -> BoolArray:
    """Flag the facets whose planes hold ``x``, as far as rounding lets one tell."""
    stars = frame.form.stars
    cells = np.arange(stars.cell_halo.owned)
    found = stars.barycentric(cells, np.broadcast_to(x, (len(cells), 1, stars.dim)))[:, 0]
    return np.abs(found) <= 16 * stars.blur[cells, None]


def _jumps(frame: Frame, values: FloatArray, sizes: FloatArray | None = None) -> FloatArray:
    """Return the jump of ``values`` (cells,) on each facet, on the side where it is positive.

    On a natural facet it is the value itself. Mere rounding of the ``sizes`` counts as zero.
    """
    form, own = frame.form, values[:, None]
    jumps = np.where(form.is_natural, own, np.fmax(own - neighbours(form.stars, values), 0))
    least = SAME * np.abs(values if sizes is None else sizes)[:, None]
    return jumps * (np.abs(jumps) > least) * ~form.frozen.dirichlet


def _before_stiff(frame: Frame, conductance: FloatArray, radius: float) -> float:
    """Shorten the ``radius`` to a far better conductor, or to a Robin facet that holds u fixed.

    Green's function all but vanishes there. So the adjoint solution would have to cancel G, and the
    error of that counts with the large coefficient.
    """
    form, location = frame.form, frame.location
    own = global_max(form.comm, conductance[location.cells])
    stiff = np.repeat(conductance[:, None] > _STIFF * own, form.stars.dim + 1, axis=1)
    if robin := form.mass_terms.get(form.boundary):
        sides = form.boundary.region.sides
        stiff.flat[sides] |= robin.coefficient.true.mean * radius > _STIFF**2 * own
        stiff &= (location.coordinates[form.stars.own_cells] != 0) | ~form.is_natural
    if not global_any(form.comm, stiff):
        return radius
    shorter = min(radius, frame.distance(stiff))
    return radius if frame.is_tiny(shorter) else shorter


def _on_facets(form: BilinearForm, values: FloatArray) -> Node:
    field = FacetField(form.stars, lambda cells, facets: values[cells, facets, None])
    return form.geometry.field(field).item()


def _add_facets(
    frame: Frame,
    poles: list[_Pole],
    cells: BoolArray,
    densities: dict[IntegrationDomain, Density],
    radial: dict[IntegrationDomain, float],
) -> None:
    """Add the weights −a_K A₀∇G·n and −α G to the ``densities``, and note which are ``radial``."""
    form, holding, zero = frame.form, frame.location.facets, frame.form.binding.zero
    robin, cooled = form.mass_terms.get(form.boundary), np.zeros_like(holding)
    if robin:
        cooled.flat[form.boundary.region.sides] = (
            robin.coefficient.mean + robin.coefficient.spread > 0
        )
        cooled &= cells[:, None]
    singular = holding & (cooled | (poles[0].jumps != 0)) & (form.stars.dim == 3)
    core = _add_core(frame, poles[0], singular, densities) if global_any(form.comm, singular) else 0

    def capped(pole: _Pole, function: str) -> Node:
        whole = getattr(pole.radial, function)
        if pole is not poles[0] or not core:
            return whole()
        return _on_facets(form, 1.0 * singular).pick(whole(core), whole())

    weighted = np.any([pole.jumps != 0 for pole in poles], axis=0)
    inner = FacetDomain(form.stars, np.flatnonzero(weighted & ~form.is_natural))
    for domain, facets in (form.boundary, form.is_natural), (inner, ~form.is_natural):
        node, used = zero, weighted & facets
        for pole in poles:
            if global_any(form.comm, pole.jumps[facets]):
                normal = form.geometry.normal_component(pole.radial.offset)
                factor = _on_facets(form, -pole.jumps)
                node += abs(factor).pick(factor * normal * capped(pole, "green_slope"), zero)
        node, plain = form.geometry.density(node, domain.region), True
        if robin and domain is form.boundary and global_any(form.comm, cooled):
            constants = form.integrals.constants
            node -= robin.node * sum(
                constants(p.strength).item() * capped(p, "green") for p in poles
            )
            used, plain = used | cooled, is_constant(frame, robin.node)
        densities[domain] = Density(NAME, node, finite=plain, cells=used.any(axis=1))
        radial |= {domain: 0.0} if plain else {}
        if plain and core and domain is form.boundary:
            radial[domain] = core


def _add_core(
    frame: Frame, pole: _Pole, facets: BoolArray, densities: dict[IntegrationDomain, Density]
) -> float:
    """Bound what rounding G off takes from the weight on the ``facets``, and return that radius."""
    form, location, stars = frame.form, frame.location, frame.form.stars
    domain, holding = FacetDomain(stars, np.flatnonzero(facets)), np.flatnonzero(location.cells)
    stretch = frame.stretch
    size = 1 / global_max(form.comm, 1 / stars.least_height[holding])
    reach = _CORE * min(size, pole.radial.radius / stretch)
    reach = max(
        reach,
        min(1e7 * EPS * np.abs(location.point).max(), size / 100, pole.radial.radius / stretch / 2),
    )
    around, M = Neighbourhood(form, location, reach), np.zeros(len(domain.region))
    if robin := form.mass_terms.get(form.boundary):
        alpha = bound_on_facets(
            form.boundary, form, location, "robin", robin.coefficient.true.nodes.item()
        )
        M += alpha * pole.strength[domain.cells] / stretch
    if form.geometry.curved:  # |n·(x − x₀)| is at most half the second derivative times r².
        gradient = form.integrals.gradient
        second = [gradient(y) for x in form.geometry.coordinates for y in gradient(x)]
        bend = around.largest("the mesh", second, "is too strongly curved")
        M += np.abs(pole.jumps[facets]) * bend / (2 * stretch**3)
        M *= form.geometry.density_factors(domain.region).upper
    densities[domain] = core_density(frame, domain, M / (4 * np.pi), reach)
    return stretch * reach


def _flux(
    frame: Frame, materials: Materials, poles: list[_Pole], cells: BoolArray, green: Node
) -> FluxSource | None:
    """Return F* = (A − a_K A₀)∇G + b G, unless it vanishes."""
    form, parts = frame.form, []
    constants, T = form.integrals.constants, frame.to_round
    if global_any(form.comm, materials.differs & cells):
        A, a = form.energy.diffusion.coefficient.true.nodes, constants(materials.a).item()
        slope = sum(
            p.radial.offset * np.asarray(constants(p.strength).item() * p.radial.green_slope())
            for p in poles
        )
        if A.shape:
            nodes = (A @ (T @ T.T) - np.eye(len(T)) * np.asarray(a)) @ slope
        else:
            nodes = slope * np.asarray(A.item() - a)
        chosen = constants(materials.differs & cells).item()
        parts.append(
            form.geometry.flux(np.array([chosen.pick(x, form.binding.zero) for x in nodes]))
        )
    if form.convection:
        parts.append(form.convection.velocity * np.asarray(green))
    return FluxSource(NAME, sum(parts[1:], parts[0])) if parts else None


def _check_bounded(load: Load, location: Location) -> None:
    """Refuse a flux source that may be unbounded at the point, and in 3D such a datum on facets."""
    form = load.form
    if load.flux and form.stars.dim > 1:
        size = global_max(form.comm, form.stars.diameter[np.flatnonzero(location.cells)])
        around = Neighbourhood(form, location, _CORE * size)
        around.largest(load.flux.name, load.flux.nodes, "may be unbounded")
    for domain, density in load.densities.items():
        if form.stars.dim == 3 and isinstance(domain, FacetDomain):
            bound_on_facets(domain, form, location, density.name, density.node)
