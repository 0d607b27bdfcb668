"""``fd-qi estimate``."""

from argparse import Namespace
from pathlib import Path

from firedrake.mesh import MeshGeometry

from fd_qi.arithmetic.printing import bound_text
from fd_qi.cli.common import Problem, report_files
from fd_qi.cli.data import diffusion
from fd_qi.cli.outputs import outputs_from, table_of
from fd_qi.diffusion.estimate import estimate
from fd_qi.errors import FileError
from fd_qi.mesh_files.formats.checkpoint import load_function
from fd_qi.mesh_files.read import CHECKPOINTS, read_mesh
from fd_qi.outputs.enclosure import enclose_all
from fd_qi.reporting.intervals import save_intervals
from fd_qi.reporting.tables import aligned, say
from fd_qi.studies.problems import PROBLEMS


class _Stored(Problem):
    """A solution in a checkpoint, with its mesh."""

    def _read(self) -> MeshGeometry:
        arguments, path = self._arguments, Path(self._arguments.source)
        mesh = read_mesh(path, name=arguments.mesh)
        if path.suffix.lower() not in CHECKPOINTS:
            raise FileError(
                f"{path} is a mesh file, and estimate takes a solution in a Firedrake checkpoint. "
                "Store yours with CheckpointFile, or let fd-qi solve compute one."
            )
        self.case = PROBLEMS.get(arguments.case)
        self.solution = load_function(path, mesh, arguments.solution, arguments.index)
        self.degree = self.solution.ufl_element().degree()
        return mesh


def run(arguments: Namespace) -> int:
    given = _Stored(arguments)
    problem, case = diffusion(arguments, given.mesh, given.dirichlet, given.case)
    outputs = outputs_from(arguments, given.mesh, given.case)
    result = estimate(given.solution, problem)
    intervals = enclose_all(outputs, result)
    bracket = f"{bound_text(result.lower, up=False)} ≤ energy error ≤ {bound_text(result.upper)}"
    parts = aligned(
        [[name, bound_text(value, style=".3e")] for name, value in result.parts.items()]
    )
    say(f"{given.describe()}\n\n{bracket}\n\nParts of the upper bound:\n{parts}")
    paths = result.save(given.output)
    if intervals:
        say(given.with_caveat(table_of(intervals, case)))
    report_files(paths + save_intervals(given.output, intervals, given.mesh))
    return 0
