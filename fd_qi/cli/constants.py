"""``fd-qi constants``."""

from argparse import Namespace

from fd_qi.cli.common import Problem, report_files
from fd_qi.elements.layout import star_space
from fd_qi.interpolation.bounds.best import best_constant
from fd_qi.interpolation.constants.paper import patch_constants
from fd_qi.interpolation.constants.sharp import sharp_constants
from fd_qi.interpolation.constants.weights import check_bound
from fd_qi.reporting.tables import say


def run(arguments: Namespace) -> int:
    problem, bound = Problem(arguments), arguments.bound or "localized"
    check_bound(star_space(problem.V, problem.dirichlet), "optimal" if arguments.best else bound)
    if bound in ("sharp", "optimal") or arguments.lower_bounds:
        sharp = sharp_constants(problem.V, dirichlet=problem.dirichlet)
        report = sharp.report(bound, lower_bounds=arguments.lower_bounds)
    else:
        report = patch_constants(problem.V, dirichlet=problem.dirichlet).report(bound)
    if arguments.best:
        best = best_constant(problem.V, dirichlet=problem.dirichlet)
        report.add_best(best.lower, best.upper)
    say(f"{problem.describe()}\n\n{report}")
    report_files(report.save(problem.output))
    return 0
