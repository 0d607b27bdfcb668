"""Enclosing the least eigenvalues of a diffusion operator to a guaranteed tolerance."""

from numbers import Integral
from pathlib import Path
from typing import Unpack

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

from fd_qi.adaptivity.controls import Controls, LoopOptions
from fd_qi.adaptivity.goals.spectrum import EigenvalueStep, Spectrum
from fd_qi.adaptivity.loop import Loop
from fd_qi.adaptivity.run import Run
from fd_qi.arithmetic.intervals import Interval
from fd_qi.diffusion.estimate import check_problem
from fd_qi.diffusion.problem import Diffusion
from fd_qi.elements.spaces import check_degree
from fd_qi.errors import LimitError, OptionError, keyword
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.polygons import domain_record, warn_of_polygon
from fd_qi.reporting.intervals import Series, closing_figure
from fd_qi.reporting.saving import Files, mesh_figure, save_files
from fd_qi.reporting.tables import summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.files import write_json
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.pencil import Eigenproblem
from fd_qi.spectra.results import mode_fields, modes_figure

MAX_COUNT = 100
DEFAULT_TOLERANCE = 1e-6
_MAX_DOFS = {1: 10**6, 2: 10**6, 3: 200_000}  # each mesh is factorized
_MOST_CURVES = 12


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
        write_json(path, record | domain_record(self._loop.first), self.mesh.comm)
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
    loop = Loop(goal, goal.first, controls)
    warn_of_polygon(goal.first)
    return loop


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
