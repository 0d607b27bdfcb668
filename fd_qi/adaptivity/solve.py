"""Solving a diffusion problem to a guaranteed tolerance."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from fd_qi.adaptivity.controls import Controls
from fd_qi.adaptivity.goal import Goal, Measured
from fd_qi.adaptivity.loop import Loop
from fd_qi.adaptivity.marking import Marking
from fd_qi.adaptivity.run import Run
from fd_qi.diffusion.data import Data
from fd_qi.diffusion.equilibration import tolerated_error
from fd_qi.diffusion.estimate import Estimate, check_problem, save_fields
from fd_qi.diffusion.galerkin import galerkin
from fd_qi.diffusion.problem import Diffusion
from fd_qi.diffusion.upper import UpperBound
from fd_qi.elements.spaces import check_degree
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import Markers, resolve_markers
from fd_qi.output.tables import ratio, summary
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE

_SOLVER_SHARE = 0.05  # of the bound: a solver's error above this is iterated away
_NOISE = 30  # a bound within this factor of its allowance for rounding cannot fall further


@dataclass(frozen=True, repr=False)
class SolveStep:
    """The numbers of one mesh: its size, the bound and its parts, and the error if it is known."""

    dofs: int
    cells: int
    upper: float
    flux: float
    oscillation: float
    boundary: float
    solver: float
    quadrature_error: float
    error: float | None

    def __repr__(self) -> str:
        known = {} if self.error is None else {"error": self.error}
        return summary("SolveStep", dofs=self.dofs, **known, upper=self.upper)


def _plain(datum: object) -> object:
    """Return a datum as JSON can hold it, or raise a TypeError."""
    if isinstance(datum, Mapping):
        return sorted([str(key), _plain(value)] for key, value in datum.items())
    if isinstance(datum, list | tuple | np.ndarray):
        return [*map(_plain, datum)]
    if isinstance(datum, str | Real):
        return datum if isinstance(datum, str) else float(datum)
    raise TypeError


def _text(datum: object) -> str | None:
    try:
        return json.dumps(_plain(datum))
    except TypeError:
        return None


@dataclass
class _Equation(Goal):
    """The bound on the energy error of the Galerkin solution."""

    problem: Diffusion
    degree: int
    markers: Markers
    quadrature_tolerance: float
    error: Callable[[Function], float] | None

    step_type, stored_name, norm_name = SolveStep, "solution", "energy"

    def __post_init__(self) -> None:
        self.order, self._last_bound = self.degree, 0.0
        self.headings = ["bound", "oscillation", *["error", "effectivity"] * bool(self.error)]
        self.settings = {f.name: _text(getattr(self.problem, f.name)) for f in fields(Diffusion)}
        self.settings |= {"dirichlet": list(self.markers), "degree": int(self.degree)}

    @no_annotations
    def measure(self, V: WithGeometry) -> Measured:
        data = Data(self.problem, V.mesh(), self.quadrature_tolerance)
        # The last mesh's bound tells how far to iterate, unless this one's is far smaller.
        for _ in range(3):
            accuracy = tolerated_error(data, self._last_bound)
            solution = galerkin(data, V, accuracy)
            bound = UpperBound(data, solution)
            expected, self._last_bound = self._last_bound, bound.value
            if bound.parts["solver"] <= _SOLVER_SHARE * bound.value or bound.value > expected / 2:
                break
        result, parts = Estimate(bound), [bound.parts[f.name] for f in fields(SolveStep)[3:7]]
        sizes = V.dim(), result.indicators.function_space().dim()
        error = float(self.error(solution)) if self.error else None
        step = SolveStep(*sizes, bound.value, *parts, bound.quadrature_error, error)  # type: ignore[call-arg]
        meshes = [*data.inside.inputs.meshes, *data.on_boundary.inputs.meshes]
        status = bound.value <= _NOISE * bound.noise, bound.miss, meshes
        return Measured(step, result, solution, result.indicators, bound.value, *status)

    def curves(self, step: SolveStep) -> dict[str, float]:
        known = {"error": np.nan if step.error is None else step.error} if self.error else {}
        return known | {"bound": step.upper}

    def row(self, step: SolveStep) -> list[str]:
        row = [f"{step.upper:.3e}", f"{step.oscillation:.3e}"]
        if step.error is not None:
            row += [f"{step.error:.3e}", ratio(step.upper, step.error)]
        return row


class Solution(Run[SolveStep]):
    """The result of ``solve``. It also has the attributes of every ``Run``."""

    @property
    def solution(self) -> Function:
        """u_h on the last mesh."""
        return self._loop.last.function

    @property
    def estimate(self) -> Estimate:
        """The bounds on its error."""
        return self._loop.last.result

    def _save_fields(self, directory: Path) -> list[Path]:
        return save_fields(self.estimate, directory)


def solve(
    problem: Diffusion,
    mesh: MeshGeometry,
    degree: int = 1,
    tolerance: float | None = 1e-2,
    max_dofs: int = 10**6,
    *,
    marking: Marking = "bulk",
    fraction: float | None = None,
    strategy: str = "refine",
    max_steps: int = 100,
    callback: Callable[[SolveStep, Estimate], object] | None = None,
    error: Callable[[Function], float] | None = None,
    quadrature_tolerance: float = DEFAULT_TOLERANCE,
    checkpoint: str | PathLike | None = None,
    resume: bool = False,
    verbose: bool = False,
) -> Solution:
    """Solve, estimate, mark and refine, until the energy error is certainly within ``tolerance``.

    Parameters
    ----------
    callback
        Called with each SolveStep and its Estimate. Returning True stops the loop.
    error
        A function that returns the true error of a u_h, for the table and the plot.

    The other parameters, and the attribute ``partial`` of an error, are as in ``adapt``.
    """
    check_problem(problem)
    check_mesh(mesh)
    check_degree(mesh.topological_dimension, degree)
    markers = resolve_markers(mesh, problem.dirichlet)
    goal = _Equation(problem, degree, markers, quadrature_tolerance, error)
    controls = Controls(
        tolerance,
        max_dofs,
        max_steps,
        marking,
        fraction,
        strategy,
        callback,
        checkpoint,
        resume,
        verbose,
    )
    return Solution.of(Loop(goal, mesh, controls))
