"""Pictures of a broken function on a few cells."""

import numpy as np
from firedrake import Function
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from fd_qi.elements.lagrange import LagrangeElement, barycentric, facet_points
from fd_qi.elements.spaces import cell_values
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.types import FloatArray


def _small_triangles(count: int = 12) -> FloatArray:
    """Return the reference triangle in ``count``² triangles, with shape (triangles, 3, 2)."""
    grid = np.array([(i, j) for i in range(count) for j in range(count - i)])[:, None]
    flipped = grid[grid.sum(axis=2)[:, 0] < count - 1] + [(1, 0), (1, 1), (0, 1)]
    return np.vstack([grid + [(0, 0), (1, 0), (0, 1)], flipped]) / count


def patch_figure(
    function: Function, element: LagrangeElement, title: str, to_scale: bool
) -> Figure:
    """Return a picture of ``function`` on its serial mesh. In 3D the cells are drawn apart."""
    stars = stars_of(function.function_space().mesh())
    corners, nodal = stars.points[stars.cells], cell_values(function)[:, 0]
    figure = Figure(figsize=(6.4, 5.2), layout="constrained")
    axes = figure.add_subplot(projection="3d" if stars.dim == 3 else None)
    axes.set_title(title)
    if stars.dim == 1:
        points = np.linspace(0, 1, 50)[:, None]
        axes.plot(barycentric(points) @ corners[:, :, 0].T, element.tabulate(points)[0] @ nodal.T)
        return figure

    triangles = _small_triangles(24 if stars.dim == 2 else 6)
    if stars.dim == 3:
        triangles = facet_points(3, triangles.reshape(-1, 2)).reshape(-1, 3, 3)
        corners = corners + 0.8 * (corners.mean(axis=1, keepdims=True) - corners.mean(axis=(0, 1)))
    polygons = (barycentric(triangles) @ corners[:, None]).reshape(-1, 3, stars.dim)
    values = (nodal @ element.tabulate(triangles.mean(axis=1))[0].T).ravel()
    limit = np.abs(values).max() or 1.0
    colours = ScalarMappable(Normalize(-limit, limit), "coolwarm")
    faces = colours.to_rgba(values)
    if stars.dim == 3:
        axes.add_collection3d(Poly3DCollection(polygons, facecolors=faces, edgecolors=faces))  # type: ignore[attr-defined]
    else:
        axes.add_collection(PolyCollection(list(polygons), fc=faces, ec=faces, lw=0.5))
        axes.add_collection(PolyCollection(list(corners), fc="none", ec="black"))
        axes.autoscale_view()
    axes.set_aspect("equal" if to_scale else "auto")
    figure.colorbar(colours, ax=axes, shrink=0.8)
    return figure
