"""The quasi-interpolant J."""

from functools import partial
from math import prod

import petsctools
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from fd_qi.elements.layout import StarSpace, star_space
from fd_qi.elements.spaces import (
    broken_space,
    cell_values,
    check_space,
    make_function,
    shaped_space,
    standalone,
)
from fd_qi.errors import SpaceError, TargetError
from fd_qi.interpolation.operator.linear import local_best_matrix
from fd_qi.interpolation.operator.local_best import (
    check_quadrature_degree,
    coefficients,
    target_for,
    warn_if_too_low,
)
from fd_qi.interpolation.operator.tape import record
from fd_qi.meshes.markers import resolve_markers
from fd_qi.meshes.nodes import global_cell_nodes
from fd_qi.patches.batched import BatchedEngine
from fd_qi.patches.matrix import broken_numbers, operator_matrix, product
from fd_qi.runtime.calls import entry_point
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
    """The operator J u = Σ_a s_h^a(πu), which projects H¹ onto ``V``. Call it on u.

    πu is the best approximation on each cell, and s_h^a(v) is the continuous function on the patch
    of the vertex a that is closest in H¹ to the interpolant of ψ_a v. So u needs no point values,
    and may even jump.

    Parameters
    ----------
    V : FunctionSpace
        A Lagrange space of degree p on simplices. With a scalar space, a vector or tensor u is
        mapped componentwise into the matching space.
    dirichlet : str, int, list or None
        The Dirichlet facets: "on_boundary", facet markers or group names, or None. Ju vanishes
        there.
    quadrature_degree : int, optional
        The degree of a rule to use for πu in place of the standard one.

    Attributes
    ----------
    V : FunctionSpace
        The space of Ju.
    broken_space : FunctionSpace
        Broken P_p with the nodes of ``V``: the space of πu.
    matrix : PETSc.Mat
        The matrix of J from ``broken_space`` to ``V``, assembled on first use.

    Raises
    ------
    MeshError, SpaceError, BoundaryError
        If the mesh or the space is outside the hypotheses, or a marker is unknown.

    Examples
    --------
    >>> import firedrake as fd, fd_qi
    >>> V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    >>> J = fd_qi.QuasiInterpolator(V, dirichlet=None)
    >>> v = J("sqrt(r)")
    >>> bool(abs(J(v).dat.data_ro - v.dat.data_ro).max() < 1e-12)  # J is a projection
    True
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

    @entry_point
    def __call__(self, u: object) -> Function:
        """Return Ju for a UFL expression, a Function on any mesh, a formula or a callable."""
        transpose = partial(pull_back, dirichlet=self._markers)
        return record(self._apply(u), u, self._apply, transpose, self._quadrature_degree)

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
        self._refresh()
        if self._matrix is None:
            slots = global_cell_nodes(self.broken_space)
            self._matrix = operator_matrix(self._engine, slots, self.V.block_size)
        return self._matrix

    @entry_point
    @no_annotations
    def matrix_from(self, W: WithGeometry) -> PETSc.Mat:
        """Assemble the matrix that takes the coefficients of each w in ``W`` to those of J(w).

        ``W`` has any element, on the mesh of ``V`` or on another that covers it. The matrix acts on
        ``w.dat.vec_ro``, and its transpose is the adjoint. Each call returns a new one.
        """
        if not isinstance(W, WithGeometry):
            raise SpaceError(
                f"Expected a Firedrake function space, not {type(W).__name__}. Pass the space of "
                "the Functions that J is to act on, as in w.function_space()."
            )
        w, space, degree = Function(W), self._refresh(), self._quadrature_degree
        if self.V.value_shape not in ((), w.ufl_shape):
            raise SpaceError(
                f"W has values of shape {w.ufl_shape}, and V of shape {self.V.value_shape}. Build "
                "J on a space of the same shape, or on a scalar one."
            )
        warn_if_too_low(degree, space.element, has_gradient=True)
        try:
            local_best = local_best_matrix(w, w, space.stars, space.element, degree)
        except TargetError as error:
            raise TargetError(f"J cannot take a Function u from W. {error.marked}") from None
        potentials = operator_matrix(self._engine, broken_numbers(space), prod(w.ufl_shape))
        return product(potentials, local_best)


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


@entry_point
def quasi_interpolate(
    u: object,
    V: WithGeometry,
    *,
    dirichlet: Dirichlet = "on_boundary",
    quadrature_degree: int | None = None,
) -> Function:
    """Return Ju in one call. For many functions, a ``QuasiInterpolator`` sets up only once.

    Parameters
    ----------
    u : expression, Function, str or callable
        A UFL expression, a Function on any mesh that covers that of ``V``, a formula such as
        "sin(pi*x)", or a vectorized callable of the points.
    V : FunctionSpace
        A Lagrange space of degree p on simplices.
    dirichlet : str, int, list or None
        The Dirichlet facets: "on_boundary", facet markers or group names, or None. Ju vanishes
        there.
    quadrature_degree : int, optional
        The degree of a rule to use for πu in place of the standard one.

    Returns
    -------
    Function
        Ju, in ``V``, or in the matching space if ``V`` is scalar and ``u`` is not.

    Raises
    ------
    TargetError
        If ``u`` cannot be evaluated.
    MeshError, SpaceError, BoundaryError
        If the mesh or the space is outside the hypotheses, or a marker is unknown.

    Examples
    --------
    >>> import firedrake as fd, fd_qi
    >>> V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    >>> v = fd_qi.quasi_interpolate("1 + x", V, dirichlet=None)
    >>> print(f"{v.dat.data_ro.min():.6f} {v.dat.data_ro.max():.6f}")
    1.000000 2.000000
    """
    return QuasiInterpolator(V, dirichlet=dirichlet, quadrature_degree=quadrature_degree)(u)
