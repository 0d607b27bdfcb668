"""The least value of a piecewise polynomial on some cells or facets, between its nodes too.

This is branch and bound. On a simplex, a polynomial is no less than its least Bernstein
coefficient, and that gap falls with the square of the size. So the pieces that may still hold a
value below the least sample are subdivided.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fd_qi.arithmetic import rounding
from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.meshes.pieces import Pieces, whole
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.piecewise import Piecewise

_FOLLOWED = 2**9  # pieces at each scale, on each rank
_SCALES = 30  # the most times that a piece is subdivided
_NO_SAMPLE: tuple[float, tuple[float, ...], float] = np.inf, (np.inf,), 0.0


class Least(NamedTuple):
    """What is known of the least value."""

    lower: float  # no value is smaller
    upper: float  # the value at ``point`` is no larger
    point: tuple[float, ...]  # in true coordinates
    rounding: float  # the part of the gap that allows for rounding
    gaps: FloatArray  # (cells,): how far each may reach below ``upper``


def _nodes(dim: int, degree: int) -> tuple[FloatArray, FloatArray]:
    """Return the barycentric nodes of a simplex or a point, and the matrix to Bernstein's basis."""
    if dim == 0:
        return np.ones((1, 1)), np.ones((1, 1))
    element = polynomials(dim, degree)
    return np.where(np.abs(element.hat) < 1e-12, 0, element.hat), element.to_bernstein


def least_value(
    element: LagrangeElement, values: FloatArray, region: Cells, maps: CellMaps, accuracy: float
) -> Least:
    """Enclose the least value on a ``region``, if possible to within ``accuracy``. Collective.

    The polynomials have the nodal ``values`` (cells, nodes). ``maps`` takes the reference cell to
    the true cells, and serves only to give the point.
    """
    comm, (nodes, to_bernstein) = region.stars.comm, _nodes(region.dim, element.degree)
    # The change of basis magnifies rounding, so it is applied to differences.
    offsets, rises = values[:, 0], values - values[:, :1]
    field = Piecewise(region.stars, element, rises[:, None])
    errors = rounding.of_sum(np.abs(rises).max(axis=1), element.degree)
    errors *= np.abs(to_bernstein).sum(axis=1).max()
    errors += rounding.FEW_OPERATIONS * np.abs(values).max(axis=1)

    pieces = region.lift(whole(np.arange(len(region), dtype=np.int32), region.dim))
    floors, best = np.full(len(values), np.inf), _NO_SAMPLE
    for scale in range(_SCALES + 1):
        cells, samples = pieces.cells, field.evaluate(pieces, nodes, 0)[:, 0, 0]
        low = (samples @ to_bernstein.T).min(axis=1) + offsets[cells] - errors[cells]
        high = samples + (offsets + errors)[cells, None]
        best = min(best, _least_sample(pieces, nodes, high, errors, maps))
        upper = comm.allreduce(best[0], MPI.MIN)
        split = (low + 4 * errors[cells] + accuracy < upper) & (scale < _SCALES)
        rows = np.flatnonzero(split)
        followed = max(_FOLLOWED, len(region) // 4 ** (scale + 2))
        split[rows[np.argsort(low[rows], kind="stable")[followed:]]] = False
        np.minimum.at(floors, cells[~split], low[~split])
        if not global_any(comm, split):
            break
        pieces = pieces[split].children()
    upper, point, error = min(comm.allgather(best))
    gaps = np.maximum(upper - floors, 0)
    lower = comm.allreduce(floors.min(initial=np.inf), MPI.MIN)
    return Least(lower, upper, point, error + global_max(comm, errors[gaps > 0]), gaps)


def _least_sample(
    pieces: Pieces, nodes: FloatArray, samples: FloatArray, errors: FloatArray, maps: CellMaps
) -> tuple[float, tuple[float, ...], float]:
    """Return the least of the ``samples`` (pieces, nodes), with its place and its error."""
    if not len(pieces):
        return _NO_SAMPLE
    row, node = np.unravel_index(samples.argmin(), samples.shape)
    cell = pieces.cells[[row]]
    point = maps.positions(cell, nodes[[node]] @ pieces.each[row])[0, 0]
    return float(samples[row, node]), tuple(point.tolist()), float(errors[cell[0]])
