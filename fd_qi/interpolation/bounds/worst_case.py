"""The function that J approximates worst, relative to the local best."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.elements.cell_problems import stiffness_matrices
from fd_qi.elements.layout import StarSpace, star_space
from fd_qi.elements.spaces import make_function
from fd_qi.errors import OptionError
from fd_qi.interpolation.bounds.approximation import Approximation
from fd_qi.interpolation.constants.table import batched_table
from fd_qi.patches.batched import BatchedEngine
from fd_qi.patches.enriched import Enrichment
from fd_qi.patches.matrix import block_diagonal, defect_matrix
from fd_qi.reporting.tables import summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.eigenvalues import dominant_eigenpair
from fd_qi.runtime.matrices import assembled, cellwise_matrix, shell_matrix, upper_half
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import Dirichlet, FloatArray

_MAX_EXTRA_DEGREE = 6


@dataclass(frozen=True, repr=False)
class WorstCase:
    """The result of ``worst_case``.

    Attributes
    ----------
    function : Function
        A continuous function u of higher degree, scaled to ‖∇_h(u − πu)‖ = 1.
    ratio : float
        ‖∇(u − Ju)‖ / ‖∇_h(u − πu)‖, measured on it. No valid constant is smaller.
    """

    function: Function
    ratio: float

    def __repr__(self) -> str:
        return summary("WorstCase", ratio=self.ratio)


class _Nonconformity:
    """The matrix of ‖∇_h(πu − Ju)‖², as a product of sparse factors."""

    def __init__(self, enrichment: Enrichment, projection: FloatArray) -> None:
        low, high, stars = enrichment.low, enrichment.high, enrichment.low.stars
        numbers = np.where(high.all_fixed(), -1, high.node_halo.global_numbers())
        self.factors = [
            cellwise_matrix(
                projection, numbers[high.nodes[stars.own_cells]], high.node_halo.owned, stars.comm
            ),
            defect_matrix(BatchedEngine(low)),
            block_diagonal(low, stiffness_matrices(low.element, stars.metric[stars.own_cells])),
        ]
        self._work = self.factors[2].createVecs()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (project, defect, stiffness), (first, second) = self.factors, self._work
        project.mult(x, first)
        defect.mult(first, second)
        stiffness.mult(second, first)
        defect.multTranspose(first, second)
        project.multTranspose(second, y)


@entry_point
@PETSc.Log.EventDecorator("fd_qi.worst_case")
def worst_case(
    V: WithGeometry,
    *,
    dirichlet: Dirichlet = "on_boundary",
    extra_degree: int = 4,
    tolerance: float = 1e-3,
) -> WorstCase:
    """Maximize ‖∇(u − Ju)‖ / ‖∇_h(u − πu)‖ over continuous u of degree p + ``extra_degree``.

    With ``a_priori(V, "sharp").best_approximation``, the result brackets the best constant.

    Parameters
    ----------
    V : FunctionSpace
        A Lagrange space of degree p on simplices.
    dirichlet : str, int, list or None
        The Dirichlet facets: "on_boundary", facet markers or group names, or None.
    extra_degree : int
        By how much the degree of u exceeds p, from 1 to 6.
    tolerance : float
        SLEPc's, on the residual. The ratio is far more accurate than that, and is a lower bound
        on the best constant whatever the tolerance.

    Returns
    -------
    WorstCase
        The function and its ratio.

    Raises
    ------
    OptionError
        If ``extra_degree`` or ``tolerance`` is out of range.
    MeshError, SpaceError, BoundaryError
        If the mesh or the space is outside the hypotheses, or a marker is unknown.
    """
    if not (isinstance(extra_degree, Integral) and 1 <= extra_degree <= _MAX_EXTRA_DEGREE):
        raise OptionError(f"extra_degree={extra_degree!r} must be from 1 to {_MAX_EXTRA_DEGREE}.")
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise OptionError(f"tolerance={tolerance!r} must lie between 0 and 1.")
    return attain(V, star_space(V, dirichlet), extra_degree, tolerance)


def attain(V: WithGeometry, space: StarSpace, extra_degree: int, tolerance: float) -> WorstCase:
    """Do the work of ``worst_case``, for any ``extra_degree``."""
    batched_table(space)  # refuses the meshes on which the ratio is unbounded
    enrichment = Enrichment(V, space, extra_degree)
    high, stars, size = enrichment.high, space.stars, enrichment.high.element.size
    count, fixed = stars.cell_halo.owned, high.all_fixed()
    projection, energy = np.empty((count, space.element.size, size)), np.empty((count, size, size))
    for part in slices(count, 2**20 // size**2):
        projection[part], energy[part] = enrichment.cell_matrices(np.arange(part.start, part.stop))
    B = assembled(energy, high.nodes[stars.own_cells], high.node_halo, fixed, stars.comm)
    form = _Nonconformity(enrichment, projection)
    del energy, projection
    B = upper_half(B)
    A = shell_matrix(B, form)
    # The ratio is (1 + μ)^½, and μ is zero where J is the best approximation.
    _, vector = dominant_eigenpair(A, B, tolerance, absolute=True)
    for matrix in A, B, *form.factors:
        matrix.destroy()

    u = make_function(enrichment.V, np.where(fixed[: len(vector)], 0, vector), "worst_case")
    measured = Approximation(u, FunctionSpace(V.mesh(), space.element.ufl), space.markers)
    local_best_h1 = measured.norm(measured.resolved.energy)
    u.dat.data[:] /= local_best_h1
    return WorstCase(u, measured.norm(measured.squared_errors[0]) / local_best_h1)
