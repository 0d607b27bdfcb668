"""Slopes of adaptive runs, and the unknowns that each bound needs to certify one tolerance.

./run python experiments/adaptive_studies.py
"""

from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD

import fd_qi
from fd_qi.reporting.graphs import convergence_figure, save_figure
from fd_qi.reporting.tables import aligned, say

# The case and the degree.
RUNS = [
    ("lshape-corner", 1),
    ("lshape-corner", 2),
    ("lshape-corner", 3),
    ("circle", 1),
    ("root-3d", 2),
]


def slopes(name: str, degree: int, max_dofs: int, output: Path) -> list[str]:
    """Return the H¹ slopes of adaptive and uniform refinement, over the last factor of 20 in N."""
    case = fd_qi.case(name)
    mesh, fitted = case.mesh(), []
    runs: dict[str, dict[str, list[float]]] = {}
    for label, marking in ("adaptive", "bulk"), ("uniform refinement", "uniform"):
        steps = fd_qi.adapt(
            case.function, mesh, degree, 0, max_dofs, dirichlet=case.dirichlet, marking=marking
        ).steps
        runs[label] = {
            "dofs": [step.dofs for step in steps],
            "error": [step.error_h1 for step in steps],
            "bound": [step.bound_h1 for step in steps],
        }
        tail = [(step.dofs, step.error_h1) for step in steps if 20 * step.dofs >= steps[-1].dofs]
        fitted.append(np.polyfit(*np.log(tail).T, 1)[0])  # type: ignore[call-overload]
    optimal, title = -degree / mesh.topological_dimension, f"{name}, degree {degree}"
    path = output / f"{name}-p{degree}.png"
    save_figure(convergence_figure(runs, optimal, "H¹ error", title), COMM_WORLD, path)
    sizes = name, degree, runs["adaptive"]["dofs"][-1]
    return [*map(str, sizes), *(f"{slope:.2f}" for slope in (*fitted, optimal))]


def unknowns(degree: int, tolerance: float) -> list[str]:
    """Return the unknowns with which each bound certifies ``tolerance`` on the L-shape."""
    case = fd_qi.case("lshape-corner")
    results = (
        fd_qi.adapt(case.function, case.mesh(), degree, tolerance, bound=bound)
        for bound in ("uniform", "localized", "sharp")
    )
    return [str(degree), str(tolerance), *(str(result.steps[-1].dofs) for result in results)]


if __name__ == "__main__":
    rows = [slopes(name, degree, 10**5, Path("results/adaptive")) for name, degree in RUNS]
    say(aligned([["case", "p", "N", "adaptive", "uniform", "optimal"], *rows]))
    rows = [unknowns(1, 0.25), unknowns(2, 0.01), unknowns(3, 0.001)]
    say(aligned([["p", "tolerance", "uniform", "localized", "sharp"], *rows]))
