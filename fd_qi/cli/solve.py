"""``fd-qi solve``."""

from argparse import Namespace

from fd_qi.adaptivity.solve import solve
from fd_qi.cli.common import Problem, finish_run, loop_options
from fd_qi.cli.data import diffusion
from fd_qi.cli.outputs import outputs_from, table_of
from fd_qi.reporting.tables import say
from fd_qi.studies.problems import Benchmark


def run(arguments: Namespace) -> int:
    given = Problem(arguments)
    problem, case = diffusion(arguments, given.mesh, given.dirichlet, given.case)
    say(given.describe())
    outputs = outputs_from(arguments, given.mesh, given.case)
    options = loop_options(arguments)
    unset = arguments.tolerance is None and not arguments.relative
    if unset and isinstance(case, Benchmark) and outputs.keys() == case.published.keys():
        options["tolerance"] = case.standard.tolerance
    result = solve(
        problem,
        given.mesh,
        outputs=outputs or None,
        relative=arguments.relative,
        error=case.error if case else None,
        checkpoint=given.output,
        **options,
    )
    if outputs:
        say(given.with_caveat(table_of(result.outputs, case)))
    uniform = arguments.compare_uniform or (given.case is not None and not outputs)
    return finish_run(result, given.output, uniform)
