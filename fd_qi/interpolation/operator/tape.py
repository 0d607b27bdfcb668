"""π and J on pyadjoint's tape. Both are linear, so UFL's derivatives of u give all the rest.

They also depend on the mesh, through the patch problems. A tape replays them on a moved mesh, but
their derivative with respect to its coordinates is refused.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import ufl
from firedrake import Cofunction, Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from pyadjoint import Block, annotate_tape, get_working_tape
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.domain import extract_domains

from fd_qi.errors import LimitError
from fd_qi.interpolation.operator.linear import local_best_matrix
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.dispatch import as_expression, is_plain_callable
from fd_qi.targets.functions import nodal_element

# From the dual values at the owned nodes of a space, to those of πu: (cells, components, nodes).
PullBack = Callable[[WithGeometry, FloatArray], FloatArray]


class _Pairing(NamedTuple):
    """The number Σ loads · πu, as a function of the Functions in u."""

    u: Any
    loads: FloatArray  # (cells, components, nodes)


def record(
    result: Function,
    u: object,
    apply: Callable[[object], Function],
    pull_back: PullBack,
    quadrature_degree: int | None = None,
) -> Function:
    """Note on the tape, if it is running, that ``result`` is ``apply(u)``, and return it."""
    if annotate_tape():
        mesh = result.function_space().mesh()
        u = u if is_plain_callable(u) else as_expression(u, mesh)
        block = _Projection(u, mesh, apply, pull_back, quadrature_degree)
        get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
    return result


def _is_mesh(variable: Any) -> bool:
    return isinstance(variable.output, MeshGeometry)


def _no_shape_derivative() -> LimitError:
    return LimitError(
        "The control moves a mesh, and J and π have no derivative with respect to its coordinates. "
        "Use Firedrake's interpolate or project in a functional of the shape."
    )


class _Projection(Block):
    def __init__(
        self,
        u: Any,
        mesh: MeshGeometry,
        apply: Callable[[object], Function],
        pull_back: PullBack,
        degree: int | None,
    ) -> None:
        super().__init__()
        self._u, self._apply, self._pull_back, self._degree = u, apply, pull_back, degree
        functions = [] if is_plain_callable(u) else extract_coefficients(u)
        meshes = [mesh, *(home for f in functions for home in extract_domains(f))]
        for dependency in *meshes, *functions:
            self.add_dependency(dependency, no_duplicates=True)

    def __str__(self) -> str:
        return "fd_qi projection"

    def _replayed(self) -> Any:
        saved = {v.output: v.saved_output for v in self.get_dependencies() if not _is_mesh(v)}
        return ufl.replace(self._u, saved) if saved else self._u

    def _change(self, u: Any) -> Any:
        """Return the derivative of ``u`` in the direction of the tangents."""
        moved = [v for v in self.get_dependencies() if v.tlm_value is not None]
        if any(map(_is_mesh, moved)):
            raise _no_shape_derivative()
        terms = (ufl.derivative(u, v.saved_output, v.tlm_value) for v in moved)
        return sum(map(expand_derivatives, terms), ufl.zero(u.ufl_shape))

    def _pairing(self, u: Any, dual: Cofunction) -> _Pairing:
        """Return the pairing that equals ``dual`` applied to the projection of ``u``."""
        V = self.get_outputs()[0].output.function_space()
        return _Pairing(u, self._pull_back(V, dual.dat.data_ro))

    def _gradient(self, pairings: list[_Pairing], variable: Any) -> Cofunction | None:
        """Differentiate the sum of ``pairings`` with respect to one Function in them."""
        if _is_mesh(variable):
            if variable.is_control_dependent:
                raise _no_shape_derivative()
            return None
        result, control = self.get_outputs()[0].output, variable.saved_output
        stars, element = stars_of(result.function_space().mesh()), nodal_element(result)
        assert element is not None
        W = control.function_space()
        direction, gradient = Function(W), Cofunction(W.dual())
        for u, loads in pairings:
            change = expand_derivatives(ufl.derivative(u, control, direction))
            matrix = local_best_matrix(change, direction, stars, element, self._degree)
            vector = matrix.createVecLeft()
            vector.array[:] = loads.swapaxes(1, 2).ravel()
            with gradient.dat.vec as total:
                matrix.multTransposeAdd(vector, total, total)
            matrix.destroy()
        return gradient

    def recompute_component(self, *_: Any) -> Function:
        return self._apply(self._replayed())

    def evaluate_tlm_component(self, *_: Any, **__: Any) -> Function:
        return self._apply(self._change(self._replayed()))

    def prepare_evaluate_adj(self, inputs: Any, adjoints: Any, relevant: Any) -> list[_Pairing]:
        return [self._pairing(self._replayed(), adjoints[0])]

    def evaluate_adj_component(
        self, inputs: Any, adjoints: Any, variable: Any, index: int, prepared: Any = None
    ) -> Cofunction | None:
        return self._gradient(prepared, variable)

    def prepare_evaluate_hessian(
        self, inputs: Any, hessians: Any, adjoints: Any, relevant: Any
    ) -> list[_Pairing]:
        u = self._replayed()
        return [self._pairing(u, hessians[0]), self._pairing(self._change(u), adjoints[0])]

    def evaluate_hessian_component(
        self, inputs: Any, hessians: Any, adjoints: Any, variable: Any, *rest: Any, **named: Any
    ) -> Cofunction | None:
        return self._gradient(named["prepared"] if named else rest[-1], variable)
