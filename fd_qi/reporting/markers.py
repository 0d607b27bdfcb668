"""The markers of a mesh with their names and true measures, and a picture of each one."""

from typing import NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from fd_qi.meshes import markers
from fd_qi.meshes.coordinates import coordinate_basis, on_cells
from fd_qi.meshes.measures import measures_of
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.parallel import global_any, on_root, slices
from fd_qi.runtime.types import BoolArray, FloatArray

_PANELS, _COLUMNS = 20, 4  # on one page
_COLOURS = {"cells": "C0", "facets": "C3"}
_DIVISIONS = 6  # of a curved edge in the picture
# The picture's two axes, and the direction towards the eye.
_EYE = np.array([[0.8, 0.6, 0.0], [-0.252, 0.336, 0.9075], [0.5445, -0.726, 0.42]])


class Group(NamedTuple):
    """The cells or the facets with one marker.

    Attributes
    ----------
    kind
        "cells" or "facets".
    measure
        Their volume, area or length, or in 1D the number of facets.
    where
        For facets, whether they are on the "boundary", "inside", or "both".
    polygons : (polygons, points, d)
        Points around each facet or cell; in 3D, around the facets that border the cells. Only
        rank 0 has any.
    """

    kind: str
    marker: int
    names: list[str]
    measure: float
    where: str
    polygons: FloatArray


class Survey:
    """What a user needs to know of a mesh to state a problem on it. Collective.

    Attributes
    ----------
    domain, boundary
        Their measures.
    groups
        Those of cells, and then those of facets.
    box : (2, d)
        The least and the largest coordinates among some points on the boundary.
    """

    def __init__(self, mesh: MeshGeometry) -> None:
        self._mesh, self._stars, self._nodes = mesh, stars_of(mesh), on_cells(mesh.coordinates)
        dim, measures = self._stars.dim, measures_of(mesh)
        self._corners = np.eye(dim + 1, dim, -1)
        self.domain, self.boundary = measures["the domain"], measures["the boundary"]
        outer = markers.marked_facets(mesh, (markers.WHOLE_BOUNDARY,))
        self._outline, self.groups = self._facets(outer), list[Group]()
        points = self._outline.reshape(-1, dim)
        self.box = on_root(mesh.comm, lambda: np.array([points.min(axis=0), points.max(axis=0)]))

        across = self._stars.across[self._stars.own_cells]
        for marker, names in _named(mesh, markers.CELL_LABEL):
            own = markers.marked_cells(mesh, marker)
            # A facet whose other cell this rank does not know is drawn too, and lies hidden.
            behind = self._stars.cell_halo.extend(own)[across // (dim + 1)] & (across >= 0)
            drawn = self._cells(own) if dim < 3 else self._facets(own[:, None] & ~behind)
            measure = measures[f"the cell marker {marker}"]
            self.groups.append(Group("cells", marker, names, measure, "", drawn))
        for marker, names in _named(mesh, markers.FACET_LABEL):
            flags = markers.marked_facets(mesh, (marker,))
            on, off = (global_any(mesh.comm, flags & part) for part in (outer, ~outer))
            where = "both" if on and off else "boundary" if on else "inside"
            measure = measures[f"the facet marker {marker}"]
            self.groups.append(Group("facets", marker, names, measure, where, self._facets(flags)))

    def _around(self, nodes: FloatArray, corners: FloatArray) -> FloatArray:
        """Return points along the edges of the images of a reference segment or triangle."""
        steps = np.linspace(0, 1, _DIVISIONS if self._stars.order > 1 else 1, endpoint=False)
        edges = np.roll(corners, -1, axis=0) - corners
        points = (corners[:, None] + steps[:, None] * edges[:, None]).reshape(-1, corners.shape[1])
        return coordinate_basis(self._mesh, points) @ nodes

    def _on_first_rank(self, polygons: FloatArray) -> FloatArray:
        return np.concatenate(self._mesh.comm.gather(polygons) or [polygons[:0]])

    def _facets(self, flags: BoolArray) -> FloatArray:
        parts = [
            self._around(self._nodes[chosen], np.delete(self._corners, opposite, axis=0))
            for opposite, chosen in enumerate(flags.T)
        ]
        return self._on_first_rank(np.concatenate(parts))

    def _cells(self, flags: BoolArray) -> FloatArray:
        return self._on_first_rank(self._around(self._nodes[flags], self._corners))

    def figures(self) -> list[Figure]:
        """Return pages with a panel for each group. Only those of rank 0 show anything."""
        pages = []
        for page in slices(len(self.groups), _PANELS):
            groups = self.groups[page]
            columns = min(len(groups), _COLUMNS if len(groups) > 6 else 3)
            rows = -(-len(groups) // columns)
            figure = Figure(figsize=(3.2 * columns, 3.0 * rows), layout="constrained")
            for index, group in enumerate(groups if self._mesh.comm.rank == 0 else (), start=1):
                _draw(figure.add_subplot(rows, columns, index), group, self._outline)
            pages.append(figure)
        return pages


def _named(mesh: MeshGeometry, label: str) -> list[tuple[int, list[str]]]:
    names = markers.group_names(mesh, label)
    values = markers.label_values(mesh, label)
    return [(marker, [name for name in names if marker in names[name]]) for marker in values]


def _draw(axes: Axes, group: Group, outline: FloatArray) -> None:
    """Show a group in colour within the grey ``outline``, through which one can see in 3D."""
    colour, dim = _COLOURS[group.kind], outline.shape[2]
    title = ", ".join([f"{group.kind} {group.marker}", *group.names])
    axes.set_title(title, fontsize="medium", parse_math=False)
    if dim == 3:
        _draw_solid(axes, group.polygons, outline, colour)
    elif dim == 1:
        axes.plot(outline[:, 0, 0], np.zeros(len(outline)), "|", color="0.5", ms=15)
        x = np.insert(group.polygons[:, :, 0], group.polygons.shape[1], np.nan, axis=1).ravel()
        axes.plot(x, 0 * x, "-" if group.kind == "cells" else "o", color=colour, lw=4)
        axes.set(yticks=[])
    else:
        axes.add_collection(LineCollection([*outline], colors="0.5", lw=0.8, zorder=0.5))
        style = {"fc": (*to_rgb(colour), 0.35), "lw": 0.3} if group.kind == "cells" else {"lw": 3}
        axes.add_collection(
            PolyCollection([*group.polygons], ec=colour, joinstyle="round", **style)
        )  # type: ignore[arg-type]
        width, height = np.ptp(outline.reshape(-1, 2), axis=0)
        axes.set_aspect("equal" if 0.1 < height / width < 10 else "auto")
    axes.autoscale_view()
    axes.tick_params(labelsize="x-small")


def _draw_solid(axes: Axes, facets: FloatArray, outline: FloatArray, colour: str) -> None:
    body, shown = outline @ _EYE.T, facets @ _EYE.T
    axes.add_collection(
        PolyCollection([*body[:, :, :2]], fc=(0, 0, 0, 0.07), ec=(0, 0, 0, 0.08), lw=0.3)
    )
    shown = shown[np.argsort(shown[:, :, 2].mean(axis=1))]
    a, b, c = (shown[:, k * shown.shape[1] // 3] for k in range(3))
    normals = np.cross(b - a, c - a)
    light = np.abs(normals @ [0.3, 0.5, 0.81]) / np.linalg.norm(normals, axis=1)
    shades = (0.55 + 0.45 * light[:, None]) * (0.25 + 0.75 * np.array(to_rgb(colour)))
    axes.add_collection(PolyCollection([*shown[:, :, :2]], fc=shades, ec=0.8 * shades, lw=0.3))
    for name, direction in zip("xyz", _EYE.T[:, :2], strict=True):
        arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0, "lw": 0.7}
        tip = 0.04 + 0.14 * direction + [0, 0.04]
        axes.annotate(name, (0.04, 0.08), tip, "axes fraction", arrowprops=arrow, size=8)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.1)
    axes.set_axis_off()
