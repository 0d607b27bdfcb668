"""``fd-qi adapt``."""

import hashlib
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from firedrake import Function, FunctionSpace
from firedrake.mesh import MeshGeometry

from fd_qi.adaptivity.loop import Adaptation, Step, adapt
from fd_qi.adaptivity.store import load_run, save_run
from fd_qi.bounds.certificate import Certificate
from fd_qi.cli.common import Problem, note, report_files, say
from fd_qi.constants.paper import patch_constants
from fd_qi.errors import FileError, OptionError
from fd_qi.output.graphs import adaptation_figure, save_figure
from fd_qi.output.pictures import save_picture
from fd_qi.output.tables import LABELS, ratio
from fd_qi.output.vtu import save_vtu
from fd_qi.patches.stars import stars_of
from fd_qi.runtime.files import write_csv
from fd_qi.runtime.parallel import on_root

_ROW = "{:>4}  {:>9}  {:>10}  {:>10}  {:>11}  {:>9}"
_ENDINGS = {
    "tolerance": "Converged: the bound is within the tolerance.",
    "max_dofs": "Not converged: stopped at the limit of unknowns (--max-dofs).",
    "max_steps": "Not converged: stopped at the limit of steps (--max-steps).",
    "rounding": "Stopped: u lies in the space, and the tolerance is below the level of rounding.",
}


def run(arguments: Namespace) -> int:
    problem = Problem(arguments)
    folder, norm, comm = problem.output, arguments.norm, problem.mesh.comm
    checkpoint, table = folder / "checkpoint.h5", folder / "steps.csv"
    options = {
        "degree": arguments.degree,
        "bound": arguments.bound or "localized",
        "dirichlet": list(problem.dirichlet),
        "norm": norm,
    }
    method = {name: getattr(arguments, name) for name in ("marking", "fraction", "strategy")}
    source = on_root(comm, lambda: problem.name if problem.case else _digest(arguments.source))
    settings = {"mesh": source, "function": problem.formula, **options, **method}
    mesh, steps = _resume(checkpoint, settings, problem) if arguments.resume else (problem.mesh, [])

    def show(number: int, step: Step) -> None:
        error, bound = getattr(step, f"error_{norm}"), getattr(step, f"bound_{norm}")
        values = f"{error:.3e}", f"{bound:.3e}", ratio(bound, error), f"{step.c_omega:.4g}"
        say(_ROW.format(number, step.dofs, *values))

    def keep(step: Step, certificate: Certificate) -> None:
        steps.append(step)
        save_run(checkpoint, certificate.interpolant, steps, settings)
        columns = {name: [getattr(step, name) for step in steps] for name in asdict(step)}
        write_csv(table, {"step": range(len(steps)), **columns}, comm, shared=False)
        show(len(steps) - 1, step)

    tolerance = arguments.tolerance
    if tolerance is None:
        first = adapt(problem.formula, problem.mesh, max_steps=1, **options).steps[0]
        tolerance = float(f"{getattr(first, f'bound_{norm}') / 10:.2g}")
    say(f"{problem.describe()}\n{LABELS[norm]} tolerance {tolerance:g}\n")
    say(_ROW.format("step", "unknowns", "error", "bound", "effectivity", "c_Ω"))
    for number, step in enumerate(steps):
        show(number, step)
    result = adapt(
        problem.formula,
        mesh,
        tolerance=tolerance,
        max_dofs=arguments.max_dofs,
        max_steps=max(arguments.max_steps - len(steps), 1),
        callback=keep,
        **options,
        **method,
    )
    say(f"\n{_ENDINGS[result.reason]}")

    note("Refining uniformly, for comparison.")
    limit: dict[str, Any] = {"tolerance": 0, "max_dofs": 2 * steps[-1].dofs}
    uniform = adapt(problem.formula, problem.mesh, marking="uniform", **limit, **options)
    runs = {"adaptive": steps, "uniform refinement": uniform.steps}
    slope = -(arguments.degree + (norm == "l2")) / mesh.topological_dimension
    title, graph = f"{problem.name}, degree {arguments.degree}", folder / "convergence.png"
    save_figure(lambda: adaptation_figure(runs, norm, slope, title), [graph], comm)
    report_files([table, checkpoint, graph, *_save_fields(result, problem, norm)])
    return 0


def _digest(path: str) -> str:
    """Identify a mesh file by its contents, so that a run may continue after a move."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _resume(path: Path, settings: dict, problem: Problem) -> tuple[MeshGeometry, list[Step]]:
    """Return the last stored mesh, and the steps before it."""
    comm = problem.mesh.comm
    if not on_root(comm, path.exists):
        raise FileError(f"There is no run to resume: {path} is missing. Leave out --resume.")
    stored = load_run(path, comm)
    for name, value in stored.settings.items():
        if settings[name] != value:
            raise OptionError(
                f"The run in {path.parent} has another {name} ({value}, not {settings[name]}). "
                "Repeat its options, or leave out --resume to start again."
            )
    return stored.mesh, stored.steps[:-1]


def _save_fields(result: Adaptation, problem: Problem, norm: str) -> list[Path]:
    mesh, certificate = result.mesh, result.certificate
    indicators = certificate.indicators if norm == "h1" else certificate.indicators_l2
    constants = patch_constants(result.interpolant.function_space(), dirichlet=problem.dirichlet)
    lambdas = stars_of(mesh).cell_maxima(constants.lambda_.dat.data_ro)
    paths = [problem.output / name for name in ("mesh.png", "indicators.png", "lambda.png")]
    save_picture(paths[0], mesh, f"{result.steps[-1].cells} cells")
    save_picture(paths[1], mesh, f"{LABELS[norm]} indicators η$_K$", indicators.dat.data_ro)
    save_picture(paths[2], mesh, "largest λ$_a$ of each cell", lambdas)

    at_vertices = {
        "interpolant": Function(FunctionSpace(mesh, "CG", 1)).interpolate(result.interpolant),
        "lambda": constants.lambda_,
        "rho": constants.rho,
    }
    on_cells = {
        name: value for name, value in vars(certificate).items() if name.startswith("cell_")
    }
    save_vtu(
        problem.output / "result.vtu", mesh, at_vertices, on_cells | {"indicators": indicators}
    )
    return [*paths, problem.output / "result.vtu"]
