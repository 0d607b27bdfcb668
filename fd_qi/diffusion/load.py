"""A load ℓ(v) = (f, v) + (h, v)_facets with its Dirichlet values g, and its projections."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.dirichlet import BoundaryValues
from fd_qi.diffusion.integrals import Projection
from fd_qi.diffusion.operator import Operator, Statement
from fd_qi.diffusion.reader import FacetKind, Part
from fd_qi.diffusion.supports import FacetSupport, Support
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.errors import BoundaryError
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
    projections: Mapping[Support, Projection]
    slip: FloatArray  # (cells,): how far its integral over a cell and its facets may be off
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
        self, operator: Operator, densities: Mapping[Support, Density], values: BoundaryValues
    ) -> None:
        self.operator, self.values = operator, values
        self.densities = {s: d for s, d in densities.items() if not d.node.equals(0)}
        self._best: dict[LagrangeElement, Projected] = {}

    @property
    def varies(self) -> bool:
        """Whether any datum or coefficient changes within a cell or a facet."""
        nodes = [self.operator.reader.zero, *(part.node for part in self.values.parts)]
        nodes += [density.node for density in self.densities.values()]
        degree = polynomial_degree(nodes, self.operator.reader.inputs.degree)
        return degree > 0 or any(term.varies for term in self.operator.terms)

    @property
    def has_switches(self) -> bool:
        """Whether a condition in the data may change within a cell or a facet."""
        nodes = ancestry(density.node for density in self.densities.values())
        conditions = [node.arguments[0] for node in nodes if node.op is Op.PICK]
        degree = self.operator.reader.inputs.degree
        return bool(conditions) and polynomial_degree(conditions, degree) > 0

    def projected(self, element: LagrangeElement, slip: float = np.inf) -> Projected:
        """Return the projection onto ``element``, if possible with slips that sum to ``slip``."""
        return self._balanced(element, self._raw(element, slip))

    def less_absorbed(self, element: LagrangeElement, u: Node, slip: float = np.inf) -> Projected:
        """Project the load less k u, for those coefficients k = c or α that vary."""
        densities = dict(self.densities)
        for support, term in self.operator.absorptions.items():
            if term.varies:
                given = densities.get(support, Density(term.coefficient.name, u.graph.lift(0.0)))
                densities[support] = Density(given.name, -(term.node * u) + given.node)
        return self._balanced(element, self._project(densities, element, slip))

    def imbalance(self, element: LagrangeElement) -> Imbalance | None:
        """Return a floating part whose data are further than BALANCED from a sum of zero."""
        medium, comm, slip = self.operator.medium, self.operator.comm, np.inf
        if not medium.floating[0]:
            return None
        for _ in range(_ROUNDS + 1):
            load = self._raw(element, slip)
            excess, doubt, size = map(
                medium.over_floating, (self._integrals(element, load), load.slip, load.size)
            )
            margin = np.abs(np.abs(excess) - BALANCED * size)
            undecided = doubt > margin
            if load.exhausted or not global_any(comm, undecided):
                break
            aims = np.maximum(margin, 0.2 * BALANCED * size)[undecided]
            slip = 0.5 * min(comm.allgather(aims.min(initial=np.inf)))
        cells = np.flatnonzero(np.abs(excess) > BALANCED * size)
        found = [
            Imbalance(excess[cell], medium.stars.cell_place(cell), not undecided[cell])
            for cell in cells[np.argsort(undecided[cells], kind="stable")][:1]
        ]
        return max(sum(comm.allgather(found), []), key=lambda part: part.certain, default=None)

    def _raw(self, element: LagrangeElement, slip: float) -> Projected:
        best = self._best.get(element)
        if best is None or (
            global_sum(self.operator.comm, best.slip) > slip and not best.exhausted
        ):
            self._best[element] = self._project(self.densities, element, slip)
        return self._best[element]

    def _project(
        self, densities: Mapping[Support, Density], element: LagrangeElement, slip: float
    ) -> Projected:
        operator, basis, degree = self.operator, flux_moments(element), element.degree
        count, projections = len(operator.cells.region), {}
        moments, (slips, size) = np.zeros((count, basis.size)), np.zeros((2, count))
        for support, density in densities.items():
            found = self._projection(density, support, degree, slip / len(densities))
            support.add_load(basis, moments, support.moments_of(found, degree))
            slips += support.gather(found.slip)
            size += support.gather(found.size)
            projections[support] = found
        return Projected(moments, projections, slips, size, global_sum(operator.comm, slips) > slip)

    def _projection(
        self, density: Density, support: Support, degree: int, slip: float
    ) -> Projection:
        project = partial(
            self.operator.integrals.project,
            density.name,
            density.node,
            degree,
            slip=slip,
            finite=density.finite,
        )
        if density.cells is None:
            return project(support.region)
        items = np.flatnonzero(density.cells[support.cells])
        return project(support.region.subset(items)).padded(support.region, items)

    @staticmethod
    def _integrals(element: LagrangeElement, load: Projected) -> FloatArray:
        return load.moments @ flux_moments(element).to_nodes.sum(axis=1)

    def _balanced(self, element: LagrangeElement, load: Projected) -> Projected:
        medium = self.operator.medium
        if not medium.floating[0]:
            return load
        volume, moments = self.operator.cells.region.measure, load.moments.copy()
        surplus = medium.floating_means(self._integrals(element, load)) * volume
        self.operator.cells.add_load(
            flux_moments(element), moments, -np.outer(surplus, element.means)
        )
        slip = load.slip + medium.floating_means(load.slip) * volume
        return replace(load, moments=moments, slip=slip)


def facet_densities(operator: Operator, name: str, parts: list[Part]) -> dict[Support, Density]:
    """Return a datum on the boundary, and on any inner facets. Each side of those gets half."""
    reader, inner, outer = operator.reader, [], []
    for part in parts:
        is_open = operator.is_open.flat[part.facets]
        outer.append(Part(part.facets[is_open], part.node))
        if global_any(operator.comm, ~is_open):
            inner.append(Part(part.facets[~is_open], 0.5 * part.node))
            with collective(operator.comm):
                for facet in inner[-1].facets[: reader.has_normal(part.node)]:
                    raise BoundaryError(
                        f"{name} contains the normal, but the facet at "
                        f"{operator.stars.facet_place(facet)} is inside the domain and has two. "
                        "Give the strength of the sheet without it."
                    )
    densities: dict[Support, Density] = {}
    densities[operator.boundary] = Density(name, reader.joined(name, outer))
    if inner:
        sheets = FacetSupport(operator.stars, np.sort(np.concatenate([p.facets for p in inner])))
        densities[sheets] = Density(name, reader.joined(name, inner))
    return densities


def _ambient(operator: Operator, problem: Statement) -> Node:
    """Return α times the ambient value."""
    reader, robin = operator.reader, operator.absorptions.get(operator.boundary)
    parts = reader.parts("ambient", problem.ambient, operator.open_kind)
    acts = np.zeros(operator.is_open.size, bool)
    if robin:
        acts[operator.boundary.region.sides] = robin.coefficient.mean + robin.coefficient.spread > 0
    for part in parts:
        if not part.node.equals(0) and not global_any(operator.comm, acts[part.facets]):
            reader.notes.append("ambient has no effect where robin is zero. Give robin there too.")
    parts = [Part(part.facets[acts[part.facets]], part.node) for part in parts]
    ambient = reader.joined("ambient", parts)
    return robin.node * ambient if robin and not ambient.equals(0) else reader.zero


def load_of(operator: Operator, problem: Statement) -> Load:
    """Read the load of a problem."""
    reader, fixed = operator.reader, operator.medium.dirichlet
    source = Density("source", reader.on_cells("source", problem.source).item())
    given = reader.parts(
        "boundary_value", problem.boundary_value, FacetKind("Dirichlet", fixed, fixed), free=False
    )
    parts = reader.parts("neumann", problem.neumann, FacetKind("Neumann", operator.is_open, ~fixed))
    densities = {operator.cells: source} | facet_densities(operator, "neumann", parts)
    if not (ambient := _ambient(operator, problem)).equals(0):
        h = densities[operator.boundary].node
        name = "ambient" if h.equals(0) else "neumann or ambient"
        densities[operator.boundary] = Density(name, h + ambient)
    return Load(operator, densities, BoundaryValues(operator, given))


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
    load.operator.reader.notes.append(
        f"The quadrature cannot tell whether the data balance: {facts}. Whatever they lack is "
        "taken from the source as a constant. Let the mesh follow their jumps."
    )
