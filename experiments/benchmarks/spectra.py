"""Enclosing eigenvalues, against the SLEPc solves alone."""

from collections.abc import Callable
from functools import partial
from time import process_time
from typing import Any

import firedrake as fd

import fd_qi
from benchmarks.measuring import cost
from fd_qi.elements.lagrange import polynomials
from fd_qi.reporting.tables import aligned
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
    """Read the data, assemble both matrices, and find the wanted pairs and no further ones."""
    pencil = Pencil(Eigenproblem(given["problem"], given["weight"], given["facet_weight"]), mesh)
    element = polynomials(mesh.topological_dimension, given["degree"])
    RitzProblem(pencil, element).lowest(given["count"] - pencil.null_space.dim)


def enclose_once(given: dict[str, Any], mesh: fd.MeshGeometry) -> None:
    fd_qi.eigenvalues(**given | {"mesh": mesh}, max_steps=1)


def least_time(work: Callable[[], object]) -> float:
    """Return the processor's time for ``work``, at best."""
    times = []
    for _ in range(3):
        start = process_time()
        work()
        times.append(process_time() - start)
    return min(times)


def measured(given: dict[str, Any]) -> dict[str, str]:
    """Return a run's row of the table. The memory is the peak on the last mesh."""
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
    return {
        "p": str(given["degree"]),
        "meshes": str(len(meshes)),
        "unknowns": str(run.steps[-1].dofs),
        "width": f"{run.steps[-1].width:.1e}",
        "seconds": f"{whole:.2f}",
        "over SLEPc": f"{whole / alone:.2f}",
        "memory over SLEPc": f"{large / small:.2f}",
    }


def spectra() -> None:
    """eigenvalues against the SLEPc solves on the same meshes, for three spectra."""
    rows = [{"": name} | measured(given) for name, given in targets().items()]
    print(aligned([[*rows[0]], *([*row.values()] for row in rows)]))
