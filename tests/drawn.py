"""Fields to draw, and what a figure shows of them."""

import numpy as np
from firedrake import COMM_WORLD

from fd_qi.elements.lagrange import polynomials
from fd_qi.meshes.arrays import build_mesh
from fd_qi.meshes.stars import stars_of
from fd_qi.reporting.fields import Field
from fd_qi.reporting.sections import own_corners
from fd_qi.studies.generate import blocks


def field_of(mesh, degree, u):
    element = polynomials(mesh.topological_dimension, degree)
    nodes = element.hat @ own_corners(stars_of(mesh))
    return Field(mesh, element, u(*np.moveaxis(nodes, 2, 0)))


def wall(comm=COMM_WORLD, dim=2):
    """A long box with a stud in it."""
    lines = [[0, 1, 2, 4, 7, 10], [0, 0.5, 1], [0, 1]][:dim]
    boxes = {"wall": [[(0, 10), (0, 1), (0, 1)][:dim]], "stud": [[(1, 2), (0, 0.5), (0, 1)][:dim]]}
    return build_mesh(blocks(lines, boxes, {}), comm)


def pixels(axes):
    """Return the two coordinates and the value of each pixel."""
    image, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
    rows, columns = image.shape[:2]
    x = np.linspace(left, right, 2 * columns + 1)[1::2]
    return *np.meshgrid(x, np.linspace(top, bottom, 2 * rows + 1)[1::2]), image
