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

# PETSc's options reach our matrices and solvers only under this prefix.
PREFIX = "fd_qi_"


def _empty_matrix(owned_rows: int, owned_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    matrix = PETSc.Mat().create(comm)
    matrix.setOptionsPrefix(PREFIX)
    matrix.setSizes([(owned_rows, None), (owned_columns, None)])
    matrix.setType("aij")
    return matrix


def dense_matrix(form: Form) -> FloatArray:
    """Assemble a bilinear form on a small serial mesh."""
    matrix = assemble(form, mat_type="aij").petscmat
    return csr_array(matrix.getValuesCSR()[::-1], matrix.getSize()).toarray()


def petsc_matrix(rows: csr_array, owned_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """Stack each rank's ``rows``, whose columns have global numbers."""
    rows.sort_indices()
    indices = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
    matrix = _empty_matrix(rows.shape[0], owned_columns, comm)
    matrix.setPreallocationCSR((*indices, rows.data))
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
    entries, matrix = local.tocoo(), _empty_matrix(rows.owned, columns.owned, comm)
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
    half.setOptionsPrefix(PREFIX)
    matrix.destroy()
    return half


def shell_matrix(like: PETSc.Mat, context: object) -> PETSc.Mat:
    """Return a matrix of the shape of ``like`` that multiplies by ``context.mult``.

    PETSc must call it only within an ``uninterrupted`` block.
    """
    matrix = PETSc.Mat().createPython(like.getSizes(), context, like.comm)
    matrix.setOptionsPrefix(PREFIX)
    matrix.setUp()
    return matrix
