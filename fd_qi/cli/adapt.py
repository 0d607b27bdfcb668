"""``fd-qi adapt``."""

from argparse import Namespace

from fd_qi.adaptivity.adapt import adapt
from fd_qi.cli.common import Problem, finish_run, loop_options
from fd_qi.reporting.tables import say


def run(arguments: Namespace) -> int:
    problem = Problem(arguments)
    say(problem.describe())
    result = adapt(
        problem.formula,
        problem.mesh,
        bound=arguments.bound or "localized",
        dirichlet=problem.dirichlet,
        norm=arguments.norm,
        checkpoint=problem.output,
        **loop_options(arguments),
    )
    return finish_run(result, problem.output)
