"""A coercive system from cell matrices, with a solver that suits its size."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array

from fd_qi.diffusion.forms.null_space import NullSpace
from fd_qi.elements.layout import StarSpace
from fd_qi.errors import LimitError
from fd_qi.runtime.factorization import check_memory, use_cholesky
from fd_qi.runtime.interrupts import uninterrupted
from fd_qi.runtime.matrices import PREFIX, assembled, summed_matrix
from fd_qi.runtime.types import FloatArray

# Up to this many unknowns, times the degree, a factorization is quicker than multigrid.
_DIRECT = {1: np.inf, 2: 10_000, 3: 2_000}
_MAX_ITERATIONS = 300
# In 2D, factorizing so many unknowns takes about as long as so many iterations.
_TYPICAL_SIZE, _TYPICAL_ITERATIONS = 50_000, 40


class _Borrowed:
    """The preconditioner of another solver. PETSc would reset one that is shared outright."""

    def __init__(self, solver: PETSc.KSP) -> None:
        self._solver = solver

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solver.getPC().apply(x, y)


def _upwinded(matrices: FloatArray) -> FloatArray:
    """Add to cell matrices of degree one the least diffusion that outweighs their skew part.

    Algebraic multigrid fails on the plain ones once the cells' Péclet number exceeds about two.
    """
    transposed, corners = matrices.swapaxes(1, 2), range(matrices.shape[1])
    added = np.maximum(np.abs(matrices - transposed) + np.minimum(matrices + transposed, 0), 0) / 2
    added[:, corners, corners] = -added.sum(axis=2)
    return matrices - added


class System:
    """The unknowns are zero on the Dirichlet facets, and at one node of each floating part.

    ``breakdown`` makes the error for a failure. From degree two, ``coarse`` returns a system of
    degree one that serves as a coarse level. One that is not ``symmetric`` takes GMRES or LU.
    """

    @PETSc.Log.EventDecorator("fd_qi.assemble")
    def __init__(
        self,
        space: StarSpace,
        matrices: FloatArray,
        null_space: NullSpace,
        breakdown: Callable[[str], LimitError],
        coarse: Callable[[], "System"] | None = None,
        symmetric: bool = True,
    ) -> None:
        self._breakdown, self._symmetric = breakdown, symmetric
        self.space, self._coarse = space, coarse if space.element.degree > 1 else None
        stars, halo, nodes = space.stars, space.node_halo, space.nodes[space.stars.own_cells]
        self.fixed = space.all_fixed()
        if null_space.dim:
            numbers = halo.global_numbers()
            self.fixed |= np.isin(numbers, null_space.least(numbers[nodes].min(axis=1)))

        def summed(blocks: FloatArray) -> PETSc.Mat:
            matrix = assembled(blocks, nodes, halo, self.fixed, stars.comm)
            for option in () if symmetric else (PETSc.Mat.Option.SPD, PETSc.Mat.Option.SYMMETRIC):
                matrix.setOption(option, False)
            return matrix

        self.matrix = self._preconditioned = summed(matrices)
        size = self.matrix.getSize()[0]
        self._direct = size <= _DIRECT[stars.dim] * space.element.degree
        # Many loads, or a slow iteration, make a factorization pay after all.
        growth = max(size / _TYPICAL_SIZE, 1) ** 0.5
        self._iterations_left = _TYPICAL_ITERATIONS * growth if stars.dim == 2 else np.inf
        # The user's choice of a method holds at any size, until it fails.
        self._chosen = any(map(PETSc.Options(PREFIX).hasName, ("ksp_type", "pc_type")))
        if self._chosen:
            self._direct, self._coarse, self._iterations_left = False, None, np.inf
        if not (symmetric or self._direct or self._chosen) and space.element.degree == 1:
            self._preconditioned = summed(_upwinded(matrices))

    @cached_property
    def _solver(self) -> PETSc.KSP:
        solver = PETSc.KSP().create(self.matrix.comm)
        solver.setOptionsPrefix(PREFIX)
        if self._direct:
            use_cholesky(solver, self.matrix, self.space.stars.dim < 3, self._symmetric)
        else:
            self._use_multigrid(solver)
        if not (self._direct and self._chosen):
            solver.setFromOptions()
        if solver.getType() == "cg":
            solver.setNormType(PETSc.KSP.NormType.NATURAL)
        return solver

    def _use_multigrid(self, solver: PETSc.KSP) -> None:
        """Make ``solver`` a Krylov method, with algebraic multigrid or with two levels."""
        solver.setOperators(self.matrix, self._preconditioned)
        solver.setType("cg" if self._symmetric else "gmres")
        multigrid = solver.getPC()
        if self._coarse is None:
            # The smoothers of GAMG assume real eigenvalues.
            classical = not self._symmetric and PETSc.Sys.hasExternalPackage("hypre")
            multigrid.setType("hypre" if classical else "gamg")
            return
        coarse = self._coarse()
        multigrid.setType("mg")
        multigrid.setMGLevels(2)
        multigrid.setMGInterpolation(1, self._embedding(coarse))
        smoother = multigrid.getMGSmoother(1)  # symmetric Gauss–Seidel, or else ILU
        smoother.setType("richardson")
        smoother.setTolerances(max_it=1)
        smoother.getPC().setType("sor" if self._symmetric else "bjacobi")
        bottom = multigrid.getMGCoarseSolve()
        bottom.setOperators(coarse.matrix)
        bottom.getPC().setType("python")
        bottom.getPC().setPythonContext(_Borrowed(coarse._solver))

    def _embedding(self, coarse: "System") -> PETSc.Mat:
        """Return the matrix that takes the functions of ``coarse`` to this space."""
        space, own = self.space, self.space.stars.own_cells
        nodes, vertices = space.nodes[own, :, None], coarse.space.nodes[own, None]
        shares = space.node_halo.combine(np.bincount(nodes.ravel(), minlength=len(self.fixed)))
        weights = space.element.hat * (~self.fixed / shares)[nodes] * ~coarse.fixed[vertices]
        kept = weights > 1e-14
        where = [np.broadcast_to(index, kept.shape)[kept] for index in (nodes, vertices)]
        local = coo_array((weights[kept], where), (len(self.fixed), len(coarse.fixed)))
        return summed_matrix(
            local.tocsr(), space.node_halo, coarse.space.node_halo, space.stars.comm
        )

    @PETSc.Log.EventDecorator("fd_qi.linear_solve")
    def solve(self, loads: FloatArray, relative: float = 1e-12, absolute: float = 0) -> FloatArray:
        """Return the solution at the owned nodes, for the ``loads`` (cells, nodes) of the cells.

        An iteration stops at the larger of the two errors, which are estimated in the energy norm.
        """
        solution, right = self.matrix.createVecs()
        right.array[:] = self.space.assemble(loads) * ~self.fixed[: self.space.node_halo.owned]
        if right.norm() == 0:
            return np.zeros(len(right.array))
        if not np.isfinite(right.norm()):
            raise self._breakdown("The load overflows")
        most = int(np.clip(self._iterations_left, 1, _MAX_ITERATIONS))
        # GMRES measures no energy, so it has the relative tolerance alone.
        self._solver.setTolerances(relative, absolute * self._symmetric, max_it=most)
        with uninterrupted():
            self._solver.solve(right, solution)
        self._iterations_left -= self._solver.getIterationNumber()
        if self._solver.getConvergedReason() > 0:
            return solution.array * ~self.fixed[: self.space.node_halo.owned]
        if self._direct:
            check_memory(self._solver)
            raise self._breakdown("The Galerkin matrix cannot be factorized")
        self._direct = True
        del self._solver
        return self.solve(loads)
