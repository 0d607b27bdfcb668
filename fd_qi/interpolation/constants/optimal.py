"""The duality of the sharp constants, on the whole mesh at once. docs/sharp.md has the proof.

The unknowns are a broken function v of degree p, and a trace û of higher degree on each facet. Q is
the sum over the cells of the inverse flux energy of û − v, and G is the squared norm of v − Jv. The
wanted μ is the largest eigenvalue of G x = μ Q x.
"""

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.elements import reference
from fd_qi.elements.cell_problems import stiffness_matrices
from fd_qi.elements.layout import StarSpace
from fd_qi.errors import LimitError, keyword
from fd_qi.interpolation.constants.table import batched_table
from fd_qi.meshes.facets import number_facets
from fd_qi.patches.batched import BatchedEngine
from fd_qi.patches.energies import extra_modes, sharp_energy
from fd_qi.patches.matrix import block_diagonal, broken_numbers, defect_matrix
from fd_qi.runtime.eigenvalues import dominant_eigenpair, exceeds_all
from fd_qi.runtime.exchange import Halo, rank_offsets
from fd_qi.runtime.matrices import assembled, cellwise_matrix, upper_half
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import BoolArray, FloatArray, IntArray

RICHER = 2  # by how many degrees the traces exceed p
# The most cells for each dimension, by degree from one on. Each takes less than 8 GB.
MAX_CELLS = {
    1: [2_000_000 // (degree + 1) for degree in range(1, 21)],
    2: [210_000, 65_000, 38_000, 22_000, 14_000, 9000, 6000, 4000, 3000, 2000, 1500, 1100],
    3: [15_000, 4500, 1700, 700, 300],
}

# The flux energy is singular. This share of its largest eigenvalue, added to all, can only raise μ.
_PADDING = 1e-9
_ROUNDING = 1e-4  # what that leaves uncertain in the pivots, with a wide margin
_MARGINS = 0.002, 0.01, 0.05, 0.3, 3.0  # over the iteration's μ, tried in turn
_NEGLIGIBLE = 1e-12


def check_size(space: StarSpace) -> None:
    """Raise a LimitError if the sparse factorizations would be too large."""
    dim, degree, stars = space.element.dim, space.element.degree, space.stars
    cells, most = stars.comm.allreduce(stars.cell_halo.owned), MAX_CELLS[dim][degree - 1]
    if cells > most:
        raise LimitError(
            f"The best constant needs a global factorization, and its limit at degree {degree} in "
            f"{dim}D is {most} cells. This mesh has {cells}. Use "
            + keyword('bound="sharp"')
            + ", or a coarser mesh."
        )


class ErrorPencil:
    """G and Q, for the norm "h1" or "l2". In L², the energy of each cell is weighted by h_K²."""

    @PETSc.Log.EventDecorator("fd_qi.pencil")
    def __init__(self, space: StarSpace, norm: str, richer: int = RICHER) -> None:
        self._space, self._richer = space, richer
        stars, element, own = space.stars, space.element, space.stars.own_cells
        numbers, owned = self._numbers()
        halo = Halo(stars.comm, owned, numbers)
        local, left_out = halo.localize(numbers), self._left_out()
        fixed = halo.combine(np.bincount(local[left_out], minlength=halo.size)) > 0
        blocks = np.empty((*numbers.shape, numbers.shape[1]))
        for part in slices(len(blocks), 2**20 // numbers.shape[1] ** 2):
            blocks[part] = self._inverse_energies(np.arange(part.start, part.stop))
        if norm == "h1":
            gram = stiffness_matrices(element, stars.metric[own])
        else:
            blocks *= stars.diameter[own, None, None] ** 2
            gram = np.abs(stars.determinant[own, None, None]) * reference.mass(element)
        self.Q = upper_half(assembled(blocks, local, halo, fixed, stars.comm))
        del blocks

        kept = np.where(left_out, -1, numbers)[:, : element.size].reshape(-1, 1)
        select = cellwise_matrix(np.ones((len(kept), 1, 1)), kept, owned, stars.comm)
        whole, weight = defect_matrix(BatchedEngine(space)), block_diagonal(space, gram)
        defect = whole.matMult(select)
        weighted = weight.matMult(defect)
        self.G = upper_half(defect.transposeMatMult(weighted))
        for matrix in select, whole, weight, defect, weighted:
            matrix.destroy()

    def _numbers(self) -> tuple[IntArray, int]:
        """Return the global numbers of the unknowns of each owned cell, and how many are owned.

        They are v, then û at the facet nodes of degree p, then the further modes of û.
        """
        stars, element = self._space.stars, self._space.element
        cells, (halo, facets) = stars.cell_halo.owned, number_facets(stars)
        nodal, extra = element.facet_nodes.shape[1], extra_modes(element, self._richer)
        in_cells, on_facets = cells * element.size, halo.owned * (nodal + extra)
        start = rank_offsets(stars.comm, in_cells + on_facets)[stars.comm.rank]
        starts = start + in_cells + (nodal + extra) * np.arange(halo.owned)
        starts = halo.extend(starts)[facets, None]
        parts = (
            start + np.arange(in_cells).reshape(cells, element.size),
            (starts + element.facet_order.argsort(axis=1)).reshape(cells, (stars.dim + 1) * nodal),
            (starts + nodal + np.arange(extra)).reshape(cells, (stars.dim + 1) * extra),
        )
        return np.hstack(parts), in_cells + on_facets

    def _left_out(self) -> BoolArray:
        """Flag û on the Dirichlet facets, and one value of v at each free node.

        That removes the conforming functions, on which both forms vanish.
        """
        space, element, own = self._space, self._space.element, self._space.stars.own_cells
        slots, first = broken_numbers(space), np.full(space.node_halo.size, np.iinfo(np.int64).max)
        np.minimum.at(first, space.nodes[own], slots)
        first = np.where(space.all_fixed(), -1, space.node_halo.combine(first, np.minimum))
        counts = element.facet_nodes.shape[1], extra_modes(element, self._richer)
        traces = [space.dirichlet[own].repeat(count, axis=1) for count in counts]
        return np.hstack([first[space.nodes[own]] == slots, *traces])

    def _inverse_energies(self, cells: IntArray) -> FloatArray:
        element, metric = self._space.element, self._space.stars.metric
        energies = sharp_energy(element, self._richer)(metric, cells, 0 * cells)[:, :-1, :-1]
        values, vectors = np.linalg.eigh(energies)
        values = np.maximum(values, 0) + _PADDING * values[:, -1:]
        gap = np.hstack([np.zeros((values.shape[1], element.size)), np.eye(values.shape[1])])
        gap[np.arange(element.facet_nodes.size), element.facet_nodes.ravel()] = -1
        roots = (vectors / np.sqrt(values[:, None])).swapaxes(1, 2) @ gap
        # The nodes inside a cell are always left out, and need some entry on the diagonal.
        return roots.swapaxes(1, 2) @ roots + np.diag(~gap.any(axis=0))

    def estimate(self) -> float:
        """Return μ by iteration, which comes from below and so proves nothing."""
        return dominant_eigenpair(self.G, self.Q, 1e-2, absolute=False)[0]

    def proves(self, value: float) -> bool:
        """Tell whether the count of the pivots shows that μ is below ``value``."""
        return exceeds_all(value * (1 - _ROUNDING), self.G, self.Q)

    def destroy(self) -> None:
        """Free the matrices now. Collective."""
        self.G.destroy()
        self.Q.destroy()


@PETSc.Log.EventDecorator("fd_qi.optimal")
def nonconformity(space: StarSpace, norm: str, richer: int = RICHER) -> float:
    """Return a proved μ, which is infinite if rounding leaves none. It is kept with the space.

    In H¹, ‖∇_h(πu − Ju)‖² ≤ μ Σ e_K². In L², ‖πu − Ju‖² ≤ μ Σ h_K² e_K².
    """
    key = f"optimal {norm} {richer}"
    if key not in space.memo:
        check_size(space)
        batched_table(space)  # refuses the meshes on which μ is infinite
        pencil = ErrorPencil(space, norm, richer)
        below = pencil.estimate()
        trials = (below * (1 + margin) + _NEGLIGIBLE for margin in _MARGINS)
        space.memo[key] = next(filter(pencil.proves, trials), np.inf)
        pencil.destroy()
    return space.memo[key]
