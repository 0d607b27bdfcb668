"""The proved and the attained constants: at the centre of a hexagon, and on a whole mesh.

./run python experiments/compare_constants.py
"""

from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import fd_qi
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.reporting.graphs import save_figure
from fd_qi.studies.generate import crossed_squares

LABELS = "paper: ρ$_a$ λ$_a$", "sharp: κ$_a$", "attained"


def constants(degree: int, stretch: float) -> list[float]:
    """Return the three constants on a regular hexagon that is stretched along x."""
    angles = np.arange(6) * np.pi / 3
    points = np.vstack([[0, 0], np.column_stack([stretch * np.cos(angles), np.sin(angles)])])
    cells = np.array([[0, 1 + i, 1 + (i + 1) % 6] for i in range(6)])
    mesh = build_mesh(MeshArrays(points, cells), fd.COMM_SELF)
    V = fd.FunctionSpace(mesh, "CG", degree)
    paper, sharp = fd_qi.patch_constants(V), fd_qi.sharp_constants(V)
    centre = np.abs(mesh.coordinates.dat.data_ro).sum(axis=1).argmin()
    fields = paper.rho, paper.lambda_, sharp.h1, sharp.h1_lower
    rho, lambda_, kappa, attained = (field.dat.data_ro[centre] for field in fields)
    return [rho * lambda_, kappa, attained]


def figure(degrees: Sequence[int], stretches: Sequence[float]) -> Figure:
    result = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = result.subplots(1, 2)
    left.plot(degrees, [constants(degree, 1) for degree in degrees], "o-", label=LABELS)
    left.set(title="regular hexagon", xlabel="degree p", xticks=degrees, ylim=(0, None))
    right.loglog(stretches, [constants(1, stretch) for stretch in stretches], "o-", label=LABELS)
    right.set(title="stretched hexagon, p = 1", xlabel="aspect ratio")
    for axes in left, right:
        axes.set_ylabel("H¹ constant")
        axes.grid(alpha=0.25)
        axes.legend()
    return result


def whole_mesh_figure(degrees: Sequence[int]) -> Figure:
    """Plot the C in ‖∇(u − Ju)‖ ≤ C ‖∇_h(u − πu)‖ on 4×4 crossed squares."""
    mesh, rows = crossed_squares(4, fd.COMM_SELF), []
    for degree in degrees:
        V = fd.FunctionSpace(mesh, "CG", degree)
        local = [fd_qi.a_priori(V, bound).best_approximation for bound in ("uniform", "sharp")]
        best = fd_qi.best_constant(V)
        rows.append([*local, best.upper, best.lower])
    result = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = result.subplots()
    styles = {"the paper's": "o-", "sharp": "s-", "best, proved": "^-", "attained": "kx:"}
    for column, (label, style) in zip(np.transpose(rows), styles.items(), strict=True):
        axes.semilogy(degrees, column, style, label=label)
    ticks = [1, 2, 3, 5, 10, 20]
    axes.set(title="4×4 crossed squares", xlabel="degree p", ylabel="constant C", xticks=degrees)
    axes.set_yticks(ticks, [*map(str, ticks)])
    axes.minorticks_off()
    axes.grid(alpha=0.25)
    axes.legend(loc="lower center", ncols=4)
    return result


if __name__ == "__main__":
    for name, drawn in {
        "constants": figure(range(1, 7), list(np.logspace(0, 4, 9))),
        "best": whole_mesh_figure(range(1, 7)),
    }.items():
        save_figure(drawn, fd.COMM_WORLD, path := Path(f"results/{name}.png"))
        print(f"Wrote {path}")
