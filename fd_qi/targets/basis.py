"""The basis functions of any space, on any mesh, as piecewise polynomials."""

from math import prod
from typing import NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, TrialFunction, assemble, interpolate
from pyadjoint import no_annotations
from scipy.sparse import csr_array
from ufl.classes import Expr

from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import cell_values
from fd_qi.expressions.translation import translate
from fd_qi.meshes.nodes import owned_cell_nodes
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Target
from fd_qi.targets.dispatch import as_nodes_target
from fd_qi.targets.functions import Hosting, evaluating
from fd_qi.targets.inputs import Inputs, is_parameter
from fd_qi.targets.piecewise import Piecewise


class Basis(NamedTuple):
    """The basis functions of one part of a space, of which a mixed space has several.

    Attributes
    ----------
    functions
        Its first axis counts the basis functions that are not zero on a host.
    numbers : (hosts, functions)
        Their global numbers in the whole space, or −1 for those that a restricted space lacks.
    components
        The components of the whole space's values that the part supplies.
    """

    functions: Piecewise
    numbers: IntArray
    components: slice


@no_annotations
def bases_of(w: Function, stars: Stars) -> list[Basis]:
    """Return the basis of each part of the space of ``w``, for use on ``stars``. Collective."""
    bases, first = [], 0
    for part in _numbered(w).subfunctions:
        functions, numbers = (_real_basis if is_parameter(part) else _cell_basis)(part, stars)
        bases.append(Basis(functions, numbers, slice(first, first + prod(part.ufl_shape))))
        first = bases[-1].components.stop
    return bases


def _numbered(w: Function) -> Function:
    """Return the Function in the space of ``w`` whose coefficients count from one."""
    numbered = Function(w.function_space())
    with numbered.dat.vec_wo as vector:
        vector.array[:] = 1 + np.arange(*vector.owner_range)
    return numbered


def _cell_numbers(numbered: Function) -> IntArray:
    """Return the global numbers on each owned cell, for one component after the other."""
    values = cell_values(numbered)
    return values.reshape(-1, prod(values.shape[1:])).astype(np.int64) - 1


def _units(hosts: int, components: int, nodes: int) -> FloatArray:
    """Return the nodal values of a Lagrange basis, which take no memory for each host."""
    units = np.eye(components * nodes).reshape(-1, nodes)
    return np.broadcast_to(units, (hosts, *units.shape))


def _real_basis(numbered: Function, stars: Stars) -> tuple[Piecewise, IntArray]:
    numbers, cells = numbered.dat.data_ro.ravel().astype(np.int64) - 1, stars.cell_halo.owned
    values, shape = _units(cells, len(numbers), 1), (len(numbers), *numbered.ufl_shape)
    functions = Piecewise(stars, polynomials(stars.dim, 0), values, shape, continuous=True)
    return functions, np.broadcast_to(numbers, (cells, len(numbers)))


def _cell_basis(numbered: Function, stars: Stars) -> tuple[Piecewise, IntArray]:
    hosting, shape = Hosting(numbered, numbered.function_space().mesh(), stars), numbered.ufl_shape
    numbers = hosting.fetch(_cell_numbers(numbered).repeat(len(hosting.parts), axis=0))
    if hosting.nodal:
        values = _units(len(numbers), prod(shape), hosting.element.size)
    else:
        values = hosting.fetch(hosting.nodal_values(_samples(numbered, hosting)))
    return hosting.piecewise(values, (numbers.shape[1], *shape)), numbers


def _samples(w: Function, hosting: Hosting) -> FloatArray:
    """Let Firedrake evaluate the basis on each cell: (cells, functions × components, points)."""
    W = FunctionSpace(w.function_space().mesh(), w.ufl_element())  # with no restriction
    Q = hosting.sample_space(w.ufl_shape)
    with evaluating(f"the element {W.ufl_element()}"):
        matrix = assemble(interpolate(TrialFunction(W), Q), mat_type="aij").petscmat
    entries = csr_array(matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], W.dim()))
    rows, columns = np.broadcast_arrays(
        Q.block_size * owned_cell_nodes(Q)[:, None, None] + np.arange(Q.block_size)[:, None],
        _cell_numbers(_numbered(Function(W)))[:, :, None, None],
    )
    samples = entries[rows.ravel(), columns.ravel()] if rows.size else np.empty(0)
    return samples.reshape(-1, prod(rows.shape[1:3]), rows.shape[3])


class _Substituting(Inputs):
    """Inputs in which the Function ``w`` stands for the nodes in ``substitute``."""

    def __init__(self, stars: Stars, w: Function) -> None:
        super().__init__(stars)
        self._w, self.substitute = w, np.empty(0, object)

    def terminal(self, terminal: Expr) -> np.ndarray:
        return self.substitute if terminal is self._w else super().terminal(terminal)


def on_basis(u: Expr, w: Function, basis: Basis) -> Target:
    """Return ``u`` with each function of ``basis`` in the place of ``w``, on a new first axis."""
    inputs, rows = _Substituting(basis.functions.stars, w), []
    for function in inputs.field(basis.functions).reshape(basis.functions.shape[0], -1):
        whole = np.full(prod(w.ufl_shape), inputs.graph.lift(0.0))
        whole[basis.components] = function
        inputs.substitute = whole.reshape(w.ufl_shape)
        rows.append(translate(u, inputs))
    return as_nodes_target(np.stack(rows), inputs)
