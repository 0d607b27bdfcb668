"""The sum of the patch potentials, as a sparse matrix."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, eye_array, kron, vstack

from fd_qi.elements.layout import StarSpace
from fd_qi.patches.batched import BatchedEngine
from fd_qi.runtime.matrices import cellwise_matrix, petsc_matrix
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray, IntArray


@PETSc.Log.EventDecorator("fd_qi.matrix")
def operator_matrix(engine: BatchedEngine, slots: IntArray, block: int = 1) -> PETSc.Mat:
    """Return the matrix of J for ``block`` components.

    ``slots`` (owned cells, nodes) holds the global numbers of the broken nodes.
    """
    space, comm = engine.space, engine.space.stars.comm
    width, columns_of = comm.allreduce(slots.size), space.stars.cell_halo.extend(slots).ravel()
    nodes, parts = [np.empty(0, int)], [csr_array((0, width))]
    with collective(comm):
        for row_nodes, lengths, columns, entries in engine.potential_rows():
            starts = np.concatenate([[0], np.cumsum(lengths)])
            rows = csr_array((entries, columns_of[columns], starts), (len(lengths), width))
            distinct, which = np.unique(row_nodes, return_inverse=True)
            nodes.append(space.node_halo.global_numbers()[distinct])
            parts.append(_selection(which, len(distinct)).T.tocsr() @ rows)

    # The rows of a node come from several chunks and ranks. A product adds them up.
    scatter = _selection(np.concatenate(nodes), comm.allreduce(space.node_halo.owned))
    left, right = (
        petsc_matrix(
            kron(rows, eye_array(block), "csr") if block > 1 else rows, block * owned, comm
        )
        for rows, owned in ((scatter, space.node_halo.owned), (vstack(parts, "csr"), slots.size))
    )
    return left.transposeMatMult(right)


def product(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Multiply two matrices, and destroy them."""
    # PETSc's product keeps its factors alive, and a copy does not.
    attached = left.matMult(right)
    result = attached.copy()
    for matrix in attached, left, right:
        matrix.destroy()
    return result


def defect_matrix(engine: BatchedEngine) -> PETSc.Mat:
    """Return the matrix of v ↦ v − Jv. The broken nodes are numbered cell after cell."""
    space, comm = engine.space, engine.space.stars.comm
    slots, own = broken_numbers(space), space.stars.own_cells
    nodes = space.node_halo.global_numbers()[space.nodes[own]].reshape(-1, 1)
    ones = np.ones((slots.size, 1, 1))
    embed, J = (
        cellwise_matrix(-ones, nodes, space.node_halo.owned, comm),
        operator_matrix(engine, slots),
    )
    defect, identity = (
        embed.matMult(J),
        cellwise_matrix(ones, slots.reshape(-1, 1), slots.size, comm),
    )
    defect.axpy(1, identity, PETSc.Mat.Structure.DIFFERENT)
    for matrix in embed, J, identity:
        matrix.destroy()
    return defect


def broken_numbers(space: StarSpace) -> IntArray:
    """Return those numbers, with shape (owned cells, nodes)."""
    cells, size = space.stars.cell_halo.global_numbers()[space.stars.own_cells], space.element.size
    return cells[:, None] * size + np.arange(size)


def block_diagonal(space: StarSpace, blocks: FloatArray) -> PETSc.Mat:
    """Return the matrix with the cell ``blocks`` between the broken nodes."""
    slots = broken_numbers(space)
    return cellwise_matrix(blocks, slots, slots.size, space.stars.comm)


def _selection(columns: np.ndarray, width: int) -> csr_array:
    """Return the matrix whose row i has a single one, in ``columns[i]``."""
    count = len(columns)
    return csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width))
