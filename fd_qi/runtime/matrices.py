"""Conversions between PETSc matrices and arrays."""

import numpy as np
from firedrake import assemble
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array
from ufl import Form

from fd_qi.runtime import native
from fd_qi.runtime.exchange import Halo
from fd_qi.runtime.native import run_kernel
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray


def dense_matrix(form: Form) -> FloatArray:
    """Assemble a bilinear form on a small serial mesh."""
    matrix = assemble(form, mat_type="aij").petscmat
    return csr_array(matrix.getValuesCSR()[::-1], matrix.getSize()).toarray()


def petsc_matrix(rows: csr_array, owned_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """Stack each rank's ``rows``, whose columns have global numbers."""
    rows.sort_indices()
    sizes = (rows.shape[0], None), (owned_columns, None)
    indices = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
    matrix = PETSc.Mat().createAIJ(sizes, csr=(*indices, rows.data), comm=comm)
    matrix.assemble()
    return matrix


def cellwise_matrix(
    blocks: FloatArray, nodes: IntArray, owned_columns: int, comm: MPI.Comm
) -> PETSc.Mat:
    """Return the matrix that applies ``blocks`` (cells, rows, nodes) to the global ``nodes``.

    A negative node is left out.
    """
    count, width = blocks.shape[0] * blocks.shape[1], blocks.shape[2]
    columns = np.broadcast_to(np.maximum(nodes, 0)[:, None], blocks.shape).flatten()
    entries = (blocks * (nodes >= 0)[:, None]).ravel()
    shape = count, comm.allreduce(owned_columns)
    rows = csr_array((entries, columns, width * np.arange(count + 1)), shape)
    rows.eliminate_zeros()
    return petsc_matrix(rows, owned_columns, comm)


def summed_matrix(local: csr_array, rows: Halo, columns: Halo, comm: MPI.Comm) -> PETSc.Mat:
    """Add up the ranks' matrices between their local items."""
    if comm.size == 1:
        return petsc_matrix(local, columns.owned, comm)
    entries, matrix = local.tocoo(), PETSc.Mat().create(comm)
    matrix.setSizes([(rows.owned, None), (columns.owned, None)])
    matrix.setType("aij")
    matrix.setPreallocationCOO(
        rows.global_numbers()[entries.row].astype(PETSc.IntType),
        columns.global_numbers()[entries.col].astype(PETSc.IntType),
    )
    matrix.setValuesCOO(entries.data)
    return matrix


def assembled(
    blocks: FloatArray, nodes: IntArray, halo: Halo, fixed: BoolArray, comm: MPI.Comm
) -> PETSc.Mat:
    """Add up positive semidefinite cell ``blocks`` at their local ``nodes``, to a definite matrix.

    A ``fixed`` node keeps its diagonal entry alone.
    """
    kernels, nodes = native.load("runtime/assemble.c"), np.ascontiguousarray(nodes, np.int32)
    cells = len(nodes), nodes.shape[1], nodes, halo.size, np.ascontiguousarray(fixed)
    starts = np.zeros(halo.size + 1, np.int32)
    run_kernel(kernels, "assemble", *cells, None, starts, None, None)
    columns, entries = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    run_kernel(kernels, "assemble", *cells, np.ascontiguousarray(blocks), starts, columns, entries)
    local = csr_array((entries, columns, starts), (halo.size,) * 2)
    local.eliminate_zeros()
    matrix = summed_matrix(local, halo, halo, comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def upper_half(matrix: PETSc.Mat) -> PETSc.Mat:
    """Replace a symmetric ``matrix`` by one that stores half of it."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    half = matrix.convert("sbaij", PETSc.Mat())
    matrix.destroy()
    return half


def use_cholesky(solver: PETSc.KSP, minimum_fill: bool = False) -> PETSc.KSP:
    """Make ``solver`` a sparse factorization, and return it.

    Ordering by ``minimum_fill`` needs the operators set. In 2D it saves far more time than a nested
    dissection would, which takes longer to find than the factors.
    """
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    if PETSc.Sys.hasExternalPackage("mumps"):
        solver.getPC().setFactorSolverType("mumps")
        if minimum_fill:
            solver.getPC().setFactorSetUpSolverType()
            solver.getPC().getFactorMatrix().setMumpsIcntl(7, 2)
    return solver
