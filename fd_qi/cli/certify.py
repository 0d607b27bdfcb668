"""``fd-qi certify``."""

from argparse import Namespace

from fd_qi.cli.common import Problem
from fd_qi.elements.layout import star_space
from fd_qi.interpolation.bounds.approximation import Approximation
from fd_qi.interpolation.constants.weights import LOCAL_BOUNDS, check_bound
from fd_qi.quadrature.resolved import warn
from fd_qi.reporting.tables import NORMS, aligned, bound_entry, ratio, say


def run(arguments: Namespace) -> int:
    problem = Problem(arguments)
    check_bound(star_space(problem.V, problem.dirichlet), arguments.bound or "sharp")
    approximation = Approximation(problem.formula, problem.V, problem.dirichlet)
    warn(approximation.miss)
    # The sharp pass yields the paper's constants too, so it goes first.
    kinds = [arguments.bound] if arguments.bound else reversed(LOCAL_BOUNDS)
    certificates = [approximation.certificate(kind) for kind in kinds]

    rows = [["norm", "error of Ju", "bound", "kind", "effectivity"]]
    for norm in "h1", "l2":
        for certificate in reversed(certificates):
            error, bound = (getattr(certificate, f"{name}_{norm}") for name in ("error", "bound"))
            row = f"{error:.6e}", bound_entry(bound, ".6e"), certificate.bound, ratio(bound, error)
            rows.append([NORMS[norm], *row])
    say(f"{problem.describe()}\nu = {problem.formula}\n\n{aligned(rows)}\n")
    say(f"Local-best H¹ error: {certificates[0].local_best_h1:.6e}")
    say(f"Estimated relative quadrature error: {approximation.quadrature_error:.1e}")
    return 0
