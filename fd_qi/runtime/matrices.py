"""Conversions between PETSc matrices and arrays."""

import numpy as np
from firedrake import assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array
from ufl import Form

from fd_qi.runtime.types import FloatArray, IntArray


def dense_matrix(form: Form) -> FloatArray:
    """Assemble a bilinear form on a small serial mesh."""
    matrix = assemble(form, mat_type="aij").petscmat
    return csr_array(matrix.getValuesCSR()[::-1], matrix.getSize()).toarray()


def petsc_matrix(rows: csr_array, domain: WithGeometry, comm: MPI.Comm) -> PETSc.Mat:
    """Stack each rank's ``rows``, whose columns are the global unknowns of ``domain``."""
    rows.sort_indices()
    sizes = (rows.shape[0], None), (domain.node_set.size * domain.block_size, None)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    matrix.assemble()
    return matrix


def cellwise_matrix(blocks: FloatArray, nodes: IntArray, domain: WithGeometry) -> PETSc.Mat:
    """Return the matrix that applies ``blocks`` (cells, rows, nodes) to the global ``nodes``."""
    count, width = blocks.shape[0] * blocks.shape[1], blocks.shape[2]
    columns = np.broadcast_to(nodes[:, None], blocks.shape).flatten()
    starts = width * np.arange(count + 1)
    rows = csr_array((blocks.flatten(), columns, starts), (count, domain.dim()))
    rows.eliminate_zeros()
    return petsc_matrix(rows, domain, domain.comm)


def use_cholesky(solver: PETSc.KSP) -> PETSc.KSP:
    """Make ``solver`` a sparse factorization, and return it."""
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    if PETSc.Sys.hasExternalPackage("mumps"):
        solver.getPC().setFactorSolverType("mumps")
    return solver
