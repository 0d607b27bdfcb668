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
from fd_qi.adaptivity.stagnation import Stagnation, refinable, smallest_cells
from fd_qi.adaptivity.store import Store
from fd_qi.elements.spaces import cell_function
from fd_qi.errors import OptionError
from fd_qi.quadrature.resolved import Miss
from fd_qi.refinement.needles import thin_parts_of_needles
from fd_qi.refinement.refine import Refinement
from fd_qi.refinement.snapping import follow, geometry_of
from fd_qi.reporting.tables import say
from fd_qi.runtime.garbage import collector
from fd_qi.runtime.interrupts import uninterrupted
from fd_qi.runtime.parallel import collective, global_any, global_sum
from fd_qi.runtime.types import BoolArray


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
        self._stagnation = Stagnation()

    def run(self) -> str:
        """Refine until there is a reason to stop, and return it."""
        controls = self.controls
        if controls.resume and controls.checkpoint is not None:
            self._resume(Path(controls.checkpoint))
        else:
            self._record(self.goal.measure(self._space(self.first)))
        return self._iterate()

    def _resume(self, directory: Path) -> None:
        """Repeat the last step of a stored run, and take over the others if they are ours."""
        mesh, (*earlier, stored) = self.store.load(directory)
        repeated = self.goal.measure(self._space(mesh))
        same = self.store.has_same_data(stored, repeated)
        if earlier and not same:
            self.store.warn_of_lost_steps(len(earlier))
            earlier = [self.goal.measure(self._space(self.first)).step]
            repeated = self.goal.measure(repeated.V)  # a goal may remember its newest mesh
        self.steps = earlier
        self._record(repeated, unchanged=same)

    def _space(self, mesh: MeshGeometry) -> WithGeometry:
        return FunctionSpace(mesh, "CG", self.goal.degree)

    def uniform_steps(self) -> list[StepType]:
        """Return the steps of uniform refinement, up to twice the unknowns of this run."""
        controls = Controls(tolerance=0, max_dofs=2 * self.steps[-1].dofs, marking="uniform")
        uniform = Loop(self.goal, self.first, controls)
        uniform.steps = self.steps[:1]
        uniform.last, uniform._geometry = self.last, self._geometry
        if (V := uniform._finer_space(self.first, True)) is not None:
            uniform._record(self.goal.measure(V))
            uniform._iterate()
        return uniform.steps

    def quadrature_summary(self) -> str:
        """Return one message for all the steps on which the quadrature fell short, if any."""
        if not self._misses:
            return ""
        which = "the last included" if self.last.miss else "though not the last"
        return f"On {len(self._misses)} of {len(self.steps)} meshes, {which}: {self._misses[-1]}"

    def _iterate(self) -> str:
        """Go on from the newest step."""
        while not (reason := self._reason_to_stop()):
            if (marked := self._marked()) is None:
                return "rounding"
            if (V := self._finer_space(self.last.V.mesh(), marked)) is None:
                return "max_dofs"
            self._record(self.goal.measure(V))
        return reason

    def _record(self, measured: Measured[StepType, ResultType], unchanged: bool = False) -> None:
        """Add a step, store and print it. It is ``unchanged`` if it repeats the stored one."""
        self.store.note_data()
        with uninterrupted():  # so that the steps, the last mesh and the files agree
            self.last = measured
            self.steps.append(measured.step)
            self._misses += filter(None, [measured.miss])
            self._stagnation.note(measured.bounds)
            self.tolerances = self.tolerances or self._first_tolerances()
            if (folder := self.controls.checkpoint) is not None:
                self.store.save(Path(folder), measured.functions, self.steps, unchanged)
        if self.controls.verbose:
            with collective(self.first.comm):  # the output may go to a full disk
                self._print_rows()
        collector.collect(self.first.comm)

    def _first_tolerances(self) -> dict[str, float]:
        given, names = self.controls.tolerance, list(self.last.bounds)
        if given is None:
            return {name: self._default_tolerance(name) for name in names}
        if not isinstance(given, Mapping):
            return dict.fromkeys(names, float(given))
        if set(given) != set(names):
            raise OptionError(
                f"tolerance has the keys {list(given)}, and this run has {names}. Give one "
                "number, or one for each of those."
            )
        return {name: float(given[name]) for name in names}

    def _default_tolerance(self, name: str) -> float:
        """Return the goal's, unless the bound was all rounding at once. That needs none."""
        first, last = (self.goal.sizes(self.steps[k])[name] for k in (0, -1))
        exact = self.last.bounds[name].at_rounding and first <= 10 * last  # a resumed run has many
        return np.inf if exact else self.goal.default_tolerance(first)

    def _reductions(self) -> dict[str, float]:
        """Return the factor by which the indicators must still fall, for each large bound."""
        return {
            name: (self.tolerances[name] / bound.size) ** (0.5 if bound.squared else 1)
            for name, bound in self.last.bounds.items()
            if not bound.size <= self.tolerances[name]
        }

    def _improvable(self) -> list[str]:
        """Name the bounds that are too large, and that refining can still lower."""
        held_up = self._stagnation.holds_up
        return [name for name in self._reductions() if not held_up(name, self.tolerances[name])]

    def _indicators(self) -> Function:
        """Return the indicators of those bounds, each with the same weight."""
        fields = [self.last.bounds[name].indicators for name in self._improvable()]
        if len(fields) == 1:
            return fields[0]
        squares = [field.dat.data_ro**2 for field in fields]
        shares = [square / (global_sum(self.first.comm, square) or 1) for square in squares]
        return cell_function(self.last.V.mesh(), np.sqrt(sum(shares)), "indicators")

    def _print_rows(self) -> None:
        rows = [["step", "unknowns", *self.goal.headings]] * (self._printed == 0)
        if rows:
            finite = filter(np.isfinite, dict.fromkeys(self.tolerances.values()))
            values = ", ".join(f"{value:g}" for value in finite) or "none"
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
        reasons = {
            "tolerance": not self._reductions(),
            "callback": global_any(comm, stop),
            "rounding": not self._improvable(),
            "max_dofs": last.step.dofs >= controls.max_dofs,
            "max_steps": len(self.steps) >= controls.max_steps,
        }
        return next(filter(reasons.get, reasons), None)

    def _marked(self) -> BoolArray | None:
        """Flag the cells to refine. Return None if those that matter are too small for that."""
        controls, reduction = self.controls, min(self._reductions().values())
        share = controls.fraction or default_fraction(controls.marking, self.goal.degree, reduction)
        smallest = smallest_cells(self.last.V.mesh())
        if (indicators := refinable(self._indicators(), smallest)) is None:
            return None
        marked = flag_cells(indicators, controls.marking, share)
        return None if global_any(self.first.comm, marked & smallest) else marked

    def _finer_space(self, mesh: MeshGeometry, marked: BoolArray | bool) -> WithGeometry | None:
        """Return the space on the next mesh, unless it would have too many unknowns."""
        degree, most = self.goal.degree, self.controls.max_dofs / self.last.V.block_size
        if self.controls.strategy == "mmg":
            from fd_qi.adaptivity.remeshing import remesh_by  # deferred: it loads mmg

            mesh = remesh_by(self._indicators(), self.goal.order)
        else:
            halved = self.controls.marking != "uniform" and thin_parts_of_needles(self.first, mesh)
            refinement = Refinement(mesh, marked, halved)
            if refinement.dofs(degree) > most:
                return None
            mesh = refinement.build()
        V = self._space(follow(mesh, self._geometry))
        return V if V.dim() <= most else None

    @cached_property
    def _geometry(self) -> MeshGeometry | None:
        return geometry_of(self.first, self.last.data_meshes)
