"""Checking on the facets that u is continuous, and zero where the boundary condition says so."""

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.elements.lagrange import facet_points, quadrature_rule
from fd_qi.elements.layout import StarSpace
from fd_qi.errors import BoundaryError, TargetError, place
from fd_qi.quadrature.rule import default_degree
from fd_qi.runtime.parallel import collective, in_step, slices
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Target

TOLERANCE = 1e-9  # of the largest value of u
_INSET = 1e-8  # traces are taken this far inside the cell, where a conditional knows its side
_CHUNK = 2**12


@PETSc.Log.EventDecorator("fd_qi.hypotheses")
def check_traces(target: Target, space: StarSpace, size: float) -> None:
    """Refuse a function that jumps across a facet, or that is not zero on a Dirichlet facet."""
    if not target.continuous:
        _check_jumps(target, space, TOLERANCE * size)
    if space.markers:
        _check_dirichlet(target, space, TOLERANCE * size)


def _points(target: Target, dim: int, degree: int) -> FloatArray:
    """Return points on each facet, (d + 1, points, d). They determine a polynomial target."""
    if target.degree is not None:
        return facet_points(dim, quadrature_rule(dim - 1, 2 * target.degree)[0])
    points = facet_points(dim, quadrature_rule(dim - 1, degree)[0])
    return points + _INSET * (1 / (dim + 1) - points)


def _traces(
    target: Target, space: StarSpace, cells: IntArray, points: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Sample ``points`` (facets, points, d) in ``cells``.

    Return the values (cells, facets, components, points), and how much the inset may have changed
    them (cells, facets).
    """
    stars, (facets, count, dim) = space.stars, points.shape
    values = np.empty((len(cells), facets, target.components, count))
    slack = np.zeros((len(cells), facets))
    for part in in_step(stars.comm, slices(len(cells), _CHUNK), slice(0)):
        fields = target.sample(cells[part], points.reshape(1, -1, dim)).fields
        fields = fields.reshape(*fields.shape[:3], facets, count)
        values[part] = fields[:, :, 0].swapaxes(1, 2)
        if target.degree is None:
            slope = np.sqrt(np.einsum("kcjfq,kcjfq->kf", fields[:, :, 1:], fields[:, :, 1:]))
            slack[part] = 4 * _INSET * stars.diameter[cells[part], None] * slope
    return values, slack


def _check_jumps(target: Target, space: StarSpace, tolerance: float) -> None:
    stars = space.stars
    points = _points(target, stars.dim, 4)
    traces = _traces(target, space, np.arange(stars.cell_halo.owned), points)
    values, slack = (stars.cell_halo.extend(array) for array in traces)
    values, slack = values.reshape(-1, target.components * points.shape[1]), slack.ravel()

    # Firedrake orders a facet's vertices alike on both sides, so the points match.
    across = stars.across.ravel()
    sides = np.flatnonzero(across > np.arange(len(across)))
    with collective(stars.comm):
        for part in slices(len(sides), 2**16):
            here, there = sides[part], across[sides[part]]
            jump = np.abs(values[here] - values[there])
            allowed = tolerance + slack[here] + slack[there]
            for row in np.nonzero(jump > allowed[:, None])[0][:1]:
                raise TargetError(
                    f"u jumps by {jump[row].max():.3g} across the facet at "
                    f"{stars.facet_place(here[row])}, so it is not in H¹ and no bound would hold. "
                    "Certify a continuous function; J itself accepts this one."
                )


def _check_dirichlet(target: Target, space: StarSpace, tolerance: float) -> None:
    stars = space.stars
    worst = 0.0, ""
    for facet, points in enumerate(_points(target, stars.dim, default_degree(space.element))):
        cells = np.flatnonzero(space.dirichlet[stars.own_cells, facet])
        values, slack = _traces(target, space, cells, points[None])
        magnitude = np.abs(values[:, 0]).max(axis=1, initial=0)
        magnitude[~(magnitude > tolerance + slack)] = 0
        if magnitude.any():
            row, point = np.unravel_index(magnitude.argmax(), magnitude.shape)
            x = stars.to_physical(cells[[row]], points[None])[0, point]
            digits = 6 - int(np.log10(stars.diameter[cells[row]]))
            worst = max(worst, (magnitude.max(), place(x.round(digits))))
    value, where = max(stars.comm.allgather(worst))
    if value:
        raise BoundaryError(
            f"u is not zero on the Dirichlet boundary (|u| reaches {value:.3g} at {where}), so the "
            "bound would not hold. Pass dirichlet=None, or the markers of the facets on which u "
            "vanishes."
        )
