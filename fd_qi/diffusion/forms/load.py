"""A load ℓ(v) = (f, v) + (h, v)_facets − (F, ∇v), and its projections onto polynomials.

A load is a *density* on each of some integration domains: f on the cells, and h on the natural
facets and on inner ones. The Galerkin solution, the residual, the flux and the oscillation all work
from the densities. A term with ∇v is a part of the *flux source* F, which joins A∇u_h in the
residual. sources.py reads all these from a problem.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.data.projections import DataIntegral, Projection
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.convection import NAME as VELOCITY
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.expressions.graph import Node, Op, ancestry, polynomial_degree
from fd_qi.runtime.parallel import global_sum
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
    removed_mean: FloatArray | None  # (cells,): ℓ(1) / volume on a floating part, taken from f
    flux_integral: Callable[[int], DataIntegral | None]  # that of the Load

    def moments(self) -> dict[IntegrationDomain, FloatArray]:
        """Return the integrals (items, nodes) of each density against the nodal basis."""
        degree, cells = self.element.degree, self.form.cells
        moments = {d: d.moments_of(found, degree) for d, found in self.projections.items()}
        if self.removed_mean is not None:
            taken = np.outer(self.removed_mean * cells.region.measure, self.element.means)
            moments[cells] = moments.get(cells, 0) - taken
        return moments

    def on_nodes(self) -> FloatArray:
        """Return the load vector of each cell with its facets, with shape (cells, nodes)."""
        loads = np.zeros((len(self.size), self.element.size))
        for domain, moments in self.moments().items():
            domain.add_to_nodes(self.element, loads, moments)
        if integral := self.flux_integral(self.element.degree):
            basis = flux_moments(self.element)
            fields = on_reference_cells(integral.within(), self.element)
            loads += fields.reshape(-1, len(basis.of_fields)) @ (basis.of_fields @ basis.to_nodes)
        return loads

    def integrals(self) -> FloatArray:
        """Return ℓ(1) on each cell with its facets, before the ``removed_mean`` is taken."""
        return _by_cell(self.form, self.projections, lambda p: p.means[:, 0] * p.region.measure)

    def with_removed_mean(
        self, errors: dict[IntegrationDomain, FloatArray]
    ) -> dict[IntegrationDomain, FloatArray]:
        """Add to the ``errors`` in the densities' integrals those of the ``removed_mean``.

        That constant is computed from the same integrals, so it spreads their errors over its
        floating part. The arrays have the shape (items,).
        """
        if self.removed_mean is None or not errors:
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

    All are expressions on the straight cells, as sources.py makes them. The load of an ``adjoint``
    problem belongs to the form with its arguments exchanged. A load keeps its integrals, so that
    asking for more accuracy continues them.

    On a floating part there is a solution only if ℓ(1) = 0, so ℓ(1) over the volume is taken from f
    there. ``check_balance`` refuses data for which that constant is not tiny.
    """

    def __init__(
        self,
        form: BilinearForm,
        densities: Mapping[IntegrationDomain, Density],
        flux: FluxSource | None = None,
        adjoint: bool = False,
    ) -> None:
        self.form, self.flux, self.adjoint = form, flux, adjoint
        # (cells,): the L² norm of the error that the rounding of the cells causes in b·∇u_h
        self._convection_error: FloatArray | None = None
        self._flux_integrals: dict[int, DataIntegral] = {}
        self.densities = {domain: d for domain, d in densities.items() if not d.node.equals(0)}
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
        load._convection_error = self._convection_error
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
            b_u_h = convection.velocity * np.asarray(u_h)
            load.flux = FluxSource(VELOCITY, b_u_h + self.flux.nodes if self.flux else b_u_h)
        elif (distortion := self.form.energy.distortion).any():  # even where f cancels b·∇u_h
            energies = np.abs(self.form.frozen.stiffness.energies(element, values))
            load._convection_error = distortion * np.sqrt(self.form.velocity_weight * energies)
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
            load, integral_error=errors, removed_mean=null_space.means(load.integrals(), volumes)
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
        """Project the density on one ``domain``, with an ``allowed`` error in its integrals."""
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
        if self._convection_error is not None and domain is self.form.cells:
            return replace(found, rounding=found.rounding + self._convection_error)
        return found if items is None else found.padded(region, items)
