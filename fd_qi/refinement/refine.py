"""Local refinement that keeps the load balanced, and lets the old mesh go."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import comb

import numpy as np
import petsctools
from firedrake import FunctionSpace, Mesh
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.meshes.arrays import build_mesh, mesh_arrays, points_between, set_stratum
from fd_qi.meshes.markers import CELL_LABEL, FACET_LABEL, closure, label_values, strata
from fd_qi.meshes.stars import stars_of
from fd_qi.refinement.bisection import Bisection
from fd_qi.refinement.inheritance import distribution, inherit, vertex_coordinates, vertex_nodes
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import BoolArray

MAX_IMBALANCE = 1.15  # the cells of the busiest rank over the mean
_MARKED = "fd_qi_marked"
_NUMBERING = "pyop2_core", "pyop2_owned", "pyop2_ghost"
# Arrays carry the first two labels, and the others are made anew. Any further one needs PETSc.
_PLAIN = {CELL_LABEL, FACET_LABEL, *_NUMBERING, "celltype", "depth", "marker"}
_PLAIN |= {"exterior_facets", "interior_facets"}
_EDGE_LABEL = "Edge Sets"  # Netgen's, which is carried too in 3D, where PETSc is slow


class Refinement:
    """The plan to refine the ``marked`` owned cells, and as many others as conformity needs."""

    def __init__(self, mesh: MeshGeometry, marked: BoolArray | bool = True) -> None:
        self._old, self._marked = mesh, np.broadcast_to(marked, mesh.cell_set.size)
        plex, self._bisection = mesh.topology_dm, None
        carried = _PLAIN | {_EDGE_LABEL} if mesh.topological_dimension == 3 else _PLAIN
        plain = carried.issuperset(map(plex.getLabelName, range(plex.getNumLabels())))
        if mesh.comm.size == 1 and plain:
            self._bisection = Bisection(stars_of(mesh), self._marked)

    def least_dofs(self, degree: int) -> int:
        """Return a lower bound on the dimension of the new Lagrange space. It is often exact."""
        if self._bisection:
            return self._bisection.dofs(degree)
        mesh, dofs = self._old, FunctionSpace(self._old, "CG", degree).dim()
        # A marked cell gets as many nodes as degree 2p would have on it.
        counted = np.zeros(mesh.topology_dm.getChart()[1], bool)
        counted[closure(mesh)[self._marked]] = True
        counted &= ~strata(mesh, "pyop2_ghost", [1])
        for k in range(1, mesh.topological_dimension + 1):
            entities = global_sum(mesh.comm, counted[slice(*mesh.topology_dm.getDepthStratum(k))])
            dofs += (comb(2 * degree - 1, k) - comb(degree - 1, k)) * int(entities)
        return dofs

    @PETSc.Log.EventDecorator("fd_qi.refine")
    def build(self) -> MeshGeometry:
        """Return the new mesh, which is nested in the old one."""
        mesh = self._old
        if self._bisection:
            arrays = self._bisection.apply(mesh_arrays(mesh))
            new = build_mesh(arrays, mesh.comm, reorder=False)
            if mesh.topology_dm.hasLabel(_EDGE_LABEL):
                _mark_edges(new.topology_dm, mesh, self._bisection)
            return inherit(new, mesh)
        plex, comm, balance = self._transform(), mesh.comm, False
        if comm.size > 1:
            cells = plex.getHeightStratum(0)[1]
            balance = global_max(comm, cells) > MAX_IMBALANCE * global_sum(comm, cells) / comm.size
        plex.setName(mesh.topology_dm.getName())
        parameters = distribution(mesh) | {"partition": balance}
        return inherit(
            Mesh(plex, comm=comm, reorder=balance, distribution_parameters=parameters), mesh
        )

    def _transform(self) -> PETSc.DMPlex:
        plex, options = self._old.topology_dm, {"dm_plex_transform_type": "refine_sbr"}
        plex.createLabel(_MARKED)
        try:
            set_stratum(plex, _MARKED, 1, closure(self._old)[self._marked, -1])
            with (
                _present_coordinates(self._old),
                petsctools.inserted_options(parameters=options, options_prefix=""),
            ):
                # PETSc crashes on a rank with halo cells alone, and the halo is made anew anyway.
                serial = plex.comm.size == 1
                own = plex if serial else plex.filter(ignoreHalo=True, sanitizeSubMesh=True)[0]
                fine = own.adaptLabel(_MARKED)
        finally:
            plex.removeLabel(_MARKED)
        for label in filter(fine.hasLabel, (_MARKED, *_NUMBERING)):
            fine.removeLabel(label)
        return fine


def refine(mesh: MeshGeometry, marked: BoolArray | bool = True) -> MeshGeometry:
    """Carry out a Refinement. The domain stays as it is."""
    return Refinement(mesh, marked).build()


def _mark_edges(plex: PETSc.DMPlex, old: MeshGeometry, bisection: Bisection) -> None:
    """Give the edges of the bisected ``plex`` the markers that they had in the ``old`` mesh."""
    plex.createLabel(_EDGE_LABEL)
    coarse, nodes = old.topology_dm, vertex_nodes(old)
    start, end = coarse.getDepthStratum(1)
    for marker in label_values(old, _EDGE_LABEL):
        edges = start + np.flatnonzero(strata(old, _EDGE_LABEL, [marker])[start:end])
        ends = np.array([coarse.getCone(edge) for edge in edges], int).reshape(-1, 2)
        halves = bisection.split(nodes[ends - coarse.getDepthStratum(0)[0]])
        set_stratum(plex, _EDGE_LABEL, marker, points_between(plex, halves))


@contextmanager
def _present_coordinates(mesh: MeshGeometry) -> Iterator[None]:
    """Lend the DMPlex the mesh's coordinates. Refinement would otherwise undo any move."""
    plex = mesh.topology_dm
    original = plex.getCoordinatesLocal()
    present = original.copy()
    present.array[:] = vertex_coordinates(mesh).ravel()
    plex.setCoordinatesLocal(present)
    try:
        yield
    finally:
        plex.setCoordinatesLocal(original)
