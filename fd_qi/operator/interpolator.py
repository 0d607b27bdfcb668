"""The quasi-interpolant J."""

from functools import partial

import numpy as np
import petsctools
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from scipy.sparse import csr_array, eye_array, kron, vstack

from fd_qi.elements.layout import StarSpace, star_space
from fd_qi.elements.spaces import (
    broken_space,
    cell_values,
    check_space,
    make_function,
    shaped_space,
    standalone,
)
from fd_qi.meshes.markers import resolve_markers
from fd_qi.meshes.nodes import global_cell_nodes
from fd_qi.operator.local_best import check_quadrature_degree, coefficients, target_for
from fd_qi.operator.tape import record
from fd_qi.patches.batched import BatchedEngine
from fd_qi.runtime.matrices import petsc_matrix
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import Dirichlet, FloatArray

CITATION = "ChaumontFreletVohralik"
petsctools.add_citation(
    CITATION,
    """
@Unpublished{ChaumontFreletVohralik,
  author = {T. Chaumont-Frelet and M. Vohral{\\'i}k},
  title  = {A quasi-interpolation operator yielding fully computable error bounds},
  note   = {Preprint},
}
""",
)


class QuasiInterpolator:
    """The operator J u = Σ_a s_h^a(πu), which projects H¹ onto ``V``.

    Parameters
    ----------
    V
        A Lagrange space on simplices. With a scalar space, a vector or tensor u is mapped
        componentwise into the matching space.
    dirichlet
        Where Ju vanishes: "on_boundary", facet markers or group names, or None.
    quadrature_degree
        The degree of a rule to use for πu in place of the standard one.
    """

    def __init__(
        self,
        V: WithGeometry,
        *,
        dirichlet: Dirichlet = "on_boundary",
        quadrature_degree: int | None = None,
    ) -> None:
        petsctools.cite(CITATION)
        check_space(V)
        check_quadrature_degree(quadrature_degree)
        self.V = standalone(V)
        self._markers = resolve_markers(V.mesh(), dirichlet)
        self._quadrature_degree = quadrature_degree
        self._space: StarSpace | None = None
        self._refresh()

    def _refresh(self) -> StarSpace:
        """Set up, and do so again if the mesh has moved or its markers have changed."""
        space = star_space(self.V, self._markers)
        if space is not self._space:
            self._space, self._engine, self._matrix = space, BatchedEngine(space), None
        return space

    def __call__(self, u: object) -> Function:
        """Return Ju for a UFL expression, a Function on any mesh, a formula or a callable."""
        return record(self._apply(u), u, self._apply, partial(pull_back, dirichlet=self._markers))

    @no_annotations
    def _apply(self, u: object) -> Function:
        space, target = self._refresh(), target_for(u, self.V)
        values = coefficients(target, space.element, self._quadrature_degree)
        return reconstruct(self.V, self._engine, values, target.shape)

    @property
    def broken_space(self) -> WithGeometry:
        """Broken P_p with the nodes of ``V``: the space of πu, and the domain of ``matrix``."""
        return broken_space(self.V, self.V.value_shape)

    @property
    def matrix(self) -> PETSc.Mat:
        """The matrix of J from ``broken_space`` to ``V``, assembled on first use."""
        space = self._refresh()
        if self._matrix is None:
            self._matrix = self._assemble(space)
        return self._matrix

    @PETSc.Log.EventDecorator("fd_qi.matrix")
    def _assemble(self, space: StarSpace) -> PETSc.Mat:
        stars, block, broken = space.stars, self.V.block_size, self.broken_space
        slots = stars.cell_halo.extend(global_cell_nodes(broken)).ravel()
        width = stars.comm.allreduce(broken.node_set.size)
        nodes, parts = [np.empty(0, int)], [csr_array((0, width))]
        with collective(stars.comm):
            for row_nodes, lengths, columns, entries in self._engine.potential_rows():
                starts = np.concatenate([[0], np.cumsum(lengths)])
                rows = csr_array((entries, slots[columns], starts), (len(lengths), width))
                distinct, which = np.unique(row_nodes, return_inverse=True)
                nodes.append(space.node_halo.global_numbers()[distinct])
                parts.append(_selection(which, len(distinct)).T.tocsr() @ rows)

        # The rows of a node come from several chunks and ranks. A product adds them up.
        scatter = _selection(np.concatenate(nodes), stars.comm.allreduce(self.V.node_set.size))
        left, right = (
            petsc_matrix(kron(rows, eye_array(block), "csr") if block > 1 else rows, W, stars.comm)
            for rows, W in ((scatter, self.V), (vstack(parts, "csr"), broken))
        )
        return left.transposeMatMult(right)


@PETSc.Log.EventDecorator("fd_qi.potentials")
def reconstruct(
    V: WithGeometry, engine: BatchedEngine, broken: FloatArray, shape: tuple[int, ...]
) -> Function:
    """Return Σ_a s_h^a(v), for v given on the owned cells as (cells, components, nodes)."""
    space = engine.space
    petsctools.cite(CITATION)
    broken = space.stars.cell_halo.extend(broken)
    with collective(space.stars.comm):
        total = engine.sum_potentials(broken)
    V = (
        standalone(V)
        if V.value_shape == shape
        else shaped_space(V.mesh(), space.element.ufl, shape)
    )
    return make_function(V, space.node_halo.reduce(total), "quasi_interpolant")


def pull_back(V: WithGeometry, dual: FloatArray, dirichlet: Dirichlet) -> FloatArray:
    """Apply the transpose of J's matrix: from the owned nodes of ``V`` to those of its cells."""
    J = QuasiInterpolator(V, dirichlet=dirichlet)
    broken, vector = Function(J.broken_space), J.matrix.createVecLeft()
    vector.array[:] = dual.ravel()
    with broken.dat.vec_wo as image:
        J.matrix.multTranspose(vector, image)
    return cell_values(broken)


def _selection(columns: np.ndarray, width: int) -> csr_array:
    """Return the matrix whose row i has a single one, in ``columns[i]``."""
    count = len(columns)
    return csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width))


def quasi_interpolate(
    u: object,
    V: WithGeometry,
    *,
    dirichlet: Dirichlet = "on_boundary",
    quadrature_degree: int | None = None,
) -> Function:
    """Return Ju in one call. See QuasiInterpolator."""
    return QuasiInterpolator(V, dirichlet=dirichlet, quadrature_degree=quadrature_degree)(u)
