"""Sparse Cholesky factorizations, by MUMPS, and what to say when they do not fit."""

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.errors import LimitError
from fd_qi.runtime import memory

_MOST_FILL = 200  # no factor of ours has so many entries for each one of its matrix
_USABLE = 0.9  # of the free memory
# Values of INFOG(1) in MUMPS.
_NO_MEMORY = -5, -7, -13, -19
_NO_WORKSPACE = -8, -9, -11, -14, -15, -17, -20


def use_cholesky(
    solver: PETSc.KSP, matrix: PETSc.Mat, minimum_fill: bool = False, symmetric: bool = True
) -> None:
    """Make ``solver``, which has its options prefix, a factorization of ``matrix``.

    In 2D, ordering by ``minimum_fill`` saves far more time than a nested dissection would, which
    takes longer to find than the factors. MUMPS learns how much memory is free, so that it gives up
    where the system would otherwise kill the process. A matrix that is not ``symmetric`` gets LU.
    """
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("cholesky" if symmetric else "lu")
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return
    solver.getPC().setFactorSolverType("mumps")
    solver.getPC().setFactorSetUpSolverType()
    factor, comm = solver.getPC().getFactorMatrix(), matrix.comm.tompi4py()
    factor.setOptionsPrefix(solver.getOptionsPrefix())  # made this early, it would have none
    if minimum_fill:
        factor.setMumpsIcntl(7, 2)
    most = 8 * _MOST_FILL * matrix.getInfo()["nz_used"] / comm.size
    if most > memory.SMALL and most > (free := memory.available(comm)):
        factor.setMumpsIcntl(23, int(np.ceil(_USABLE * free / 1e6)) or 1)


def check_memory(solver: PETSc.KSP) -> None:
    """Raise a LimitError if ``solver`` is a factorization that has failed for lack of memory."""
    method = solver.getPC()
    if method.getType() not in ("cholesky", "lu") or method.getFactorSolverType() != "mumps":
        return
    factor, prefix = method.getFactorMatrix(), solver.getOptionsPrefix()
    status = factor.getMumpsInfog(1)
    if status not in _NO_MEMORY + _NO_WORKSPACE:
        return
    ways_out = "Use fewer unknowns, or more memory."
    if status in _NO_WORKSPACE and not factor.getMumpsIcntl(23):
        ways_out = f"Give it more room, with -{prefix}mat_mumps_icntl_14 300 in PETSC_OPTIONS."
    raise LimitError(
        f"There is too little memory to factorize a matrix with {factor.getSize()[0]} rows: MUMPS "
        f"needs about {factor.getMumpsInfog(17)} MB, and has the status {status}. {ways_out}"
    )
