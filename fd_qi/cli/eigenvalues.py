"""``fd-qi eigenvalues``."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from fd_qi.adaptivity.eigenvalues import eigenvalues
from fd_qi.cli.arguments import DATA, WEIGHTS
from fd_qi.cli.common import Problem, finish_run, loop_options
from fd_qi.cli.data import datum_from, diffusion
from fd_qi.diffusion.problem import Diffusion
from fd_qi.reporting.tables import aligned, bound_entry, say
from fd_qi.spectra.pencil import LOADS
from fd_qi.studies.problems import ProblemCase


def _operator(arguments: Namespace, given: Problem) -> Diffusion:
    """Return the problem of the flags. A named one lends its operator, and not its load."""
    typed = [name for name in DATA if getattr(arguments, f"data_{name}")]
    if not typed and not isinstance(given.case, ProblemCase):
        return Diffusion(dirichlet=given.dirichlet)
    problem, _ = diffusion(arguments, given.mesh, given.dirichlet, given.case)
    return replace(problem, **{name: 0 for name in LOADS if name not in typed})  # type: ignore[arg-type]


def run(arguments: Namespace) -> int:
    given = Problem(arguments)
    weights: dict[str, Any] = {
        name: datum_from(name, words, given.mesh)
        for name in WEIGHTS
        if (words := getattr(arguments, f"data_{name}"))
    }
    problem, options = _operator(arguments, given), loop_options(arguments) | weights
    say(given.describe())
    result = eigenvalues(problem, given.mesh, arguments.count, checkpoint=given.output, **options)
    rows = [
        [str(k), *interval.rounded(), bound_entry(interval.relative_width, ".1e")]
        for k, interval in enumerate(result.intervals)
    ]
    say(given.with_caveat(aligned([["eigenvalue", "lower", "upper", "relative width"], *rows])))
    return finish_run(result, given.output, uniform=False)
