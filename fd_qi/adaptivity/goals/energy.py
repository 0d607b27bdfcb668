"""The goal of ``solve``: a small energy error of the Galerkin solution.

On each mesh it builds the form and the load, solves, and bounds the error by the theorem of
docs/estimates.md. The linear solver iterates only until its part of that bound no longer shows.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from math import isclose
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from fd_qi.adaptivity.goals.base import Criterion, Goal, Measured
from fd_qi.adaptivity.goals.settings import as_settings, data_of, default_settings
from fd_qi.arithmetic.intervals import Interval
from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.arithmetic.printing import bound_text
from fd_qi.arithmetic.rounding import at_floor
from fd_qi.diffusion.dirichlet.values import BoundaryValues, boundary_values_of
from fd_qi.diffusion.estimate import Estimate
from fd_qi.diffusion.estimator.coercivity import prove_on_coarser_mesh
from fd_qi.diffusion.estimator.flux import tolerated_error
from fd_qi.diffusion.estimator.reconstruction import reconstruct
from fd_qi.diffusion.estimator.upper import UpperBound, upper_bound
from fd_qi.diffusion.forms.balance import check_balance
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Load
from fd_qi.diffusion.forms.sources import load_of
from fd_qi.diffusion.galerkin import as_function, galerkin
from fd_qi.diffusion.problem import Diffusion
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.meshes.markers import Markers
from fd_qi.refinement.projection import has_geometry
from fd_qi.reporting.tables import ratio, summary
from fd_qi.targets.dispatch import is_plain_callable

_SOLVER_SHARE = 0.05  # of the bound: a solver's error above this is iterated away
_ATTEMPTS = 4
_RELATIVE_TOLERANCE = 1e-2  # by default
_NOISE = 30  # a solver's error within this factor of the allowance for rounding is none
_FACTORIZED = 20_000  # cells in 3D, up to which each mesh proves the coercivity for itself


@dataclass(frozen=True, repr=False)
class SolveStep:
    """The numbers of one mesh of ``solve``.

    Attributes
    ----------
    dofs, cells
        ``V.dim()``, and the number of cells.
    upper
        The guaranteed bound on the energy error |||u − u_h|||.
    flux, oscillation, boundary, solver
        Its parts, as in an Estimate.
    quadrature_error
        The share of ``upper`` that allows for the quadrature.
    error
        The true error, if ``solve`` was given a function for it, and else None.
    outputs
        By name, the Interval that holds each output of the exact solution.
    """

    dofs: int
    cells: int
    upper: float
    flux: float
    oscillation: float
    boundary: float
    solver: float
    quadrature_error: float
    error: float | None
    outputs: Mapping[str, Interval] = field(default_factory=dict, hash=False)

    def __repr__(self) -> str:
        known = {} if self.error is None else {"error": self.error}
        return summary("SolveStep", dofs=self.dofs, **known, upper=self.upper)


def _relative_size(bound: UpperBound) -> float:
    """Return the bound over |||u_h||| less the bound, which is at most |||u|||."""
    residual = bound.fields.residual
    energies = residual.form.energy.squares(residual.element, residual.values)
    norm = root_of_sum(residual.form.comm, np.maximum(energies.lower, 0)) - bound.value
    return bound.value / norm if norm > 0 else np.inf if bound.value else 0.0


def _made_for_each_mesh(datum: object) -> bool:
    """Tell whether a datum has a callable, which may state another problem on each mesh."""
    items = list(datum.values()) if isinstance(datum, Mapping) else datum
    if isinstance(items, list | tuple):
        return any(map(_made_for_each_mesh, items))
    return is_plain_callable(datum)


@dataclass(kw_only=True)
class Equation(Goal[SolveStep, Estimate]):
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
        self.order, self._last_bound = self.degree, 0.0
        self._checked = self._warned = False
        self.headings = ["bound", "oscillation", *["error", "effectivity"] * bool(self.error)]
        self.given = data_of(self.problem)
        self.settings = as_settings(self.given) | {
            "dirichlet": list(self.markers),
            "degree": self.degree,
            "outputs": "none",
        }
        self.implied_settings = default_settings() | {"outputs": "none"}

    @property
    def title(self) -> str:
        return "relative " * self.relative + self.norm_name

    def default_tolerance(self, first: float) -> float:
        return _RELATIVE_TOLERANCE if self.relative else super().default_tolerance(first)

    def repeats(self, stored: SolveStep, repeated: SolveStep, name: str, share: float) -> bool:
        # The solver's part is left out, since an iteration never stops at quite the same place.
        then, now = (step.flux + step.oscillation + step.boundary for step in (stored, repeated))
        return isclose(then, now, rel_tol=share)

    def _form(self, mesh: MeshGeometry) -> BilinearForm:
        """Return the form on a ``mesh``. A large one in 3D takes its coercivity from the first.

        That spares it a factorization. It needs the same problem on both meshes, which a callable
        datum or vertices that move onto a geometry would not give.
        """
        form = BilinearForm(self.problem, mesh, self.quadrature_tolerance, mesh is not self.first)
        if form.convection and mesh is not self.first and form.stars.dim == 3:
            problem, large = self.problem, form.comm.allreduce(len(form.cells.region)) > _FACTORIZED
            data = problem.coefficient, problem.reaction, problem.robin, problem.velocity
            if large and not (_made_for_each_mesh(data) or has_geometry(self.first)):
                prove_on_coarser_mesh(form, self._form(self.first))
        return form

    def _check_once(self, load: Load, element: LagrangeElement) -> None:
        """Judge the data on the first mesh. A later one may follow a curved boundary."""
        if not self._checked:
            if load.form.mesh is not self.first:
                load = load_of(self._form(self.first), self.problem)
            check_balance(load, element)
        self._checked = True

    def _iterated(self, load: Load, g: BoundaryValues, element: LagrangeElement) -> UpperBound:
        """Solve until the solver's error no longer shows in the bound."""
        # The last mesh's bound tells how far to iterate, unless this one's is far smaller.
        expected = self._last_bound
        values = galerkin(load.projected(element), g, tolerated_error(load.form, expected))
        for attempt in range(1, _ATTEMPTS + 1):
            bound = upper_bound(reconstruct(load, g, element, values))
            allowed = _SOLVER_SHARE * bound.value + _NOISE * bound.rounding
            if bound.parts["solver"] <= allowed or attempt == _ATTEMPTS:
                break
            if bound.value <= expected / 2:
                expected = bound.value
                values = galerkin(load.projected(element), g, tolerated_error(load.form, expected))
            elif load.form.convection:  # The flux's own correction would solve another problem.
                residual, system = bound.fields.residual, load.form.system(element.degree)
                loads = residual.moments @ residual.basis.to_nodes
                values = values + system.space.on_cells(system.solve(loads))
            elif (delta := bound.fields.flux.correction) is not None:
                values = values + delta @ element.hat.T  # what the first quadrature had missed
            else:
                break
        self._last_bound = bound.value
        return bound

    @no_annotations
    def measure(self, V: WithGeometry) -> Measured[SolveStep, Estimate]:
        return self.measured(V, self.solved(V))

    def solved(self, V: WithGeometry) -> UpperBound:
        """Return the bound of the Galerkin solution in ``V``."""
        form = self._form(V.mesh())
        load, g = load_of(form, self.problem), boundary_values_of(form, self.problem)
        element = polynomials(form.stars.dim, self.degree)
        self._check_once(load, element)
        return self._iterated(load, g, element)

    def measured(self, V: WithGeometry, bound: UpperBound) -> Measured[SolveStep, Estimate]:
        """Finish a step, and free its factorizations."""
        form, residual = bound.fields.form, bound.fields.residual
        form.release()
        if not self._warned:
            self._warned = True
            form.binding.warn()
        solution = as_function(V, residual.element, residual.values)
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
        exact = at_floor(bound.value, bound.rounding)
        size = _relative_size(bound) if self.relative else bound.value
        energy = Criterion(
            size=size,
            indicators=result.indicators,
            at_rounding=exact,
            rounding=size * bound.rounding / (bound.value or 1),
        )
        return Measured(
            V=V,
            step=step,
            result=result,
            bounds={self.norm_name: energy},
            functions={"solution": solution},
            miss=bound.miss,
            data_meshes=form.binding.inputs.meshes,
        )

    def columns(self, step: SolveStep) -> dict[str, object]:
        columns = super().columns(step)
        del columns["outputs"]
        for name, interval in step.outputs.items():
            columns |= {f"{name}_lower": interval.lower, f"{name}_upper": interval.upper}
        return columns

    def restored(self, record: dict[str, Any]) -> SolveStep:
        outputs = {name: Interval(**ends) for name, ends in record.get("outputs", {}).items()}
        return replace(SolveStep(**record), outputs=outputs)

    def curves(self, step: SolveStep) -> dict[str, float]:
        known = {"error": np.nan if step.error is None else step.error} if self.error else {}
        return known | {"bound": step.upper}

    def row(self, step: SolveStep) -> list[str]:
        row = [bound_text(value, style=".3e") for value in (step.upper, step.oscillation)]
        if step.error is not None:
            row += [f"{step.error:.3e}", ratio(step.upper, step.error)]
        return row
