"""The pictures and the VTU files of a result, written into one folder."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.layout import lay_out
from fd_qi.elements.spaces import vertex_function
from fd_qi.reporting.graphs import save_figure
from fd_qi.reporting.pictures import cell_figure
from fd_qi.reporting.vtu import save_vtu
from fd_qi.runtime.types import FloatArray


class Fields(NamedTuple):
    """The contents of a VTU file, by name: Functions in CG1, and Functions in DG0."""

    points: dict[str, Function]
    cells: dict[str, Function]


Files = dict[str, Figure | Fields]  # by the name of each file


def save_files(directory: str | PathLike, mesh: MeshGeometry, files: Files) -> list[Path]:
    """Write each of the ``files`` under its name, and return their paths in order. Collective."""
    paths = [Path(directory, name) for name in files]
    for path, content in zip(paths, files.values(), strict=True):
        if isinstance(content, Fields):
            save_vtu(path, mesh, *content)
        else:
            save_figure(content, mesh.comm, path)
    return paths


def mesh_figure(mesh: MeshGeometry) -> Figure:
    """Draw the mesh under its number of cells."""
    return cell_figure(mesh, f"{mesh.comm.allreduce(mesh.cell_set.size)} cells")


def vertex_means(mesh: MeshGeometry, element: LagrangeElement, values: FloatArray) -> Function:
    """Return in CG1 the mean, over the cells at each vertex, of a function that may jump.

    ``values`` has its values at the nodes of ``element``, with shape (owned cells, nodes).
    """
    linear = lay_out(mesh, element.with_degree(1), ())
    corners = values @ element.at_nodes_of(linear.element)
    means = linear.assemble(corners) / linear.assemble(np.ones(corners.shape))
    return vertex_function(mesh, means, "vertex_means")
