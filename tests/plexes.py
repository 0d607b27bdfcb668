"""Looking into the DMPlex of a mesh, in terms that depend on no numbering."""

from unittest.mock import patch

import firedrake as fd
import numpy as np

from fd_qi.meshes.topology import _call_petsc
from fd_qi.refinement import wrapping

OF_THE_PARTITION = {"pyop2_core", "pyop2_owned", "pyop2_ghost"}


def centres(mesh):
    """Return the centre of each point, rounded, as PETSc's own closures give it."""
    plex = mesh.topology_dm
    first, end = plex.getDepthStratum(0)
    x = plex.getCoordinatesLocal().array_r.reshape(-1, mesh.geometric_dimension)
    closures = (plex.getTransitiveClosure(point)[0] for point in range(plex.getChart()[1]))
    corners = (x[c[(c >= first) & (c < end)] - first] for c in closures)
    return [tuple(np.sort(c, axis=0).mean(axis=0).round(10).tolist()) for c in corners]


def strata(plex):
    return {
        (name, value): plex.getStratumIS(name, value).indices.tolist()
        for name in map(plex.getLabelName, range(plex.getNumLabels()))
        for value in plex.getLabelIdIS(name).indices.tolist()
        if plex.getStratumSize(name, value)
    }


def labels(mesh):
    """Return each label and value with the centre of each local point that has it."""
    at, cells = centres(mesh), mesh.topology_dm.getHeightStratum(0)[1]
    return {
        (name, value, at[point])
        for (name, value), points in strata(mesh.topology_dm).items()
        for point in points
        if name not in OF_THE_PARTITION and (name != "Cell Sets" or point < cells)
    }


def scattered(places, share, seed=0):
    """Flag about a ``share`` of the ``places``, in a way that depends on the place alone."""
    phase = (
        np.reshape(places, (-1, np.shape(places)[-1]))
        @ [1291.7, 733.1, 389.3][: np.shape(places)[-1]]
    )
    return (phase + 0.37 * (seed % 1000)) % 1 < share


def cell_centres(mesh):
    x = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return x[mesh.coordinates.function_space().cell_node_list[: mesh.cell_set.size]].mean(axis=1)


def with_own_labels(mesh):
    """Label points of every dimension, some of them with two values."""
    plex, at = mesh.topology_dm, np.reshape(centres(mesh), (-1, mesh.geometric_dimension))
    for name, value, share in ("mine", 3, 0.3), ("mine", -7, 0.5), ("rare", 0, 0.04):
        for point in np.flatnonzero(scattered(at, share, value)):
            plex.setLabelValue(name, point, value)
    return mesh


def assert_sound(plan):
    """Build the mesh, and check it with PETSc and against Firedrake's constructor. Return it."""
    ours = plan.build()
    for check in "Symmetry", "InterfaceCones":
        _call_petsc(f"DMPlexCheck{check}", ours.topology_dm)
    for check in "Skeleton", "Faces":
        _call_petsc(f"DMPlexCheck{check}", ours.topology_dm, 0)
    _call_petsc("DMPlexCheckPointSF", ours.topology_dm, None, 0)
    with patch.object(wrapping, "KNOWN_RELEASE", False):
        theirs = plan.build()
    assert vars(ours.topology).keys() == vars(theirs.topology).keys()
    assert strata(ours.topology_dm) == strata(theirs.topology_dm)
    for name in "_entity_classes", "_facet_ordering", "cell_closure", "entity_orientations":
        assert np.array_equal(getattr(ours, name), getattr(theirs, name)), name
    for name in "name", "_distribution_name", "_permutation_name", "_did_reordering":
        assert getattr(ours.topology, name) == getattr(theirs.topology, name)
    spaces = [fd.FunctionSpace(mesh, "CG", 4) for mesh in (ours, theirs)]
    assert np.array_equal(*(V.cell_node_list for V in spaces))
    assert [plan.dofs(1), plan.dofs(4)] == [
        ours.coordinates.function_space().dim() // ours.geometric_dimension,
        spaces[0].dim(),
    ]
    return ours
