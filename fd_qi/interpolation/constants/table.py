"""The constants of the owned vertices as arrays, computed once for each space and checked."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.elements.layout import StarSpace
from fd_qi.errors import LimitError, pinch_error
from fd_qi.meshes.stars import Stars
from fd_qi.patches.batched import BatchedEngine
from fd_qi.patches.patch_mesh import LocalPatch
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.progress import progress
from fd_qi.runtime.types import FloatArray

ACCURACY = 1e-4  # a λ_a that rounding may have changed by more than this is refused
# Up to this degree, and this aspect ratio times the degree, rounding stays below about 1e-9.
_SAFE_DEGREE, _SAFE_STRETCH = 6, 300
# In 1D, from degree 2, κ_a is zero and what is computed is rounding. This makes it reproducible.
_FLOOR = 5e-7


@dataclass(frozen=True)
class Table:
    """Arrays over the owned vertices. The sharp constants are None unless they were asked for."""

    dim: int
    lambda_: FloatArray
    rho: FloatArray
    h: FloatArray
    kappa: FloatArray | None = None
    kappa0: FloatArray | None = None

    def factors(self, sharp: bool) -> tuple[FloatArray, FloatArray]:
        """Return the factors by which E_a bounds ‖∇D_a πu‖ and ‖D_a πu‖."""
        h1 = self.rho * self.lambda_
        l2 = 2 * self.h * h1 / self.dim
        if not sharp:
            return h1, l2
        assert self.kappa is not None and self.kappa0 is not None
        kappa, kappa0 = np.maximum(self.kappa, _FLOOR), np.maximum(self.kappa0, _FLOOR * self.h)
        return np.minimum(h1, kappa), np.minimum(l2, kappa0)


def shape_constants(stars: Stars) -> tuple[FloatArray, FloatArray]:
    """Return ρ_a = 1 + max(h_K / τ_K^a) / π and h_a = max h_K."""
    aspect = stars.over_stars(np.maximum, stars.diameter[:, None] / stars.height)
    return 1 + aspect / np.pi, stars.over_stars(np.maximum, stars.diameter)


def batched_table(space: StarSpace, sharp: bool = False) -> Table:
    """Return the constants from the batched engine. They are kept with the space."""
    memo, key = space.memo, "constants"
    if key not in memo or (sharp and memo[key].kappa is None):
        lambda_, *kappas = _solve_checked(space, sharp).T.copy()
        dim = space.element.dim
        memo[key] = Table(dim, lambda_, *shape_constants(space.stars), *(kappas if sharp else ()))
    return memo[key]


@PETSc.Log.EventDecorator("fd_qi.constants")
def _solve_checked(space: StarSpace, sharp: bool) -> FloatArray:
    """Solve all patches, and the stretched ones again with cell matrices padded beyond rounding.

    The padded result is an upper bound, and its distance from the first shows what rounding can do.
    """
    stars = space.stars
    stars.check_conforming()
    engine = BatchedEngine(space)
    with collective(stars.comm):
        values = engine.constants(engine.vertices, sharp)
        for vertex in np.flatnonzero(np.isinf(values[:, 0]))[:1]:
            raise pinch_error(stars.vertex_name(vertex))

        degree = space.element.degree
        ill_conditioned = np.isnan(values @ np.ones(3)) | (degree > _SAFE_DEGREE)
        stretched = stars.cells[stars.diameter * degree > _SAFE_STRETCH * stars.least_height]
        ill_conditioned[stretched[stretched < len(values)]] = True
        vertices = engine.vertices[ill_conditioned]
        if len(vertices) == 0:
            return values
        upper = engine.padded().constants(vertices, sharp)
        agree = np.abs(upper[:, 0] - values[vertices, 0]) <= ACCURACY * upper[:, 0]
        for vertex in vertices[~agree | np.isnan(upper).any(axis=1)][:1]:
            raise LimitError(
                f"Rounding leaves λ_a uncertain by more than {ACCURACY:g} at "
                f"{stars.vertex_name(vertex)}, where the cells are too stretched for degree "
                f"{degree}. Remesh there, or lower the degree."
            )
        values[vertices] = np.fmax(upper, values[vertices])
    return values


@PETSc.Log.EventDecorator("fd_qi.patch_meshes")
def patch_mesh_table(space: StarSpace) -> Table:
    """Return the paper's constants from one Firedrake mesh for each patch."""
    stars = space.stars
    stars.check_conforming()
    values = np.empty((stars.vertex_halo.owned, 3))
    with collective(stars.comm):
        for vertex in progress(range(len(values)), "patch meshes", stars.comm):
            patch = LocalPatch(space, vertex)
            values[vertex] = patch.lambda_, patch.rho, patch.h
    return Table(stars.dim, *values.T)
