"""The largest eigenvalue of a sparse symmetric pencil: from below, and proved from above."""

import numpy as np
from firedrake.petsc import PETSc
from slepc4py import SLEPc

from fd_qi.errors import LimitError
from fd_qi.runtime.matrices import use_cholesky
from fd_qi.runtime.types import FloatArray


def dominant_eigenpair(
    A: PETSc.Mat, B: PETSc.Mat, tolerance: float, absolute: bool
) -> tuple[float, FloatArray]:
    """Solve A x = μ B x for the largest μ, with a sparse factorization of B.

    The residual is within ``tolerance``, which is ``absolute`` or else relative to μ.
    """
    vector, image = B.createVecs()
    vector.setRandom()
    A.mult(vector, image)
    if image.norm() == 0:  # SLEPc cannot start on a zero matrix
        return 0.0, np.array(vector.array)
    solver = SLEPc.EPS().create(B.comm)
    try:
        solver.setOperators(A, B)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        # The top of the spectrum is crowded, which a wide basis helps with.
        solver.setDimensions(1, min(30, B.getSize()[0]))
        solver.setTolerances(tolerance, 500)
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS if absolute else SLEPc.EPS.Conv.REL)
        use_cholesky(solver.getST().getKSP())
        solver.solve()
        if solver.getConverged() < 1:
            raise LimitError(f"SLEPc did not reach the tolerance {tolerance:g}. Pass a larger one.")
        return solver.getEigenpair(0, vector).real, np.array(vector.array)
    finally:
        solver.destroy()


@PETSc.Log.EventDecorator("fd_qi.inertia")
def exceeds_all(value: float, A: PETSc.Mat, B: PETSc.Mat) -> bool:
    """Tell whether ``value`` is above every μ, by counting the pivots of ``value`` B − A."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise LimitError("Counting eigenvalues needs a PETSc that is built with MUMPS.")
    shifted = B.copy()
    shifted.scale(value)
    shifted.axpy(-1, A, PETSc.Mat.Structure.DIFFERENT)
    shifted.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    shifted.setOption(PETSc.Mat.Option.SPD, False)
    solver = use_cholesky(PETSc.KSP().create(B.comm))
    try:
        solver.setOperators(shifted)
        solver.getPC().setFactorSetUpSolverType()
        factor = solver.getPC().getFactorMatrix()
        factor.setMumpsIcntl(13, 1)  # ScaLAPACK would not count the pivots of the root
        factor.setMumpsIcntl(24, 1)  # count the zero ones
        factor.setMumpsCntl(1, 0.0)  # while all are positive, no pivoting is needed for stability
        solver.setUp()
        if (status := factor.getMumpsInfog(1)) < 0:
            raise LimitError(f"MUMPS failed with the status {status}. Use a smaller mesh.")
        negative, zero, _ = factor.getInertia()
        factor.destroy()
        return negative == zero == 0
    finally:
        solver.destroy()
        shifted.destroy()
