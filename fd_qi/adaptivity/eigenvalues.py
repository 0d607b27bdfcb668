"""Enclosing the least eigenvalues of a diffusion operator to a guaranteed tolerance."""

from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure
from pyadjoint import no_annotations

from fd_qi.adaptivity.controls import Controls, LoopOptions
from fd_qi.adaptivity.goals.base import Criterion, Goal, Measured
from fd_qi.adaptivity.goals.settings import as_settings, data_of, default_settings
from fd_qi.adaptivity.loop import Loop
from fd_qi.adaptivity.run import Run
from fd_qi.arithmetic.intervals import Interval
from fd_qi.diffusion.estimate import check_problem
from fd_qi.diffusion.problem import Diffusion
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import cell_function, check_degree, from_cell_values
from fd_qi.errors import LimitError, OptionError, keyword
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import resolve_markers
from fd_qi.reporting.intervals import Series, closing_figure
from fd_qi.reporting.saving import Files, mesh_figure, save_files
from fd_qi.reporting.tables import bound_entry, summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.files import write_json
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.enclosure import enclosure_of
from fd_qi.spectra.pencil import Eigenproblem, Pencil
from fd_qi.spectra.results import mode_fields, modes_figure

MAX_COUNT = 100
DEFAULT_TOLERANCE = 1e-6
_MAX_DOFS = {1: 10**6, 2: 10**6, 3: 200_000}  # each mesh is factorized
_MOST_CURVES = 12


@dataclass(frozen=True, repr=False)
class EigenvalueStep:
    """The numbers of one mesh of ``eigenvalues``.

    Attributes
    ----------
    dofs, cells
        ``V.dim()``, and the number of cells.
    width
        The largest (upper − lower) / lower.
    separator
        A proved lower bound on the first eigenvalue beyond a gap, on which the sharp lower bounds
        rest. It is None while the mesh is too coarse for that, and the lower bounds are crude.
    lower, upper
        ``lower[k]`` ≤ λ_k ≤ ``upper[k]``.
    intervals
        The same, as a list of Intervals.
    """

    dofs: int
    cells: int
    width: float
    separator: float | None
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    @property
    def intervals(self) -> list[Interval]:
        return [*map(Interval, self.lower, self.upper)]

    def __repr__(self) -> str:
        return summary("EigenvalueStep", dofs=self.dofs, width=self.width)


@dataclass(kw_only=True)
class Spectrum(Goal[EigenvalueStep, list[Function]]):
    """The relative widths of the intervals around the ``count`` least eigenvalues."""

    data: Eigenproblem
    first: MeshGeometry
    count: int
    degree: int
    warn: bool = True  # of data that have no effect

    step_type, norm_name = EigenvalueStep, "relative width"
    headings = "width", "separator", "largest"

    def __post_init__(self) -> None:
        problem, self.order = self.data.problem, 2 * self.degree
        weights = {"weight": self.data.weight, "facet_weight": self.data.facet_weight}
        self.given, self.implied_settings = data_of(problem) | weights, default_settings()
        self.settings = as_settings(self.given) | {
            "dirichlet": list(resolve_markers(self.first, problem.dirichlet)),
            "count": self.count,
            "degree": self.degree,
        }

    @no_annotations
    def measure(self, V: WithGeometry) -> Measured[EigenvalueStep, list[Function]]:
        mesh, pencil = V.mesh(), Pencil(self.data, V.mesh(), V.mesh() is not self.first)
        if self.count > pencil.size:
            raise OptionError(
                f"{keyword(f'count={self.count}')} is too many: with weight at points alone, "
                f"there are as many eigenvalues as points, which is {pencil.size}. Ask for fewer."
            )
        if self.warn:
            self.warn = False
            pencil.form.binding.warn()
        element = polynomials(mesh.topological_dimension, self.degree)
        found = enclosure_of(pencil, element, self.count)
        modes = [from_cell_values(V, u[:, None], f"mode_{k}") for k, u in enumerate(found.modes)]
        indicators = cell_function(mesh, np.sqrt(found.squares), "indicators")
        step = EigenvalueStep(
            dofs=V.dim(),
            cells=indicators.function_space().dim(),
            width=found.width,
            separator=found.separator,
            lower=tuple(found.lower.tolist()),
            upper=tuple(found.upper.tolist()),
        )
        width = Criterion(
            size=step.width,
            indicators=indicators,
            at_rounding=found.at_rounding,
            rounding=found.rounding,
            squared=True,
        )
        return Measured(
            V=V,
            step=step,
            result=modes,
            bounds={self.norm_name: width},
            functions={mode.name(): mode for mode in modes},
            miss=None,  # whatever the quadrature misses is part of the widths
            # Bounds for a polygon on the way to a curved boundary would hold for neither domain.
            data_meshes=[self.first],
        )

    def curves(self, step: EigenvalueStep) -> dict[str, float]:
        return {"bound": step.width}

    def row(self, step: EigenvalueStep) -> list[str]:
        separator = np.nan if step.separator is None else step.separator
        width, largest = bound_entry(step.width, ".3e"), bound_entry(step.upper[-1], ".5g")
        return [width, bound_entry(separator, ".5g", up=False), largest]

    def difference(self, stored: EigenvalueStep, repeated: EigenvalueStep) -> str | None:
        for k, (old, new) in enumerate(zip(stored.intervals, repeated.intervals, strict=True)):
            if abs(old.upper - new.upper) > 0.1 * min(old.width, new.width):
                return f"its eigenvalue {k} lies in {old}, and on the same mesh this one's in {new}"
        return None

    def columns(self, step: EigenvalueStep) -> dict[str, object]:
        columns = super().columns(step)
        del columns["lower"], columns["upper"]
        for k, interval in enumerate(step.intervals):
            columns |= {f"lower_{k}": interval.lower, f"upper_{k}": interval.upper}
        return columns

    def restored(self, record: dict[str, Any]) -> EigenvalueStep:
        ends: dict[str, Any] = {name: tuple(record[name]) for name in ("lower", "upper")}
        return EigenvalueStep(**record | ends)


class Eigenvalues(Run[EigenvalueStep, list[Function]]):
    """The result of ``eigenvalues``.

    The bounds hold whether or not it has converged. The eigenvalues count from zero, and each as
    often as its multiplicity.

    Attributes
    ----------
    lower, upper : ndarray of shape (count,)
        ``lower[k]`` ≤ λ_k ≤ ``upper[k]``.
    intervals : list of Interval
        The same. They print rounded outwards.
    functions : list of Function
        The approximate eigenfunctions on the last mesh. They carry no guarantee.
    steps : list of EigenvalueStep
        The numbers of each mesh.
    mesh, converged, reason
        As in ``Adaptation``.
    """

    @property
    def lower(self) -> FloatArray:
        """``lower[k]`` ≤ λ_k."""
        return np.array(self.steps[-1].lower)

    @property
    def upper(self) -> FloatArray:
        """λ_k ≤ ``upper[k]``, which is infinite if the last mesh has too few unknowns."""
        return np.array(self.steps[-1].upper)

    @property
    def intervals(self) -> list[Interval]:
        """Both bounds on each eigenvalue. They print rounded outwards."""
        return self.steps[-1].intervals

    @property
    def functions(self) -> list[Function]:
        """The approximate eigenfunctions, orthonormal in b. They carry no guarantee."""
        return self._loop.last.result

    @entry_point
    def plot(self, uniform: bool = False) -> Figure:
        """Plot the closing intervals against the unknowns.

        Parameters
        ----------
        uniform
            Whether to refine the first mesh uniformly as well, for comparison.

        Returns
        -------
        matplotlib.figure.Figure
        """
        slope = -self._loop.goal.order / self.mesh.topological_dimension
        other = self._series(self._uniform_steps) if uniform else None
        return closing_figure(self._series(self.steps), slope, self._title, other)

    def _series(self, steps: list[EigenvalueStep]) -> Series:
        shown = np.flatnonzero(self.upper > 0)[:_MOST_CURVES].tolist() or [0]
        series = {}
        for k in shown:
            points = [(step.dofs, step.intervals[k]) for step in steps]
            series[f"λ{k}"] = [p for p in points if np.isfinite(p[1].upper)] or points
        return series

    def plot_modes(self) -> Figure:
        """Draw the first few ``functions``, each under its interval. Collective."""
        return modes_figure(self.functions, self.intervals)

    def _save_fields(self, directory: Path) -> list[Path]:
        path = directory / "eigenvalues.json"
        upper = [value if np.isfinite(value) else None for value in self.steps[-1].upper]
        record = {"lower": self.steps[-1].lower, "upper": upper, "reason": self.reason}
        write_json(path, record, self.mesh.comm)
        indicators = self._loop.last.bounds[Spectrum.norm_name].indicators
        files: Files = {
            "mesh.png": mesh_figure(self.mesh),
            "modes.png": self.plot_modes(),
            "result.vtu": mode_fields(self.functions, indicators),
        }
        return [path, *save_files(directory, self.mesh, files)]

    def __repr__(self) -> str:
        step = self.steps[-1]
        return summary("Eigenvalues", reason=self.reason, dofs=step.dofs, intervals=step.intervals)


def loop_for(
    goal: Spectrum, tolerance: float | None, max_dofs: int | None, options: LoopOptions
) -> Loop[EigenvalueStep, list[Function]]:
    """Return the loop of a goal, with the defaults for what is None."""
    controls = Controls(
        tolerance=DEFAULT_TOLERANCE if tolerance is None else tolerance,
        max_dofs=_MAX_DOFS[goal.first.topological_dimension] if max_dofs is None else max_dofs,
        **options,
    )
    return Loop(goal, goal.first, controls)


@entry_point
def eigenvalues(
    problem: Diffusion,
    mesh: MeshGeometry,
    count: int = 1,
    degree: int = 2,
    tolerance: float | None = DEFAULT_TOLERANCE,
    weight: object = 1,
    facet_weight: object = 0,
    *,
    max_dofs: int | None = None,
    **options: Unpack[LoopOptions],
) -> Eigenvalues:
    """Enclose the ``count`` least λ with a(u, v) = λ ((weight u, v) + (facet_weight u, v)_facets).

    Parameters
    ----------
    problem
        It states a(u, v), and has no source and no boundary data.
    mesh
        The first mesh. It is left as it is.
    count
        At most 100. The eigenvalue zero of each floating part counts.
    degree
        The degree of the Lagrange space.
    tolerance
        For (upper − lower) / lower. None asks for the default.
    weight, facet_weight
        Bounded data that are nowhere negative, given like ``source`` and ``neumann``. With
        ``weight=0`` this is a Steklov problem.
    max_dofs
        By default 10⁶, and 200,000 in 3D.
    **options
        ``max_steps``, ``marking``, ``fraction``, ``strategy``, ``callback``, ``checkpoint``,
        ``resume`` and ``verbose``, as in ``adapt``. The callback gets each EigenvalueStep and its
        list of modes.

    Returns
    -------
    Eigenvalues
        Bounds from both sides on each eigenvalue, the modes, and the numbers of each step.

    Raises
    ------
    FdQiError
        If the mesh, the data or an option are outside the hypotheses. An error or an interruption
        after the first step has the run so far, as Eigenvalues, in its attribute ``partial``.

    Examples
    --------
    A string of length one, held at both ends, has the eigenvalues π² and 4π².

    >>> import fd_qi
    >>> from firedrake import UnitIntervalMesh, pi
    >>> run = fd_qi.eigenvalues(fd_qi.Diffusion(), UnitIntervalMesh(8), count=2, tolerance=1e-3)
    >>> run.converged, pi**2 in run.intervals[0], 4 * pi**2 in run.intervals[1]
    (True, True, True)
    """
    check_problem(problem)
    check_mesh(mesh, curved=True)
    check_degree(mesh.topological_dimension, degree)
    if isinstance(count, bool) or not (isinstance(count, Integral) and count >= 1):
        raise OptionError(f"{keyword(f'count={count!r}')} must be a whole number of at least 1.")
    if count > MAX_COUNT:
        raise LimitError(
            f"{keyword(f'count={count}')} is beyond the limit of {MAX_COUNT}, since the work grows "
            "with its square. Ask for fewer eigenvalues."
        )
    data = Eigenproblem(problem, weight, facet_weight)
    goal = Spectrum(data=data, first=mesh, count=int(count), degree=int(degree))
    return Eigenvalues.of(loop_for(goal, tolerance, max_dofs, options))
