"""The Firedrake mesh of a DMPlex that is already distributed, and has its overlap.

Firedrake's constructor walks through the closure of each cell several times, to learn what a
Topology holds as arrays. So for the release whose constructor we know, its attributes are set here,
and the tests compare them with its own. Any other release runs its constructor.
"""

from collections import defaultdict
from importlib.metadata import version

import numpy as np
from firedrake import mesh as firedrake_mesh
from firedrake.functionspacedata import get_global_numbering
from firedrake.mesh import MeshGeometry, MeshTopology
from firedrake.petsc import PETSc
from mpi4py import MPI

from fd_qi.meshes.arrays import set_stratum
from fd_qi.meshes.topology import Topology
from fd_qi.runtime.exchange import rank_offsets
from fd_qi.runtime.forests import any_copy, copy_to_ghosts, ghost_flags
from fd_qi.runtime.types import IntArray

KNOWN_RELEASE = version("firedrake").startswith("2026.10.")
EXTERIOR_LABEL, INTERIOR_LABEL = "exterior_facets", "interior_facets"
# An owned point is in the core unless it shares a cell with a ghost.
CLASS_LABELS = "pyop2_core", "pyop2_owned", "pyop2_ghost"
_CORE, _OWNED, _GHOST = range(3)
_AS_IT_IS = firedrake_mesh.DISTRIBUTION_PARAMETERS_NOOP


def wrap(plex: PETSc.DMPlex, topology: Topology, comm: MPI.Comm, name: str) -> MeshGeometry:
    """Return the mesh of ``plex``, which was made of ``topology`` and has its exterior labelled."""
    classes = _classes(plex, topology)
    order = topology.ordered_points(classes)
    renumbering = PETSc.IS().createGeneral(order, comm)
    if KNOWN_RELEASE:
        _label_interior(plex, topology)
        for value, label in enumerate(CLASS_LABELS):
            plex.createLabel(label)
            set_stratum(plex, label, 1, np.flatnonzero(classes == value))
        wrapped = _blank(plex, comm)
        wrapped._dm_renumbering = renumbering
        _number(wrapped, topology, classes, order)
    else:
        wrapped = MeshTopology(
            plex, plex.getName(), False, _AS_IT_IS, perm_is=renumbering, comm=comm
        )
    wrapped._grown_halos = comm.allreduce(_GHOST in classes[topology.strata[topology.dim]], MPI.LOR)
    return firedrake_mesh.make_mesh_from_mesh_topology(wrapped, name)


def _classes(plex: PETSc.DMPlex, topology: Topology) -> IntArray:
    classes, ghost = np.full(topology.size, _CORE, np.int32), ghost_flags(plex)
    if ghost.any():
        cells = np.flatnonzero(ghost[topology.closure]) // topology.closure.shape[1]
        classes[topology.closure[cells]] = _OWNED
        classes[ghost] = _GHOST
    return classes


def _label_interior(plex: PETSc.DMPlex, topology: Topology) -> None:
    """Label the closure of the facets that are not exterior."""
    inside = np.ones(topology.size, bool)
    if plex.getStratumSize(EXTERIOR_LABEL, 1):
        inside[plex.getStratumIS(EXTERIOR_LABEL, 1).indices] = False
    inside[topology.strata[topology.dim]] = False
    for k in range(topology.dim - 1, 0, -1):
        inside[topology.cone(k)[inside[topology.strata[k]]]] = True
    plex.createLabel(INTERIOR_LABEL)
    set_stratum(plex, INTERIOR_LABEL, 1, np.flatnonzero(any_copy(plex, inside)))


def _blank(plex: PETSc.DMPlex, comm: MPI.Comm) -> MeshTopology:
    """Return a MeshTopology that lacks only its numberings."""
    plex.distributeSetDefault(False)
    plex.reorderSetDefault(PETSc.DMPlex.ReorderDefaultFlag.FALSE)
    blank = MeshTopology.__new__(MeshTopology)
    parameters = _AS_IT_IS | {"partitioner_type": plex.getPartitioner().getType()}
    vars(blank).update(
        topology_dm=plex,
        name=plex.getName(),
        user_comm=comm,
        sfBC=None,
        sfBC_orig=None,
        sfXB=None,
        submesh_parent=None,
        _did_reordering=False,
        _distribution_parameters=parameters,
        _distribution_name=firedrake_mesh._generate_default_mesh_topology_distribution_name(
            comm.size, parameters
        ),
        _permutation_name=firedrake_mesh._generate_default_mesh_topology_permutation_name(False),
        _shared_data_cache=defaultdict(dict),
        _subsets={},
        _parallel_compatible=None,
    )
    return blank


def _number(wrapped: MeshTopology, topology: Topology, classes: IntArray, order: IntArray) -> None:
    """Set what follows from the ``order`` of the points."""
    dim, strata, comm = topology.dim, topology.strata, wrapped.comm
    sizes = [np.bincount(classes[strata[k]], minlength=3) for k in range(dim + 1)]
    wrapped._entity_classes = np.cumsum(sizes, axis=1)
    # DG0 and CG1 then find their numberings in the mesh's cache.
    wrapped._cell_numbering, wrapped._vertex_numbering = (
        get_global_numbering(wrapped, (tuple(nodes), False, None))[0]
        for nodes in np.eye(dim + 1, dtype=int)[[dim, 0]]
    )
    vertices, facets, cells = (
        order[(order >= strata[k].start) & (order < strata[k].stop)] for k in (0, dim - 1, dim)
    )
    wrapped._facet_ordering = facets.astype(PETSc.IntType)

    # Firedrake sorts the corners of a cell by their global numbers, downwards on an interval.
    owned, numbers = wrapped._entity_classes[0, _OWNED], np.zeros(topology.size, np.int64)
    numbers[vertices[:owned]] = rank_offsets(comm, owned)[comm.rank] + np.arange(owned)
    copy_to_ghosts(wrapped.topology_dm, numbers)
    closures = topology.sorted_closures(cells, -numbers if dim == 1 else numbers)
    wrapped.cell_closure = closures.astype(PETSc.IntType, copy=False)
    wrapped.entity_orientations = topology.orientations(closures).astype(PETSc.IntType, copy=False)
