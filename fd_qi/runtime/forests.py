"""PETSc's star forests, which tie the copies of a point on several ranks to its owner."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype

from fd_qi.runtime.exchange import rank_offsets
from fd_qi.runtime.types import BoolArray, IntArray


def star_forest(comm: MPI.Comm, size: int, leaves: IntArray, roots: IntArray) -> PETSc.SF:
    """Tie ``leaves`` to ``roots``, each of which is a rank and one of the ``size`` points there."""
    order, forest = np.argsort(leaves, kind="stable"), PETSc.SF().create(comm)
    forest.setGraph(size, *(part[order].astype(PETSc.IntType) for part in (leaves, roots)))
    return forest


def ghost_flags(plex: PETSc.DMPlex) -> BoolArray:
    """Flag the points that another rank owns."""
    flags = np.zeros(plex.getChart()[1], bool)
    if plex.comm.size > 1:
        flags[plex.getPointSF().getGraph()[1]] = True
    return flags


def copy_to_ghosts(plex: PETSc.DMPlex, values: IntArray) -> None:
    """Overwrite the ``values`` of the ghosts with their owners'. There is one for each point."""
    if plex.comm.size > 1:
        arguments = from_numpy_dtype(values.dtype), values, values, MPI.REPLACE
        plex.getPointSF().bcastBegin(*arguments)
        plex.getPointSF().bcastEnd(*arguments)


def any_copy(plex: PETSc.DMPlex, flags: BoolArray) -> BoolArray:
    """Flag the points that are flagged on any rank."""
    if plex.comm.size == 1:
        return flags
    forest, merged = plex.getPointSF(), flags.astype(np.int8)
    arguments = MPI.SIGNED_CHAR, flags.astype(np.int8), merged, MPI.MAX
    forest.reduceBegin(*arguments)
    forest.reduceEnd(*arguments)
    copy_to_ghosts(plex, merged)
    return merged.view(bool)


def point_numbers(plex: PETSc.DMPlex, comm: MPI.Comm) -> IntArray:
    """Return a global number for each point: its place among all the points of its owner."""
    offsets = rank_offsets(comm, plex.getChart()[1])
    dtype = np.int32 if offsets[-1] <= np.iinfo(np.int32).max else np.int64
    numbers = np.arange(offsets[comm.rank], offsets[comm.rank + 1], dtype=dtype)
    copy_to_ghosts(plex, numbers)
    return numbers
