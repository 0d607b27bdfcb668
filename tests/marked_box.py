"""A box whose markers overlap, and leave cells and facets without one. No form is compiled."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
from samples import CG, coordinates, unit_box

from fd_qi.meshes.arrays import MeshArrays, build_mesh


def marked_box(dim, count=2, comm=fd.COMM_WORLD):
    """Cells: 1 is x < ½, and 2 is y < ½ (in 1D, all).

    Facets: 1 and 2 are the sides x = 0 and x = 1, and 7 is the sheet x = ½. The marker 8 has that
    sheet and the side 2, and 9 has both sides.
    """
    box = unit_box(dim, count, fd.COMM_SELF)
    points, cells = coordinates(box), box.coordinates.function_space().cell_node_list
    facets = np.vstack([np.delete(cells, i, axis=1) for i in range(dim + 1)])
    facets = np.unique(np.sort(facets, axis=1), axis=0)
    left, middle, right = (facets[(points[facets, 0] == x).all(axis=1)] for x in (0, 0.5, 1))
    sides = {1: left, 2: right, 7: middle, 8: np.vstack([middle, right])}
    sides[9] = np.vstack([left, right])
    centres = points[cells].mean(axis=1)
    halves = {1: centres[:, 0] < 0.5, 2: (centres[:, -1] < 0.5) | (dim == 1)}
    materials = {marker: np.flatnonzero(flags) for marker, flags in halves.items()}
    return build_mesh(MeshArrays(points, cells, sides, materials), comm)


def on(mesh, degree=1):
    """Return what forms are made of: u, v, x, n, the Laplacian a and a Function w."""
    V = CG(mesh, degree)
    u, v, x = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    a, w = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, fd.Function(V, name="w")
    return SimpleNamespace(mesh=mesh, V=V, u=u, v=v, x=x, n=fd.FacetNormal(mesh), a=a, w=w)
