"""Rates and effectivities of fd_qi.solve on the named problems.

./run python experiments/diffusion_studies.py
"""

from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD

import fd_qi
from fd_qi.reporting.graphs import save_figure
from fd_qi.reporting.tables import aligned, say
from fd_qi.studies.problems import PROBLEMS

# The problem, the degree, and the most unknowns.
RUNS = [
    *(("poisson-lshape", degree, 10**5) for degree in (1, 2, 3)),
    *((name, 2, 10**5) for name in PROBLEMS if name.startswith("nist") and "rough" not in name),
]


def row(name: str, degree: int, max_dofs: int, output: Path) -> list[str]:
    """Return the slope over the last factor of 10 in N, and the bound over the error."""
    case = fd_qi.case(name)
    # Below this tolerance, the error of poisson-lshape is lost in the digits of its energy.
    tolerance = 3e-6 if case.energy else 0
    run = fd_qi.solve(case.problem, case.mesh(), degree, tolerance, max_dofs, error=case.error)
    save_figure(run.plot(), COMM_WORLD, output / f"{name}-p{degree}.png")
    dofs, errors, bounds = np.transpose([(s.dofs, s.error, s.upper) for s in run.steps])
    tail, ratios = dofs >= dofs[-1] / 10, bounds / errors
    slope = np.polyfit(np.log(dofs[tail]), np.log(errors[tail]), 1)[0]
    numbers = (
        f"{slope:.2f}",
        *(f"{value:.3f}" for value in (ratios[-1], ratios.min(), ratios.max())),
    )
    return [name, str(degree), str(int(dofs[-1])), *numbers]


if __name__ == "__main__":
    rows = [row(*run, Path("results/diffusion")) for run in RUNS]
    say(aligned([["problem", "p", "N", "slope", "last", "least", "greatest"], *rows]))
