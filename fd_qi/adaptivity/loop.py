"""The adaptive loop: measure, mark, refine."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Generic

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from fd_qi.adaptivity.controls import Controls
from fd_qi.adaptivity.goals.base import Goal, Measured, ResultType, StepType
from fd_qi.adaptivity.marking import default_fraction, flag_cells
from fd_qi.adaptivity.store import Store
from fd_qi.elements.spaces import cell_function
from fd_qi.errors import OptionError
from fd_qi.quadrature.resolved import Miss
from fd_qi.refinement.refine import Refinement
from fd_qi.refinement.snapping import follow, geometry_of
from fd_qi.reporting.tables import say
from fd_qi.runtime.garbage import collect_garbage, older_objects_aside
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import BoolArray

# Old meshes sit in reference cycles. Above this many cells, collecting them is worth its time.
_COLLECT_CELLS = 20_000


class Loop(Generic[StepType, ResultType]):
    """One run from a ``first`` mesh.

    Attributes
    ----------
    steps
        One for each mesh so far.
    last : Measured
        The outcome of the newest mesh.
    tolerances
        One for each bound, by name. They are known after the first step.
    """

    def __init__(
        self, goal: Goal[StepType, ResultType], first: MeshGeometry, controls: Controls
    ) -> None:
        controls.check(first)
        self.goal, self.first, self.controls = goal, first, controls
        self.store = Store(goal, first, controls.settings)
        self.tolerances: dict[str, float] = {}
        self.steps: list[StepType] = []
        self.last: Measured[StepType, ResultType]
        self._printed = 0
        self._misses: list[Miss] = []

    def run(self) -> str:
        """Refine until there is a reason to stop, and return it."""
        controls, mesh, stored = self.controls, self.first, None
        if controls.resume and controls.checkpoint is not None:
            mesh, (*self.steps, stored) = self.store.load(Path(controls.checkpoint))
        return self._iterate(FunctionSpace(mesh, "CG", self.goal.degree), stored)

    def uniform_steps(self) -> list[StepType]:
        """Return the steps of uniform refinement, up to twice the unknowns of this run."""
        controls = Controls(tolerance=0, max_dofs=2 * self.steps[-1].dofs, marking="uniform")
        uniform = Loop(self.goal, self.first, controls)
        uniform.steps = self.steps[:1]
        uniform.last, uniform._geometry = self.last, self._geometry
        if (V := uniform._finer_space(self.first, True)) is not None:
            uniform._iterate(V)
        return uniform.steps

    def quadrature_summary(self) -> str:
        """Return one message for all the steps on which the quadrature fell short, if any."""
        if not self._misses:
            return ""
        which = "the last included" if self.last.miss else "though not the last"
        return f"On {len(self._misses)} of {len(self.steps)} meshes, {which}: {self._misses[-1]}"

    @older_objects_aside()
    def _iterate(self, V: WithGeometry, stored: StepType | None = None) -> str:
        while True:
            measured = self.goal.measure(V)
            if stored is not None:
                self.store.check_repeated(stored, measured.step)
                stored = None
            self._record(measured)
            if reason := self._reason_to_stop():
                return reason
            if (V := self._finer_space(V.mesh(), self._marked())) is None:
                return "max_dofs"

    def _record(self, measured: Measured[StepType, ResultType]) -> None:
        self.last = measured
        self.steps.append(measured.step)
        self._misses += filter(None, [measured.miss])
        self.tolerances = self.tolerances or self._first_tolerances()
        if self.controls.checkpoint is not None:
            self.store.save(Path(self.controls.checkpoint), measured.functions, self.steps)
        if self.controls.verbose:
            self._print_rows()
        if measured.step.cells > _COLLECT_CELLS:
            collect_garbage(self.first.comm)

    def _first_tolerances(self) -> dict[str, float]:
        given, names = self.controls.tolerance, list(self.last.bounds)
        if given is None:
            first = self.goal.sizes(self.steps[0])
            return {name: float(f"{first[name] / 10:.2g}") for name in names}
        if not isinstance(given, Mapping):
            return dict.fromkeys(names, given)
        if set(given) != set(names):
            raise OptionError(
                f"tolerance has the keys {list(given)}, and this run has {names}. Give one "
                "number, or one for each of those."
            )
        return {name: given[name] for name in names}

    def _reductions(self) -> dict[str, float]:
        """Return the factor by which the indicators must still fall, for each large bound."""
        return {
            name: (self.tolerances[name] / bound.size) ** (0.5 if bound.squared else 1)
            for name, bound in self.last.bounds.items()
            if not bound.size <= self.tolerances[name]
        }

    def _indicators(self) -> Function:
        """Return the indicators of the bounds that are too large, each with the same weight."""
        bounds = [self.last.bounds[name] for name in self._reductions()]
        fields = [bound.indicators for bound in bounds if not bound.at_rounding]
        if len(fields) == 1:
            return fields[0]
        squares = [field.dat.data_ro**2 for field in fields]
        shares = [square / (global_sum(self.first.comm, square) or 1) for square in squares]
        return cell_function(self.last.V.mesh(), np.sqrt(sum(shares)), "indicators")

    def _print_rows(self) -> None:
        rows = [["step", "unknowns", *self.goal.headings]] * (self._printed == 0)
        if rows:
            values = ", ".join(f"{value:g}" for value in dict.fromkeys(self.tolerances.values()))
            say(f"{self.goal.title} tolerance {values}\n", self.first.comm)
        for number, step in list(enumerate(self.steps))[self._printed :]:
            rows.append([str(number), str(step.dofs), *self.goal.row(step)])
        for first, *rest in rows:
            say(f"{first:>4}" + "".join(f" {word:>12}" for word in rest), self.first.comm)
        self._printed = len(self.steps)

    def _reason_to_stop(self) -> str | None:
        controls, last, comm = self.controls, self.last, self.first.comm
        with collective(comm):
            stop = controls.callback is not None and bool(controls.callback(last.step, last.result))
        too_large = [last.bounds[name] for name in self._reductions()]
        reasons = {
            "tolerance": not too_large,
            "callback": global_any(comm, stop),
            "rounding": all(bound.at_rounding for bound in too_large),
            "max_dofs": last.step.dofs >= controls.max_dofs,
            "max_steps": len(self.steps) >= controls.max_steps,
        }
        return next(filter(reasons.get, reasons), None)

    def _marked(self) -> BoolArray:
        controls, reduction = self.controls, min(self._reductions().values())
        share = controls.fraction or default_fraction(controls.marking, self.goal.degree, reduction)
        return flag_cells(self._indicators(), controls.marking, share)

    def _finer_space(self, mesh: MeshGeometry, marked: BoolArray | bool) -> WithGeometry | None:
        """Return the space on the next mesh, unless it would have too many unknowns."""
        degree, most = self.goal.degree, self.controls.max_dofs / self.last.V.block_size
        if self.controls.strategy == "mmg":
            from fd_qi.adaptivity.remeshing import remesh_by  # deferred: it loads mmg

            mesh = remesh_by(self._indicators(), self.goal.order)
        elif (refinement := Refinement(mesh, marked)).dofs(degree) <= most:
            mesh = refinement.build()
        else:
            return None
        V = FunctionSpace(follow(mesh, self._geometry), "CG", degree)
        return V if V.dim() <= most else None

    @cached_property
    def _geometry(self) -> MeshGeometry | None:
        return geometry_of(self.first, self.last.data_meshes)
