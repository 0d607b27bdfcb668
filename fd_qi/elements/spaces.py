"""Checks on a Firedrake space, and the way from cell arrays to Functions and back."""

from math import prod

import numpy as np
from finat.ufl import BrokenElement, FiniteElement, TensorElement, VectorElement
from finat.ufl.finiteelementbase import FiniteElementBase
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from firedrake.utils import ScalarType

from fd_qi.elements.lagrange import LagrangeElement, lagrange_element
from fd_qi.errors import LimitError, SpaceError
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.nodes import owned_cell_nodes
from fd_qi.runtime.types import FloatArray

# From degree 6 in 3D, Firedrake's kernel for the sharp flux energy overflows the stack.
MAX_DEGREE = {1: 20, 2: 12, 3: 5}


def scalar_element(V: WithGeometry) -> FiniteElementBase:
    """Return the UFL element of one component of ``V``."""
    element = V.ufl_element()
    return (
        element.sub_elements[0] if isinstance(element, VectorElement | TensorElement) else element
    )


def check_degree(dim: int, degree: int) -> None:
    """Raise a LimitError if ``degree`` is beyond the supported range."""
    if np.ndim(degree) or degree not in range(1, MAX_DEGREE[dim] + 1):
        raise LimitError(
            f"Degree {degree!r} is out of range. In {dim}D, choose one from 1 to {MAX_DEGREE[dim]}."
        )


def check_space(V: WithGeometry, curved: bool = False) -> LagrangeElement:
    """Return the element of ``V``, or refuse a space or a mesh that the theorems do not cover.

    The cells must be straight, unless the caller takes ``curved`` ones.
    """
    way_out = 'Use FunctionSpace(mesh, "CG", p), or its vector or tensor version.'
    if not isinstance(V, WithGeometry):
        raise SpaceError(f"Expected a Firedrake function space, not {type(V).__name__}. {way_out}")
    if ScalarType != np.float64:
        raise SpaceError("fd_qi needs a Firedrake that is built for real double precision.")
    if isinstance(V.mesh(), MeshGeometry):
        check_mesh(V.mesh(), curved)
    scalar = scalar_element(V)
    if not (isinstance(scalar, FiniteElement) and scalar.family() == "Lagrange"):
        raise SpaceError(f"The element {scalar} is not continuous Lagrange. {way_out}")
    check_degree(scalar.cell.topological_dimension, scalar.degree())
    element = lagrange_element(scalar)
    if not element.is_nodal():
        raise SpaceError(
            f"The variant {scalar.variant()!r} is not plain Lagrange with point values. {way_out}"
        )
    if V.boundary_set or V.block_size != prod(V.value_shape):
        raise SpaceError(f"Restricted and symmetric spaces are not supported. {way_out}")
    return element


def shaped_space(mesh: MeshGeometry, scalar: FiniteElementBase, shape: tuple) -> WithGeometry:
    """Return the space of functions of ``shape`` whose components lie in the ``scalar`` element."""
    if len(shape) == 1:
        return FunctionSpace(mesh, VectorElement(scalar, dim=shape[0]))
    return FunctionSpace(mesh, TensorElement(scalar, shape=shape) if shape else scalar)


def standalone(V: WithGeometry) -> WithGeometry:
    """Return ``V``, or for a part of a vector or mixed space, the same space on its own."""
    is_part = V.component is not None or V.index is not None
    return FunctionSpace(V.mesh(), V.ufl_element()) if is_part else V


def broken_space(V: WithGeometry, shape: tuple) -> WithGeometry:
    """Return broken P_p with the nodes of ``V``, which differ from those of Firedrake's DG."""
    return shaped_space(V.mesh(), BrokenElement(scalar_element(V)), shape)


def cell_values(function: Function) -> FloatArray:
    """Return the nodal values on the owned cells, with shape (cells, components, nodes)."""
    V = function.function_space()
    values = function.dat.data_ro_with_halos.reshape(-1, V.block_size)
    return values[owned_cell_nodes(V)].transpose(0, 2, 1)


def make_function(V: WithGeometry, values: FloatArray, name: str) -> Function:
    """Return the Function with ``values`` at its owned nodes."""
    function = Function(V, name=name)
    data = function.dat.data_wo
    data[...] = values.reshape(data.shape)
    return function


def from_cell_values(W: WithGeometry, values: FloatArray, name: str) -> Function:
    """Return the Function with ``values`` (cells, components, nodes) on the owned cells."""
    nodal = np.empty((W.node_set.total_size, W.block_size))
    nodal[owned_cell_nodes(W)] = values.transpose(0, 2, 1)
    return make_function(W, nodal[: W.node_set.size], name)


def vertex_function(mesh: MeshGeometry, values: FloatArray, name: str) -> Function:
    """Return the CG1 Function with ``values`` at the owned vertices."""
    return make_function(FunctionSpace(mesh, "CG", 1), values, name)


def cell_function(mesh: MeshGeometry, values: FloatArray, name: str) -> Function:
    """Return the DG0 Function with ``values`` on the owned cells."""
    return make_function(FunctionSpace(mesh, "DG", 0), values, name)


def at_vertices(function: Function) -> Function:
    """Return the CG1 interpolant of ``function``."""
    mesh = function.function_space().mesh()
    linear = FiniteElement("Lagrange", mesh.ufl_cell(), 1)
    return Function(shaped_space(mesh, linear, function.ufl_shape)).interpolate(function)
