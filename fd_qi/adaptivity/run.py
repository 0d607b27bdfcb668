"""What the results of all adaptive runs have in common."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Generic, Self

from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

from fd_qi.adaptivity.goals.base import ResultType, StepType
from fd_qi.adaptivity.loop import Loop
from fd_qi.errors import QuadratureWarning
from fd_qi.meshes.identity import origin_of
from fd_qi.reporting.graphs import convergence_figure, save_figure
from fd_qi.reporting.tables import summary


class Run(ABC, Generic[StepType, ResultType]):
    """A finished adaptive loop.

    Attributes
    ----------
    reason
        Why it stopped: "tolerance", "max_dofs", "max_steps", "callback", or "rounding" if the error
        is down to rounding and yet above the tolerance. The ``partial`` of an error has "error".
    steps
        The numbers of each mesh.
    """

    def __init__(self, loop: Loop[StepType, ResultType], reason: str) -> None:
        self._loop, self.reason = loop, reason
        self.steps: list[StepType] = loop.steps

    @classmethod
    def of(cls, loop: Loop[StepType, ResultType]) -> Self:
        """Run ``loop``. What it raises after a finished step gets the run so far as ``partial``."""
        try:
            result = cls(loop, loop.run())
        except (Exception, KeyboardInterrupt) as error:
            if hasattr(loop, "last"):
                error.partial = cls(loop, "error")  # type: ignore[union-attr]
                error.add_note(f"The {len(loop.steps)} finished steps are in the error's .partial.")
            raise
        if message := loop.quadrature_summary():
            warnings.warn(message, QuadratureWarning, stacklevel=3)
        return result

    @property
    def converged(self) -> bool:
        """Whether the bound, with the quadrature's error added, is within the tolerance."""
        return self.reason == "tolerance"

    @property
    def mesh(self) -> MeshGeometry:
        """The mesh of the last step."""
        return self._loop.last.V.mesh()

    @cached_property
    def _uniform_steps(self) -> list[StepType]:
        return self._loop.uniform_steps()

    def _columns(self, steps: list[StepType]) -> dict[str, list[float]]:
        rows = [{"dofs": step.dofs} | self._loop.goal.curves(step) for step in steps]
        return {name: [row[name] for row in rows] for name in rows[0]}

    @property
    def _title(self) -> str:
        name = Path(origin_of(self._loop.first).source).stem
        return ", ".join(filter(None, [name, f"degree {self._loop.goal.degree}"]))

    def plot(self, uniform: bool = False) -> Figure:
        """Plot the steps against their unknowns.

        With ``uniform``, the first mesh is also refined uniformly, for comparison. That takes about
        as long again as the run did.
        """
        goal, runs = self._loop.goal, {"adaptive": self._columns(self.steps)}
        if uniform:
            runs["uniform refinement"] = self._columns(self._uniform_steps)
        slope = -goal.order / self.mesh.topological_dimension
        return convergence_figure(runs, slope, f"{goal.norm_name} error", self._title)

    def save(self, directory: str | PathLike, uniform: bool = False) -> list[Path]:
        """Write the files of the command, from which the run can resume. Return their paths."""
        loop, graph = self._loop, Path(directory, "convergence.png")
        stored = loop.store.save(Path(directory), loop.last.functions, self.steps)
        fields = self._save_fields(Path(directory))
        save_figure(self.plot(uniform), self.mesh.comm, graph)
        return [*stored, graph, *fields]

    @abstractmethod
    def _save_fields(self, directory: Path) -> list[Path]:
        """Write the pictures and the VTU file of the last step."""

    def __repr__(self) -> str:
        step = self._loop.last.step
        fields = {"reason": self.reason, "steps": len(self.steps), "dofs": step.dofs}
        return summary(type(self).__name__, **fields, **self._loop.goal.curves(step))
