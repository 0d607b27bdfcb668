"""A new mesh from mmg, with sizes that would make all indicators equal."""

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.meshes.arrays import build_mesh, mesh_arrays
from fd_qi.meshes.stars import stars_of
from fd_qi.refinement.inheritance import inherit
from fd_qi.refinement.mmg import remesh

_GROWTH = 2.0  # of the number of cells, in one step
_FINEST, _COARSEST = 1 / 8, 3 / 2  # how far one step may change a cell's size
_REGULAR_VOLUME = {2: np.sqrt(3) / 4, 3: np.sqrt(2) / 12}  # of the simplex with unit edges


@PETSc.Log.EventDecorator("fd_qi.remesh")
def remesh_by(indicators: Function, order: int) -> MeshGeometry:
    """Return a finer mesh, for an error that falls as h^``order`` where u is smooth."""
    mesh = indicators.function_space().mesh()
    stars = stars_of(mesh)
    dim, eta = stars.dim, indicators.dat.data_ro

    # Scaling a cell by t scales its indicator by t^(order + d/2), and puts t^-d cells in its place.
    scale = np.maximum(eta / eta.max(), 1e-30) ** (-1 / (order + dim / 2))
    scale *= (np.mean(scale**-dim) / _GROWTH) ** (1 / dim)
    sizes = (stars.volume / _REGULAR_VOLUME[dim]) ** (1 / dim) * scale.clip(_FINEST, _COARSEST)
    # This mean keeps the number of cells, and leans towards the smaller sizes at a singularity.
    at_vertices = (stars.over_stars(np.add, sizes**-dim) / stars.valence) ** (-1 / dim)
    arrays = remesh(mesh_arrays(mesh), at_vertices)
    return inherit(build_mesh(arrays, mesh.comm, name=mesh.name), mesh)
