"""A bound on the energy of a lifting that needs g on the Dirichlet facets alone.

Let e vanish on the boundary of an edge or a facet S. In a cell at S, let μ sum the hat functions of
S, and let ξ be the point of S whose coordinates are theirs over μ. The *cone* μⁿ e(ξ) lifts e, and
its energy is an integral over S. docs/estimates.md has the formulas.
"""

from functools import partial, reduce
from itertools import combinations
from operator import add
from typing import NamedTuple

import numpy as np

from fd_qi.diffusion.data.binding import Part
from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.dirichlet.values import NAME, edges_of, greatest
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


class Ceilings(NamedTuple):
    """Upper bounds on each owned cell."""

    A: FloatArray
    c: FloatArray
    robin: FloatArray  # Σ α |F| over its Robin facets


def _mean_power(exponent: FloatArray, inner_dim: int, dim: int) -> FloatArray:
    """Return the mean of μ^``exponent`` over a simplex, for an S of ``inner_dim``."""
    return np.prod([j / (j + exponent) for j in range(inner_dim + 1, dim + 1)], axis=0)


def _cone_sizes(
    sizes: Sizes, n: FloatArray, diameter: FloatArray, height: FloatArray, inner_dim: int, dim: int
) -> Sizes:
    """Return the sizes of the cone on a simplex of ``dim``, with no ``height`` less than this."""
    across = min(inner_dim + 1, dim - inner_dim) * n * sizes.value
    return Sizes(
        value=np.sqrt(_mean_power(2 * n, inner_dim, dim)) * sizes.value,
        slope=np.sqrt(_mean_power(2 * n - 2, inner_dim, dim))
        * (across + diameter * sizes.slope)
        / height,
    )


def _ceilings(form: BilinearForm) -> Ceilings:
    def most(domain: IntegrationDomain) -> FloatArray:
        if domain not in form.energy.mass_terms:
            return np.zeros(len(domain.region))
        return form.energy.mass_terms[domain].coefficient.most(form.integrals, domain.region)

    A = form.energy.diffusion.coefficient.most(form.integrals, form.cells.region)
    robin = form.boundary.gather(most(form.boundary) * form.boundary.region.measure)
    return Ceilings(A, most(form.cells), robin)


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


def cone_energies(form: BilinearForm, remainders: list[Part], context: float) -> FloatArray:
    """Bound |||z|||² on each cell, for a z that lifts the ``remainders``."""
    stars, dim = form.stars, form.stars.dim
    ceilings, volume = _ceilings(form), form.cells.region.measure
    diameter, height = stars.diameter[stars.own_cells], stars.least_height[stars.own_cells]
    remainders = [each for each in remainders if global_any(form.comm, len(each.facets))]
    facets = [Facets(stars, each.facets) for each in remainders]
    rests = [each.node for each in remainders]
    touched = np.concatenate([region.cells for region in facets])
    stiffness = (ceilings.A * (diameter / height) ** 2 + ceilings.c * diameter**2) * volume
    context /= form.comm.allreduce(stiffness[touched].sum())
    with np.errstate(all="ignore"):
        decay = np.sqrt(ceilings.c / ceilings.A)

    def exponent(sizes: Sizes, cells: IntArray) -> FloatArray:
        """Let the cone fall off over the shorter of the lengths of e and of the reaction."""
        with np.errstate(all="ignore"):
            rate = np.where(sizes.value > 0, sizes.slope / sizes.value, 0)
            return np.fmax(1, height[cells] * np.hypot(rate, decay[cells]) / 2)

    def norms(sizes: Sizes, n: FloatArray, cells: IntArray, inner_dim: int) -> FloatArray:
        value, slope = _cone_sizes(sizes, n, diameter[cells], height[cells], inner_dim, dim)
        squares = volume[cells] * (ceilings.A[cells] * slope**2 + ceilings.c[cells] * value**2)
        if inner_dim < dim - 1:
            squares += ceilings.robin[cells] * _mean_power(2 * n, 1, 2) * sizes.value**2
        return np.bincount(cells, np.sqrt(squares), len(volume))

    on_facets = [_sizes(form, e, f, context) for e, f in zip(rests, facets, strict=True)]
    total = np.zeros(len(volume))
    if dim == 3:
        quadratic = form.frozen.space(2)
        edges, nodes = zip(*(edges_of(region, quadratic) for region in facets), strict=True)
        found = [_sizes(form, e, f, context) for e, f in zip(rests, edges, strict=True)]
        exponents = [exponent(s, region.cells) for s, region in zip(found, edges, strict=True)]
        value, slope, n = (
            greatest(quadratic, np.concatenate(nodes), np.concatenate(column))
            for column in (*zip(*found, strict=True), exponents)
        )
        cells, local = np.nonzero(np.isfinite(n[quadratic.nodes[stars.own_cells]]))
        at = quadratic.nodes[cells, local]
        total += norms(Sizes(value[at], slope[at]), n[at], cells, 1)
        # The cones of its edges add to what a facet's own cone has to lift.
        for sizes, region, at in zip(on_facets, edges, nodes, strict=True):
            shape = diameter[region.cells], height[region.cells]
            added = _cone_sizes(Sizes(value[at], slope[at]), n[at], *shape, 1, 2)
            sizes.value[:] += added.value.reshape(-1, 3).sum(axis=1)
            sizes.slope[:] += added.slope.reshape(-1, 3).sum(axis=1)
    for sizes, region in zip(on_facets, facets, strict=True):
        total += norms(sizes, exponent(sizes, region.cells), region.cells, dim - 1)
    if global_any(form.comm, ~np.isfinite(total)):
        raise TargetError(
            f"{NAME} has no use inside the cells at its facets, and a coefficient is unbounded "
            "there. Define it, without jumps, on those cells too."
        )
    return total**2
