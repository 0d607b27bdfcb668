"""Constants that hold for every function, with no u at hand."""

from os import PathLike
from pathlib import Path

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from matplotlib.figure import Figure

from fd_qi.elements.layout import star_space
from fd_qi.elements.spaces import cell_function, make_function
from fd_qi.interpolation.constants.estimates import Estimates
from fd_qi.interpolation.constants.report import Report
from fd_qi.meshes.nodes import global_cell_nodes
from fd_qi.reporting.pictures import cell_figure
from fd_qi.reporting.tables import summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.exchange import Halo
from fd_qi.runtime.types import Dirichlet


class APrioriConstants(Estimates):
    """The result of ``a_priori``.

    The methods ``h1``, ``l2``, ``cell_h1``, ``cell_l2`` and ``facet_l2`` bound the error of Ju by
    the seminorm |u|_{H^{1+s}}, for an order ``s`` from 0 to p. It counts each mixed derivative
    once, and may be taken cell by cell. ω_K consists of the cells that share a vertex with K.

    Attributes
    ----------
    best_approximation : float
        C with min_v ‖∇(u − v)‖ ≤ ‖∇(u − Ju)‖ ≤ C ‖∇_h(u − πu)‖.
    stability : float
        C with ‖∇Ju‖ ≤ C ‖∇u‖. It is the same number, by Pythagoras on each cell.
    """

    def __init__(self, V: WithGeometry, bound: str, dirichlet: Dirichlet) -> None:
        super().__init__(star_space(V, dirichlet), bound)
        self._mesh, self._kind = V.mesh(), bound

    def cell_h1(self, s: int) -> Function:
        """Return C_K in DG0 with ‖∇(u − Ju)‖_K ≤ C_K |u|_{H^{1+s}(ω_K)}.

        For s = 0, also ‖∇Ju‖_K ≤ C_K ‖∇u‖_{ω_K}.
        """
        return cell_function(self._mesh, self._on_cells(s)[0], "a_priori_h1")

    def cell_l2(self, s: int) -> Function:
        """Return C_K in DG0 with ‖u − Ju‖_K ≤ C_K |u|_{H^{1+s}(ω_K)}."""
        return cell_function(self._mesh, self._on_cells(s)[1], "a_priori_l2")

    def facet_l2(self, s: int) -> Function:
        """Return C_F with ‖u − Ju‖_F ≤ C_F |u|_{H^{1+s}(ω_K)}, for each of the cells K at F.

        It lies in the space "HDiv Trace" of degree 0. In 1D, where facets are vertices, it is CG1.
        """
        stars = self._space.stars
        dim, own, (h1, l2) = stars.dim, stars.own_cells, self._on_cells(s)
        # On a simplex, ‖v‖²_F ≤ |F| / |K| ‖v‖ (‖v‖ + 2 h_K ‖∇v‖ / d).
        squares = l2 * (l2 + 2 / dim * stars.diameter[own] * h1)
        sides = np.sqrt(dim / stars.height[own] * squares[:, None])
        W = FunctionSpace(self._mesh, *(("HDiv Trace", 0) if dim > 1 else ("CG", 1)))
        nodes = global_cell_nodes(W)[:, :: 1 if dim > 1 else -1]
        halo = Halo(stars.comm, W.node_set.size, nodes)
        largest = np.zeros(halo.size)
        np.maximum.at(largest, halo.localize(nodes), sides)
        return make_function(W, halo.reduce(largest, np.maximum), "a_priori_facet")

    def plot(self, s: int = 0) -> Figure:
        """Draw the constants ``cell_h1(s)``."""
        return cell_figure(self._mesh, f"a priori H¹ constants, s = {s}", self._on_cells(s)[0])

    @entry_point
    def save(self, directory: str | PathLike) -> list[Path]:
        """Write the files of ``fd-qi constants`` for this bound, and return their paths."""
        return Report(self._mesh, self._space, self._kind).save(directory)

    def __repr__(self) -> str:
        return summary(
            "APrioriConstants", bound=self._kind, best_approximation=self.best_approximation
        )


@entry_point
def a_priori(
    V: WithGeometry, bound: str = "localized", *, dirichlet: Dirichlet = "on_boundary"
) -> APrioriConstants:
    """Compute the constants of the error estimates for J that hold for all functions at once.

    They follow from a bound of ``certify`` and e_K ≤ ((s + 1)!)^½ (h_K / π)^s |u|_{H^{1+s}(K)}.

    Parameters
    ----------
    V : FunctionSpace
        A Lagrange space of degree p on simplices.
    bound : {"localized", "uniform", "sharp", "optimal"}
        The bound to start from, as in ``certify``.
    dirichlet : str, int, list or None
        The Dirichlet facets: "on_boundary", facet markers or group names, or None.

    Returns
    -------
    APrioriConstants
        The constants on the whole mesh, on each cell and on each facet.

    Raises
    ------
    MeshError, SpaceError, BoundaryError
        If the mesh or the space is outside the hypotheses, or a marker is unknown.
    LimitError
        If the degree, the size of a patch or the stretching of a cell is beyond the limits.
    """
    return APrioriConstants(V, bound, dirichlet)
