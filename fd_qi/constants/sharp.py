"""The sharp constants, and lower bounds on them. They are not in the paper: see docs/sharp.md."""

from functools import cached_property

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.constants.table import batched_table
from fd_qi.patches.enriched import Enrichment
from fd_qi.patches.spaces import vertex_function
from fd_qi.patches.stars import star_space
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.progress import progress
from fd_qi.runtime.types import Dirichlet, FloatArray


class SharpConstants:
    """The result of ``sharp_constants``. All attributes are CG1 Functions.

    Attributes
    ----------
    h1, l2
        κ_a and κ⁰_a, or the paper's ρ_a λ_a and 2 h_a ρ_a λ_a / d where those are smaller.
    h1_lower, l2_lower
        What actual functions attain on each patch, so that no valid constant is smaller. They take
        one dense problem for each patch, and are computed on first use, collectively.
    """

    def __init__(self, V: WithGeometry, dirichlet: Dirichlet) -> None:
        self._V, self._space = V, star_space(V, dirichlet)
        h1, l2 = batched_table(self._space, sharp=True).factors(sharp=True)
        self.h1 = vertex_function(V.mesh(), h1, "kappa_h1")
        self.l2 = vertex_function(V.mesh(), l2, "kappa_l2")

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


def sharp_constants(V: WithGeometry, *, dirichlet: Dirichlet = "on_boundary") -> SharpConstants:
    """Compute κ_a and κ⁰_a, with ‖∇D_a πu‖ ≤ κ_a E_a and ‖D_a πu‖ ≤ κ⁰_a E_a for every u."""
    return SharpConstants(V, dirichlet)
