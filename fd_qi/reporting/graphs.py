"""Convergence graphs."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from mpi4py import MPI
from numpy.typing import ArrayLike

from fd_qi.runtime.files import FORMAT_VERSION, atomic
from fd_qi.runtime.parallel import collective


def save_figure(figure: Figure, comm: MPI.Comm, *paths: Path) -> None:
    """Write rank 0's ``figure`` to each of ``paths``."""
    for path in paths:
        with atomic(path, comm) as scratch, collective(comm):
            if comm.rank == 0:
                stamp = {"Creator": f"fd_qi, format version {FORMAT_VERSION}"}
                figure.savefig(scratch, dpi=110, metadata=stamp)


def curve(axes: Axes, x: ArrayLike, y: ArrayLike, label: str, **style: object) -> None:
    """Plot the positive part of a curve on logarithmic axes."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    shown = (x > 0) & (y > 0) & np.isfinite(y)
    axes.plot(x[shown], y[shown], label=label, fillstyle="none", markersize=5, **style)  # type: ignore[arg-type]
    if shown.any():
        axes.set(xscale="log", yscale="log")
    axes.grid(alpha=0.25)


def slope_triangle(axes: Axes, x: ArrayLike, y: ArrayLike, slope: float) -> None:
    """Draw a triangle of ``slope`` below the last part of a curve."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    x, y = x[(x > 0) & (y > 0)], y[(x > 0) & (y > 0)]
    if len(x) < 2 or x[-1] <= x[0]:
        return
    left, right = x[0] * (x[-1] / x[0]) ** np.array([0.6, 0.85])
    below = np.exp(np.interp(np.log([left, right]), np.log(x), np.log(y))) * (y[-1] / y[0]) ** 0.1
    top = min(below[0], below[1] * (left / right) ** slope)
    bottom = top * (right / left) ** slope
    axes.fill([left, right, left], [top, bottom, bottom], fill=False, linewidth=0.8)
    label = f"$N^{{{Fraction(slope).limit_denominator(12)}}}$ "
    axes.text(left, np.sqrt(top * bottom), label, ha="right", va="center")


def convergence_figure(
    runs: Mapping[str, Mapping[str, Sequence[float]]], slope: float, ylabel: str, title: str
) -> Figure:
    """Plot each named run: its column "bound", and any column "error", against "dofs"."""
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    axes = figure.subplots()
    for index, (name, columns) in enumerate(runs.items()):
        dofs, style = columns["dofs"], {"color": f"C{index}", "marker": "osv^"[index % 4]}
        curve(axes, dofs, columns["bound"], f"{name}: bound", linestyle="--", **style)
        if "error" in columns:
            curve(axes, dofs, columns["error"], f"{name}: error", **style)
        if index == 0:
            slope_triangle(axes, dofs, columns.get("error", columns["bound"]), slope)
    label_unknowns(axes)
    axes.set(ylabel=ylabel)
    axes.set_title(title, parse_math=False)
    axes.legend()
    return figure


def label_unknowns(axes: Axes) -> None:
    """Label the horizontal axis, which counts unknowns."""
    axes.set(xlabel="unknowns N")
    if axes.get_xscale() == "log" and np.divide(*axes.get_xlim()) > 0.01:
        # On so short an axis, matplotlib's own minor labels run into each other.
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:.0f}")
