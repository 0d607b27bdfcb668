"""What the results of all adaptive runs have in common."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Generic, Self

from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure
from mpi4py import MPI

from fd_qi.adaptivity.goals.base import ResultType, StepType
from fd_qi.adaptivity.loop import Loop
from fd_qi.errors import QuadratureWarning
from fd_qi.meshes.identity import origin_of
from fd_qi.reporting.graphs import convergence_figure, save_figure
from fd_qi.reporting.tables import summary
from fd_qi.runtime.calls import entry_point, user_level
from fd_qi.runtime.files import as_folder
from fd_qi.runtime.interrupts import interruptible


class Run(ABC, Generic[StepType, ResultType]):
    """A finished adaptive loop.

    Attributes
    ----------
    reason : str
        Why it stopped: "tolerance", "max_dofs", "max_steps" or "callback". It is "rounding" if
        refining further would not lower the bound, or would make cells as small as the rounding of
        their coordinates. The ``partial`` of an error or an interruption has "error".
    steps : list
        The numbers of each mesh.
    converged : bool
    mesh : MeshGeometry
    comm : MPI.Comm
    """

    def __init__(self, loop: Loop[StepType, ResultType], reason: str) -> None:
        self._loop, self.reason = loop, reason
        self.steps: list[StepType] = loop.steps
        self.comm: MPI.Comm = loop.first.comm

    @classmethod
    def of(cls, loop: Loop[StepType, ResultType]) -> Self:
        """Run ``loop``. What it raises after a finished step gets the run so far as ``partial``."""
        try:
            with interruptible(loop.first.comm.size > 1):
                result = cls(loop, loop.run())
                if message := loop.quadrature_summary():
                    warnings.warn(message, QuadratureWarning, stacklevel=user_level())
                return result
        except (Exception, KeyboardInterrupt) as error:
            if hasattr(loop, "last"):
                error.partial = cls(loop, "error")  # type: ignore[union-attr]
                error.add_note(f"The {len(loop.steps)} finished steps are in the error's .partial.")
            raise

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

    @entry_point
    def plot(self, uniform: bool = False) -> Figure:
        """Plot the bound of each step, and its error if that is known, against the unknowns.

        Parameters
        ----------
        uniform
            Whether to refine the first mesh uniformly as well, for comparison. That takes about as
            long again as the run did, and all ranks must take part.

        Returns
        -------
        matplotlib.figure.Figure
        """
        goal, runs = self._loop.goal, {"adaptive": self._columns(self.steps)}
        if uniform:
            runs["uniform refinement"] = self._columns(self._uniform_steps)
        slope = -goal.order / self.mesh.topological_dimension
        return convergence_figure(runs, slope, f"{goal.norm_name} error", self._title)

    @entry_point
    def save(self, directory: str | PathLike, uniform: bool = False) -> list[Path]:
        """Write the files of the command, from which the run can resume. Collective.

        Parameters
        ----------
        directory
            It is made if need be. The files of an earlier run in it are removed.
        uniform
            As in ``plot``.

        Returns
        -------
        list of Path
            The table of steps, the checkpoint, the pictures and the fields.

        Raises
        ------
        FileError
            If a file cannot be written. No file is ever left half written.
        """
        loop, folder = self._loop, as_folder("directory", directory)
        stored = loop.store.save(folder, loop.last.functions, self.steps)
        fields, graph = self._save_fields(folder), folder / "convergence.png"
        save_figure(self.plot(uniform), self.comm, graph)
        return [*stored, graph, *fields]

    @abstractmethod
    def _save_fields(self, directory: Path) -> list[Path]:
        """Write the pictures and the VTU file of the last step."""

    def __repr__(self) -> str:
        step = self._loop.last.step
        fields = {"reason": self.reason, "steps": len(self.steps), "dofs": step.dofs}
        return summary(type(self).__name__, **fields, **self._loop.goal.curves(step))
