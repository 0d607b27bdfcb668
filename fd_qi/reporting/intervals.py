"""Intervals as a file and as a figure."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.mesh import MeshGeometry
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fd_qi.arithmetic.intervals import Interval
from fd_qi.meshes.polygons import domain_record
from fd_qi.reporting.graphs import curve, label_unknowns, slope_triangle
from fd_qi.runtime.files import is_ours, write_json, writing
from fd_qi.runtime.parallel import on_root

_MOST_PANELS = 3
_MOST_NAMES, _LONGEST_NAME = 12, 24  # in the legend

# For each name, the unknowns and the interval of each step.
Series = Mapping[str, Sequence[tuple[int, Interval]]]


def save_intervals(
    directory: Path, intervals: Mapping[str, Interval], mesh: MeshGeometry
) -> list[Path]:
    """Write outputs.json. With no ``intervals`` remove ours, lest it pass for this run's."""
    path, comm = directory / "outputs.json", mesh.comm
    if not intervals:
        with writing(path):
            on_root(comm, lambda: path.unlink() if is_ours(path) else None)
        return []
    record = {name: {"lower": i.lower, "upper": i.upper} for name, i in intervals.items()}
    for name, interval in intervals.items():
        if point := getattr(interval, "point", None):  # that of an extreme value
            record[name]["point"] = list(point)
        if distance := getattr(interval, "distance", 0):  # by which a point has moved
            record[name]["distance"] = distance
    write_json(path, {"outputs": record, **domain_record(mesh)}, comm)
    return [path]


def closing_figure(
    series: Series, slope: float, title: str, uniform: Series | None = None
) -> Figure:
    """Plot the first few intervals against the unknowns, and beside them the widths of all.

    Of many, the first are named, and the others grey.
    """
    figure = Figure(figsize=(10.5, 4.8), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = min(len(series), _MOST_PANELS)
    grid = figure.add_gridspec(panels, 2)
    widths = figure.add_subplot(grid[:, 1], ylabel="width")
    named = len(series) if len(series) <= _MOST_NAMES else _MOST_NAMES - 2
    for index, (name, steps) in enumerate(series.items()):
        label = _shortened(name).replace("$", r"\$")
        style: dict[str, Any] = {"color": f"C{index}", "marker": "osv^"[index % 4]}
        if index >= named:
            label = f"{len(series) - named} more" * (index == named)
            style = {"color": "0.7", "linewidth": 0.6, "marker": ".", "zorder": 1}
        curve(widths, *_widths(steps), label and f" {label}", **style)
        if uniform:
            curve(widths, *_widths(uniform[name]), "" if index else "uniform", ls=":", **style)
        if index < panels:
            _draw_closing(figure.add_subplot(grid[index, 0], ylabel=label), steps, style["color"])
    if closing := [
        steps for steps in series.values() if steps[-1][1].width < steps[0][1].width / 2
    ]:
        slope_triangle(widths, *_widths(min(closing, key=lambda steps: steps[-1][1].width)), slope)
    label_unknowns(widths)
    widths.legend(ncols=1 + (len(series) > 6), fontsize="small")
    return figure


def _shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def _widths(steps: Sequence[tuple[int, Interval]]) -> tuple[list[int], list[float]]:
    return [dofs for dofs, _ in steps], [interval.width for _, interval in steps]


def _draw_closing(axes: Axes, steps: Sequence[tuple[int, Interval]], colour: str) -> None:
    dofs, widths = _widths(steps)
    lower, upper = np.array([(interval.lower, interval.upper) for _, interval in steps]).T
    axes.fill_between(dofs, lower, upper, color=colour, alpha=0.2)
    axes.plot(dofs, lower, ".-", dofs, upper, ".-", color=colour)
    # The first intervals may be so wide that they would hide all the others.
    last, reach = steps[-1][1], 2 * max(widths[len(widths) // 3 :])
    if 0 < reach < widths[0]:
        axes.set_ylim(last.midpoint - reach, last.midpoint + reach)
    axes.text(0.98, 0.93, str(last), ha="right", va="top", transform=axes.transAxes)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xscale="log")
    label_unknowns(axes)
    axes.label_outer()
