"""The polynomial maps from the reference cell to curved cells, and their inverses."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fd_qi.elements.lagrange import LagrangeElement, along_last, barycentric
from fd_qi.meshes.boxes import BoxTree, route_by_boxes
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

_NEWTON_STEPS = 30
_OUTSIDE = 0.25  # how far an iterate may leave its cell, in barycentric coordinates
_CONVERGED = 1e-9  # after a step this short, the error is about its square
_CHUNK = 2**12  # points at which the basis is tabulated at once


class CellMaps:
    """For each cell, λ ↦ Σ λ_i x_i + D(λ) in the barycentric coordinates λ.

    Attributes
    ----------
    corners : (cells, d + 1, d)
        The vertices x_i.
    element
        The polynomials that hold D.
    displacement : (cells, d, nodes)
        The nodal values of D, which vanishes at the vertices.
    is_curved : (cells,)
        Whether D is not zero.
    """

    def __init__(
        self, corners: FloatArray, element: LagrangeElement, displacement: FloatArray
    ) -> None:
        self.corners, self.element, self.displacement = corners, element, displacement
        self.is_curved: BoolArray = displacement.any(axis=(1, 2))

    def positions(self, cells: IntArray | slice, points: FloatArray) -> FloatArray:
        """Map barycentric ``points`` (points, d + 1) or (cells, points, d + 1) into ``cells``.

        Return the true coordinates, with shape (cells, points, d).
        """
        basis, displacement = self.element.values(points), self.displacement[cells]
        if points.ndim == 2:
            shifts = along_last(displacement, basis.T).swapaxes(1, 2)
        else:
            shifts = basis @ displacement.swapaxes(1, 2)
        corners = self.corners[cells]
        return corners[:, :1] + (points[..., 1:] @ (corners[:, 1:] - corners[:, :1]) + shifts)

    def jacobians_at(self, point: FloatArray) -> FloatArray:
        """Return the Jacobians (cells, d, d) at a barycentric ``point``, reference axes last."""
        edges = (self.corners[:, 1:] - self.corners[:, :1]).swapaxes(1, 2)
        return edges + along_last(
            self.displacement, self.element.tabulate(point[None, 1:])[1:, 0].T
        )

    def linearized(self, cells: IntArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the map less x_0 at one barycentric point of each cell, and its Jacobian.

        The shapes are (cells, d) and (cells, d, d), with the reference axes last.
        """
        edges = (self.corners[cells, 1:] - self.corners[cells, :1]).swapaxes(1, 2)
        table = self.element.tabulate(points[:, 1:]).transpose(1, 2, 0)
        shifts = self.displacement[cells] @ table
        return (edges @ points[:, 1:, None])[..., 0] + shifts[..., 0], edges + shifts[..., 1:]

    @cached_property
    def _hulls(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Enclose each cell by its Bernstein control points.

        Return the boxes (cells, 2, d), the inverses of the matrices of edges (cells, d, d), and
        the least of each barycentric coordinate of the straight cell over the curved one.
        """
        element, curved = self.element, np.flatnonzero(self.is_curved)
        edges = self.corners[:, 1:] - self.corners[:, :1]
        inverses = np.linalg.inv(edges)
        boxes = np.stack([self.corners.min(axis=1), self.corners.max(axis=1)], axis=1)
        least = np.zeros(self.corners.shape[:2])
        shifts = along_last(self.displacement[curved], element.to_bernstein.T).swapaxes(1, 2)
        control = (element.to_bernstein @ element.hat[:, 1:]) @ edges[curved] + shifts
        boxes[curved] = self.corners[curved, :1] + np.stack([control.min(1), control.max(1)], 1)
        least[curved] = barycentric(control @ inverses[curved]).min(axis=1)
        return boxes, inverses, least

    def _boxes(self, reach: float) -> FloatArray:
        """Return boxes that hold the cells, and their extensions by the barycentric ``reach``."""
        boxes = self._hulls[0]
        margin = 8 * reach * (boxes[:, 1] - boxes[:, 0]).max(axis=1)
        margin += 2.0**-44 * np.abs(boxes).max(axis=(1, 2))
        return boxes + margin[:, None, None] * np.array([[-1], [1]])

    def candidates(self, x: FloatArray, reach: float = 0.0) -> tuple[IntArray, IntArray]:
        """Return the pairs of a point of ``x`` (points, d) and a cell that may hold it."""
        boxes, (_, inverses, least) = self._boxes(reach), self._hulls
        if len(x) == 1:
            cell = np.flatnonzero(((boxes[:, 0] <= x) & (x <= boxes[:, 1])).all(axis=1))
            point = np.zeros_like(cell)
        else:
            point, cell = BoxTree(boxes).meeting(x[:, None])
        offsets = x[point] - self.corners[cell, 0]
        straight = barycentric(np.einsum("ki,kij->kj", offsets, inverses[cell]))
        slack = (8 * reach + 1e-6) * (1 - least[cell].sum(axis=1, keepdims=True))
        near = (straight >= least[cell] - slack).all(axis=1)
        return point[near], cell[near]

    def invert(self, cells: IntArray, x: FloatArray, start: FloatArray | None = None) -> FloatArray:
        """Return the barycentric coordinates of each point of ``x`` in its cell, or NaN.

        Newton's method begins at the barycentric ``start``, or else at the nearest node.
        """
        offsets = x - self.corners[cells, 0]
        points = barycentric(np.einsum("ki,kij->kj", offsets, self._hulls[1][cells]))
        curved = np.flatnonzero(self.is_curved[cells])
        for part in slices(len(curved), _CHUNK):
            rows = curved[part]
            first = self._nearest_node(cells[rows], x[rows]) if start is None else start[rows]
            points[rows] = self._newton(cells[rows], offsets[rows], first)
        return points

    def _nearest_node(self, cells: IntArray, x: FloatArray) -> FloatArray:
        distinct, which = np.unique(cells, return_inverse=True)
        gaps = self.positions(distinct, self.element.hat)[which] - x[:, None]
        return self.element.hat[np.einsum("kni,kni->kn", gaps, gaps).argmin(axis=1)]

    def _newton(self, cells: IntArray, offsets: FloatArray, points: FloatArray) -> FloatArray:
        found, rows = np.full(points.shape, np.nan), np.arange(len(cells))
        escapes, centre = np.zeros(len(cells), int), 1 / points.shape[1]
        # In a thin cell, a step along the bend leaves it by a part of the bulge.
        leeway = _OUTSIDE - self._hulls[2][cells].min(axis=1)
        for _ in range(_NEWTON_STEPS):
            if not len(rows):
                break
            values, jacobians = self.linearized(cells[rows], points)
            regular = np.abs(np.linalg.det(jacobians)) > 0
            rows, residuals = rows[regular], (offsets[rows] - values)[regular]
            step = np.linalg.solve(jacobians[regular], residuals[..., None])[..., 0]
            points = barycentric(points[regular, 1:] + step)
            done = np.abs(step).max(axis=1) < _CONVERGED
            found[rows[done]] = points[done]
            # Far from its cell the polynomial means nothing, so an iterate is drawn back.
            excess = (centre - points.min(axis=1)) / (centre + leeway[rows])
            points = centre + (points - centre) / np.maximum(excess, 1)[:, None]
            escapes[rows] += excess > 1
            going = ~done & (escapes[rows] < 4)
            rows, points = rows[going], points[going]
        return found

    def near(
        self, comm: MPI.Comm, x: FloatArray
    ) -> tuple["CellMaps", Callable[[NDArray], NDArray]]:
        """Copy the cells of all ranks that may hold this rank's points ``x``. Collective.

        Also return a collective function that fetches the copies' rows of an array by cells.
        """
        if comm.size == 1:
            return self, lambda rows: rows
        route, sent = route_by_boxes(comm, self._boxes(0.0), x, 0.0)

        def fetch(rows: NDArray) -> NDArray:
            return route.send(rows[sent])

        return CellMaps(fetch(self.corners), self.element, fetch(self.displacement)), fetch
