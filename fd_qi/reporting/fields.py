"""Pictures of a scalar that is a polynomial on each cell, with the outlines of the materials.

The polynomials are evaluated at each pixel, so a high degree looks as smooth as it is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.mesh import MeshGeometry
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator
from mpi4py import MPI

from fd_qi.elements.curved import maps_of
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.reporting import sections
from fd_qi.reporting.sections import Plane, Section
from fd_qi.reporting.views import View, axes_for, draw_outlines, figure_for, views_of
from fd_qi.runtime.parallel import global_sum, slices
from fd_qi.runtime.types import FloatArray, IntArray

_PIXELS = 700
_CHUNK = 2**14  # pixels that are evaluated at once
_FLAT = 1e-11  # a field that varies by less than this share of its size is drawn as a constant
_SIGNED = 0.05  # each sign must reach this share of the range, for zero to be the middle colour
_REACH = 0.2  # how far a linear function is extended beyond its cell, as a share of the height
_AS_GOOD = 0.9  # an earlier cut with this share of the best merit is preferred
_BYTES = 256 ** np.arange(3)
# Both leave out their darkest colours, on which outlines would not show.
_WARM = ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.75, 256)))
_BLUE_TO_RED = ListedColormap(colormaps["RdBu_r"](np.linspace(0.08, 0.92, 255)))


@dataclass(frozen=True, eq=False)
class Field:
    """A scalar with the nodal ``values`` (owned cells, nodes) in an ``element``.

    Materials differ in their cell markers, or in the size of a ``coefficient`` on each cell.
    All methods are collective, and every rank gets the whole picture.
    """

    mesh: MeshGeometry
    element: LagrangeElement
    values: FloatArray
    coefficient: FloatArray | None = None

    def figure(self, title: str) -> Figure:
        """Return a figure of the field: a graph in 1D, and in 3D the cut that shows the most."""
        if self._stars.dim == 1:
            figure = Figure(figsize=(7.5, 4.2), layout="constrained")
        else:
            figure = figure_for(self._views)
        self.draw(figure, title)
        return figure

    def draw(self, panel: FigureBase, title: str) -> None:
        """Draw the same into an empty figure or subfigure."""
        outlines = sections.outlines_of(self.mesh, self._materials, self._section.plane)
        if self._stars.dim == 1:
            axes = panel.subplots()
            axes.plot(*self._graph())
            axes.vlines(
                np.unique(outlines), 0, 1, "0.5", lw=0.7, transform=axes.get_xaxis_transform()
            )
            axes.set(title=title, xlabel="x")
            return
        images = [self._image(view) for view in self._views]
        low, high = min(i.min() for i in images), max(i.max() for i in images)
        colours, scale = _colour_scale(low, high)
        levels = np.asarray(MaxNLocator(12).tick_values(scale.vmin or 0, scale.vmax or 0))
        # An isoline at an extreme would trace the rounding of a constant.
        levels = levels[np.abs(levels - (low + high) / 2) < 0.49 * (high - low)]
        all_axes = axes_for(panel, self._section, self._views, title)
        for axes, view, image in zip(all_axes, self._views, images, strict=True):
            drawn = axes.imshow(image, colours, scale, **view.placement)
            if len(levels) and not _is_flat(low, high):
                place = {"extent": view.placement["extent"], "origin": "upper"}
                axes.contour(image, levels, colors="black", alpha=0.3, linewidths=0.5, **place)
            draw_outlines(axes, outlines, "black")
            axes.set(xlim=view.box[:, 0], ylim=view.box[:, 1])
        bar = panel.colorbar(drawn, ax=all_axes, shrink=0.85)
        if not _is_flat(low, high):
            bar.ax.set_ylim(low, high)

    @cached_property
    def _stars(self) -> Stars:
        return stars_of(self.mesh)

    @cached_property
    def _materials(self) -> IntArray:
        return sections.materials_of(self.mesh, self.coefficient)

    @cached_property
    def _activity(self) -> FloatArray:
        """About ‖∇u‖² on each cell."""
        stars, own = self._stars, self._stars.own_cells
        return stars.volume[own] * (np.ptp(self.values, axis=1) / stars.diameter[own]) ** 2

    @cached_property
    def _section(self) -> Section:
        plane = self._telling_plane() if self._stars.dim == 3 else None
        return sections.section_of(self._stars, plane)

    @cached_property
    def _views(self) -> list[View]:
        return views_of(self._section, self._activity[self._section.cells])

    def _telling_plane(self) -> Plane:
        """Choose among the planes through the centre of the activity, and through the extremes."""
        stars, comm, means = self._stars, self.mesh.comm, self.values.mean(axis=1)
        corners = sections.own_corners(stars)
        points = [sections.centre_of_largest(stars, sign * means) for sign in (1, -1)]
        if total := global_sum(comm, self._activity):
            points.insert(0, comm.allreduce(self._activity @ corners.mean(axis=1)) / total)
        planes = [Plane(axis, point[axis]) for point in points for axis in (2, 1, 0)]
        merits = np.array([self._merit(plane) for plane in planes])
        merits = merits[:, 0] if merits[:, 0].any() else merits[:, 1]
        return comm.bcast(planes[np.argmax(merits >= _AS_GOOD * merits.max())])

    def _merit(self, plane: Plane) -> tuple[float, float]:
        """Return about ‖u − its mean‖² on a cut times the number of its materials, and its area."""
        comm, cut = self.mesh.comm, sections.section_of(self._stars, plane)
        (a, b), (c, d) = (cut.polygons[:, 2:] - cut.polygons[:, :2]).transpose(1, 2, 0)
        areas = np.abs(a * d - b * c).repeat(4) / 8  # from the diagonals, shared among the corners
        samples = (cut.polygons + cut.polygons.mean(axis=1, keepdims=True)).reshape(-1, 2) / 2
        u, area = self._at(cut, np.arange(len(samples)) // 4, samples), global_sum(comm, areas)
        spread = global_sum(comm, areas * (u - global_sum(comm, areas * u) / (area or 1)) ** 2)
        materials = set().union(*comm.allgather(np.unique(self._materials[cut.cells]).tolist()))
        return spread * len(materials), area

    def _image(self, view: View) -> np.ma.MaskedArray:
        """Return the values at the pixels, in rows from the top, masked outside the domain."""
        section = self._section
        shown = view.shows(section.polygons)
        # Each cell is painted in a colour that spells its number, and white is none.
        colours = np.arange(len(shown))[:, None] // _BYTES % 256 / 255
        # The tiles of two curved cells need not meet exactly, so their rims are painted too.
        rims = {"ec": colours, "lw": 0.5} if self._stars.order > 1 else {"lw": 0}
        cells = PolyCollection(section.polygons[shown], fc=colours, aa=False, snap=False, **rims)  # type: ignore[arg-type]
        numbers = view.render(cells, _PIXELS)[:, :, :3] @ _BYTES
        image = np.full(numbers.shape, -np.inf)
        rows, columns = np.nonzero(numbers < len(shown))
        for chunk in slices(len(rows), _CHUNK):
            pixels = rows[chunk], columns[chunk]
            shares = np.column_stack([pixels[1] + 0.5, len(image) - pixels[0] - 0.5])
            points = view.box[0] + shares / image.shape[::-1] * (view.box[1] - view.box[0])
            image[pixels] = self._at(section, shown[numbers[pixels]], points)
        self.mesh.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
        return np.ma.masked_invalid(image)

    def _at(self, section: Section, rows: IntArray, points: FloatArray) -> FloatArray:
        """Evaluate at ``points`` of the polygons in ``rows``, moved inwards if well outside."""
        cells, x = section.cells[rows], section.in_space(points)
        if self._stars.order > 1:
            inside = section.tiles.take(rows).barycentric(x)
        else:
            inside = self._stars.barycentric(cells, x[:, None])[:, 0]
        reach = _REACH / max(self.element.degree, 1) ** 2
        inside = np.maximum(inside, -reach)
        basis = self.element.values(inside / inside.sum(axis=1, keepdims=True))
        return np.einsum("pn,pn->p", basis, self.values[cells])

    def _graph(self) -> tuple[FloatArray, FloatArray]:
        """Return x and u along an interval, with NaN in the gaps between its parts."""
        comm, ends = self.mesh.comm, sections.own_corners(self._stars)[:, :, 0]
        count = max(_PIXELS // comm.allreduce(len(ends)), 3 * self.element.degree - 1, 2)
        hats = np.linspace([1.0, 0], [0, 1], count)
        x = maps_of(self.mesh).positions(slice(None), hats)[:, :, 0]
        x[:, [0, -1]] = ends
        curves = np.stack([x, self.values @ self.element.values(hats).T], axis=2)
        curves = np.where((ends[:, 0] < ends[:, 1])[:, None, None], curves, curves[:, ::-1])
        curves = np.concatenate(comm.allgather(curves))
        curves = curves[np.argsort(curves[:, 0, 0])]
        gaps = 1 + np.flatnonzero(curves[1:, 0, 0] > curves[:-1, -1, 0])
        x, u = np.insert(curves.reshape(-1, 2), count * gaps, np.nan, axis=0).T
        return x, u


def _is_flat(low: float, high: float) -> bool:
    return high - low <= _FLAT * max(-low, high)


def _colour_scale(low: float, high: float) -> tuple[Colormap, Normalize]:
    size = max(-low, high)
    if _is_flat(low, high):
        return _WARM, Normalize(low - (size or 1), high + (size or 1))
    if min(-low, high) > _SIGNED * (high - low):
        return _BLUE_TO_RED, Normalize(-size, size)
    return _WARM, Normalize(low, high)
