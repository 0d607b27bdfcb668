"""A load ℓ(v) = (f, v) + (h, v)_facets − (F, ∇v), and its projections onto polynomials.

A load is a *density* on each of some integration domains: f on the cells, and h on the natural
facets and on inner ones. To add a term of that kind, add to a density in ``load_of``. The Galerkin
solution, the residual, the flux and the oscillation all work from the densities. A term with
∇v is a part of the *flux source* F, which joins A∇u_h in the residual.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.binding import FacetKind, Part
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.projections import DataIntegral, Projection
from fd_qi.diffusion.forms.bilinear import BilinearForm, Statement
from fd_qi.diffusion.forms.convection import NAME as VELOCITY
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.errors import keyword
from fd_qi.expressions.graph import Node, Op, ancestry, polynomial_degree
from fd_qi.runtime.parallel import global_any, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray


class Density(NamedTuple):
    """A part of a load, per volume or per area of its integration domain."""

    name: str
    node: Node
    finite: bool = False  # whether it is known to be in L², and needs no check
    cells: BoolArray | None = None  # the owned cells outside which it is known to vanish
    polynomial: Projection | None = None  # the density itself, if it needs no quadrature


class FluxSource(NamedTuple):
    """The vector F of a load's term −(F, ∇v)."""

    name: str
    nodes: np.ndarray


@dataclass(frozen=True)
class ProjectedLoad:
    """A load, projected onto the polynomials of one ``element`` on each cell and facet."""

    form: BilinearForm
    element: LagrangeElement
    projections: Mapping[IntegrationDomain, Projection]
    integral_error: FloatArray  # (cells,): the quadrature's, in ℓ(1) on a cell and its facets
    size: FloatArray  # (cells,): the integral of the densities' absolute values there
    surplus: FloatArray | None  # (cells,): the constant that a floating part takes from f
    flux_integral: Callable[[int], DataIntegral | None]  # that of the Load

    def moments(self) -> dict[IntegrationDomain, FloatArray]:
        """Return the integrals (items, nodes) of each density against the nodal basis."""
        degree, cells = self.element.degree, self.form.cells
        moments = {d: d.moments_of(found, degree) for d, found in self.projections.items()}
        if self.surplus is not None:
            taken = np.outer(self.surplus * cells.region.measure, self.element.means)
            moments[cells] = moments.get(cells, 0) - taken
        return moments

    def on_nodes(self) -> FloatArray:
        """Return the load vector of each cell with its facets, with shape (cells, nodes)."""
        loads = np.zeros((len(self.size), self.element.size))
        for domain, moments in self.moments().items():
            domain.add_to_nodes(self.element, loads, moments)
        if integral := self.flux_integral(self.element.degree):
            basis, fields = (
                flux_moments(self.element),
                on_reference_cells(integral.within(), self.element),
            )
            loads += fields.reshape(-1, len(basis.of_fields)) @ (basis.of_fields @ basis.to_nodes)
        return loads

    def integrals(self) -> FloatArray:
        """Return ℓ(1) on each cell with its facets, before any ``surplus`` is taken."""
        return _by_cell(self.form, self.projections, lambda p: p.means[:, 0] * p.region.measure)

    def with_surplus(
        self, errors: dict[IntegrationDomain, FloatArray]
    ) -> dict[IntegrationDomain, FloatArray]:
        """Add to the ``errors`` in the densities' integrals those that the ``surplus`` inherits."""
        if self.surplus is None or not errors:
            return errors
        cells, volumes = self.form.cells, self.form.cells.region.measure
        on_cells = np.sum([domain.gather(error) for domain, error in errors.items()], axis=0)
        inherited = self.form.frozen.null_space.means(on_cells, volumes) * volumes
        return errors | {cells: errors.get(cells, 0) + inherited}

    def integral_rounding(self) -> FloatArray:
        """Bound what the rounding errors of the samples do to ``integrals``."""
        return _by_cell(self.form, self.projections, lambda p: p.integral_rounding)


def on_reference_cells(flux: Projection, element: LagrangeElement) -> FloatArray:
    """Pull a projected vector back by Piola's map, as nodal values (cells, d, nodes)."""
    stars, values = flux.region.stars, along_last(flux.values, flux.element.at_nodes_of(element))
    return flux.region.determinant[:, None, None] * stars.inverse_jacobian[stars.own_cells] @ values


def _by_cell(
    form: BilinearForm,
    projections: Mapping[IntegrationDomain, Projection],
    of: Callable[[Projection], FloatArray],
) -> FloatArray:
    """Add up a number ``of`` each projection, over each cell and its facets."""
    zero = np.zeros(len(form.cells.region))
    return sum((domain.gather(of(found)) for domain, found in projections.items()), zero)


class Load:
    """The ``densities`` on their integration domains and a ``flux`` source, for one ``form``.

    All are expressions on the straight cells: see ``cell_density`` and ``flux_source``. The load of
    an ``adjoint`` problem belongs to the form with its arguments exchanged.

    On each floating part, the constant that would leave no solution is taken from the source.
    """

    def __init__(
        self,
        form: BilinearForm,
        densities: Mapping[IntegrationDomain, Density],
        flux: FluxSource | None = None,
        adjoint: bool = False,
    ) -> None:
        self.form, self.flux, self.adjoint = form, flux, adjoint
        self._moved: FloatArray | None = None  # the L² norm of what distortion does to b·∇u_h
        self._flux_integrals: dict[int, DataIntegral] = {}
        self.densities = {s: d for s, d in densities.items() if not d.node.equals(0)}
        self._integrals: dict[tuple[IntegrationDomain, int], DataIntegral] = {}

    @property
    def has_conditionals(self) -> bool:
        """Whether a condition in the data may change within a cell or a facet."""
        flux = self.flux.nodes if self.flux else ()
        nodes = ancestry([*flux, *(density.node for density in self.densities.values())])
        conditions = [node.arguments[0] for node in nodes if node.op is Op.PICK]
        degree = self.form.binding.inputs.degree
        return bool(conditions) and polynomial_degree(conditions, degree) > 0

    def plus(self, others: Mapping[IntegrationDomain, Density]) -> "Load":
        """Return the load with ``others`` added. The rest of its integrals are not done again."""
        densities = dict(self.densities)
        for domain, other in others.items():
            own = densities.get(domain)
            densities[domain] = Density(own.name, other.node + own.node) if own else other
        load = Load(self.form, densities, self.flux, self.adjoint)
        load._moved = self._moved
        load._integrals = {key: x for key, x in self._integrals.items() if key[0] not in others}
        return load

    def less_convection(self, element: LagrangeElement, values: FloatArray) -> "Load":
        """Return ℓ − Z(u_h, ·), or ℓ − Z(·, u_h) if adjoint, for the nodal ``values`` of u_h.

        Its residual for the energy E is that of this load for the whole form.
        """
        if not (convection := self.form.convection):
            return self
        u_h = self.form.integrals.scalar(element, values)
        nodes = convection.densities(u_h, self.adjoint)
        load = self.plus({domain: Density(VELOCITY, -node) for domain, node in nodes.items()})
        if self.adjoint:
            carried = convection.velocity * np.asarray(u_h)
            load.flux = FluxSource(VELOCITY, carried + self.flux.nodes if self.flux else carried)
        elif (distortion := self.form.energy.distortion).any():  # even where f cancels b·∇u_h
            energies = np.abs(self.form.frozen.stiffness.energies(element, values))
            load._moved = distortion * np.sqrt(self.form.carrying_weight * energies)
        return load

    def projected(self, element: LagrangeElement, allowed: float = np.inf) -> ProjectedLoad:
        """Project onto ``element``, if possible with errors of the integrals within ``allowed``.

        Each call continues the quadrature of the last, so it is at least as accurate. Collective.
        """
        form, share = self.form, allowed / max(len(self.densities), 1)
        projections = {d: self._projection(d, element.degree, share) for d in self.densities}
        errors = _by_cell(form, projections, lambda found: found.integral_error)
        size = _by_cell(form, projections, lambda found: found.size)
        load = ProjectedLoad(form, element, projections, errors, size, None, self.flux_integral)
        if not (null_space := form.frozen.null_space).dim:
            return load
        volumes = form.cells.region.measure
        errors = errors + null_space.means(errors, volumes) * volumes
        return replace(
            load, integral_error=errors, surplus=null_space.means(load.integrals(), volumes)
        )

    def flux_integral(self, degree: int) -> DataIntegral | None:
        """Return the projection of F onto ``degree``, if there is an F. Collective."""
        if self.flux and degree not in self._flux_integrals:
            cells = self.form.cells.region
            self._flux_integrals[degree] = self.form.integrals.start(
                self.flux.name, self.flux.nodes, degree, cells
            )
        return self._flux_integrals.get(degree)

    def refined(self, earlier: ProjectedLoad, factor: float) -> ProjectedLoad | None:
        """Aim at ``factor`` times the errors of an ``earlier`` result. None if that is no use."""
        comm = self.form.comm
        before = global_sum(comm, earlier.integral_error)
        own = sum(global_sum(comm, p.integral_error) for p in earlier.projections.values())
        better = self.projected(earlier.element, factor * own or np.inf)
        return None if global_sum(comm, better.integral_error) == before else better

    def _projection(self, domain: IntegrationDomain, degree: int, allowed: float) -> Projection:
        density, region = self.densities[domain], domain.region
        if density.polynomial:
            return density.polynomial
        items = None if density.cells is None else np.flatnonzero(density.cells[domain.cells])
        if (domain, degree) not in self._integrals:
            part = region if items is None else region.subset(items)
            self._integrals[domain, degree] = self.form.integrals.start(
                density.name, density.node, degree, part, finite=density.finite
            )
        found = self._integrals[domain, degree].within(allowed)
        if self._moved is not None and domain is self.form.cells:
            return replace(found, rounding=found.rounding + self._moved)
        return found if items is None else found.padded(region, items)


def cell_density(form: BilinearForm, name: str, node: Node) -> dict[IntegrationDomain, Density]:
    """Return the density of a datum that is given per true volume."""
    return {form.cells: Density(name, form.geometry.density(node, form.cells.region))}


def flux_source(form: BilinearForm, name: str, vector: np.ndarray | None) -> FluxSource | None:
    """Return the flux source of a ``vector`` that is given on the true cells."""
    return None if vector is None else FluxSource(name, form.geometry.flux(vector))


def facet_data(
    form: BilinearForm, name: str, parts: list[Part]
) -> dict[IntegrationDomain, Density]:
    """Return a datum on the boundary, and on any inner facets. Each side of those gets half."""
    binding, inner, outer = form.binding, [], []
    for part in parts:
        natural = form.is_natural.flat[part.facets]
        outer.append(Part(part.facets[natural], part.node))
        if global_any(form.comm, ~natural):
            inner.append(Part(part.facets[~natural], 0.5 * part.node))
            binding.check_no_normal(name, inner[-1])
    densities: dict[IntegrationDomain, Density] = {}
    densities[form.boundary] = Density(name, binding.joined(name, outer))
    if inner:
        sheets = FacetDomain(form.stars, np.sort(np.concatenate([p.facets for p in inner])))
        densities[sheets] = Density(name, binding.joined(name, inner))
    return densities


def facet_densities(
    form: BilinearForm, name: str, parts: list[Part]
) -> dict[IntegrationDomain, Density]:
    """Return the densities of a datum that is given per true area."""
    data, pulled = facet_data(form, name, parts), form.geometry.density
    return {domain: Density(name, pulled(x.node, domain.region)) for domain, x in data.items()}


def _ambient(form: BilinearForm, problem: Statement) -> Node:
    """Return α times the ambient value."""
    binding, robin = form.binding, form.mass_terms.get(form.boundary)
    parts = binding.parts("ambient", problem.ambient, form.natural_facets)
    acts = np.zeros(form.is_natural.size, bool)
    if robin:
        acts[form.boundary.region.sides] = robin.coefficient.mean + robin.coefficient.spread > 0
    for part in parts:
        if not part.node.equals(0) and not global_any(form.comm, acts[part.facets]):
            binding.notes.append("ambient has no effect where robin is zero. Give robin there too.")
    parts = [Part(part.facets[acts[part.facets]], part.node) for part in parts]
    ambient = binding.joined("ambient", parts)
    return robin.node * ambient if robin and not ambient.equals(0) else binding.zero


def load_of(form: BilinearForm, problem: Statement) -> Load:
    """Read the load of a problem: f is its source, and h is neumann + robin · ambient."""
    binding, kind = form.binding, FacetKind("Neumann", form.is_natural, ~form.frozen.dirichlet)
    source = binding.on_cells("source", problem.source).item()
    parts = binding.parts("neumann", problem.neumann, kind)
    densities = cell_density(form, "source", source) | facet_densities(form, "neumann", parts)
    if not (ambient := _ambient(form, problem)).equals(0):
        h = densities[form.boundary].node
        name = "ambient" if h.equals(0) else "neumann or ambient"
        densities[form.boundary] = Density(name, h + ambient)
    name = keyword("flux_source")
    return Load(form, densities, flux_source(form, name, binding.vector(name, problem.flux_source)))
