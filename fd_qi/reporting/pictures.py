"""Pictures of meshes and of values on their cells.

Each rank draws its own cells into an image, and only the images are combined.
"""

import numpy as np
from firedrake.mesh import MeshGeometry
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from mpi4py import MPI

from fd_qi.meshes.stars import stars_of
from fd_qi.reporting.sections import (
    Plane,
    Section,
    centre_of_largest,
    materials_of,
    outlines_of,
    section_of,
    traces_of,
)
from fd_qi.reporting.views import axes_for, draw_outlines, figure_for, views_of
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray, IntArray

_PIXELS = 1200
_DECADES = 6  # the most that a colour scale spans


def _colour_scale(values: FloatArray, comm: MPI.Comm) -> Normalize:
    top = global_max(comm, values)
    bottom = comm.allreduce(float(values.min(initial=top)), MPI.MIN)
    if top > 20 * bottom:
        return LogNorm(max(bottom, top / 10**_DECADES), top, clip=True)
    return Normalize(bottom, top) if top > 1.001 * bottom else Normalize(0, 2 * top or 1)


def _wireframe(section: Section, rows: IntArray) -> Collection:
    """Return the sides of the cells that have the polygons in ``rows``. Collective."""
    stars, cells = section.stars, np.unique(section.cells[rows])
    width = np.clip(25 / np.sqrt(global_sum(stars.comm, len(cells)) + 1), 0.15, 1.2)
    if stars.order == 1 or stars.dim == 1:
        style = {"fc": "white", "ec": "black", "lw": width if stars.dim > 1 else 0.8}
        return PolyCollection(section.polygons[rows], **style)  # type: ignore[arg-type]
    facets = (stars.dim + 1) * cells[:, None] + np.arange(stars.dim + 1)
    segments = traces_of(stars, facets.ravel(), section.plane)
    return LineCollection([*segments], colors="black", lw=width, capstyle="round", snap=False)


def cell_figure(mesh: MeshGeometry, title: str, values: FloatArray | None = None) -> Figure:
    """Draw the cells of ``mesh``, coloured by non-negative ``values`` on the owned ones.

    In 3D, a plane cuts the cell with the largest value, or else the smallest cell. The call is
    collective, and every rank gets the whole picture.
    """
    stars, comm = stars_of(mesh), mesh.comm
    focus = -stars.diameter[stars.own_cells] if values is None else values
    plane = Plane(2, centre_of_largest(stars, focus)[2]) if stars.dim == 3 else None
    section = section_of(stars, plane)
    shown = np.ones(len(section.cells)) if values is None else values[section.cells]
    views, scale = views_of(section, shown**2), _colour_scale(shown, comm)
    materials = materials_of(mesh)
    several = stars.dim > 1 and global_any(comm, materials)
    outlines = outlines_of(mesh, materials, plane) if several else np.empty((0, 2, 2))

    figure = figure_for(views)
    all_axes = axes_for(figure, section, views, title)
    for axes, view in zip(all_axes, views, strict=True):
        cells = view.shows(section.polygons)
        if values is None:
            drawing = _wireframe(section, cells)
        else:
            colours = colormaps["viridis"](scale(np.maximum(shown[cells], scale.vmin or 0)))
            drawing = PolyCollection(section.polygons[cells], fc=colours, ec=colours, lw=0.3)  # type: ignore[arg-type]
        # The background is white, so the darkest pixel is that of the rank that drew there.
        image = view.render(drawing, _PIXELS)
        comm.Allreduce(MPI.IN_PLACE, image, MPI.MIN)
        axes.imshow(image, **view.placement)
        draw_outlines(axes, outlines, "C3")
    if values is not None:
        figure.colorbar(ScalarMappable(scale, "viridis"), ax=all_axes, shrink=0.85)
    return figure
