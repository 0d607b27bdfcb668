"""Where the cells of a refined curved mesh lie in those of a mesh that it came from.

A child keeps its parent's polynomial, so a polynomial on the parent's straight cell is one on the
child's. The parent is found from the geometry alone, which also serves a mesh from a checkpoint.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fd_qi.arithmetic.rounding import EPS
from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.lagrange import LagrangeElement, barycentric
from fd_qi.errors import TargetError, keyword, place
from fd_qi.runtime.parallel import collective, slices
from fd_qi.runtime.types import FloatArray, IntArray

# Points count as the same within a share of their cell, plus one of their coordinates.
_SAME, _ROUNDING = 2.0**-38, 64 * EPS
_ZERO = 2.0**-45  # a barycentric coordinate below this is one on a facet of the host
_CHUNK = 2**18  # values of basis functions that are tabulated at once
# Two maps that differ anywhere differ at a generic point. These stand for it.
_GENERIC = np.sqrt([[2.0, 3, 5, 7], [67, 1.1, 19, 0.3]])


class Nesting:
    """The owned ``fine`` cells, each within a *host* among the ``coarse`` cells of all ranks.

    A cell that is not the image of a simplex in the straight cell of a host is refused.

    Attributes
    ----------
    corners : (owned cells, d + 1, d + 1)
        That simplex, in the barycentric coordinates of the host.
    shifts : (owned cells, d)
        How far a point of the straight cell may be from where its host is read, along each axis.
    """

    def __init__(self, comm: MPI.Comm, fine: CellMaps, coarse: CellMaps) -> None:
        count = fine.element.dim + 1
        generic = _GENERIC[:, :count] / _GENERIC[:, :count].sum(axis=1, keepdims=True)
        points = np.vstack([np.eye(count), generic])
        x = fine.positions(slice(None), points)
        coarse, self._fetch = coarse.near(comm, x[:, -1])
        self.corners = np.empty((len(x), count, count))
        misses = np.empty(len(x))
        with collective(comm):
            self._hosts, inner = _locate(coarse, x[:, -1])
            jacobians = fine.jacobians_at(points[-1])
            for part in slices(len(x), 2**12):
                found = self._hosts[part], inner[part], points, x[part], jacobians[part]
                self.corners[part], misses[part] = _simplices(coarse, *found)
        # The misses are seen at a few points only, and through rounded coordinates.
        misses = 8 * (misses + EPS * np.abs(x).max(axis=(1, 2)))
        edges = (fine.corners[:, 1:] - fine.corners[:, :1]).swapaxes(1, 2)
        self.shifts = misses[:, None] * np.abs(edges @ np.linalg.inv(jacobians)).sum(axis=2)

    def fetch(self, rows: NDArray) -> NDArray:
        """Return the row of each fine cell's host, given those of the owned hosts. Collective."""
        return self._fetch(rows)[self._hosts]

    def restrict(self, element: LagrangeElement, values: FloatArray) -> FloatArray:
        """Take fetched nodal ``values`` (cells, components, nodes) to the fine cells' nodes."""
        values = values.copy()
        for part in slices(len(values) if element.degree else 0, _CHUNK // element.size**2):
            basis, first = element.values(element.hat @ self.corners[part]), values[part, :, :1]
            values[part] = first + (values[part] - first) @ basis.swapaxes(1, 2)
        return values


def _locate(maps: CellMaps, x: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the cell in which each point lies deepest, and its barycentric coordinates there."""
    point, cell = maps.candidates(x)
    found = maps.invert(cell, x[point])
    depth = np.nan_to_num(found.min(axis=1), nan=-np.inf)
    inside, best = np.flatnonzero(depth > -_SAME), np.full(len(x), -1)
    inside = inside[np.argsort(depth[inside])]
    best[point[inside]] = inside
    for lost in x[best < 0][:1]:
        raise _not_nested(lost)
    return cell[best], found[best]


def _simplices(
    coarse: CellMaps,
    hosts: IntArray,
    inner: FloatArray,
    points: FloatArray,
    x: FloatArray,
    jacobians: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return the simplices in ``hosts`` that map barycentric ``points`` to ``x``, and their misses.

    The last point is at ``inner`` in its host, and the fine cells have their ``jacobians`` there.
    By the chain rule, that settles the simplex. The other points refine it and check it.
    """
    inverses = np.linalg.inv(coarse.linearized(hosts, inner)[1]).swapaxes(1, 2)
    steps = (points[:-2, 1:] - points[-1, 1:]) @ jacobians.swapaxes(1, 2) @ inverses
    found = barycentric(inner[:, None, 1:] + steps)
    around = coarse.corners[hosts]
    allowed = (_SAME * np.ptp(around, axis=1) + _ROUNDING * np.abs(around).max(axis=1)).max(axis=1)
    gaps = x[:, :-2] - coarse.positions(hosts, found)
    corners = barycentric(found[..., 1:] + gaps @ inverses)
    misses = np.abs(x - coarse.positions(hosts, points @ corners)).max(axis=(1, 2))
    blur = allowed * np.abs(inverses).sum(axis=(1, 2))
    nested = (misses <= allowed) & (corners.min(axis=(1, 2)) >= -blur)
    for point in x[~nested, -1][:1]:
        raise _not_nested(point)
    corners[corners < _ZERO] = 0
    corners /= corners.sum(axis=2, keepdims=True)
    return corners, misses + np.abs(x[:, :-2] - coarse.positions(hosts, corners)).max(axis=(1, 2))


def _not_nested(point: FloatArray) -> TargetError:
    return TargetError(
        f"u lives on another mesh, and the cell at {place(point)} is not a part of one of its "
        "cells. If either mesh is curved, u must live on this one, or on one that fd_qi has "
        "refined to it. Interpolate u to this mesh, or read both meshes with "
        f"{keyword('order=1')}."
    )
