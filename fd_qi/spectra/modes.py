"""Approximate eigenfunctions in a Lagrange space. No bound relies on their being right."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.runtime.eigenvalues import dominant_eigenpairs
from fd_qi.runtime.matrices import assembled, shell_matrix
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.pencil import Pencil

_NO_GAP = 0.05  # a relative gap below this, over the number of modes, is taken for a cluster
_LARGEST_CLUSTER = 30
_LOST = 1e-14  # of the largest 1/λ: a smaller one is rounding


@dataclass(frozen=True)
class Modes:
    """Ritz pairs for the positive eigenvalues, from the least. Each has about b(u, u) = 1."""

    element: LagrangeElement
    ritz: FloatArray  # (modes,)
    values: FloatArray  # (modes, cells, nodes): continuous, and zero on the Dirichlet facets

    def first(self, count: int) -> "Modes":
        return Modes(self.element, self.ritz[:count], self.values[:count])


class _LessMeans:
    """The matrix of b(u − ū, v), where ū is the mean by b on each floating part."""

    def __init__(self, matrix: PETSc.Mat, rows: FloatArray) -> None:
        self._matrix, self._rows, self._comm = matrix, rows, matrix.comm.tompi4py()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, y)
        y.array[:] -= self._comm.allreduce(self._rows @ x.array_r) @ self._rows


class RitzProblem:
    """The matrices of a pencil in one Lagrange space."""

    def __init__(self, pencil: Pencil, element: LagrangeElement) -> None:
        form, comm = pencil.form, pencil.comm
        system = form.system(element.degree)
        self._pencil, self._space, space = pencil, system.space, system.space
        blocks = np.zeros((len(pencil.null_space.part), element.size, element.size))
        for term in pencil.weights:
            term.add_matrices(element, blocks)
        self._ones = blocks.sum(axis=2)  # b(1, ·) on each cell
        self._masses = pencil.null_space.sums(self._ones.sum(axis=1))

        nodes, self._free = space.nodes[form.frozen.own], ~system.fixed[: space.node_halo.owned]
        blocks *= ~system.fixed[nodes, None]
        mass = assembled(blocks, nodes, space.node_halo, system.fixed, comm)
        self._rank = comm.allreduce(np.count_nonzero(mass.getDiagonal().array_r))
        self._rank = int(min(self._rank, pencil.size - pencil.null_space.dim))

        # A strong reaction would crowd the values of 1/λ.
        self.shift = max(pencil.floor * (1 - 1e-6) - pencil.scale, 0.0)
        self._stiffness, self._mass = system.matrix, mass
        if self.shift:
            self._stiffness = system.matrix.copy()
            self._stiffness.axpy(-self.shift, mass, PETSc.Mat.Structure.DIFFERENT)
            self._stiffness.setOption(PETSc.Mat.Option.SPD, True)
        if pencil.null_space.dim:
            ones = [
                self._ones * (pencil.null_space.part == k)[:, None]
                for k in range(pencil.null_space.dim)
            ]
            rows = np.array([*map(space.assemble, ones)]) * self._free
            context = _LessMeans(mass, rows / np.sqrt(self._masses)[:, None])
            self._mass = shell_matrix(mass, context)

    def lowest(self, count: int) -> Modes:
        """Return ``count`` modes, or as many as the space has."""
        pencil, space, count = self._pencil, self._space, min(count, self._rank)
        if not count:
            return Modes(space.element, np.empty(0), np.empty((0, *self._ones.shape)))
        try:
            inverses, vectors = dominant_eigenpairs(self._mass, self._stiffness, count)
        except np.linalg.LinAlgError:
            raise pencil.form.frozen.breakdown("The modes cannot be computed") from None
        inverses = inverses[inverses > _LOST * inverses.max(initial=0)]
        values = np.empty((len(inverses), *self._ones.shape))
        for mode, vector, inverse in zip(values, vectors, inverses, strict=False):
            mode[:] = space.on_cells(vector * self._free / np.sqrt(inverse))
            if pencil.null_space.dim:
                means = pencil.null_space.sums((self._ones * mode).sum(axis=1)) / self._masses
                mode -= pencil.null_space.on_cells(means)[:, None]
            if global_max(pencil.comm, -mode) > global_max(pencil.comm, mode):
                mode *= -1
        return Modes(space.element, 1 / inverses + self.shift, values)

    def up_to_a_gap(self, count: int) -> tuple[Modes, int]:
        """Return some modes, and how many of them lie below the best gap past ``count``."""
        for extra in 3 + count // 4, _LARGEST_CLUSTER + count // 2:
            modes = self.lowest(count + extra)
            if len(modes.ritz) <= count:
                return modes, len(modes.ritz)
            ritz, below = modes.ritz - self.shift, np.arange(count, len(modes.ritz))
            gaps = 1 - ritz[below - 1] / ritz[below]
            best = int(np.argmax(gaps / below))
            if gaps[best] * below[best] > _NO_GAP:
                break
            if len(ritz) < count + extra:
                return modes, len(ritz)
        return modes, int(below[best])
