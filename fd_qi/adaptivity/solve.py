"""Solving a diffusion problem to a guaranteed tolerance."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Unpack

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from fd_qi.adaptivity.controls import Controls, LoopOptions
from fd_qi.adaptivity.goal import Bound, Goal, Measured
from fd_qi.adaptivity.loop import Loop
from fd_qi.adaptivity.run import Run
from fd_qi.diffusion.doubt import root_of_sum
from fd_qi.diffusion.equilibration import tolerated_error
from fd_qi.diffusion.estimate import Estimate, check_problem, save_fields
from fd_qi.diffusion.galerkin import as_function, galerkin
from fd_qi.diffusion.load import Load, check_balance, load_of
from fd_qi.diffusion.operator import Operator
from fd_qi.diffusion.problem import Diffusion
from fd_qi.diffusion.reconstruction import reconstruct
from fd_qi.diffusion.upper import UpperBound, upper_bound
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.elements.spaces import check_degree
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import Markers, resolve_markers
from fd_qi.output.tables import ratio, summary
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE

_SOLVER_SHARE = 0.05  # of the bound: a solver's error above this is iterated away
_ATTEMPTS = 4
_RELATIVE_TOLERANCE = 1e-2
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


def _relative_size(bound: UpperBound) -> float:
    """Return the bound over |||u_h||| less the bound, which is at most |||u|||."""
    residual = bound.fields.residual
    energies = residual.operator.energies(residual.element, residual.values)
    norm = root_of_sum(residual.operator.comm, np.maximum(energies.low, 0)) - bound.value
    return bound.value / norm if norm > 0 else np.inf if bound.value else 0.0


@dataclass(kw_only=True)
class _Equation(Goal[SolveStep, Estimate]):
    """The bound on the energy error of the Galerkin solution."""

    problem: Diffusion
    first: MeshGeometry
    degree: int
    relative: bool
    markers: Markers
    quadrature_tolerance: float
    error: Callable[[Function], float] | None

    step_type, norm_name = SolveStep, "energy"

    def __post_init__(self) -> None:
        self.order, self._last_bound, self._checked = self.degree, 0.0, False
        self.headings = ["bound", "oscillation", *["error", "effectivity"] * bool(self.error)]
        self.settings = {f.name: _text(getattr(self.problem, f.name)) for f in fields(Diffusion)}
        self.settings |= {"dirichlet": list(self.markers), "degree": int(self.degree)}
        self.implied_settings = {f.name: _text(f.default) for f in fields(Diffusion)}

    @property
    def title(self) -> str:
        return "relative " * self.relative + self.norm_name

    def _load(self, mesh: MeshGeometry) -> Load:
        return load_of(Operator(self.problem, mesh, self.quadrature_tolerance), self.problem)

    def _check_once(self, load: Load, element: LagrangeElement) -> None:
        """Judge the data on the first mesh. A later one may follow a curved boundary."""
        if not self._checked:
            load = load if load.operator.mesh is self.first else self._load(self.first)
            check_balance(load, element)
            load.operator.reader.warn()
        self._checked = True

    def _solved(self, load: Load, element: LagrangeElement) -> UpperBound:
        """Solve until the solver's error no longer shows in the bound."""
        # The last mesh's bound tells how far to iterate, unless this one's is far smaller.
        expected = self._last_bound
        values = galerkin(load, element, tolerated_error(load.operator, expected))
        for attempt in range(1, _ATTEMPTS + 1):
            bound = upper_bound(reconstruct(load, element, values))
            allowed = _SOLVER_SHARE * bound.value + _NOISE * bound.noise
            if bound.parts["solver"] <= allowed or attempt == _ATTEMPTS:
                break
            if bound.value <= expected / 2:
                expected = bound.value
                values = galerkin(load, element, tolerated_error(load.operator, expected))
            elif (delta := bound.fields.flux.correction) is not None:
                values = values + delta @ element.hat.T  # what the first quadrature had missed
            else:
                break
        self._last_bound = bound.value
        return bound

    @no_annotations
    def measure(self, V: WithGeometry) -> Measured[SolveStep, Estimate]:
        load = self._load(V.mesh())
        operator, element = load.operator, polynomials(load.operator.stars.dim, self.degree)
        self._check_once(load, element)
        bound = self._solved(load, element)
        operator.release()
        solution = as_function(V, element, bound.fields.residual.values)
        result = Estimate(bound)
        step = SolveStep(
            dofs=V.dim(),
            cells=result.indicators.function_space().dim(),
            upper=bound.value,
            flux=bound.parts["flux"],
            oscillation=bound.parts["oscillation"],
            boundary=bound.parts["boundary"],
            solver=bound.parts["solver"],
            quadrature_error=bound.quadrature_error,
            error=float(self.error(solution)) if self.error else None,
        )
        exact = bound.value <= _NOISE * bound.noise
        size = _relative_size(bound) if self.relative else bound.value
        energy = Bound(size=size, indicators=result.indicators, at_rounding=exact)
        return Measured(
            V=V,
            step=step,
            result=result,
            bounds={self.norm_name: energy},
            functions={"solution": solution},
            miss=bound.miss,
            data_meshes=operator.reader.inputs.meshes,
        )

    def curves(self, step: SolveStep) -> dict[str, float]:
        known = {"error": np.nan if step.error is None else step.error} if self.error else {}
        return known | {"bound": step.upper}

    def row(self, step: SolveStep) -> list[str]:
        row = [f"{step.upper:.3e}", f"{step.oscillation:.3e}"]
        if step.error is not None:
            row += [f"{step.error:.3e}", ratio(step.upper, step.error)]
        return row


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

    def _save_fields(self, directory: Path) -> list[Path]:
        return save_fields(self.estimate, directory)


def solve(
    problem: Diffusion,
    mesh: MeshGeometry,
    degree: int = 1,
    tolerance: float | None = 1e-2,
    max_dofs: int = 10**6,
    *,
    relative: bool = False,
    error: Callable[[Function], float] | None = None,
    quadrature_tolerance: float = DEFAULT_TOLERANCE,
    **options: Unpack[LoopOptions],
) -> Solution:
    """Solve, estimate, mark and refine, until the energy error is certainly within ``tolerance``.

    Parameters
    ----------
    relative
        Whether the tolerance is a share of a guaranteed lower bound on the solution's energy norm.
        None then asks for 1%.
    error
        A function that returns the true error of a u_h, for the table and the plot.

    The other parameters, and the attribute ``partial`` of an error, are as in ``adapt``. The
    ``callback`` gets each SolveStep and its Estimate.
    """
    check_problem(problem)
    check_mesh(mesh)
    check_degree(mesh.topological_dimension, degree)
    markers = resolve_markers(mesh, problem.dirichlet)
    goal = _Equation(
        problem=problem,
        first=mesh,
        relative=bool(relative),
        degree=degree,
        markers=markers,
        quadrature_tolerance=quadrature_tolerance,
        error=error,
    )
    if relative and tolerance is None:
        tolerance = _RELATIVE_TOLERANCE
    controls = Controls(tolerance=tolerance, max_dofs=max_dofs, **options)
    return Solution.of(Loop(goal, mesh, controls))
