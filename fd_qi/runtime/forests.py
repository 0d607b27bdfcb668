"""PETSc's star forests, which tie the copies of a point on several ranks to its owner."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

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


def from_owners(plex: PETSc.DMPlex, values: IntArray) -> IntArray:
    """Return ``values``, one for each point, with those of the ghosts taken from their owners."""
    if plex.comm.size == 1:
        return values
    forest, result = plex.getPointSF(), values.astype(np.int64)
    arguments = MPI.INT64_T, values.astype(np.int64, copy=False), result, MPI.REPLACE
    forest.bcastBegin(*arguments)
    forest.bcastEnd(*arguments)
    return result


def any_copy(plex: PETSc.DMPlex, flags: BoolArray) -> BoolArray:
    """Flag the points that are flagged on any rank."""
    if plex.comm.size == 1:
        return flags
    forest, leaves, roots = plex.getPointSF(), flags.astype(np.int64), flags.astype(np.int64)
    forest.reduceBegin(MPI.INT64_T, leaves, roots, MPI.MAX)
    forest.reduceEnd(MPI.INT64_T, leaves, roots, MPI.MAX)
    return from_owners(plex, roots) > 0


def point_numbers(plex: PETSc.DMPlex, comm: MPI.Comm) -> IntArray:
    """Return a global number for each point: its place among all the points of its owner."""
    size = plex.getChart()[1]
    return from_owners(plex, rank_offsets(comm, size)[comm.rank] + np.arange(size))
