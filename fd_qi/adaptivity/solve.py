"""Solving a diffusion problem to a guaranteed tolerance."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Unpack

from firedrake import Function
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

from fd_qi.adaptivity.controls import Controls, LoopOptions, Tolerance
from fd_qi.adaptivity.goals.energy import Equation, SolveStep
from fd_qi.adaptivity.goals.outputs import Outputs, check_outputs
from fd_qi.adaptivity.loop import Loop
from fd_qi.adaptivity.run import Run
from fd_qi.diffusion.estimate import Estimate, check_problem, save_fields
from fd_qi.diffusion.problem import Diffusion
from fd_qi.elements.spaces import check_degree
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import resolve_markers
from fd_qi.outputs.enclosure import OutputInterval
from fd_qi.outputs.kinds import Output
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE
from fd_qi.reporting.intervals import closing_figure, save_intervals

_RELATIVE_TOLERANCE = 1e-2


class Solution(Run[SolveStep, Estimate]):
    """The result of ``solve``. It also has the attributes of every ``Run``."""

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
        return {
            name: OutputInterval(interval.lower, interval.upper, bounds[name].indicators)
            for name, interval in self.steps[-1].outputs.items()
        }

    def plot(self, uniform: bool = False) -> Figure:
        """Plot the bounds against the unknowns, or with outputs how their intervals close.

        With ``uniform``, the first mesh is also refined uniformly, for comparison.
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
        slope = -2 * self._loop.goal.degree / self.mesh.topological_dimension
        return closing_figure(series[""], slope, self._title, series.get("uniform refinement"))

    def _save_fields(self, directory: Path) -> list[Path]:
        paths = save_fields(self.estimate, directory)
        return paths + save_intervals(directory, self.outputs, self.mesh.comm)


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
    outputs
        A Flow, a Mean, an Integral or a PointValue for each name. The tolerance is then the width
        of their intervals, and a dict gives one for each name.
    relative
        Whether the tolerance is a share of a guaranteed lower bound on the solution's energy norm,
        or on the size of each output. None then asks for 1%.
    error
        A function that returns the true error of a u_h, for the table and the plot.

    The other parameters, and the attribute ``partial`` of an error, are as in ``adapt``. The
    ``callback`` gets each SolveStep and its Estimate.
    """
    check_problem(problem)
    check_mesh(mesh)
    check_degree(mesh.topological_dimension, degree)
    if outputs is not None:
        check_outputs(outputs)
    make_goal = Equation if outputs is None else partial(Outputs, outputs=dict(outputs))
    goal = make_goal(
        problem=problem,
        first=mesh,
        degree=degree,
        relative=bool(relative),
        markers=resolve_markers(mesh, problem.dirichlet),
        quadrature_tolerance=quadrature_tolerance,
        error=error,
    )
    if relative and tolerance is None:
        tolerance = _RELATIVE_TOLERANCE
    controls = Controls(tolerance=tolerance, max_dofs=max_dofs, **options)
    return Solution.of(Loop(goal, mesh, controls))
