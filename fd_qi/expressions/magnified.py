"""The values of an expression between neighbouring doubles, along a line through a point.

Only a node that vanishes there, such as x − x₀, can tell points apart that are closer than the
rounding of their coordinates. So each node with a simple zero is replaced by its tangent, whose
values are as fine as doubles are near zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fd_qi.expressions.graph import FUNCTIONS, NUMBERED, Node, Op, ancestry
from fd_qi.runtime.types import FloatArray

PROBES = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])  # places on the line, in a unit of many roundings
MAY_VANISH = Op.INPUT, Op.ADD, Op.SIN, Op.COS, Op.LOG, Op.BESSEL_J, Op.BESSEL_Y

_FUNCTIONS: dict[Op, Callable[..., Any]] = FUNCTIONS | {
    **dict.fromkeys((Op.PICK, Op.MAXIMUM), lambda lead, a, b: np.where(lead > 0, a, b)),
    Op.SIZE: lambda a, b: np.abs(a) + np.abs(b),
    Op.SETTLE: lambda a, size, roundings: np.maximum(a, 0),
    Op.NARROW: lambda a, samples: a,
}


def _tangent(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the slope and the zero of ``values`` (lines, PROBES), or NaN for no simple one."""
    slope = (values[:, 3] - values[:, 1]) / 2
    misfit = np.abs(values - values[:, 2:3] - slope[:, None] * PROBES).max(axis=1)
    zero = -values[:, 2] / slope
    return slope, np.where((misfit < np.abs(slope) / 8) & (np.abs(zero) < 1), zero, np.nan)


def magnified(
    outputs: list[Node], inputs: dict[Node, FloatArray], centres: list[Node], offsets: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return ``outputs`` at the PROBES of some lines, and at ``offsets`` from a zero on each.

    ``inputs`` has the values (lines, PROBES) of each input. That zero is the one of the line's node
    in ``centres``. Two results have the shapes (lines, PROBES or offsets, outputs), and the second
    is NaN on a line where the zero is not simple. The third is the place of the zero.
    """
    nodes, lines = ancestry(outputs), len(centres)

    def apply(node: Node, known: dict[Node, FloatArray], width: int) -> FloatArray:
        if node.op is Op.CONSTANT:
            return np.full((lines, width), node.number)
        number = [node.number] * (node.op in NUMBERED)
        return _FUNCTIONS[node.op](*(known[argument] for argument in node.arguments), *number)

    coarse, fine = dict(inputs), {}
    for node in nodes:
        if node.op is not Op.INPUT:
            coarse[node] = apply(node, coarse, len(PROBES))
    tangents = {node: _tangent(coarse[node]) for node in nodes if node.op in MAY_VANISH}
    centre = np.array([tangents[node][1][line] for line, node in enumerate(centres)])
    for node in nodes:
        if node.op is Op.INPUT:
            fine[node] = coarse[node][:, 2:3].repeat(len(offsets), axis=1)
        else:
            fine[node] = apply(node, fine, len(offsets))
        if node in tangents:
            slope, zero = tangents[node]
            simple = np.isfinite(zero)
            varying = [argument for argument in node.arguments if argument.op is not Op.CONSTANT]
            if len(varying) == 1:  # An argument that vanishes itself is as fine as it can be.
                simple &= np.isnan(_tangent(coarse[varying[0]])[1])
            rows = np.flatnonzero(simple)
            fine[node][rows] = slope[rows, None] * ((centre - zero)[rows, None] + offsets)
    beside, within = (np.stack([known[n] for n in outputs], axis=2) for known in (coarse, fine))
    within[np.isnan(centre)] = np.nan
    return beside, within, centre
