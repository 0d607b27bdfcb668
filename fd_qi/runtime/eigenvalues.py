"""The largest eigenvalues of a sparse symmetric pencil, and counts that prove their places."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import eigh
from slepc4py import SLEPc

from fd_qi.errors import LimitError, OptionError, keyword
from fd_qi.runtime import memory
from fd_qi.runtime.factorization import check_memory, use_cholesky
from fd_qi.runtime.interrupts import uninterrupted
from fd_qi.runtime.matrices import PREFIX
from fd_qi.runtime.parallel import on_root
from fd_qi.runtime.types import FloatArray

_DENSE = 60  # up to this many unknowns beyond three for each pair, a Krylov space is no use
_RESIDUAL, _ROUGH = 1e-8, 0.02  # relative: for a pair, and for a look at whether one is missing
_RESTARTS = 200
_COUNT_PREFIX = PREFIX + "count_"
# Bounds rest on the count, so only MUMPS's output, ordering and memory are the user's to set.
_HARMLESS = {f"mat_mumps_icntl_{number}" for number in (1, 2, 3, 4, 7, 14, 22, 23, 28, 29)}


class _Pair(NamedTuple):
    value: float
    vector: PETSc.Vec


def _krylov_solver(A: PETSc.Mat, B: PETSc.Mat) -> SLEPc.EPS:
    solver = SLEPc.EPS().create(B.comm)
    solver.setOptionsPrefix(PREFIX)
    solver.setOperators(A, B)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    use_cholesky(solver.getST().getKSP(), B)
    solver.setFromOptions()
    return solver


def _iterate(solver: SLEPc.EPS) -> None:
    try:
        with uninterrupted():
            solver.solve()
    except (PETSc.Error, SystemError):  # slepc4py wraps some of the first in the second
        check_memory(solver.getST().getKSP())
        raise


def dominant_eigenpair(
    A: PETSc.Mat, B: PETSc.Mat, tolerance: float, absolute: bool
) -> tuple[float, FloatArray]:
    """Solve A x = μ B x for the largest μ, with a sparse factorization of B.

    The residual is within ``tolerance``, which is ``absolute`` or else relative to μ.
    """
    vector, image = B.createVecs()
    vector.setRandom()
    with uninterrupted():
        A.mult(vector, image)
    if image.norm() == 0:  # SLEPc cannot start on a zero matrix
        return 0.0, np.array(vector.array)
    solver = _krylov_solver(A, B)
    try:
        # The top of the spectrum is crowded, which a wide basis helps with.
        solver.setDimensions(1, min(30, B.getSize()[0]))
        solver.setTolerances(tolerance, 500)
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS if absolute else SLEPc.EPS.Conv.REL)
        _iterate(solver)
        if solver.getConverged() < 1:
            raise LimitError(f"SLEPc did not reach the tolerance {tolerance:g}. Pass a larger one.")
        return solver.getEigenpair(0, vector).real, np.array(vector.array)
    finally:
        solver.destroy()


@PETSc.Log.EventDecorator("fd_qi.eigenpairs")
def dominant_eigenpairs(A: PETSc.Mat, B: PETSc.Mat, count: int) -> tuple[FloatArray, FloatArray]:
    """Return up to ``count`` of the largest μ, falling, and their vectors (pairs, owned rows).

    Only B needs entries. Nothing proves that no pair is skipped. If B is not definite to rounding,
    this raises a LinAlgError.
    """
    if B.getSize()[0] <= _DENSE + 3 * count:
        first, second = _dense(A), _dense(B)
        values, vectors = on_root(B.comm.tompi4py(), lambda: eigh(first, second))
        return values[::-1][:count], vectors.T[::-1][:count, slice(*B.getOwnershipRange())]
    vectors_at_once = 3 * count + 25  # a Krylov space of twice the count, and the pairs
    memory.require(
        8 * vectors_at_once * B.getLocalSize()[0],
        B.comm.tompi4py(),
        f"Finding {count} modes with {B.getSize()[0]} unknowns",
        f"Lower {keyword('count=')} or {keyword('max_dofs=')}.",
    )
    solver = _krylov_solver(A, B)
    try:
        solver.setPurify(False)
        pairs = _next_pairs(solver, count, _RESIDUAL, [])
        # A Krylov space holds one vector of a multiple eigenvalue, and gets the others only by
        # rounding. So start afresh beside the known ones, until nothing larger turns up.
        for _ in range(len(pairs)):
            rough = _next_pairs(solver, 1, _ROUGH, pairs)
            if not (rough and rough[0].value > (1 + _ROUGH) * pairs[-1].value):
                break
            solver.setInitialSpace(rough[0].vector)
            pairs += _next_pairs(solver, 1, _RESIDUAL, pairs)
            pairs = sorted(pairs, key=lambda pair: -pair.value)[:count]
        vectors = np.reshape([p.vector.array_r for p in pairs], (len(pairs), B.getLocalSize()[0]))
        return np.array([pair.value for pair in pairs]), vectors
    except (PETSc.Error, SystemError) as error:
        raise np.linalg.LinAlgError("SLEPc has broken down.") from error
    finally:
        solver.destroy()


def _next_pairs(solver: SLEPc.EPS, count: int, residual: float, known: list[_Pair]) -> list[_Pair]:
    """Return up to ``count`` dominant pairs beside the ``known`` ones. The factors are kept."""
    if known:
        solver.setDeflationSpace([pair.vector for pair in known])
    solver.setDimensions(count, 2 * count + 10)
    solver.setTolerances(residual, _RESTARTS)
    _iterate(solver)
    B = solver.getOperators()[1]
    vectors = [B.createVecRight() for _ in range(min(solver.getConverged(), count))]
    return [_Pair(solver.getEigenpair(k, x).real, x) for k, x in enumerate(vectors)]


@uninterrupted()
def _dense(matrix: PETSc.Mat) -> FloatArray:
    """Return all of a small symmetric matrix, on every rank."""
    unit, image = matrix.createVecs()
    own, columns = np.arange(*unit.getOwnershipRange()), []
    for column in range(unit.getSize()):
        unit.array[:] = own == column
        matrix.mult(unit, image)
        columns.append(image.array_r.copy())
    return np.hstack(matrix.comm.tompi4py().allgather(np.array(columns)))


@PETSc.Log.EventDecorator("fd_qi.inertia")
def count_nonpositive(matrix: PETSc.Mat, pivoting: bool = True) -> int:
    """Return how many eigenvalues of a symmetric matrix are not positive, by its pivots."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise LimitError("Counting eigenvalues needs a PETSc that is built with MUMPS.")
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SPD, False)
    for name in sorted(PETSc.Options(_COUNT_PREFIX).getAll().keys() - _HARMLESS):
        raise OptionError(
            f"The PETSc option -{_COUNT_PREFIX}{name} could make a count of eigenvalues false. "
            "Leave it out."
        )
    solver = PETSc.KSP().create(matrix.comm)
    try:
        solver.setOptionsPrefix(_COUNT_PREFIX)
        use_cholesky(solver, matrix)
        factor = solver.getPC().getFactorMatrix()
        factor.setMumpsIcntl(13, 1)  # ScaLAPACK would not count the pivots of the root
        factor.setMumpsIcntl(24, 1)  # count the zero ones
        factor.setMumpsCntl(1, 0.1 if pivoting else 0.0)
        if pivoting:
            factor.setMumpsIcntl(14, 100)  # room for the pivots that are put off
        solver.setUp()
        check_memory(solver)
        if (status := factor.getMumpsInfog(1)) < 0:
            raise LimitError(f"MUMPS failed with the status {status}. Use a smaller mesh.")
        negative, zero, _ = factor.getInertia()
        factor.destroy()
        return negative + zero
    finally:
        solver.destroy()


def exceeds_all(value: float, A: PETSc.Mat, B: PETSc.Mat) -> bool:
    """Tell whether ``value`` is above every μ, by counting the pivots of ``value`` B − A."""
    shifted = B.copy()
    shifted.scale(value)
    shifted.axpy(-1, A, PETSc.Mat.Structure.DIFFERENT)
    try:
        # While all pivots are positive, no pivoting is needed for stability.
        return count_nonpositive(shifted, pivoting=False) == 0
    finally:
        shifted.destroy()
