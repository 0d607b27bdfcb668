"""A multiscale method for a rough coefficient, with an error bound that has no unknown constant.

    ./run python experiments/multiscale.py

It solves −div(a ∇u) = 1 in the fine functions that are orthogonal in energy to the kernel of J.
docs/multiscale.md has the proof. The linear algebra is SciPy's, so this runs on one rank.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh, splu, spsolve

import fd_qi
from fd_qi.reporting.graphs import curve, save_figure
from fd_qi.reporting.tables import aligned
from fd_qi.runtime.types import FloatArray, IntArray

A_MIN, A_MAX = 0.01, 1.0


def linear_space(squares: int) -> WithGeometry:
    return fd.FunctionSpace(fd.UnitSquareMesh(squares, squares, comm=fd.COMM_SELF), "CG", 1)


def free_nodes(V: WithGeometry) -> IntArray:
    return np.setdiff1d(np.arange(V.dim()), V.boundary_nodes("on_boundary"))


def free_part(matrix: PETSc.Mat, rows: WithGeometry, columns: WithGeometry) -> csr_array:
    """Return ``matrix`` between the nodes that are not on the boundary."""
    whole = csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())
    return whole[free_nodes(rows)][:, free_nodes(columns)]


class FineProblem:
    """P1 on ``squares``² squares, with a = A_MIN or A_MAX at random on each of ``tiles``² tiles.

    Vectors hold the values at the free nodes.
    """

    def __init__(self, squares: int, tiles: int) -> None:
        self.W = W = linear_space(squares)
        mesh, v, w = W.mesh(), fd.TestFunction(W), fd.TrialFunction(W)
        self.tiles = np.random.default_rng(0).choice([A_MIN, A_MAX], (tiles, tiles))
        self.centres = mesh.coordinates.dat.data_ro[W.cell_node_list].mean(axis=1)
        column, row = (tiles * self.centres).astype(int).T
        self.a = fd.Function(fd.FunctionSpace(mesh, "DG", 0), val=self.tiles[row, column])
        stiffness = fd.assemble(self.a * fd.inner(fd.grad(w), fd.grad(v)) * fd.dx).petscmat
        mass = fd.assemble(w * v * fd.dx).petscmat
        self.stiffness, self.mass = free_part(stiffness, W, W), free_part(mass, W, W)
        self.load = mass.getRowSum().array[free_nodes(W)]  # of f = 1, whose norm is 1
        self.solve = splu(self.stiffness.tocsc()).solve

    def energy_norm(self, v: FloatArray) -> float:
        return float(np.sqrt(v @ self.stiffness @ v))

    def cell_energies(self, v: FloatArray) -> FloatArray:
        """Return ‖√a ∇v‖² on each cell."""
        function = fd.Function(self.W)
        function.dat.data[free_nodes(self.W)] = v
        cell = fd.TestFunction(self.a.function_space())
        return fd.assemble(self.a * fd.grad(function) ** 2 * cell * fd.dx).dat.data_ro


class Errors(NamedTuple):
    """Errors against the fine solution in the energy norm, and their bounds, for ‖f‖ = 1."""

    coarse: float  # of plain coarse elements, for f = 1
    multiscale: float  # for f = 1
    worst: float  # of the multiscale method, for the worst f
    optimal_bound: float
    default_bound: float


class Multiscale:
    """The method for P1 on ``squares``² coarse squares, each of which is made of fine ones."""

    def __init__(self, fine: FineProblem, squares: int) -> None:
        self.fine, self.squares, self.V = fine, squares, linear_space(squares)
        V, W = self.V, fine.W
        self.J = free_part(fd_qi.QuasiInterpolator(V).matrix_from(W), V, W)
        # The fine space's own J is a projection, so it embeds the coarse space.
        self.hats = free_part(fd_qi.QuasiInterpolator(W).matrix_from(V), W, V)
        # With the stiffness matrix A, the columns of A⁻¹Jᵀ are A-orthogonal to the kernel of J.
        self.basis = fine.solve(self.J.T.toarray())
        self._stiffness = cho_factor(self.J @ self.basis)

    def error(self, load: FloatArray) -> FloatArray:
        """Return the fine solution less the multiscale one."""
        return self.fine.solve(load) - self.basis @ cho_solve(self._stiffness, load @ self.basis)

    def worst_error(self) -> float:
        """Return the largest energy error for ‖f‖ = 1. Its square is (f, error)."""
        mass = self.fine.mass
        form = LinearOperator(mass.shape, lambda f: mass @ self.error(mass @ f), dtype=float)
        start = np.random.default_rng(0).standard_normal(mass.shape[0])
        return float(np.sqrt(eigsh(form, 1, mass.tocsc(), v0=start, tol=1e-8)[0][0]))

    def errors(self) -> Errors:
        fine, hats = self.fine, self.hats
        coarse = hats @ spsolve(hats.T @ fine.stiffness @ hats, hats.T @ fine.load)
        root = np.sqrt(fine.tiles.min())
        return Errors(
            coarse=fine.energy_norm(fine.solve(fine.load) - coarse),
            multiscale=fine.energy_norm(self.error(fine.load)),
            worst=self.worst_error(),
            optimal_bound=fd_qi.a_priori(self.V, "optimal").l2(0) / root,
            default_bound=fd_qi.a_priori(self.V).l2(0) / root,
        )

    def central_corrector(self) -> FloatArray:
        """Return the projection in energy of the central hat function onto the kernel of J."""
        points = self.V.mesh().coordinates.dat.data_ro[free_nodes(self.V)]
        unit = 1.0 * np.isclose(points, 0.5).all(axis=1)
        return self.hats @ unit - self.basis @ cho_solve(self._stiffness, unit)

    def decay(self) -> FloatArray:
        """Return the part of that corrector's norm that lies beyond 0, 1, ... coarse squares."""
        energies = self.fine.cell_energies(self.central_corrector())
        layers = (self.squares * np.abs(self.fine.centres - 0.5).max(axis=1)).astype(int)
        beyond = np.bincount(layers, energies)[::-1].cumsum()[::-1]
        return np.sqrt(beyond / beyond[0])


LABELS = {
    "default_bound": "bound, default constant",
    "optimal_bound": "bound, optimal constant",
    "coarse": "coarse elements, f = 1",
    "worst": "multiscale, worst f",
    "multiscale": "multiscale, f = 1",
}


def figure(methods: Sequence[Multiscale], errors: Sequence[Errors]) -> Figure:
    """Draw the errors, a corrector of the last method but one, and the decay of the last three."""
    result = Figure(figsize=(13, 4.4), layout="constrained")
    left, middle, right = result.subplots(1, 3)
    counts = [method.squares for method in methods]
    for (name, label), marker in zip(LABELS.items(), "v^sDo", strict=True):
        column, style = [getattr(row, name) for row in errors], "--" if "bound" in name else "-"
        curve(left, counts, column, label, marker=marker, linestyle=style)
    left.set(title="errors and bounds", xlabel="coarse squares along a side", ylabel="energy norm")
    left.set_xticks(counts, [*map(str, counts)])
    left.set_xticks([], minor=True)
    left.set_ylim(top=30 * errors[0].default_bound)  # room for the legend
    left.legend(fontsize="small", loc="upper right")

    shown = methods[-2]
    W, sizes = shown.fine.W, np.zeros(shown.fine.W.dim())
    sizes[free_nodes(W)] = np.abs(shown.central_corrector())
    x, y = W.mesh().coordinates.dat.data_ro.T
    scale = LogNorm(1e-6, 1)
    colours = middle.tripcolor(x, y, W.cell_node_list, np.maximum(sizes, 1e-6), norm=scale)
    middle.set(title=f"|corrector| on {shown.squares}×{shown.squares} squares", aspect=1)
    middle.set(xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1))
    result.colorbar(colours, ax=middle)

    for method in methods[-3:]:
        right.semilogy(method.decay(), "o-", label=f"{method.squares}×{method.squares} squares")
    right.set(title="decay of the central corrector", xlabel="distance, in coarse squares")
    right.set(ylabel="part of its energy norm that lies beyond")
    right.locator_params(axis="x", integer=True)
    right.grid(alpha=0.25)
    right.legend()
    return result


def main(fine: FineProblem, counts: Sequence[int], path: Path) -> list[Errors]:
    methods = [Multiscale(fine, squares) for squares in counts]
    errors = [method.errors() for method in methods]
    rows = [
        [str(method.squares), *(f"{value:#.3g}" for value in row), f"{method.decay()[-1]:.1e}"]
        for method, row in zip(methods, errors, strict=True)
    ]
    print(aligned([["squares", *Errors._fields, "corrector in the last layer"], *rows]))
    save_figure(figure(methods, errors), fd.COMM_SELF, path)
    print(f"Wrote {path}")
    return errors


if __name__ == "__main__":
    main(FineProblem(squares=128, tiles=64), [2, 4, 8, 16, 32], Path("results/multiscale.png"))
