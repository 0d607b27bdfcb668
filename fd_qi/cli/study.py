"""``fd-qi study``."""

from argparse import Namespace

from fd_qi.cli.common import Problem, note, report_files
from fd_qi.reporting.tables import say
from fd_qi.studies.cases import CASES
from fd_qi.studies.convergence import study


def run(arguments: Namespace) -> int:
    problem = Problem(arguments)
    own_meshes = arguments.source in CASES and arguments.function is None
    target, mesh = (arguments.source, None) if own_meshes else (problem.formula, problem.mesh)
    note("Kernels are compiled on first use, which takes a moment.")
    result = study(
        target,
        mesh,
        arguments.degree,
        arguments.levels,
        dirichlet=problem.dirichlet,
        callback=lambda row: note(f"Finished the mesh with N = {row['N']}."),
    )
    say(result.table(arguments.bound))
    report_files(result.save(problem.output, arguments.bound))
    return 0
