"""The function that J approximates worst, relative to the local best."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from slepc4py import SLEPc

from fd_qi.bounds.approximation import Approximation
from fd_qi.constants.table import batched_table
from fd_qi.elements.cell_problems import stiffness_matrices
from fd_qi.elements.layout import star_space
from fd_qi.elements.spaces import make_function
from fd_qi.errors import LimitError, OptionError
from fd_qi.meshes.nodes import global_cell_nodes
from fd_qi.operator.interpolator import QuasiInterpolator
from fd_qi.output.tables import summary
from fd_qi.patches.enriched import Enrichment
from fd_qi.runtime.matrices import cellwise_matrix, use_cholesky
from fd_qi.runtime.types import Dirichlet, FloatArray

_MAX_EXTRA_DEGREE = 6


@dataclass(frozen=True, repr=False)
class WorstCase:
    """The result of ``worst_case``.

    Attributes
    ----------
    function
        A continuous function u of higher degree, scaled to ‖∇_h(u − πu)‖ = 1.
    ratio
        ‖∇(u − Ju)‖ / ‖∇_h(u − πu)‖, measured on it. No valid constant is smaller.
    """

    function: Function
    ratio: float

    def __repr__(self) -> str:
        return summary("WorstCase", ratio=self.ratio)


class _Nonconformity:
    """The matrix of ‖∇_h(πu − Ju)‖², as a product of sparse factors."""

    def __init__(
        self, enrichment: Enrichment, J: QuasiInterpolator, projection: FloatArray
    ) -> None:
        element, stars = enrichment.low.element, enrichment.low.stars
        free = ~enrichment.high.all_fixed()[enrichment.high.nodes[stars.own_cells, None]]
        stiffness = stiffness_matrices(element, stars.metric[stars.own_cells])
        identity = np.broadcast_to(np.eye(element.size), stiffness.shape)
        self._J = J.matrix
        self._project, self._embed, self._stiffness = (
            cellwise_matrix(blocks, global_cell_nodes(W), W)
            for blocks, W in (
                (projection * free, enrichment.V),
                (identity, J.V),
                (stiffness, J.broken_space),
            )
        )

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        gap, load = self._stiffness.createVecs()
        work, conforming = gap.duplicate(), self._J.createVecLeft()
        self._project.mult(x, gap)
        self._J.mult(gap, conforming)
        self._embed.mult(conforming, work)
        gap.axpy(-1, work)
        self._stiffness.mult(gap, load)
        self._embed.multTranspose(load, conforming)
        self._J.multTranspose(conforming, work)
        load.axpy(-1, work)
        self._project.multTranspose(load, y)
        for vector in gap, load, work, conforming:
            vector.destroy()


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
    ``tolerance`` is SLEPc's, on the residual. The ratio is far more accurate than that, and is a
    lower bound whatever the tolerance.
    """
    if not (isinstance(extra_degree, Integral) and 1 <= extra_degree <= _MAX_EXTRA_DEGREE):
        raise OptionError(f"extra_degree={extra_degree!r} must be from 1 to {_MAX_EXTRA_DEGREE}.")
    if not 0 < tolerance < 1:
        raise OptionError(f"tolerance={tolerance!r} must lie between 0 and 1.")
    space = star_space(V, dirichlet)
    batched_table(space)  # refuses the meshes on which the ratio is unbounded
    J = QuasiInterpolator(FunctionSpace(V.mesh(), space.element.ufl), dirichlet=space.markers)
    enrichment = Enrichment(V, space, extra_degree)
    W, high = enrichment.V, enrichment.high
    fixed = high.all_fixed()[: W.node_set.size]

    projection, energy = enrichment.cell_matrices(np.arange(space.stars.cell_halo.owned))
    identity = np.broadcast_to(np.eye(high.element.size), energy.shape)
    nodes = global_cell_nodes(W)
    B = cellwise_matrix(identity, nodes, W).transposeMatMult(cellwise_matrix(energy, nodes, W))
    B.zeroRowsColumns((B.getOwnershipRange()[0] + np.flatnonzero(fixed)).astype(PETSc.IntType))
    A = PETSc.Mat().createPython(B.getSizes(), _Nonconformity(enrichment, J, projection), W.comm)
    A.setUp()

    values = np.where(fixed, 0, _dominant_eigenvector(A, B, tolerance))
    u = make_function(W, values, "worst_case")
    measured = Approximation(u, J.V, space.markers)
    local_best_h1 = measured.norm(measured.resolved.energy)
    u.assign(u / local_best_h1)
    return WorstCase(u, measured.norm(measured.squared_errors[0]) / local_best_h1)


def _dominant_eigenvector(A: PETSc.Mat, B: PETSc.Mat, tolerance: float) -> FloatArray:
    """Solve A x = μ B x for the largest μ, with a sparse factorization of B."""
    B.setOption(PETSc.Mat.Option.SPD, True)
    solver = SLEPc.EPS().create(B.comm)
    solver.setOperators(A, B)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    # The top of the spectrum is crowded, which a wide basis helps with.
    solver.setDimensions(1, min(40, B.getSize()[0]))
    solver.setTolerances(tolerance, 500)
    # The ratio is (1 + μ)^½, and μ is zero where J is the best approximation.
    solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    use_cholesky(solver.getST().getKSP())
    solver.solve()
    if solver.getConverged() < 1:
        raise LimitError(f"SLEPc did not reach the tolerance {tolerance:g}. Pass a larger one.")
    vector = B.createVecRight()
    solver.getEigenvector(0, vector)
    solver.destroy()
    return vector.array.copy()
