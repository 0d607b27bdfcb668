"""The numbers of a convergence study, with their table and their figure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from mpi4py import MPI

from fd_qi.errors import check_choice
from fd_qi.interpolation.constants.weights import BOUNDS, LOCAL_BOUNDS
from fd_qi.reporting.graphs import curve, save_figure, slope_triangle
from fd_qi.reporting.tables import NORMS, aligned, number, summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.files import as_folder, write_csv
from fd_qi.runtime.types import FloatArray

APPROXIMATIONS = {
    "local_best": "local best",
    "global_best": "global best",
    "lagrange": "Lagrange",
    "error": "quasi-interpolant",
}
_STYLES = {
    "local_best": ("k", "x"),
    "global_best": ("C3", "o"),
    "lagrange": ("C2", "+"),
    "error": ("C0", "s"),
}
_NORM_STYLES = {"h1": ("C0", "o"), "l2": ("C3", "s")}
_LINES = {"uniform": "--", "localized": "-.", "sharp": ":", "optimal": ":"}


@dataclass(frozen=True, repr=False)
class Study:
    """The result of ``study``. ``study[column]`` is an array with one entry for each mesh.

    Attributes
    ----------
    name : str
        The case or the formula.
    degree : int
        That of the Lagrange space.
    expected_rates : tuple of float
        The slopes that the H¹ and the L² error should have against N.
    columns : dict of ndarray
        N (the unknowns off the Dirichlet facets), dofs, h, c_omega and quadrature_error; and for
        each of the endings _h1 and _l2, the errors local_best, global_best, lagrange and error
        (of Ju), and the bounds uniform, localized and sharp. ``study["optimal_h1"]`` and
        ``study["optimal_l2"]`` are computed on first use, collectively.
    comm : MPI.Comm
        The ranks that share the meshes.
    """

    name: str
    degree: int
    expected_rates: tuple[float, float]
    columns: dict[str, FloatArray]
    comm: MPI.Comm
    _optimal: Sequence[Callable[[str], float]] = ()  # for each mesh, the bound in a norm

    def __getitem__(self, column: str) -> FloatArray:
        bound, _, norm = column.partition("_")
        if bound == "optimal" and norm in NORMS and column not in self.columns:
            self.columns[column] = np.array([level(norm) for level in self._optimal])
        return self.columns[column]

    def rates(self, column: str) -> FloatArray:
        """Return the slope of a column against N, on logarithmic axes, from mesh to mesh."""
        with np.errstate(all="ignore"):
            slopes = np.diff(np.log(self[column])) / np.diff(np.log(self["N"]))
        return np.where((self["N"][:-1] > 0) & np.isfinite(slopes), slopes, np.nan)

    def effectivity(self, bound: str, norm: str) -> FloatArray:
        """Return a bound over the error of Ju, in the norm "h1" or "l2"."""
        with np.errstate(all="ignore"):
            return self[f"{bound}_{norm}"] / self[f"error_{norm}"]

    def __repr__(self) -> str:
        last = {name: self[name][-1].item() for name in ("N", "error_h1")}
        return summary("Study", name=self.name, degree=self.degree, levels=len(self["N"]), **last)

    def _shown(self, bound: str | None) -> Sequence[str]:
        if bound is not None:
            check_choice("bound", bound, BOUNDS)
        return [bound] if bound else LOCAL_BOUNDS

    def table(self, bound: str | None = None) -> str:
        """Return the errors and rates as text, with the effectivities of one bound or three."""
        bounds = self._shown(bound)
        blocks = [f"{self.name}, degree {self.degree}. Rates are slopes against N."]
        for norm, expected in zip(("h1", "l2"), self.expected_rates, strict=True):
            columns = [["N", *map(str, self["N"])]]
            for name in APPROXIMATIONS:
                columns.append(
                    [APPROXIMATIONS[name], *(number(e, ".3e") for e in self[f"{name}_{norm}"])]
                )
            columns.append(["rate", "-", *(number(r, ".2f") for r in self.rates(f"error_{norm}"))])
            for kind in bounds:
                columns.append([kind, *(number(e, ".2f") for e in self.effectivity(kind, norm))])
            title = f"{NORMS[norm]} errors (expected rate {expected:.2f})"
            title += ", and effectivities of the bounds"
            blocks.append(f"{title}\n{aligned([list(row) for row in zip(*columns, strict=True)])}")
        return "\n\n".join(blocks)

    def plot(self, bound: str | None = None) -> Figure:
        """Return the paper's four panels, with one bound or with the three local ones."""
        bounds = self._shown(bound)
        figure = Figure(figsize=(10, 8), layout="constrained")
        figure.suptitle(f"{self.name}, degree {self.degree}", parse_math=False)
        (h1, l2), (guarantees, ratios) = figure.subplots(2, 2)
        N = self["N"]
        for axes, norm, slope in zip((h1, l2), _NORM_STYLES, self.expected_rates, strict=True):
            for name, (color, marker) in _STYLES.items():
                curve(
                    axes,
                    N,
                    self[f"{name}_{norm}"],
                    APPROXIMATIONS[name],
                    color=color,
                    marker=marker,
                )
            slope_triangle(axes, N, self[f"local_best_{norm}"], slope)

            style = dict(zip(("color", "marker"), _NORM_STYLES[norm], strict=True))
            curve(guarantees, N, self[f"error_{norm}"], f"{NORMS[norm]} error", **style)
            for kind in bounds:
                label, line = f"{NORMS[norm]} {kind}", _LINES[kind]
                curve(guarantees, N, self[f"{kind}_{norm}"], label, linestyle=line, **style)
                curve(ratios, N, self.effectivity(kind, norm), label, linestyle=line, **style)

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

    @entry_point
    def save(self, directory: str | PathLike, bound: str | None = None) -> list[Path]:
        """Write study.csv, and the figure as study.png and study.pdf. Return their paths."""
        directory = as_folder("directory", directory)
        paths = [Path(directory, f"study.{suffix}") for suffix in ("csv", "png", "pdf")]
        figure = self.plot(bound)
        columns = {name: values.tolist() for name, values in self.columns.items()}
        write_csv(paths[0], columns, self.comm, shared=False)
        save_figure(figure, self.comm, *paths[1:])
        return paths
