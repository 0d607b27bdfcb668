"""Enclose three spectra, and time that against the SLEPc solves on the same meshes alone.

    ./run python experiments/eigenvalue_benchmark.py [FIGURE]

The baseline reads the data, assembles both matrices and asks SLEPc for the wanted pairs, with no
further ones. The times are those of the process, and the memory is the peak on the last mesh.
FIGURE is a file for the modes of the L-shape.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

import firedrake as fd
from benchmarks.measuring import cost

import fd_qi
from fd_qi.elements.lagrange import polynomials
from fd_qi.output.graphs import save_figure
from fd_qi.output.tables import aligned
from fd_qi.spectra.modes import RitzProblem
from fd_qi.spectra.pencil import Eigenproblem, Pencil
from fd_qi.studies.generate import structured


def targets() -> dict[str, dict[str, Any]]:
    """Return the arguments of ``eigenvalues``, by name."""
    fixed = {"problem": fd_qi.Diffusion(), "weight": 1, "facet_weight": 0}
    steklov = {"problem": fd_qi.Diffusion(dirichlet=None), "weight": 0, "facet_weight": 1}
    lshape, square = structured("lshape", 0, fd.COMM_WORLD), fd.UnitSquareMesh(2, 2)
    cube = fd.UnitCubeMesh(2, 2, 2)
    return {
        "L-shape": fixed | {"mesh": lshape, "count": 5, "degree": 4, "tolerance": 1e-9},
        "Steklov": steklov | {"mesh": square, "count": 4, "degree": 3, "tolerance": 1e-6},
        "cube": fixed | {"mesh": cube, "count": 4, "degree": 3, "tolerance": 1e-3},
    }


def solve_alone(given: dict[str, Any], mesh: fd.MeshGeometry) -> None:
    pencil = Pencil(Eigenproblem(given["problem"], given["weight"], given["facet_weight"]), mesh)
    element = polynomials(mesh.topological_dimension, given["degree"])
    RitzProblem(pencil, element).lowest(given["count"] - pencil.zeros)


def enclose_once(given: dict[str, Any], mesh: fd.MeshGeometry) -> None:
    fd_qi.eigenvalues(**given | {"mesh": mesh}, max_steps=1)


def least_time(work: Callable[[], object]) -> float:
    times = []
    for _ in range(2):
        start = process_time()
        work()
        times.append(process_time() - start)
    return min(times)


def measured(given: dict[str, Any]) -> tuple[fd_qi.Eigenvalues, list[str]]:
    """Return a run and its row of the table."""
    meshes: list[fd.MeshGeometry] = []
    run = fd_qi.eigenvalues(
        **given, callback=lambda _, modes: meshes.append(modes[0].function_space().mesh())
    )
    alone = sum(least_time(partial(solve_alone, given, mesh)) for mesh in meshes)
    whole = least_time(partial(fd_qi.eigenvalues, **given))
    small, large = (
        cost(partial(work, given, run.mesh), run.mesh, repeats=0)[1]
        for work in (solve_alone, enclose_once)
    )
    last = run.steps[-1]
    figures = (f"{figure:.2f}" for figure in (whole, whole / alone, large / small))
    return run, [
        str(given["degree"]),
        str(len(meshes)),
        str(last.dofs),
        f"{last.width:.1e}",
        *figures,
    ]


if __name__ == "__main__":
    rows = [["", "p", "meshes", "unknowns", "width", "seconds", "over SLEPc", "memory over SLEPc"]]
    for name, given in targets().items():
        run, row = measured(given)
        rows.append([name, *row])
        if name == "L-shape" and sys.argv[1:]:
            save_figure(run.plot_modes(), run.mesh.comm, Path(sys.argv[1]))
    print(aligned(rows))
