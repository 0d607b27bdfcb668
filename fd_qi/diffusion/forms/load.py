"""A load ℓ(v) = (f, v) + (h, v)_facets with its Dirichlet values g, and its projections."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.binding import FacetKind, Part
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.dirichlet.values import BoundaryValues
from fd_qi.diffusion.forms.bilinear import BilinearForm, Statement
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.errors import BoundaryError, keyword
from fd_qi.expressions.graph import Node, Op, ancestry, polynomial_degree
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray

BALANCED = 1e-5  # of the size of the data: an imbalance up to this is removed as a constant
_ROUNDS = 3


class Density(NamedTuple):
    """A part of a load, per volume or per area of its support."""

    name: str
    node: Node
    finite: bool = False  # whether it is known to be in L², and needs no check
    cells: BoolArray | None = None  # the owned cells outside which it is known to vanish


@dataclass(frozen=True)
class Projected:
    """A load, projected onto the polynomials of one degree on each cell and facet."""

    moments: FloatArray  # (cells, FluxMoments)
    projections: Mapping[IntegrationDomain, Projection]
    integral_error: (
        FloatArray  # (cells,): how far its integral over a cell and its facets may be off
    )
    size: FloatArray  # (cells,): that of its absolute value
    exhausted: bool  # whether the quadrature has failed to lower the slip as far as it was asked to


class Imbalance(NamedTuple):
    """A floating part on which the integral of a load is not zero."""

    excess: float
    where: str
    certain: bool  # or else within the error of the quadrature


class Load:
    """The ``densities`` on their supports, and the Dirichlet ``values``.

    On each floating part, the constant that would leave no solution is taken from the source.
    """

    def __init__(
        self,
        form: BilinearForm,
        densities: Mapping[IntegrationDomain, Density],
        values: BoundaryValues,
    ) -> None:
        self.form, self.values = form, values
        self.densities = {s: d for s, d in densities.items() if not d.node.equals(0)}
        self._best: dict[LagrangeElement, Projected] = {}

    @property
    def varies(self) -> bool:
        """Whether any datum or coefficient changes within a cell or a facet."""
        nodes = [self.form.binding.zero, *(part.node for part in self.values.parts)]
        nodes += [density.node for density in self.densities.values()]
        degree = polynomial_degree(nodes, self.form.binding.inputs.degree)
        return degree > 0 or any(term.varies for term in self.form.terms)

    @property
    def has_conditionals(self) -> bool:
        """Whether a condition in the data may change within a cell or a facet."""
        nodes = ancestry(density.node for density in self.densities.values())
        conditions = [node.arguments[0] for node in nodes if node.op is Op.PICK]
        degree = self.form.binding.inputs.degree
        return bool(conditions) and polynomial_degree(conditions, degree) > 0

    def projected(self, element: LagrangeElement, integral_error: float = np.inf) -> Projected:
        """Return the projection onto ``element``, if possible with slips that sum to ``slip``."""
        return self._balanced(element, self._raw(element, integral_error))

    def less_absorbed(
        self, element: LagrangeElement, u: Node, integral_error: float = np.inf
    ) -> Projected:
        """Project the load less k u, for those coefficients k = c or α that vary."""
        densities = dict(self.densities)
        for domain, term in self.form.mass_terms.items():
            if term.varies:
                given = densities.get(domain, Density(term.coefficient.name, u.graph.lift(0.0)))
                densities[domain] = Density(given.name, -(term.node * u) + given.node)
        return self._balanced(element, self._project(densities, element, integral_error))

    def imbalance(self, element: LagrangeElement) -> Imbalance | None:
        """Return a floating part whose data are further than BALANCED from a sum of zero."""
        frozen, comm, integral_error = self.form.frozen, self.form.comm, np.inf
        if not frozen.floating[0]:
            return None
        for _ in range(_ROUNDS + 1):
            load = self._raw(element, integral_error)
            excess, doubt, size = map(
                frozen.over_floating,
                (self._integrals(element, load), load.integral_error, load.size),
            )
            margin = np.abs(np.abs(excess) - BALANCED * size)
            undecided = doubt > margin
            if load.exhausted or not global_any(comm, undecided):
                break
            aims = np.maximum(margin, 0.2 * BALANCED * size)[undecided]
            integral_error = 0.5 * min(comm.allgather(aims.min(initial=np.inf)))
        cells = np.flatnonzero(np.abs(excess) > BALANCED * size)
        found = [
            Imbalance(excess[cell], frozen.stars.cell_place(cell), not undecided[cell])
            for cell in cells[np.argsort(undecided[cells], kind="stable")][:1]
        ]
        return max(sum(comm.allgather(found), []), key=lambda part: part.certain, default=None)

    def _raw(self, element: LagrangeElement, integral_error: float) -> Projected:
        best = self._best.get(element)
        if best is None or (
            global_sum(self.form.comm, best.integral_error) > integral_error and not best.exhausted
        ):
            self._best[element] = self._project(self.densities, element, integral_error)
        return self._best[element]

    def _project(
        self,
        densities: Mapping[IntegrationDomain, Density],
        element: LagrangeElement,
        integral_error: float,
    ) -> Projected:
        form, basis, degree = self.form, flux_moments(element), element.degree
        count, projections = len(form.cells.region), {}
        moments, (slips, size) = np.zeros((count, basis.size)), np.zeros((2, count))
        for domain, density in densities.items():
            found = self._projection(density, domain, degree, integral_error / len(densities))
            domain.add_load(basis, moments, domain.moments_of(found, degree))
            slips += domain.gather(found.integral_error)
            size += domain.gather(found.size)
            projections[domain] = found
        return Projected(
            moments, projections, slips, size, global_sum(form.comm, slips) > integral_error
        )

    def _projection(
        self, density: Density, domain: IntegrationDomain, degree: int, integral_error: float
    ) -> Projection:
        project = partial(
            self.form.integrals.project,
            density.name,
            density.node,
            degree,
            integral_error=integral_error,
            finite=density.finite,
        )
        if density.cells is None:
            return project(domain.region)
        items = np.flatnonzero(density.cells[domain.cells])
        return project(domain.region.subset(items)).padded(domain.region, items)

    @staticmethod
    def _integrals(element: LagrangeElement, load: Projected) -> FloatArray:
        return load.moments @ flux_moments(element).to_nodes.sum(axis=1)

    def _balanced(self, element: LagrangeElement, load: Projected) -> Projected:
        frozen = self.form.frozen
        if not frozen.floating[0]:
            return load
        volume, moments = self.form.cells.region.measure, load.moments.copy()
        surplus = frozen.floating_means(self._integrals(element, load)) * volume
        self.form.cells.add_load(flux_moments(element), moments, -np.outer(surplus, element.means))
        integral_error = load.integral_error + frozen.floating_means(load.integral_error) * volume
        return replace(load, moments=moments, integral_error=integral_error)


def facet_densities(
    form: BilinearForm, name: str, parts: list[Part]
) -> dict[IntegrationDomain, Density]:
    """Return a datum on the boundary, and on any inner facets. Each side of those gets half."""
    binding, inner, outer = form.binding, [], []
    for part in parts:
        is_open = form.is_open.flat[part.facets]
        outer.append(Part(part.facets[is_open], part.node))
        if global_any(form.comm, ~is_open):
            inner.append(Part(part.facets[~is_open], 0.5 * part.node))
            with collective(form.comm):
                for facet in inner[-1].facets[: binding.has_normal(part.node)]:
                    raise BoundaryError(
                        f"{name} contains the normal, but the facet at "
                        f"{form.stars.facet_place(facet)} is inside the domain and has two. "
                        "Give the strength of the sheet without it."
                    )
    densities: dict[IntegrationDomain, Density] = {}
    densities[form.boundary] = Density(name, binding.joined(name, outer))
    if inner:
        sheets = FacetDomain(form.stars, np.sort(np.concatenate([p.facets for p in inner])))
        densities[sheets] = Density(name, binding.joined(name, inner))
    return densities


def _ambient(form: BilinearForm, problem: Statement) -> Node:
    """Return α times the ambient value."""
    binding, robin = form.binding, form.mass_terms.get(form.boundary)
    parts = binding.parts("ambient", problem.ambient, form.open_kind)
    acts = np.zeros(form.is_open.size, bool)
    if robin:
        acts[form.boundary.region.sides] = robin.coefficient.mean + robin.coefficient.spread > 0
    for part in parts:
        if not part.node.equals(0) and not global_any(form.comm, acts[part.facets]):
            binding.notes.append("ambient has no effect where robin is zero. Give robin there too.")
    parts = [Part(part.facets[acts[part.facets]], part.node) for part in parts]
    ambient = binding.joined("ambient", parts)
    return robin.node * ambient if robin and not ambient.equals(0) else binding.zero


def load_of(form: BilinearForm, problem: Statement) -> Load:
    """Read the load of a problem."""
    binding, fixed = form.binding, form.frozen.dirichlet
    source = Density("source", binding.on_cells("source", problem.source).item())
    given = binding.parts(
        keyword("boundary_value"),
        problem.boundary_value,
        FacetKind("Dirichlet", fixed, fixed),
        free=False,
    )
    parts = binding.parts("neumann", problem.neumann, FacetKind("Neumann", form.is_open, ~fixed))
    densities = {form.cells: source} | facet_densities(form, "neumann", parts)
    if not (ambient := _ambient(form, problem)).equals(0):
        h = densities[form.boundary].node
        name = "ambient" if h.equals(0) else "neumann or ambient"
        densities[form.boundary] = Density(name, h + ambient)
    return Load(form, densities, BoundaryValues(form, given))


def check_balance(load: Load, element: LagrangeElement) -> None:
    """Refuse data that leave a floating part with no solution."""
    if (found := load.imbalance(element)) is None:
        return
    facts = (
        f"the integrals of source and neumann add up to {found.excess:.3g} on the part of the "
        f"domain at {found.where}, which has no Dirichlet facet, no reaction and no Robin facet"
    )
    if found.certain:
        raise BoundaryError(
            f"The data do not balance: {facts}. So there is no solution. Make them add up to zero, "
            "or give Dirichlet facets."
        )
    load.form.binding.notes.append(
        f"The quadrature cannot tell whether the data balance: {facts}. Whatever they lack is "
        "taken from the source as a constant. Let the mesh follow their jumps."
    )
