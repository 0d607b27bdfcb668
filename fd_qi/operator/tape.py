"""π and J on pyadjoint's tape. Both are linear, so UFL's derivatives of u give all the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction, assemble, derivative, dx, grad, inner
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import Block, annotate_tape, get_working_tape
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.domain import extract_unique_domain

from fd_qi.elements.cell_problems import solve_neumann
from fd_qi.elements.spaces import broken_space, from_cell_values
from fd_qi.errors import TargetError
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.dispatch import as_expression, is_plain_callable
from fd_qi.targets.functions import nodal_element

# From the dual values at the owned nodes of a space, to those of πu: (cells, components, nodes).
PullBack = Callable[[WithGeometry, FloatArray], FloatArray]


def record(
    result: Function, u: object, apply: Callable[[object], Function], pull_back: PullBack
) -> Function:
    """Note on the tape, if it is running, that ``result`` is ``apply(u)``, and return it."""
    if annotate_tape() and not is_plain_callable(u):
        block = _Projection(as_expression(u, result.function_space().mesh()), apply, pull_back)
        get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
    return result


class _Projection(Block):
    def __init__(self, u: Any, apply: Callable[[object], Function], pull_back: PullBack) -> None:
        super().__init__()
        self._u, self._apply, self._pull_back = u, apply, pull_back
        for coefficient in extract_coefficients(u):
            self.add_dependency(coefficient, no_duplicates=True)

    def __str__(self) -> str:
        return "fd_qi projection"

    def _replayed(self) -> Any:
        return ufl.replace(self._u, {v.output: v.saved_output for v in self.get_dependencies()})

    def _change(self, u: Any) -> Any:
        """Return the derivative of ``u`` in the direction of the tangents."""
        moved = [v for v in self.get_dependencies() if v.tlm_value is not None]
        terms = (ufl.derivative(u, v.saved_output, v.tlm_value) for v in moved)
        return sum(map(expand_derivatives, terms), ufl.zero(u.ufl_shape))

    def _pairing(self, u: Any, dual: Cofunction) -> ufl.Form:
        """Return the form of ``u`` that equals ``dual`` applied to its projection."""
        result = self.get_outputs()[0].output
        V, element = result.function_space(), nodal_element(result)
        assert element is not None
        stars, W = stars_of(V.mesh()), broken_space(V, V.value_shape)
        loads = self._pull_back(V, dual.dat.data_ro)
        totals = loads.sum(axis=2)
        cells = np.arange(len(loads))
        loads = loads - totals[..., None] * element.means
        slopes = solve_neumann(element, stars.metric, cells, loads, 0 * totals)
        means = (totals / stars.volume[cells, None])[..., None].repeat(element.size, axis=2)
        z, m = (from_cell_values(W, values, "dual") for values in (slopes, means))
        return (inner(grad(u), grad(z)) + inner(u, m)) * dx(domain=V.mesh())

    def _gradient(self, form: ufl.Form, variable: Any) -> Cofunction:
        control, mesh = variable.saved_output, self.get_outputs()[0].output.function_space().mesh()
        if any(extract_unique_domain(f) is not mesh for f in extract_coefficients(form)):
            raise TargetError(
                "The adjoint of J needs the Functions in u on the mesh of V. Interpolate or "
                "project them onto it first."
            )
        V = control.function_space()
        linear = expand_derivatives(derivative(form, control, TestFunction(V)))
        return Cofunction(V.dual()) if linear.empty() else assemble(linear)

    def recompute_component(self, *_: Any) -> Function:
        return self._apply(self._replayed())

    def evaluate_tlm_component(self, *_: Any, **__: Any) -> Function:
        return self._apply(self._change(self._replayed()))

    def prepare_evaluate_adj(self, inputs: Any, adjoints: Any, relevant: Any) -> ufl.Form:
        return self._pairing(self._replayed(), adjoints[0])

    def evaluate_adj_component(
        self, inputs: Any, adjoints: Any, variable: Any, index: int, prepared: Any = None
    ) -> Cofunction:
        return self._gradient(prepared, variable)

    def prepare_evaluate_hessian(
        self, inputs: Any, hessians: Any, adjoints: Any, relevant: Any
    ) -> ufl.Form:
        u = self._replayed()
        return self._pairing(u, hessians[0]) + self._pairing(self._change(u), adjoints[0])

    def evaluate_hessian_component(
        self, inputs: Any, hessians: Any, adjoints: Any, variable: Any, *rest: Any, **named: Any
    ) -> Cofunction:
        return self._gradient(named["prepared"] if named else rest[-1], variable)
