"""Approximate eigenpairs (Λ_i, u_i) in a Lagrange space, by the method of Rayleigh and Ritz.

No bound relies on their being right, or complete: poor ones only make the intervals wide. The
solver finds the largest μ = 1 / (λ + σ) of b x = μ (a + σb) x, since b may be singular.
"""

from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import eigh

from fd_qi.arithmetic import rounding
from fd_qi.diffusion.forms.system import System
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.runtime import memory
from fd_qi.runtime.eigenvalues import dominant_eigenpairs
from fd_qi.runtime.matrices import assembled, shell_matrix
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.pencil import Pencil
from fd_qi.spectra.shift import shift_for_constants, shift_for_ritz_values

_NO_GAP = 0.05  # a relative gap below this, over the number of modes, is taken for a cluster
_LARGEST_CLUSTER = 30
_NEAR_REACTION = 1 - 1e-6  # of the reaction's bound: the most that the solver takes from λ
_TINY = 0.01  # of σ: a smaller Ritz value loses digits in 1/μ − σ


@dataclass(frozen=True)
class Modes:
    """Ritz pairs for the positive eigenvalues, from the least. Each has about b(u, u) = 1."""

    element: LagrangeElement
    ritz: FloatArray  # (modes,): the Λ_i
    values: FloatArray  # (modes, cells, nodes): continuous, and zero on the Dirichlet facets
    shift: float = 0.0  # the σ of shift.py that suits them

    def first(self, count: int) -> "Modes":
        """Return the ``count`` lowest, without a copy."""
        return replace(self, ritz=self.ritz[:count], values=self.values[:count])


class _WithoutMeans:
    """The matrix of b(u − ū, v), where ū is the mean by b on each floating part.

    It is ``matrix`` − RᵀR, where R has the ``rows`` b(1, ·) / b(1, 1)^½ of the parts.
    """

    def __init__(self, matrix: PETSc.Mat, rows: FloatArray) -> None:
        self._matrix, self._rows, self._comm = matrix, rows, matrix.comm.tompi4py()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, y)
        y.array[:] -= self._comm.allreduce(self._rows @ x.array_r) @ self._rows


def _mass_matrices(terms: list[MassTerm], element: LagrangeElement, cells: int) -> FloatArray:
    """Return the cell matrices (cells, nodes, nodes) of the sum of some mass ``terms``."""
    matrices = np.zeros((cells, element.size, element.size))
    for term in terms:
        term.add_matrices(element, matrices)
    return matrices


def _system(pencil: Pencil, element: LagrangeElement, shift: float, b: FloatArray) -> System:
    """Return the Galerkin system of a + σb, from the cell matrices of ``b``."""
    form = pencil.form
    if not shift:
        return form.system(element.degree)
    a = form.matrices(element) if form.energy.varies else form.frozen.matrices(element)
    space = form.frozen.space(element.degree)
    return System(space, a + shift * b, pencil.weightless, form.frozen.breakdown)


class RitzProblem:
    """The matrices of a pencil in the Lagrange space of an ``element``, with a ``shift`` σ ≥ 0.

    Attributes
    ----------
    origin
        The number that the solver takes from each λ. It is −σ, or else positive if a strong
        reaction would crowd the values of 1/λ.
    """

    def __init__(self, pencil: Pencil, element: LagrangeElement, shift: float = 0.0) -> None:
        form, null_space = pencil.form, pencil.null_space
        blocks = _mass_matrices(pencil.weights, element, len(form.cells.region))
        system = _system(pencil, element, shift, blocks)
        self._pencil, self._space, self._shift, space = pencil, system.space, shift, system.space
        self._b_of_one = blocks.sum(axis=2)  # (cells, nodes): b(1, φ)
        self._part_weights = null_space.sums(self._b_of_one.sum(axis=1))

        nodes, self._free = space.nodes[form.frozen.own], ~system.fixed[: space.node_halo.owned]
        blocks *= ~system.fixed[nodes, None]
        mass = assembled(blocks, nodes, space.node_halo, system.fixed, pencil.comm)
        rank = pencil.comm.allreduce(np.count_nonzero(mass.getDiagonal().array_r))
        rank -= null_space.dim if shift else 0  # or else one node of each part is fixed
        self._rank = int(min(rank, pencil.size - null_space.dim))

        self.origin = -shift or max(pencil.reaction_bound * _NEAR_REACTION - pencil.scale, 0.0)
        self._stiffness, self._mass = system.matrix, mass
        if self.origin > 0:
            self._stiffness = system.matrix.copy()
            self._stiffness.axpy(-self.origin, mass, PETSc.Mat.Structure.DIFFERENT)
            self._stiffness.setOption(PETSc.Mat.Option.SPD, True)
        if null_space.dim:
            on_parts = (null_space.part[:, None] == k for k in range(null_space.dim))
            rows = np.array([space.assemble(self._b_of_one * flags) for flags in on_parts])
            rows *= self._free / np.sqrt(self._part_weights)[:, None]
            self._mass = shell_matrix(mass, _WithoutMeans(mass, rows))

    def lowest(self, count: int) -> Modes:
        """Return ``count`` modes, or as many as the space has. Collective."""
        pencil, element, count = self._pencil, self._space.element, min(count, self._rank)
        if not count:
            return Modes(element, np.empty(0), np.empty((0, *self._b_of_one.shape)), self._shift)
        _require_memory(pencil, element, count)
        try:
            mu, vectors = dominant_eigenpairs(self._mass, self._stiffness, count)
        except np.linalg.LinAlgError:
            raise pencil.form.frozen.breakdown("The modes cannot be computed") from None
        mu = mu[mu > rounding.of_sum(mu.max(initial=0), 2)]
        ritz, values = 1 / mu + self.origin, np.empty((len(mu), *self._b_of_one.shape))
        for k, mode in enumerate(values):
            mode[:] = self._on_cells(vectors[k] / np.sqrt(mu[k]))
        if tiny := np.count_nonzero(ritz < _TINY * self._shift):
            ritz[:tiny], values[:tiny] = _rayleigh_ritz(pencil, element, values[:tiny])
        for mode in values:
            if global_max(pencil.comm, -mode) > global_max(pencil.comm, mode):
                mode *= -1
        return Modes(element, ritz, values, self._shift)

    def _on_cells(self, vector: FloatArray) -> FloatArray:
        """Return the nodal values (cells, nodes) of u − ū, for the ``vector`` of u."""
        values, null_space = self._space.on_cells(vector * self._free), self._pencil.null_space
        if not null_space.dim:
            return values
        means = null_space.sums((self._b_of_one * values).sum(axis=1)) / self._part_weights
        return values - null_space.on_cells(means)[:, None]

    def up_to_a_gap(self, count: int) -> tuple[Modes, int]:
        """Return some modes, and how many of them lie below the best gap past ``count``.

        The best is the largest relative gap over the number of modes below it, since each of those
        needs a flux. If the first few show only a cluster, more are computed.
        """
        for extra in 3 + count // 4, _LARGEST_CLUSTER + count // 2:
            modes = self.lowest(count + extra)
            if len(modes.ritz) <= count:
                return modes, len(modes.ritz)
            ritz, below = modes.ritz - self.origin, np.arange(count, len(modes.ritz))
            gaps = 1 - ritz[below - 1] / ritz[below]
            best = int(np.argmax(gaps / below))
            if gaps[best] * below[best] > _NO_GAP:
                break
            if len(ritz) < count + extra:
                return modes, len(ritz)
        return modes, int(below[best])


def _require_memory(pencil: Pencil, element: LagrangeElement, count: int) -> None:
    """Refuse ``count`` modes at once, if they and their fluxes could not be held later."""
    energy, basis = pencil.form.energy, flux_moments(element)
    flux = element.dim * basis.higher.size if energy.diffusion.varies else basis.size
    reaction = element.size if pencil.form.cells in energy.mass_terms else 0
    needed = 8 * count * len(pencil.form.cells.region) * (element.size + flux + reaction + 1)
    task = f"Bounding {count} modes on this mesh"
    memory.require(needed, pencil.comm, task, "Ask for fewer eigenvalues, or use fewer unknowns.")


def _rayleigh_ritz(
    pencil: Pencil, element: LagrangeElement, values: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the Ritz pairs in the span of some ``values`` (modes, cells, nodes) with tiny energy.

    The diffusion acts on differences within each cell, so that a constant has none to rounding.
    """
    energy, cells = pencil.form.energy, values.shape[1]

    def gram(matrices: FloatArray, u: FloatArray) -> FloatArray:
        return pencil.comm.allreduce(np.tensordot(u, matrices @ u.transpose(1, 2, 0), 2))

    a = gram(energy.diffusion.matrices(element), values - values[..., :1])
    a += gram(_mass_matrices([*energy.mass_terms.values()], element, cells), values)
    ritz, rotation = eigh(a, gram(_mass_matrices(pencil.weights, element, cells), values))
    ritz, rotation = pencil.comm.bcast((np.sort(np.abs(ritz)), rotation))
    return ritz, np.tensordot(rotation.T, values, 1)


def modes_of(pencil: Pencil, element: LagrangeElement, count: int) -> tuple[Modes, int]:
    """Return ``RitzProblem.up_to_a_gap``, with a shift if the spectrum needs one. Collective."""
    first = shift_for_constants(pencil)
    modes, below = RitzProblem(pencil, element, first).up_to_a_gap(count)
    pencil.form.release()
    if (second := shift_for_ritz_values(modes.ritz[: below + 1], first)) > first:
        del modes
        return RitzProblem(pencil, element, second).up_to_a_gap(count)
    return modes, below
