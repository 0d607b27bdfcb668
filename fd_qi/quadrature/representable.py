"""The check that doubles can show a function: it has no layer too thin, and does not underflow."""

import numpy as np

from fd_qi.errors import TargetError
from fd_qi.meshes.pieces import whole
from fd_qi.quadrature.layers import Criterion, check_layers, holds_mass
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.underflow import underflows
from fd_qi.targets.base import Target
from fd_qi.targets.expression import ExpressionTarget


def check_representable(
    target: Target, region: Cells, matters: Criterion = holds_mass, is_trace: bool = False
) -> None:
    """Raise a TargetError for a thin layer that ``matters``, or for underflow. Collective.

    A function that ``is_trace`` of one in the cells may underflow on its facets, as the tails of a
    peak do.
    """
    if not isinstance(target, ExpressionTarget):
        return
    stars = region.stars
    if underflows(target, region) and (not is_trace or underflows(target, Cells(stars))):
        first = whole(np.zeros(1, np.int32), region.dim)
        where = max(stars.comm.allgather(region.lift(first).place(stars) if len(region) else ""))
        raise TargetError(
            f"{target.name} underflows: it is too small for a double, at {where} and wherever "
            "else it is not zero. Change the units, check where it is centred, or pass 0."
        )
    check_layers(target, region, matters)
