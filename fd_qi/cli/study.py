"""``fd-qi study``."""

from argparse import Namespace

from fd_qi.bounds.formulas import BOUNDS
from fd_qi.cli.common import Problem, note, report_files, say
from fd_qi.output.tables import study_table
from fd_qi.studies.convergence import save_study, study


def run(arguments: Namespace) -> int:
    problem = Problem(arguments)
    own_meshes = problem.case is not None and arguments.function is None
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
    bounds = (arguments.bound,) if arguments.bound else BOUNDS
    say(study_table(result, bounds))
    report_files(save_study(result, problem.output, bounds))
    return 0
