"""UFL expressions, compiled by Firedrake's form compiler for points chosen at run time."""

from math import prod

import loopy
import numpy as np
import ufl
from finat.ufl import VectorElement
from firedrake import Constant, SpatialCoordinate
from firedrake.mesh import MeshGeometry
from firedrake.pointeval_utils import runtime_quadrature_element
from tsfc import compile_expression_dual_evaluation
from tsfc.kernel_interface.firedrake_loopy import ExpressionKernel
from tsfc.ufl_utils import extract_firedrake_constants, hash_expr
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fd_qi.errors import TargetError
from fd_qi.runtime.native import Library
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Samples, Target

_POINT = "rt_X"

# With Firedrake's own fast mathematics, GCC vectorizes the loop over points, elementary functions
# included. That fails if it first fuses a sine and a cosine, so it is not told what cos is.
_FLAGS = ("-ffast-math", "-fno-builtin-cos")
_DRIVER = """
#include <math.h>
#include <stdint.h>
__attribute__((const)) double cos(double);
static inline __attribute__((always_inline)) {kernel}

int sample(int64_t count, const int32_t *cells, int64_t points, int64_t point_stride,
           const double *restrict X, const double *const *data, const int32_t *const *nodes,
           double *restrict out)
{{
    for (int64_t k = 0; k < count; k++, X += point_stride, out += {fields} * points) {{
        {gather}
        #pragma GCC ivdep
        for (int64_t q = 0; q < points; q++) {{
            double A[{fields}] = {{0}}, {point}[{dim}];
            for (int i = 0; i < {dim}; i++) {point}[i] = X[i * points + q];
            evaluate({arguments});
            for (int i = 0; i < {fields}; i++) out[i * points + q] = A[i];
        }}
    }}
    return 0;
}}
"""
_GATHER = """double w{i}[{arity} * {block}];
        for (int n = 0; n < {arity}; n++)
            for (int b = 0; b < {block}; b++)
                w{i}[n * {block} + b] =
                    data[{i}][(int64_t)nodes[{i}][(int64_t)cells[k] * {stride} + n] * {block} + b];
        """

# Kernels do not depend on the mesh, so an adaptive run compiles each only once.
_kernels: dict[tuple, tuple] = {}


class ExpressionTarget(Target):
    """A UFL expression whose coefficients live on ``mesh``."""

    def __init__(self, expression: Expr, mesh: MeshGeometry) -> None:
        self.shape, self._dim = expression.ufl_shape, mesh.geometric_dimension
        if not extract_domains(expression):
            # The compiler needs a mesh, and would simplify a literal zero away.
            expression = expression + Constant(np.zeros(self.shape)) * SpatialCoordinate(mesh)[0]
        constants = extract_firedrake_constants(expression)
        key = hash_expr(expression), self._dim, tuple(c.ufl_shape for c in constants)
        if key not in _kernels:
            _kernels[key] = _generate(expression, mesh)
        kernel, library = _kernels[key]

        coefficients = extract_coefficients(expression)
        functions = [
            *([mesh.cell_sizes] if kernel.needs_cell_sizes else []),
            *([mesh.coordinates] if kernel.needs_external_coords else []),
            *(f for n in kernel.coefficient_numbers for f in coefficients[n].subfunctions),
        ]
        # Each input is an array of nodal values with the nodes of each cell, or a single node.
        data = [function.dat.data_ro_with_halos for function in functions]
        maps = [function.cell_node_map() for function in functions]
        data += [constant.dat.data_ro for constant in constants]
        maps += [None] * len(constants)
        self._data = tuple(np.ascontiguousarray(values, dtype=float) for values in data)
        self._nodes = tuple(
            np.ascontiguousarray([0] if m is None else m.values_with_halo, np.int32) for m in maps
        )
        if library is None:
            layout = [
                (1, 0, values.size) if m is None else (m.arity, m.arity, prod(values.shape[1:]))
                for values, m in zip(data, maps, strict=True)
            ]
            library = Library(_source(kernel, layout, self.components, self._dim), _FLAGS)
            _kernels[key] = kernel, library
        self._library = library

    def sample(self, cells: IntArray, points: FloatArray) -> Samples:
        count = points.shape[1]
        fields = np.empty((len(cells), self.components, 1 + self._dim, count))
        stride = 0 if len(points) == 1 else count * self._dim
        where = count, stride, np.ascontiguousarray(points.swapaxes(1, 2))
        cells = cells.astype(np.int32, copy=False)
        self._library.call("sample", len(cells), cells, *where, self._data, self._nodes, fields)
        return Samples(fields)


def _generate(expression: Expr, mesh: MeshGeometry) -> tuple:
    """Run the form compiler on the values and gradients of all components."""
    dim, fields = mesh.geometric_dimension, []
    try:
        for index in np.ndindex(expression.ufl_shape):
            component = expression[index]
            if extract_domains(component):
                fields += [component, *(component.dx(i) for i in range(dim))]
            else:
                fields += [component, *[0] * dim]
        vector = VectorElement("DG", mesh.ufl_cell(), 0, dim=len(fields))
        element = runtime_quadrature_element(mesh, vector, _POINT)
        kernel = compile_expression_dual_evaluation(
            ufl.as_vector(fields), element, domain=mesh, name="evaluate"
        )
    except Exception as error:
        raise TargetError(
            f"Firedrake cannot evaluate u and its gradient inside a cell ({error!r}). Pass an "
            "expression of the coordinates, Constants and Functions."
        ) from error
    return kernel, None


def _source(
    kernel: ExpressionKernel, layout: list[tuple[int, int, int]], components: int, dim: int
) -> str:
    """Wrap the compiled ``kernel`` in a loop over cells and points."""
    program = kernel.ast
    head, _, body = loopy.generate_code_v2(program).device_code().partition("void evaluate")
    gather = [
        _GATHER.format(i=i, arity=arity, stride=stride, block=block)
        for i, (arity, stride, block) in enumerate(layout)
    ]
    arguments = ["A", *(f"w{i}" for i in range(len(layout)))]
    arguments += [_POINT] * any(argument.name == _POINT for argument in program["evaluate"].args)
    return head + _DRIVER.format(
        kernel="void evaluate" + body,
        gather="".join(gather),
        arguments=", ".join(arguments),
        fields=components * (1 + dim),
        point=_POINT,
        dim=dim,
    )
