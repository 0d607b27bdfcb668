"""The adaptive loop: measure, mark, refine."""

import gc
from functools import cached_property
from pathlib import Path
from typing import Any

from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.adaptivity.controls import Controls
from fd_qi.adaptivity.goal import Goal, Measured
from fd_qi.adaptivity.marking import default_fraction, flag_cells
from fd_qi.adaptivity.store import Store
from fd_qi.meshes.refine import Refinement
from fd_qi.meshes.snapping import follow, geometry_of
from fd_qi.output.tables import say
from fd_qi.quadrature.resolved import Miss
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import BoolArray

# Old meshes sit in reference cycles. Above this many cells, collecting them is worth its time.
_COLLECT_CELLS = 100_000


class Loop:
    """One run from a ``first`` mesh.

    Attributes
    ----------
    steps
        One for each mesh so far.
    last : Measured
        The outcome of the newest mesh.
    tolerance
        Unless it was given, it is known after the first step.
    """

    def __init__(self, goal: Goal, first: MeshGeometry, controls: Controls) -> None:
        controls.check(first)
        self.goal, self.first, self.controls = goal, first, controls
        self.store = Store(goal, first, controls.settings)
        self.tolerance = controls.tolerance
        self.steps: list[Any] = []
        self.last: Measured
        self._printed = 0
        self._misses: list[Miss] = []

    def run(self) -> str:
        """Refine until there is a reason to stop, and return it."""
        controls, mesh, stored = self.controls, self.first, None
        if controls.resume and controls.checkpoint is not None:
            mesh, (*self.steps, stored) = self.store.load(Path(controls.checkpoint))
        return self._iterate(FunctionSpace(mesh, "CG", self.goal.degree), stored)

    def uniform_steps(self) -> list[Any]:
        """Return the steps of uniform refinement, up to twice the unknowns of this run."""
        controls = Controls(0, 2 * self.steps[-1].dofs, marking="uniform")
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

    def _iterate(self, V: WithGeometry, stored: Any = None) -> str:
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

    def _record(self, measured: Measured) -> None:
        self.last = measured
        self.steps.append(measured.step)
        self._misses += filter(None, [measured.miss])
        if self.tolerance is None:
            self.tolerance = float(f"{self.goal.curves(self.steps[0])['bound'] / 10:.2g}")
        if self.controls.checkpoint is not None:
            self.store.save(Path(self.controls.checkpoint), measured.function, self.steps)
        if self.controls.verbose:
            self._print_rows()
        if measured.step.cells > _COLLECT_CELLS:
            gc.collect()
            PETSc.garbage_cleanup(self.first.comm)

    def _print_rows(self) -> None:
        rows = [["step", "unknowns", *self.goal.headings]] * (self._printed == 0)
        if rows:
            say(f"{self.goal.norm_name} tolerance {self.tolerance:g}\n", self.first.comm)
        for number, step in list(enumerate(self.steps))[self._printed :]:
            rows.append([str(number), str(step.dofs), *self.goal.row(step)])
        for first, *rest in rows:
            say(f"{first:>4}" + "".join(f"{word:>13}" for word in rest), self.first.comm)
        self._printed = len(self.steps)

    def _reason_to_stop(self) -> str | None:
        controls, last, comm = self.controls, self.last, self.first.comm
        with collective(comm):
            stop = controls.callback is not None and bool(controls.callback(last.step, last.result))
        reasons = {
            "tolerance": last.bound <= (self.tolerance or 0),
            "callback": global_any(comm, stop),
            "rounding": last.exact,
            "max_dofs": last.step.dofs >= controls.max_dofs,
            "max_steps": len(self.steps) >= controls.max_steps,
        }
        return next(filter(reasons.get, reasons), None)

    def _marked(self) -> BoolArray:
        controls, reduction = self.controls, (self.tolerance or 0) / self.last.bound
        share = controls.fraction or default_fraction(controls.marking, self.goal.degree, reduction)
        return flag_cells(self.last.indicators, controls.marking, share)

    def _finer_space(self, mesh: MeshGeometry, marked: BoolArray | bool) -> WithGeometry | None:
        """Return the space on the next mesh, unless it would have too many unknowns."""
        degree, most = self.goal.degree, self.controls.max_dofs / self.last.function.dat.cdim
        if self.controls.strategy == "mmg":
            from fd_qi.adaptivity.remeshing import remesh_by  # deferred: it loads mmg

            mesh = remesh_by(self.last.indicators, self.goal.order)
        elif (refinement := Refinement(mesh, marked)).least_dofs(degree) <= most:
            mesh = refinement.build()
        else:
            return None
        V = FunctionSpace(follow(mesh, self._geometry), "CG", degree)
        return V if V.dim() <= most else None

    @cached_property
    def _geometry(self) -> MeshGeometry | None:
        return geometry_of(self.first, self.last.meshes)
