"""Convergence graphs."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from mpi4py import MPI
from numpy.typing import ArrayLike

from fd_qi.adaptivity.loop import Step
from fd_qi.output.tables import LABELS
from fd_qi.runtime.files import FORMAT_VERSION, atomic
from fd_qi.runtime.parallel import collective
from fd_qi.studies.convergence import Study

_APPROXIMATIONS = {
    "local_best": ("k", "x"),
    "global_best": ("C3", "o"),
    "lagrange": ("C2", "+"),
    "error": ("C0", "s"),
}
_NORMS = {"h1": ("C0", "o"), "l2": ("C3", "s")}
_LINES = {"uniform": "--", "localized": "-.", "sharp": ":"}


def save_figure(make: Callable[[], Figure], paths: Sequence[Path], comm: MPI.Comm) -> None:
    """Draw a figure on rank 0, and write it to each of ``paths``."""
    with collective(comm):
        figure = make() if comm.rank == 0 else None
    for path in paths:
        with atomic(path, comm) as scratch, collective(comm):
            if figure:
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


def study_figure(study: Study, bounds: Sequence[str]) -> Figure:
    """Return the paper's four panels."""
    figure = Figure(figsize=(10, 8), layout="constrained")
    figure.suptitle(f"{study.name}, degree {study.degree}", parse_math=False)
    (h1, l2), (guarantees, ratios) = figure.subplots(2, 2)
    N = study["N"]
    for axes, norm, slope in zip((h1, l2), _NORMS, study.expected_rates, strict=True):
        for name, (color, marker) in _APPROXIMATIONS.items():
            curve(axes, N, study[f"{name}_{norm}"], LABELS[name], color=color, marker=marker)
        slope_triangle(axes, N, study[f"local_best_{norm}"], slope)

        style = dict(zip(("color", "marker"), _NORMS[norm], strict=True))
        curve(guarantees, N, study[f"error_{norm}"], f"{LABELS[norm]} error", **style)
        for bound in bounds:
            label, line = f"{LABELS[norm]} {bound}", _LINES[bound]
            curve(guarantees, N, study[f"{bound}_{norm}"], label, linestyle=line, **style)
            curve(ratios, N, study.effectivity(bound, norm), label, linestyle=line, **style)

    titles = (
        "(a) H¹ errors",
        "(b) L² errors",
        "(c) guaranteed bounds",
        "(d) effectivity: bound / error",
    )
    for axes, title in zip(figure.axes, titles, strict=True):
        axes.set(title=title, xlabel="N")
    if ratios.get_yscale() == "log":
        low, high = guarantees.get_ylim()
        guarantees.set_ylim(low * (low / high) ** 0.15, high)  # room for the legends
        ratios.set_ylim(1, 4 * ratios.get_ylim()[1])
        ratios.yaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
        ratios.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    h1.legend()
    l2.legend()
    guarantees.legend(ncols=2, fontsize="small", loc="lower left")
    ratios.legend(ncols=2, fontsize="small", loc="upper center")
    return figure


def adaptation_figure(runs: dict[str, list[Step]], norm: str, slope: float, title: str) -> Figure:
    """Return the error and the bound of each named run, against the number of unknowns."""
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    axes = figure.subplots()
    for index, (name, steps) in enumerate(runs.items()):
        dofs, style = [step.dofs for step in steps], {"color": f"C{index}", "marker": "osv^"[index]}
        errors, bounds = (
            [getattr(s, f"{kind}_{norm}") for s in steps] for kind in ("error", "bound")
        )
        curve(axes, dofs, bounds, f"{name}: bound", linestyle="--", **style)
        curve(axes, dofs, errors, f"{name}: error", **style)
        if index == 0:
            slope_triangle(axes, dofs, errors, slope)
    axes.set(xlabel="unknowns N", ylabel=f"{LABELS[norm]} error")
    axes.set_title(title, parse_math=False)
    axes.legend()
    return figure
