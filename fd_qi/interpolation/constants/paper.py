"""The paper's constants, as Firedrake Functions."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from matplotlib.figure import Figure

from fd_qi.elements.layout import StarSpace, star_space
from fd_qi.elements.spaces import cell_function, vertex_function
from fd_qi.errors import check_choice
from fd_qi.interpolation.constants.report import Report, lambda_figure
from fd_qi.interpolation.constants.table import batched_table, patch_mesh_table
from fd_qi.reporting.tables import summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import Dirichlet


@dataclass(frozen=True, repr=False)
class PatchConstants:
    """The result of ``patch_constants``.

    Attributes
    ----------
    lambda_, rho, h : Function
        λ_a, ρ_a and h_a, as CG1 Functions.
    c_cell : Function
        c_K, the largest ρ_a λ_a at the vertices of each cell, as a DG0 Function.
    c_omega : float
        c_Ω, the largest ρ_a λ_a of all.
    """

    lambda_: Function
    rho: Function
    h: Function
    c_cell: Function
    c_omega: float
    _space: StarSpace

    def report(self, bound: str = "localized") -> Report:
        """Return what ``fd-qi constants`` prints, to be printed or saved."""
        return Report(self.h.function_space().mesh(), self._space, bound)

    def plot(self) -> Figure:
        """Draw the largest λ_a of each cell."""
        return lambda_figure(self.h.function_space().mesh(), self._space)

    @entry_point
    def save(self, directory: str | PathLike) -> list[Path]:
        """Write the files of ``fd-qi constants``, and return their paths."""
        return self.report().save(directory)

    def __repr__(self) -> str:
        sizes = {"degree": self._space.element.degree, "vertices": self.h.function_space().dim()}
        return summary("PatchConstants", **sizes, c_omega=self.c_omega)


@entry_point
def patch_constants(
    V: WithGeometry, method: str = "batched", *, dirichlet: Dirichlet = "on_boundary"
) -> PatchConstants:
    """Compute the constants of the paper's error bounds for every vertex patch.

    λ_a is the largest ratio ‖∇_h(I^p(ψ_a v) − s_h^a(v))‖ / ‖r_h^a(v)‖ over the broken polynomials
    v, and ρ_a = 1 + max(h_K / τ_K^a) / π measures the shape of the cells at the vertex a.

    Parameters
    ----------
    V : FunctionSpace
        A Lagrange space of degree p on simplices. The constants belong to its nodes.
    method : {"batched", "patch_mesh"}
        The second builds a ``Patch`` for each vertex, and is far slower.
    dirichlet : str, int, list or None
        The Dirichlet facets: "on_boundary", facet markers or group names, or None.

    Returns
    -------
    PatchConstants
        λ_a, ρ_a and h_a at the vertices, c_K on the cells, and c_Ω.

    Raises
    ------
    MeshError, SpaceError, BoundaryError
        If the mesh or the space is outside the hypotheses, or a marker is unknown.
    LimitError
        If the degree, the size of a patch or the stretching of a cell is beyond the limits.

    Examples
    --------
    >>> import firedrake as fd, fd_qi
    >>> V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    >>> constants = fd_qi.patch_constants(V)
    >>> print(f"{constants.rho.dat.data_ro.max():.4f}")  # 1 + 2 / π, at a right angle
    1.6366
    >>> constants
    PatchConstants(degree=1, vertices=25, c_omega=3.813)
    """
    check_choice("method", method, ("batched", "patch_mesh"))
    space = star_space(V, dirichlet)
    table, mesh = batched_table(space) if method == "batched" else patch_mesh_table(space), V.mesh()
    c = table.rho * table.lambda_
    return PatchConstants(
        vertex_function(mesh, table.lambda_, "lambda"),
        vertex_function(mesh, table.rho, "rho"),
        vertex_function(mesh, table.h, "h"),
        cell_function(mesh, space.stars.cell_maxima(c), "c_cell"),
        global_max(V.comm, c),
        space,
    )
