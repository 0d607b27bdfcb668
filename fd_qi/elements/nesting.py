"""Where the cells of a refined curved mesh lie in those of a mesh that it came from.

A child keeps its parent's polynomial, so a polynomial on the parent's straight cell is one on the
child's. The parent is found from the geometry alone, which also serves a mesh from a checkpoint.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.errors import TargetError, keyword, place
from fd_qi.runtime.parallel import collective, slices
from fd_qi.runtime.types import FloatArray, IntArray

_SAME = 2.0**-43  # points that differ by less, over their size, differ by rounding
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
    """

    def __init__(self, comm: MPI.Comm, fine: CellMaps, coarse: CellMaps) -> None:
        count = fine.element.dim + 1
        generic = _GENERIC[:, :count] / _GENERIC[:, :count].sum(axis=1, keepdims=True)
        x = fine.positions(slice(None), generic)
        coarse, self._fetch = coarse.near(comm, x[:, 0])
        with collective(comm):
            self._hosts, inner = _locate(coarse, x[:, 0])
            hosts, starts = self._hosts.repeat(count), inner.repeat(count, axis=0)
            corners = coarse.invert(hosts, fine.corners.reshape(-1, count - 1), starts)
            corners = np.nan_to_num(corners.reshape(-1, count, count)).clip(0)
            corners[corners < _SAME] = 0
            self.corners = corners / np.maximum(corners.sum(axis=2, keepdims=True), _SAME)
            expected = np.hstack([x, fine.corners])
            found = coarse.positions(
                self._hosts, np.vstack([generic, np.eye(count)]) @ self.corners
            )
            allowed = 8 * _SAME * np.abs(coarse.corners).max(axis=(1, 2))[self._hosts]
            for point in x[~(np.abs(found - expected).max(axis=(1, 2)) <= allowed), 0][:1]:
                raise _not_nested(point)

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


def _not_nested(point: FloatArray) -> TargetError:
    return TargetError(
        f"u lives on another mesh, and the cell at {place(point)} is not a part of one of its "
        "cells. If either mesh is curved, u must live on this one, or on one that fd_qi has "
        "refined to it. Interpolate u to this mesh, or read both meshes with "
        f"{keyword('order=1')}."
    )
