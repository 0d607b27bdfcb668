"""The constants of a space as text and as files."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

from fd_qi.arithmetic.printing import bound_text
from fd_qi.elements.layout import StarSpace
from fd_qi.elements.spaces import cell_function, vertex_function
from fd_qi.errors import place
from fd_qi.interpolation.constants.estimates import Estimates
from fd_qi.interpolation.constants.table import batched_table
from fd_qi.meshes.identity import origin_of
from fd_qi.meshes.stars import Stars
from fd_qi.reporting.pictures import cell_figure
from fd_qi.reporting.saving import Fields, Files, save_files
from fd_qi.reporting.tables import aligned
from fd_qi.runtime.files import write_csv, write_json
from fd_qi.runtime.parallel import global_max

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


def lambda_figure(mesh: MeshGeometry, space: StarSpace) -> Figure:
    """Draw the largest λ_a of each cell."""
    values = space.stars.cell_maxima(batched_table(space).lambda_)
    return cell_figure(mesh, "largest λ$_a$ of each cell", values)


class Report:
    """The paper's constants, any ``sharp`` ones, and the a priori estimates of one ``bound``."""

    def __init__(
        self, mesh: MeshGeometry, space: StarSpace, bound: str, sharp: Sequence[Function] = ()
    ) -> None:
        self._mesh, self._space, stars = mesh, space, space.stars
        estimates, table = Estimates(space, bound), batched_table(space)
        fields = {"lambda": table.lambda_, "rho": table.rho, "h": table.h}
        fields["c"] = table.rho * table.lambda_
        self._fields = fields | {field.name(): field.dat.data_ro for field in sharp}
        self._columns = {
            "vertex": stars.vertex_halo.global_numbers()[stars.own_vertices],
            **dict(zip("xyz", stars.points[stars.own_vertices].T, strict=False)),
            **self._fields,
        }
        self._summary = {
            "mesh": origin_of(mesh).source or mesh.name,
            "dimension": stars.dim,
            "degree": space.element.degree,
            "dirichlet": space.markers,
            "bound": bound,
            "c_omega": global_max(stars.comm, fields["c"]),
            "spread": {name: _spread(values, stars) for name, values in self._fields.items()},
            "worst_patches": _worst(self._columns, stars),
            "a_priori": _estimates(estimates, space.element.degree),
        }

    def add_best(self, lower: float, upper: float) -> None:
        """Include a bracket of the best constant."""
        self._summary["best_constant"] = {"lower": lower, "upper": upper}

    def __str__(self) -> str:
        """Return the spread of the constants, the worst patches and the inequalities."""
        return _report(self._summary)

    def save(self, directory: str | PathLike) -> list[Path]:
        """Write constants.csv, .json, .vtu and .png, and return their paths."""
        mesh, comm = self._mesh, self._mesh.comm
        paths = [Path(directory, f"constants.{end}") for end in ("csv", "json")]
        columns = {name: values.tolist() for name, values in self._columns.items()}
        write_csv(paths[0], columns, comm, shared=True)
        write_json(paths[1], self._summary, comm)
        fields = {name: vertex_function(mesh, v, name) for name, v in self._fields.items()}
        c_cell = cell_function(mesh, self._space.stars.cell_maxima(self._fields["c"]), "c_cell")
        files: Files = {
            "constants.vtu": Fields(fields, {"c_cell": c_cell}),
            "constants.png": lambda_figure(mesh, self._space),
        }
        return paths + save_files(directory, mesh, files)


def _spread(values: np.ndarray, stars: Stars) -> dict[str, float]:
    local = values.min(initial=np.inf), values.max(initial=0), values.sum(), len(values)
    least, most, total, count = np.transpose(stars.comm.allgather(local))
    return {"min": least.min(), "mean": total.sum() / count.sum(), "max": most.max()}


def _worst(columns: dict[str, np.ndarray], stars: Stars) -> list[dict]:
    rows = np.argsort(-columns["c"], kind="stable")[:_WORST]
    local = [{name: values[row].item() for name, values in columns.items()} for row in rows]
    patches = [patch for part in stars.comm.allgather(local) for patch in part]
    return sorted(patches, key=lambda patch: -patch["c"])[:_WORST]


def _estimates(constants: Estimates, degree: int) -> dict:
    return {
        "best_approximation": constants.best_approximation,
        "stability": constants.stability,
        "h1": [constants.h1(s) for s in range(degree + 1)],
        "l2": [constants.l2(s) for s in range(degree + 1)],
    }


def _text(name: str, value: float) -> str:
    """Format one of the _SYMBOLS. A constant is rounded up, and an attained ratio down."""
    return bound_text(value, not name.endswith("_lower"), ".6g")


def _report(summary: dict) -> str:
    spread = [["", "min", "mean", "max"]] + [
        [_SYMBOLS[name], *(_text(name, value) for value in values.values())]
        for name, values in summary["spread"].items()
    ]
    worst = [["vertex", "at", "λ_a", "ρ_a", "ρ_a λ_a"]] + [
        [
            str(patch["vertex"]),
            place(patch[axis] for axis in "xyz"[: summary["dimension"]]),
            *(_text(name, patch[name]) for name in ("lambda", "rho", "c")),
        ]
        for patch in summary["worst_patches"]
    ]
    estimates = summary["a_priori"]
    inequalities = [
        f"‖∇(u − Ju)‖ ≤ {bound_text(estimates['best_approximation'])} ‖∇_h(u − πu)‖",
        f"‖∇Ju‖ ≤ {bound_text(estimates['stability'])} ‖∇u‖",
        *(f"‖∇(u − Ju)‖ ≤ {bound_text(C)} |u|_H^{1 + s}" for s, C in enumerate(estimates["h1"])),
        *(f"‖u − Ju‖ ≤ {bound_text(C)} |u|_H^{1 + s}" for s, C in enumerate(estimates["l2"])),
    ]
    best, bracket = summary.get("best_constant"), []
    if best:
        ends = bound_text(best["lower"], up=False), bound_text(best["upper"])
        bracket = ["Best constant:\n  {} ≤ sup ‖∇(u − Ju)‖ / ‖∇_h(u − πu)‖ ≤ {}".format(*ends)]
    condition = " that vanishes on the Dirichlet facets" if summary["dirichlet"] else ""
    return "\n\n".join(
        [
            f"c_Ω = {_text('c', summary['c_omega'])}",
            aligned(spread),
            f"Worst patches:\n{aligned(worst)}",
            "\n  ".join([f"For every u{condition} ({summary['bound']} bound):", *inequalities]),
            *bracket,
        ]
    )
