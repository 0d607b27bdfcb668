"""The sharp constants, and lower bounds on them. They are not in the paper: see docs/sharp.md."""

from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

from fd_qi.elements.layout import star_space
from fd_qi.elements.spaces import vertex_function
from fd_qi.interpolation.constants.report import Report
from fd_qi.interpolation.constants.table import batched_table
from fd_qi.patches.enriched import Enrichment
from fd_qi.reporting.pictures import cell_figure
from fd_qi.reporting.tables import summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.parallel import collective, global_max
from fd_qi.runtime.progress import progress
from fd_qi.runtime.types import Dirichlet, FloatArray


class SharpConstants:
    """The result of ``sharp_constants``. All attributes are CG1 Functions.

    Attributes
    ----------
    h1, l2 : Function
        κ_a and κ⁰_a, or the paper's ρ_a λ_a and 2 h_a ρ_a λ_a / d where those are smaller.
    h1_lower, l2_lower : Function
        What actual functions attain on each patch, so that no valid constant is smaller. They take
        one dense problem for each patch, and are computed on first use, collectively.
    """

    def __init__(self, V: WithGeometry, dirichlet: Dirichlet) -> None:
        self._V, self._space = V, star_space(V, dirichlet)
        h1, l2 = batched_table(self._space, sharp=True).factors(sharp=True)
        self.h1 = vertex_function(V.mesh(), h1, "kappa_h1")
        self.l2 = vertex_function(V.mesh(), l2, "kappa_l2")
        self._largest = global_max(V.comm, h1)

    @cached_property
    @PETSc.Log.EventDecorator("fd_qi.lower_bounds")
    def _attained(self) -> FloatArray:
        enrichment, stars = Enrichment(self._V, self._space), self._space.stars
        ratios = np.empty((stars.vertex_halo.owned, 2))
        with collective(stars.comm):
            for vertex in progress(range(len(ratios)), "lower bounds", stars.comm):
                ratios[vertex] = [attained.ratio for attained in enrichment.attain(vertex)]
        return ratios

    @cached_property
    def h1_lower(self) -> Function:
        return vertex_function(self._V.mesh(), self._attained[:, 0], "kappa_h1_lower")

    @cached_property
    def l2_lower(self) -> Function:
        return vertex_function(self._V.mesh(), self._attained[:, 1], "kappa_l2_lower")

    def report(self, bound: str = "sharp", lower_bounds: bool = False) -> Report:
        """Return what ``fd-qi constants`` prints, to be printed or saved."""
        lower = [self.h1_lower, self.l2_lower] if lower_bounds else []
        return Report(self._V.mesh(), self._space, bound, [self.h1, self.l2, *lower])

    def plot(self) -> Figure:
        """Draw the largest κ_a of each cell."""
        values = self._space.stars.cell_maxima(self.h1.dat.data_ro)
        return cell_figure(self._V.mesh(), "largest κ$_a$ of each cell", values)

    @entry_point
    def save(self, directory: str | PathLike, lower_bounds: bool = False) -> list[Path]:
        """Write the files of ``fd-qi constants --bound sharp``, and return their paths."""
        return self.report(lower_bounds=lower_bounds).save(directory)

    def __repr__(self) -> str:
        sizes = {"degree": self._space.element.degree, "vertices": self.h1.function_space().dim()}
        return summary("SharpConstants", **sizes, largest_h1=self._largest)


@entry_point
def sharp_constants(V: WithGeometry, *, dirichlet: Dirichlet = "on_boundary") -> SharpConstants:
    """Compute κ_a and κ⁰_a, with ‖∇D_a πu‖ ≤ κ_a E_a and ‖D_a πu‖ ≤ κ⁰_a E_a for every u.

    Here D_a v = I^p(ψ_a v) − s_h^a(v), and E_a is ‖∇_h(u − πu)‖ on the patch of the vertex a.

    Parameters
    ----------
    V : FunctionSpace
        A Lagrange space of degree p on simplices.
    dirichlet : str, int, list or None
        The Dirichlet facets: "on_boundary", facet markers or group names, or None.

    Returns
    -------
    SharpConstants
        The constants at the vertices, and on request what functions attain.

    Raises
    ------
    MeshError, SpaceError, BoundaryError
        If the mesh or the space is outside the hypotheses, or a marker is unknown.
    LimitError
        If the degree, the size of a patch or the stretching of a cell is beyond the limits.
    """
    return SharpConstants(V, dirichlet)
