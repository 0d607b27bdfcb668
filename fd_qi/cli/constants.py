"""``fd-qi constants``."""

import json
from argparse import Namespace
from decimal import ROUND_CEILING, Context

import numpy as np
from firedrake import Function

from fd_qi.bounds.a_priori import APrioriConstants, a_priori
from fd_qi.cli.common import Problem, report_files, say
from fd_qi.constants.paper import patch_constants
from fd_qi.constants.sharp import sharp_constants
from fd_qi.errors import place
from fd_qi.output.pictures import save_picture
from fd_qi.output.tables import aligned
from fd_qi.output.vtu import save_vtu
from fd_qi.patches.spaces import vertex_function
from fd_qi.patches.stars import Stars, stars_of
from fd_qi.runtime.files import FORMAT_VERSION, write_csv, write_text

_WORST = 5
_SYMBOLS = {
    "lambda": "λ_a",
    "rho": "ρ_a",
    "h": "h_a",
    "c": "ρ_a λ_a",
    "kappa_h1": "κ_a",
    "kappa_l2": "κ⁰_a",
    "kappa_h1_lower": "κ_a attained",
    "kappa_l2_lower": "κ⁰_a attained",
}


def run(arguments: Namespace) -> int:
    problem, bound = Problem(arguments), arguments.bound or "localized"
    mesh, V, dirichlet = problem.mesh, problem.V, problem.dirichlet
    sharp: list[Function] = []
    if bound == "sharp" or arguments.lower_bounds:
        k = sharp_constants(V, dirichlet=dirichlet)
        sharp = [k.h1, k.l2, *((k.h1_lower, k.l2_lower) if arguments.lower_bounds else ())]
    c, stars = patch_constants(V, dirichlet=dirichlet), stars_of(mesh)
    product = vertex_function(mesh, c.lambda_.dat.data_ro * c.rho.dat.data_ro, "c")
    fields = {field.name(): field for field in (c.lambda_, c.rho, c.h, product, *sharp)}
    columns = {
        "vertex": stars.vertex_halo.global_numbers()[stars.own_vertices],
        **dict(zip("xyz", stars.points[stars.own_vertices].T, strict=False)),
        **{name: field.dat.data_ro for name, field in fields.items()},
    }
    summary = {
        "format_version": FORMAT_VERSION,
        "mesh": arguments.source,
        "dimension": stars.dim,
        "degree": arguments.degree,
        "dirichlet": dirichlet,
        "bound": bound,
        "c_omega": c.c_omega,
        "spread": {name: _spread(columns[name], stars) for name in fields},
        "worst_patches": _worst(columns, stars),
        "a_priori": _estimates(a_priori(V, bound, dirichlet=dirichlet), arguments.degree),
    }
    say(f"{problem.describe()}\n\n{_report(summary)}")

    paths = [problem.output / f"constants.{suffix}" for suffix in ("csv", "json", "vtu", "png")]
    write_csv(paths[0], {name: v.tolist() for name, v in columns.items()}, mesh.comm, shared=True)
    write_text(paths[1], json.dumps(summary, indent=2) + "\n", mesh.comm)
    save_vtu(paths[2], mesh, fields, {"c_cell": c.c_cell})
    save_picture(paths[3], mesh, "largest λ$_a$ of each cell", stars.cell_maxima(columns["lambda"]))
    report_files(paths)
    return 0


def _spread(values: np.ndarray, stars: Stars) -> dict[str, float]:
    local = values.min(initial=np.inf), values.max(initial=0), values.sum(), len(values)
    least, most, total, count = np.transpose(stars.comm.allgather(local))
    return {"min": least.min(), "mean": total.sum() / count.sum(), "max": most.max()}


def _worst(columns: dict[str, np.ndarray], stars: Stars) -> list[dict]:
    rows = np.argsort(-columns["c"], kind="stable")[:_WORST]
    local = [{name: values[row].item() for name, values in columns.items()} for row in rows]
    patches = [patch for part in stars.comm.allgather(local) for patch in part]
    return sorted(patches, key=lambda patch: -patch["c"])[:_WORST]


def _estimates(constants: APrioriConstants, degree: int) -> dict:
    return {
        "best_approximation": constants.best_approximation,
        "stability": constants.stability,
        "h1": [constants.h1(s) for s in range(degree + 1)],
        "l2": [constants.l2(s) for s in range(degree + 1)],
    }


def _up(value: float) -> str:
    """Round a constant upwards, so that the printed inequality is still true."""
    return f"{float(Context(5, ROUND_CEILING).create_decimal(value)):.5g}"


def _report(summary: dict) -> str:
    spread = [["", "min", "mean", "max"]] + [
        [_SYMBOLS[name], *(f"{value:.6g}" for value in values.values())]
        for name, values in summary["spread"].items()
    ]
    worst = [["vertex", "at", "λ_a", "ρ_a", "ρ_a λ_a"]] + [
        [
            str(patch["vertex"]),
            place(patch[axis] for axis in "xyz"[: summary["dimension"]]),
            *(f"{patch[name]:.6g}" for name in ("lambda", "rho", "c")),
        ]
        for patch in summary["worst_patches"]
    ]
    estimates = summary["a_priori"]
    inequalities = [
        f"‖∇(u − Ju)‖ ≤ {_up(estimates['best_approximation'])} ‖∇_h(u − πu)‖",
        f"‖∇Ju‖ ≤ {_up(estimates['stability'])} ‖∇u‖",
        *(f"‖∇(u − Ju)‖ ≤ {_up(C)} |u|_H^{1 + s}" for s, C in enumerate(estimates["h1"])),
        *(f"‖u − Ju‖ ≤ {_up(C)} |u|_H^{1 + s}" for s, C in enumerate(estimates["l2"])),
    ]
    condition = " that vanishes on the Dirichlet facets" if summary["dirichlet"] else ""
    return "\n\n".join(
        [
            f"c_Ω = {summary['c_omega']:.6g}",
            aligned(spread),
            f"Worst patches:\n{aligned(worst)}",
            "\n  ".join([f"For every u{condition} ({summary['bound']} bound):", *inequalities]),
        ]
    )
