"""Solving a diffusion problem to a guaranteed tolerance."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Unpack

from firedrake import Function
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

from fd_qi.adaptivity.controls import Controls, LoopOptions, Tolerance, check_function
from fd_qi.adaptivity.goals.energy import Equation, SolveStep
from fd_qi.adaptivity.goals.outputs import Outputs, Width, check_outputs
from fd_qi.adaptivity.loop import Loop
from fd_qi.adaptivity.run import Run
from fd_qi.diffusion.estimate import Estimate, check_problem, save_fields
from fd_qi.diffusion.problem import Diffusion
from fd_qi.elements.spaces import check_degree
from fd_qi.errors import OptionError
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import resolve_markers
from fd_qi.meshes.polygons import warn_of_polygon
from fd_qi.outputs.enclosure import OutputInterval
from fd_qi.outputs.kinds import Output
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE
from fd_qi.reporting.intervals import closing_figure, save_intervals
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.parallel import collective


class Solution(Run[SolveStep, Estimate]):
    """The result of ``solve``.

    Attributes
    ----------
    solution : Function
        u_h on the last mesh.
    estimate : Estimate
        The bounds on its error.
    outputs : dict of OutputInterval
        By name, the intervals that hold the outputs of the exact solution.
    steps : list of SolveStep
        The numbers of each mesh.
    mesh, converged, reason
        As in ``Adaptation``. The bounds hold whether or not the run has converged.
    """

    @property
    def solution(self) -> Function:
        """u_h on the last mesh."""
        return self._loop.last.functions["solution"]

    @property
    def estimate(self) -> Estimate:
        """The bounds on its error."""
        return self._loop.last.result

    @property
    def outputs(self) -> dict[str, OutputInterval]:
        """The interval of each output, by name."""
        bounds = self._loop.last.bounds
        return {name: bound.interval for name, bound in bounds.items() if isinstance(bound, Width)}

    @entry_point
    def plot(self, uniform: bool = False) -> Figure:
        """Plot the bounds against the unknowns, or with outputs how their intervals close.

        Parameters
        ----------
        uniform
            Whether to refine the first mesh uniformly as well, for comparison.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not self.outputs:
            return super().plot(uniform)
        runs = {"": self.steps} | ({"uniform refinement": self._uniform_steps} if uniform else {})
        series = {
            label: {
                name: [(step.dofs, step.outputs[name]) for step in steps] for name in self.outputs
            }
            for label, steps in runs.items()
        }
        power = 2 if any(bound.squared for bound in self._loop.last.bounds.values()) else 1
        slope = -power * self._loop.goal.degree / self.mesh.topological_dimension
        return closing_figure(series[""], slope, self._title, series.get("uniform refinement"))

    def _save_fields(self, directory: Path) -> list[Path]:
        paths = save_fields(self.estimate, directory)
        return paths + save_intervals(directory, self.outputs, self._loop.first)


def _true_error(error: Callable[[Function], float], u_h: Function) -> float:
    """Call the user's ``error``, so that a failure on one rank is one on all."""
    with collective(u_h.comm):
        value = error(u_h)
        try:
            return float(value)
        except (TypeError, ValueError):
            raise OptionError(f"The function error= must return a number, not {value!r}.") from None


@entry_point
def solve(
    problem: Diffusion,
    mesh: MeshGeometry,
    degree: int = 1,
    tolerance: Tolerance = 1e-2,
    max_dofs: int = 10**6,
    *,
    outputs: Mapping[str, Output] | None = None,
    relative: bool = False,
    error: Callable[[Function], float] | None = None,
    quadrature_tolerance: float = DEFAULT_TOLERANCE,
    **options: Unpack[LoopOptions],
) -> Solution:
    """Solve, estimate, mark and refine, until the energy error is certainly within ``tolerance``.

    Parameters
    ----------
    problem
        The equation and its boundary conditions.
    mesh
        The first mesh. It is left as it is.
    degree
        The degree of the Lagrange space.
    tolerance
        The guaranteed bound on |||u − u_h||| to reach. None asks for a tenth of the first bound,
        unless that is down to rounding already.
    max_dofs
        No mesh after the first has more unknowns.
    outputs
        An output, such as a Flow or a PointValue, for each name. The tolerance is then the width
        of their intervals, and a dict gives one for each name.
    relative
        Whether the tolerance is a share of a guaranteed lower bound on the solution's energy norm,
        or on the size of each output. None then asks for 1%.
    error
        A function that returns the true error of a u_h, for the table and the plot.
    quadrature_tolerance
        As in ``estimate``.
    **options
        ``max_steps``, ``marking``, ``fraction``, ``strategy``, ``callback``, ``checkpoint``,
        ``resume`` and ``verbose``, as in ``adapt``. The callback gets each SolveStep and its
        Estimate.

    Returns
    -------
    Solution
        The last u_h with its bounds, the intervals of the outputs, and the numbers of each step.

    Raises
    ------
    FdQiError
        If the mesh, the data or an option are outside the hypotheses. An error or an interruption
        after the first step has the run so far, as a Solution, in its attribute ``partial``.

    Examples
    --------
    The solution of −u″ = 1 with zero at both ends has the mean 1/12.

    >>> import fd_qi
    >>> from firedrake import UnitIntervalMesh
    >>> problem, wanted = fd_qi.Diffusion(source=1), {"mean": fd_qi.Mean()}
    >>> run = fd_qi.solve(problem, UnitIntervalMesh(2), tolerance=1e-3, outputs=wanted)
    >>> run.converged, 1 / 12 in run.outputs["mean"], run.outputs["mean"].width <= 1e-3
    (True, True, True)
    """
    check_problem(problem)
    check_mesh(mesh, curved=True)
    check_degree(mesh.topological_dimension, degree)
    check_function("error", error, "returns the true error of a u_h")
    if outputs is not None:
        check_outputs(outputs)
    make_goal = Equation if outputs is None else partial(Outputs, outputs=dict(outputs))
    goal = make_goal(
        problem=problem,
        first=mesh,
        degree=int(degree),
        relative=bool(relative),
        markers=resolve_markers(mesh, problem.dirichlet),
        quadrature_tolerance=quadrature_tolerance,
        error=None if error is None else partial(_true_error, error),
    )
    controls = Controls(tolerance=tolerance, max_dofs=max_dofs, **options)
    loop = Loop(goal, mesh, controls)
    if outputs is not None:
        warn_of_polygon(mesh)
    return Solution.of(loop)
