"""Pictures of meshes and of values on their cells.

Each rank draws its own cells into an image, and only the images are combined.
"""

import numpy as np
from firedrake.mesh import MeshGeometry
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from mpi4py import MPI

from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import FloatArray, IntArray

_PIXELS = 1200
_DECADES = 6  # the most that a colour scale spans


def _outlines(stars: Stars, focus: FloatArray) -> tuple[IntArray, FloatArray, str]:
    """Return the cells to draw, their polygons in the plane, and a remark for the title.

    In 3D, the plane cuts the cell with the largest ``focus``.
    """
    corners = stars.points[stars.cells[stars.own_cells]]
    cells = np.arange(len(corners))
    if stars.dim == 1:
        x = corners[:, [0, 1, 1, 0], 0]
        return cells, np.stack([x, np.broadcast_to([0.0, 0, 1, 1], x.shape)], axis=2), ""
    if stars.dim == 2:
        return cells, corners, ""

    best = (focus.max(), corners[focus.argmax(), :, 2].mean()) if len(cells) else (-np.inf, 0.0)
    z = max(stars.comm.allgather(best))[1]
    corners = np.take_along_axis(corners, np.argsort(corners[:, :, 2])[:, :, None], axis=1)
    below = (corners[:, :, 2] < z).sum(axis=1)
    cells = np.flatnonzero((below > 0) & (below < 4))
    # The edges that the plane cuts, in order around the section, by the corners below it.
    edges = np.array(
        [
            [(0, 1), (0, 2), (0, 3), (0, 3)],
            [(0, 2), (0, 3), (1, 3), (1, 2)],
            [(0, 3), (1, 3), (2, 3), (2, 3)],
        ]
    )[below[cells] - 1]
    low, high = (corners[cells[:, None], edges[:, :, end]] for end in (0, 1))
    along = (z - low[:, :, 2:]) / (high - low)[:, :, 2:]
    return cells, (low + along * (high - low))[:, :, :2], f", cut at z = {z:.3g}"


def _colour_scale(values: FloatArray, comm: MPI.Comm) -> Normalize:
    top = global_max(comm, values)
    bottom = comm.allreduce(float(values.min(initial=top)), MPI.MIN)
    if top > 20 * bottom:
        return LogNorm(max(bottom, top / 10**_DECADES), top, clip=True)
    return Normalize(bottom, top) if top > 1.001 * bottom else Normalize(0, 2 * top or 1)


def _render(collection: PolyCollection, box: FloatArray, shape: tuple[int, int]) -> np.ndarray:
    figure = Figure(figsize=(shape[0] / 100, shape[1] / 100), dpi=100)
    axes = figure.add_axes((0, 0, 1, 1), xlim=box[:, 0], ylim=box[:, 1])
    axes.set_axis_off()
    axes.add_collection(collection)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def cell_figure(mesh: MeshGeometry, title: str, values: FloatArray | None = None) -> Figure:
    """Draw the cells of ``mesh``, coloured by non-negative ``values`` on the owned ones.

    The call is collective, and every rank gets the whole picture.
    """
    stars, comm = stars_of(mesh), mesh.comm
    focus = -stars.diameter[stars.own_cells] if values is None else values
    cells, polygons, remark = _outlines(stars, focus)
    flat = polygons.reshape(-1, 2)
    ends = np.array(comm.allgather([flat.min(0, initial=np.inf), flat.max(0, initial=-np.inf)]))
    box = np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])
    box += 0.005 * (box - box[::-1])
    true_aspect = np.divide(*(box[1] - box[0])[::-1])
    aspect = 0.15 if stars.dim == 1 else float(np.clip(true_aspect, 0.15, 2))

    width = min(1.2, 25 / np.sqrt(global_sum(comm, len(cells)) + 1)) if stars.dim > 1 else 0.8
    scale = None if values is None else _colour_scale(values[cells], comm)
    if values is None or scale is None:
        collection = PolyCollection(list(polygons), fc="white", ec="black", lw=max(width, 0.15))
    else:
        colours = colormaps["viridis"](scale(np.maximum(values[cells], scale.vmin or 0)))
        collection = PolyCollection(list(polygons), fc=colours, ec=colours, lw=0.3)
    # The background is white, so the darkest pixel is that of the rank that drew there.
    image = _render(collection, box, (_PIXELS, round(_PIXELS * aspect)))
    comm.Allreduce(MPI.IN_PLACE, image, MPI.MIN)

    figure = Figure(figsize=(7.5, 1.2 + 5.6 * min(aspect, 1.2)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(image, extent=tuple(box.T.ravel()), aspect=aspect / true_aspect)
    axes.set(title=title + remark, xlabel="x")
    axes.set(yticks=[]) if stars.dim == 1 else axes.set(ylabel="y")
    if scale is not None:
        figure.colorbar(ScalarMappable(scale, "viridis"), ax=axes, shrink=0.85)
    return figure
