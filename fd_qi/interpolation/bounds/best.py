"""The best constant of J, between a value that is attained and one that is proved."""

from dataclasses import dataclass

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.elements.layout import star_space
from fd_qi.interpolation.bounds.worst_case import attain
from fd_qi.interpolation.constants.estimates import Estimates
from fd_qi.interpolation.constants.optimal import MAX_CELLS, RICHER, nonconformity
from fd_qi.reporting.tables import summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.types import Dirichlet

_WIDE = 1.05  # a bracket wider than this is computed again, with higher degrees on both sides
# By how much the traces and the functions then exceed degree p, and the highest degree of a trace.
_RUNGS = (4, 6), (6, 8), (8, 12)
_HIGHEST_TRACE = {1: 0, 2: 10, 3: 5}
_TOLERANCE = 1e-2  # SLEPc's. The ratio is far more accurate, and is attained whatever it is.
_AFFORDABLE = 0.1  # of the size limit


@dataclass(frozen=True, repr=False)
class BestConstant:
    """The result of ``best_constant``: lower ≤ sup ‖∇(u − Ju)‖ / ‖∇_h(u − πu)‖ ≤ upper.

    Attributes
    ----------
    lower : float
        A ratio that is attained, so that no valid constant is smaller.
    upper : float
        A constant that is proved for all u.
    function : Function
        A continuous u of higher degree that attains ``lower``, scaled to ‖∇_h(u − πu)‖ = 1.
    """

    lower: float
    upper: float
    function: Function

    def __repr__(self) -> str:
        return summary("BestConstant", lower=self.lower, upper=self.upper)


@entry_point
@PETSc.Log.EventDecorator("fd_qi.best_constant")
def best_constant(V: WithGeometry, *, dirichlet: Dirichlet = "on_boundary") -> BestConstant:
    """Bracket the least C with ‖∇(u − Ju)‖ ≤ C ‖∇_h(u − πu)‖ for all u.

    The lower end is that of ``worst_case``. The upper end is proved by counting the pivots of a
    sparse factorization.

    Parameters
    ----------
    V : FunctionSpace
        A Lagrange space of degree p on simplices.
    dirichlet : str, int, list or None
        The Dirichlet facets: "on_boundary", facet markers or group names, or None.

    Returns
    -------
    BestConstant
        The two ends, and a function that attains the lower one.

    Raises
    ------
    LimitError
        If the mesh is too large for the factorization.
    MeshError, SpaceError, BoundaryError
        If the mesh or the space is outside the hypotheses, or a marker is unknown.
    """
    space = star_space(V, dirichlet)
    upper, worst = Estimates(space, "optimal").best_approximation, attain(V, space, 4, _TOLERANCE)
    dim, degree = space.element.dim, space.element.degree
    cells = V.comm.allreduce(space.stars.cell_halo.owned)
    for richer, extra in _RUNGS:
        if upper <= _WIDE * worst.ratio or degree + richer > _HIGHEST_TRACE[dim]:
            break
        if cells > _AFFORDABLE * MAX_CELLS[dim][degree + richer - RICHER - 1]:
            break
        upper = min(upper, float(np.sqrt(1 + nonconformity(space, "h1", richer))))
        worst = max(worst, attain(V, space, extra, _TOLERANCE), key=lambda case: case.ratio)
    return BestConstant(worst.ratio, upper, worst.function)
