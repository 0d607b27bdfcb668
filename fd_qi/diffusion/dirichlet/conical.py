"""The conical lifting, which needs g on the Dirichlet facets alone, and a bound on its energy.

Let e vanish on the boundary of an edge or a facet S. In a cell at S, let μ sum the hat functions of
S, and let ξ be the point of S whose barycentric coordinates are theirs over μ. Then μⁿ e(ξ) is in
H¹, has the trace e on S, and vanishes on the facets that do not contain S. Over a cell, μ and ξ are
independent, so its energy follows from the norms of e on S. The lifting itself is never built.

In 3D the edges are lifted first, and each facet lifts what they leave. docs/estimates.md has more.
"""

from functools import partial, reduce
from itertools import combinations
from operator import add
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.binding import FacetDatum
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.dirichlet.edges import facet_edges
from fd_qi.diffusion.dirichlet.values import NAME, greatest
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.errors import TargetError
from fd_qi.expressions.derivatives import differentiate
from fd_qi.expressions.graph import Node
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import FloatArray, IntArray

_DEGREE = 3  # of the projections from which the norms of e come


class Sizes(NamedTuple):
    """Bounds on the root mean squares of a function, and of its gradient along its simplex."""

    value: FloatArray
    slope: FloatArray


def _mean_power(exponent: FloatArray, inner_dim: int, dim: int) -> FloatArray:
    """Return the mean of μ^``exponent`` over a simplex of ``dim``, for an S of ``inner_dim``.

    For a uniformly drawn point, μ has the distribution Beta(inner_dim + 1, dim − inner_dim).
    """
    return np.prod([j / (j + exponent) for j in range(inner_dim + 1, dim + 1)], axis=0)


def lifted_sizes(
    sizes: Sizes, n: FloatArray, diameter: FloatArray, height: FloatArray, inner_dim: int, dim: int
) -> Sizes:
    """Return the sizes of μⁿ e(ξ) on simplices of ``dim``, from the ``sizes`` of e on S.

    With the ``diameter`` h and the least ``height`` t, its gradient is at most

        μⁿ⁻¹ (k n |e| + h |∇_S e|) / t.

    Here k is the smaller of the numbers of corners on S and off S. All arrays are (simplices,).
    """
    across = min(inner_dim + 1, dim - inner_dim) * n * sizes.value
    return Sizes(
        value=np.sqrt(_mean_power(2 * n, inner_dim, dim)) * sizes.value,
        slope=np.sqrt(_mean_power(2 * n - 2, inner_dim, dim))
        * (across + diameter * sizes.slope)
        / height,
    )


def _slopes(form: BilinearForm, e: Node, cells: IntArray, corners: tuple[int, ...]) -> list[Node]:
    """Return the derivatives of e along orthonormal axes of the simplex with those ``corners``."""
    stars, inputs = form.stars, form.binding.inputs

    def along(tangent: np.ndarray, x: Node) -> Node:
        return reduce(add, (inputs.derivative(x, i).chain(t) for i, t in enumerate(tangent)))

    points, slopes = stars.points[stars.cells[cells[:, None], corners]], []
    axes = np.zeros((len(corners) - 1, len(form.cells.region), stars.dim))
    for k, axis in enumerate((points[:, 1:] - points[:, :1]).swapaxes(0, 1)):
        for other in axes[:k, cells]:
            axis = axis - (axis * other).sum(axis=1, keepdims=True) * other
        axes[k, cells] = axis / np.linalg.norm(axis, axis=1, keepdims=True)
        slopes += differentiate([e], partial(along, form.integrals.constants(axes[k])))
    return slopes


def _sizes(form: BilinearForm, e: Node, region: Cells, context: float) -> Sizes:
    """Measure e on the items of ``region``, to an accuracy that a mean square ``context`` sets."""
    integrals, stars = form.integrals, form.stars
    sizes, corners = Sizes(*np.zeros((2, len(region)))), region.corners()
    for chosen in combinations(range(stars.dim + 1), region.dim + 1):
        items = np.flatnonzero((corners == chosen).all(axis=1))
        if not global_any(form.comm, len(items)):
            continue
        group = region.subset(items)
        slopes = _slopes(form, e, group.cells, chosen)
        measure, longest = form.comm.allreduce(group.measure.sum()), stars.diameter[group.cells]
        on_slope = context * measure
        on_value = on_slope / global_max(form.comm, 1 / longest) ** 2
        value = integrals.for_norms(NAME, e, _DEGREE, group, on_value)
        slope = integrals.for_norms(f"The gradient of {NAME}", slopes, _DEGREE, group, on_slope)
        sizes.value[items] = np.sqrt(value.squares().upper / group.measure)
        sizes.slope[items] = np.sqrt(slope.squares().upper / group.measure)
    return sizes


class _CellBounds:
    """The shapes of the owned cells and upper bounds on their coefficients, each as (cells,)."""

    def __init__(self, form: BilinearForm) -> None:
        def most(domain: IntegrationDomain) -> FloatArray:
            if domain not in form.energy.mass_terms:
                return np.zeros(len(domain.region))
            return form.energy.mass_terms[domain].coefficient.most(form.integrals, domain.region)

        stars, own = form.stars, form.stars.own_cells
        self.dim, self.volume = stars.dim, form.cells.region.measure
        self.diameter, self.height = stars.diameter[own], stars.least_height[own]
        self.A = form.energy.diffusion.coefficient.most(form.integrals, form.cells.region)
        # Σ α |F| over the Robin facets of each cell
        self.robin = form.boundary.gather(most(form.boundary) * form.boundary.region.measure)
        self.c = most(form.cells)

    def exponent(self, sizes: Sizes, cells: IntArray) -> FloatArray:
        """Return an n with which μⁿ falls off as fast as e varies, or as the reaction asks."""
        with np.errstate(all="ignore"):
            rate = np.where(sizes.value > 0, sizes.slope / sizes.value, 0)
            decay = np.sqrt(self.c[cells] / self.A[cells])
            return np.fmax(1, self.height[cells] * np.hypot(rate, decay) / 2)

    def norms(self, sizes: Sizes, n: FloatArray, cells: IntArray, inner_dim: int) -> FloatArray:
        """Bound |||μⁿ e(ξ)||| in each of the ``cells``, and add those up for each owned cell."""
        shape = self.diameter[cells], self.height[cells]
        value, slope = lifted_sizes(sizes, n, *shape, inner_dim, self.dim)
        squares = self.volume[cells] * (self.A[cells] * slope**2 + self.c[cells] * value**2)
        if inner_dim < self.dim - 1:  # An edge may belong to a Robin facet as well.
            squares += self.robin[cells] * _mean_power(2 * n, 1, 2) * sizes.value**2
        return np.bincount(cells, np.sqrt(squares), len(self.volume))


def _lift_edges(
    form: BilinearForm,
    bounds: _CellBounds,
    remainders: list[tuple[Node, Facets]],
    on_facets: list[Sizes],
    context: float,
) -> FloatArray:
    """Bound the norm on each cell of the liftings from the edges in 3D.

    Their traces add to what each facet has to lift, so they are added to ``on_facets`` in place.
    """
    quadratic = form.frozen.space(2)
    edges, nodes = zip(*(facet_edges(region, quadratic) for _, region in remainders), strict=True)
    found = [_sizes(form, e, f, context) for (e, _), f in zip(remainders, edges, strict=True)]
    exponents = [bounds.exponent(s, region.cells) for s, region in zip(found, edges, strict=True)]
    # All cells around an edge take the same n, or the lifting would jump between them.
    value, slope, n = (
        greatest(quadratic, np.concatenate(nodes), np.concatenate(column))
        for column in (*zip(*found, strict=True), exponents)
    )
    for sizes, region, at in zip(on_facets, edges, nodes, strict=True):
        shape = bounds.diameter[region.cells], bounds.height[region.cells]
        added = lifted_sizes(Sizes(value[at], slope[at]), n[at], *shape, 1, 2)
        sizes.value[:] += added.value.reshape(-1, 3).sum(axis=1)
        sizes.slope[:] += added.slope.reshape(-1, 3).sum(axis=1)
    cells, local = np.nonzero(np.isfinite(n[quadratic.nodes[form.stars.own_cells]]))
    at = quadratic.nodes[cells, local]
    return bounds.norms(Sizes(value[at], slope[at]), n[at], cells, 1)


def conical_energies(
    form: BilinearForm, remainders: list[FacetDatum], context: float
) -> FloatArray:
    """Bound |||z|||² on each cell, for the conical lifting z of the ``remainders``. Collective.

    Those vanish at the vertices. The quadrature's accuracy is relative to the energy ``context``.
    """
    stars, bounds = form.stars, _CellBounds(form)
    parts = [
        (part.node, Facets(stars, part.facets))
        for part in remainders
        if global_any(form.comm, len(part.facets))
    ]
    touched = np.concatenate([facets.cells for _, facets in parts])
    # Turn the context from an energy into the mean square slope of an e that would have it.
    per_slope = bounds.A * (bounds.diameter / bounds.height) ** 2 + bounds.c * bounds.diameter**2
    context /= form.comm.allreduce((per_slope * bounds.volume)[touched].sum())

    on_facets = [_sizes(form, e, facets, context) for e, facets in parts]
    norms = np.zeros(len(bounds.volume))
    if stars.dim == 3:
        norms += _lift_edges(form, bounds, parts, on_facets, context)
    for sizes, (_, facets) in zip(on_facets, parts, strict=True):
        n = bounds.exponent(sizes, facets.cells)
        norms += bounds.norms(sizes, n, facets.cells, stars.dim - 1)
    if global_any(form.comm, ~np.isfinite(norms)):
        raise TargetError(
            f"{NAME} has no use inside the cells at its facets, and a coefficient is unbounded "
            "there. Define it, without jumps, on those cells too."
        )
    return norms**2
