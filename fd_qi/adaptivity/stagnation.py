"""Telling when rounding holds a run up, so that refining further would do no good.

There are two ways. A bound has an allowance for rounding, which grows as the cells shrink. And a
cell cannot become much smaller than the rounding of its coordinates.
"""

from collections.abc import Mapping

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry

from fd_qi.adaptivity.goals.base import Criterion
from fd_qi.arithmetic.rounding import EPS
from fd_qi.elements.spaces import cell_function
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.parallel import global_any, global_sum
from fd_qi.runtime.types import BoolArray

# A cell is refined only if its least height is so many roundings of its coordinates. At 64 it would
# be flat. The margin is for the cuts that its neighbours force, and for the points of a quadrature.
_LEAST_HEIGHT = 2**14
_LEAST_VOLUME = 1e-100  # so that its square is far from underflow
_NOTICEABLE = 0.1  # of a bound: an allowance below this is not to blame if the bound grows


class Stagnation:
    """Follows the bounds of a run from step to step."""

    def __init__(self) -> None:
        # By name: the newest bound's size, its allowance for rounding, and whether it is all that.
        self._newest: dict[str, tuple[float, float, bool]] = {}
        # By name: the least size so far, and the allowance in it.
        self._least: dict[str, tuple[float, float]] = {}

    def note(self, bounds: Mapping[str, Criterion]) -> None:
        """Take in the ``bounds`` of a new step."""
        for name, bound in bounds.items():
            self._newest[name] = bound.size, bound.rounding, bound.at_rounding
            now = bound.size, bound.rounding
            self._least[name] = min(self._least.get(name, now), now)

    def holds_up(self, name: str, tolerance: float) -> bool:
        """Tell whether rounding keeps the newest value of a bound from reaching ``tolerance``.

        It does if the goal says so; if the allowance is beyond the tolerance, and is most of the
        bound; or if the bound has risen above its least value, mostly because the allowance has.
        """
        size, allowance, at_rounding = self._newest[name]
        if at_rounding or not np.isfinite(size):
            return at_rounding
        least, allowance_then = self._least[name]
        dominant = allowance > max(tolerance, size / 2)
        growing = size > least and allowance - allowance_then > (size - least) / 2
        return dominant or (growing and allowance > _NOTICEABLE * size)


def smallest_cells(mesh: MeshGeometry) -> BoolArray:
    """Flag the owned cells whose children would be near the rounding of their coordinates."""
    stars = stars_of(mesh)
    height, own = stars.least_height[stars.own_cells], stars.own_cells
    flags = height < _LEAST_HEIGHT * EPS * np.abs(stars.points).max(initial=0)
    extent = np.abs(stars.points[stars.cells[own][flags]]).max(axis=(1, 2), initial=0)
    flags[flags] = height[flags] < _LEAST_HEIGHT * EPS * extent
    return flags | (stars.volume[own] < _LEAST_VOLUME)


def refinable(indicators: Function, smallest: BoolArray) -> Function | None:
    """Return the indicators without those of the ``smallest`` cells, or None if these hold most."""
    comm, values = indicators.comm, indicators.dat.data_ro
    if not global_any(comm, smallest):
        return indicators
    if global_sum(comm, values[smallest] ** 2) >= global_sum(comm, values[~smallest] ** 2):
        return None
    mesh = indicators.function_space().mesh()
    return cell_function(mesh, np.where(smallest, 0, values), "indicators")
