"""``fd-qi solve``."""

from argparse import Namespace

from fd_qi.adaptivity.solve import solve
from fd_qi.cli.common import Problem, finish_run, loop_options
from fd_qi.cli.data import diffusion
from fd_qi.output.tables import say


def run(arguments: Namespace) -> int:
    given = Problem(arguments)
    problem, case = diffusion(arguments, given.mesh, given.dirichlet, given.case)
    say(given.describe())
    error, options = case.error if case else None, loop_options(arguments)
    result = solve(
        problem,
        given.mesh,
        relative=arguments.relative,
        error=error,
        checkpoint=given.output,
        **options,
    )
    return finish_run(result, given.output)
