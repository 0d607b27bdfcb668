"""Curved meshes for the tests, made from arrays so that no form is compiled."""

import firedrake as fd
import numpy as np

from fd_qi.elements.lagrange import lagrange_element, polynomials
from fd_qi.elements.spaces import cell_values, from_cell_values, scalar_element


def mapped(mesh, mapping, order, family="CG", variant=None):
    """Return the mesh whose nodes are the images of those of a straight ``mesh``."""
    V = fd.VectorFunctionSpace(mesh, family, order, variant=variant)
    x = cell_values(mesh.coordinates) @ lagrange_element(scalar_element(V)).hat.T
    values = np.stack(mapping(*x.swapaxes(0, 1)), axis=1)
    return fd.Mesh(from_cell_values(V, values, "coordinates"), name="bent")


def polar(angle):
    """Return the map from the unit box to a sector of the ring, or the tube, 1 < r < 2."""
    return lambda s, t, *z: [(1 + s) * np.cos(angle * t), (1 + s) * np.sin(angle * t), *z]


def sector(dim, order, n=2, angle=np.pi / 2, comm=fd.COMM_WORLD, **element):
    box = fd.UnitSquareMesh(1, n, comm=comm) if dim == 2 else fd.UnitCubeMesh(1, n, 1, comm=comm)
    return mapped(box, polar(angle), order, **element)


def bulge(*x):
    """A cubic map of the unit box that lifts its top. The volume is 1 + (1/6) / 2^(d - 2)."""
    lift = x[0] * (1 - x[0]) if len(x) == 2 else x[0] * (1 - x[0]) / 2
    return [*x[:-1], x[-1] * (1 + lift)]


def node_positions(mesh, degree):
    """Return the true positions of the nodes of a ``degree``, with shape (cells, d, nodes)."""
    element = lagrange_element(scalar_element(mesh.coordinates.function_space()))
    return cell_values(mesh.coordinates) @ element.at_nodes_of(polynomials(element.dim, degree))
