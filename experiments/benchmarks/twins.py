"""Two mechanisms of fd_qi beside PETSc's own for the same job, in CPU time.

    ./run mpiexec -n 2 python experiments/benchmark.py twins

``assembled`` adds up cell matrices, as PETSc's COO assembly does. ``Halo`` exchanges the rows of
ghosts, as a star forest does.
"""

from collections.abc import Callable
from functools import partial
from time import process_time

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from benchmarks.samples import jittered
from fd_qi.elements.cell_problems import stiffness_matrices
from fd_qi.elements.layout import star_space
from fd_qi.reporting.tables import say
from fd_qi.runtime.exchange import Halo, owner_of, rank_offsets
from fd_qi.runtime.forests import star_forest
from fd_qi.runtime.matrices import assembled
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray


def twins() -> None:
    """Our assembly and our halo against PETSc's, with the same results."""
    for dim, degree, count in (2, 1, 200), (2, 3, 80), (3, 2, 14):
        space = star_space(fd.FunctionSpace(jittered(dim, count), "CG", degree), "on_boundary")
        stars, halo, comm = space.stars, space.node_halo, space.stars.comm
        blocks = stiffness_matrices(space.element, stars.metric[stars.own_cells])
        given = blocks, space.nodes[stars.own_cells], halo, space.all_fixed(), comm
        ours, theirs = assembled(*given), by_coo(*given)
        assert (ours - theirs).norm() < 1e-12 * ours.norm()
        say(f"{dim}D p={degree}, {space.stars.comm.allreduce(halo.owned)} nodes:")
        compare("assembly", *(lambda f=f, g=given: f(*g).destroy() for f in (assembled, by_coo)))

        wanted = comm, halo.owned, halo.global_numbers()[space.nodes]
        compare("halo, set-up", partial(Halo, *wanted), partial(Forest, *wanted))
        pair, rows = (Halo(*wanted), Forest(*wanted)), np.ones(halo.size)
        assert np.array_equal(pair[0].combine(rows.copy()), pair[1].combine(rows.copy()))
        compare("halo, sum", *(partial(each.combine, rows) for each in pair))


def compare(label: str, ours: Callable[[], object], theirs: Callable[[], object]) -> None:
    """Print the least CPU time of each, on the slowest rank."""
    times = np.empty((5, 2))
    for index in np.ndindex(times.shape):
        MPI.COMM_WORLD.Barrier()
        start = process_time()
        (ours, theirs)[index[1]]()
        times[index] = MPI.COMM_WORLD.allreduce(process_time() - start, MPI.MAX)
    first, second = 1e3 * times.min(axis=0)
    say(f"  {label}: {first:.3f} ms, and with PETSc {second:.3f} ms ({second / first:.1f} times)")


def by_coo(
    blocks: FloatArray, nodes: IntArray, halo: Halo, fixed: BoolArray, comm: MPI.Comm
) -> PETSc.Mat:
    """Do what ``assembled`` does. PETSc ignores the entries that have a negative index."""
    numbers, width = halo.global_numbers().astype(PETSc.IntType)[nodes], nodes.shape[1]
    free = np.where(fixed[nodes], -1, numbers)
    rows, columns = free.repeat(width, axis=1), np.tile(free, width)
    rows[:, :: width + 1] = columns[:, :: width + 1] = numbers
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(halo.owned, None)] * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.ravel(), columns.ravel())
    matrix.setValuesCOO(blocks.ravel())
    return matrix


class Forest:
    """The set-up and the ``combine`` of a Halo, by a star forest."""

    def __init__(self, comm: MPI.Comm, owned: int, wanted: IntArray) -> None:
        self._owned, self._forest, starts = owned, None, rank_offsets(comm, owned)
        if comm.size > 1:
            first = starts[comm.rank]
            ghosts = np.unique(wanted[(wanted < first) | (wanted >= first + owned)])
            owners = owner_of(ghosts, starts)
            roots = np.column_stack([owners, ghosts - starts[owners]])
            self._forest = star_forest(comm, owned, np.arange(len(ghosts)), roots)
            self._forest.setUp()

    def combine(self, rows: FloatArray) -> FloatArray:
        """Add the ghosts' rows to their owners', and return the sums at all local items."""
        if self._forest is None:
            return rows
        roots, leaves = rows[: self._owned], rows[self._owned :]
        self._forest.reduceBegin(MPI.DOUBLE, leaves, roots, MPI.SUM)
        self._forest.reduceEnd(MPI.DOUBLE, leaves, roots, MPI.SUM)
        leaves = np.empty_like(leaves)
        self._forest.bcastBegin(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        self._forest.bcastEnd(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        return np.concatenate([roots, leaves])
