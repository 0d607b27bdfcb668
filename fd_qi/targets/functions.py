"""Firedrake Functions of any element, on any mesh, as piecewise polynomials."""

from typing import Any

import numpy as np
from FIAT import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from finat.ufl import BrokenElement, FiniteElement
from firedrake import Function
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import no_annotations
from ufl import H1
from ufl.classes import Expr

from fd_qi.elements.lagrange import LagrangeElement, barycentric, lagrange_element, polynomials
from fd_qi.elements.spaces import cell_values, scalar_element, shaped_space
from fd_qi.errors import MeshError, TargetError
from fd_qi.meshes.overlay import Overlay, overlay_of
from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.piecewise import Piecewise


def nodal_element(function: Function) -> LagrangeElement | None:
    """Return the element of a continuous or broken Lagrange Function, and None for any other."""
    V = function.function_space()
    scalar = scalar_element(V)
    scalar = scalar._element if isinstance(scalar, BrokenElement) else scalar
    families = "Lagrange", "Discontinuous Lagrange"
    if not isinstance(scalar, FiniteElement) or scalar.family() not in families:
        return None
    element = lagrange_element(scalar)
    return element if element.is_nodal() and V.block_size == V.value_size else None


def _source_stars(source: MeshGeometry, stars: Stars) -> Stars:
    if source.geometric_dimension != stars.dim:
        raise TargetError(
            f"u lives in {source.geometric_dimension}D, and the mesh in {stars.dim}D."
        )
    if source.comm.Compare(stars.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise TargetError("u lives on other MPI ranks than the mesh. Use one communicator.")
    try:
        return stars_of(source)
    except MeshError as error:
        raise MeshError(f"u lives on a mesh that cannot serve as a source. {error}") from None


@no_annotations
def _at_points(quantity: Expr, source: MeshGeometry, points: FloatArray) -> FloatArray:
    """Let Firedrake evaluate at barycentric ``points``: (cells, components, points)."""
    rule = QuadratureRule(
        PointSet(points[:, 1:]), np.ones(len(points)), ufc_simplex(points.shape[1] - 1)
    )
    element = FiniteElement("Quadrature", source.ufl_cell(), degree=1, quad_scheme=rule)
    try:
        sampled = Function(shaped_space(source, element, quantity.ufl_shape)).interpolate(quantity)
    except Exception as error:
        raise TargetError(
            f"Firedrake cannot evaluate {quantity} inside a cell ({type(error).__name__}). Pass an "
            "expression of the coordinates, Constants and Functions."
        ) from error
    return cell_values(sampled)


def as_piecewise(quantity: Any, source: MeshGeometry, stars: Stars) -> Piecewise:
    """Wrap a Function on the mesh ``source``, or a quantity that is constant on its cells."""
    home, shape = _source_stars(source, stars), quantity.ufl_shape
    is_function = isinstance(quantity, Function)
    V = quantity.function_space() if is_function else None
    if V is not None and "Quadrature" in str(V.ufl_element()):
        raise TargetError("A Function in a quadrature space has no values between its points.")
    continuous = V is not None and V.ufl_element().sobolev_space <= H1
    element = nodal_element(quantity) if is_function else None
    overlay = None if home is stars else overlay_of(stars, home)
    if element is not None:
        values = cell_values(quantity)
    else:
        element = polynomials(stars.dim, V.ufl_element().embedded_superdegree if V else 0)
        parts = _subcells(V.finat_element.complex if V else None, stars.dim)
        values = _on_subcells(quantity, source, element, parts)
        if len(parts) > 1:
            corners = parts @ home.points[home.cells[home.own_cells, None]]
            on_facet = np.array(
                [np.delete(parts, i, 1).max(axis=1) < 1e-12 for i in range(stars.dim + 1)]
            )
            exposed = np.einsum("isf,kf->ksi", on_facet, home.across[home.own_cells] < 0)
            overlay = Overlay(
                stars, corners.reshape(-1, *corners.shape[2:]), exposed.reshape(-1, stars.dim + 1)
            )
    values = overlay.fetch(values) if overlay else values
    return Piecewise(stars, element, values, shape, continuous, overlay)


def _subcells(complex_: Any, dim: int) -> FloatArray:
    """Return the barycentric corners of the parts on which an element is a polynomial."""
    if complex_ is None:
        return np.eye(dim + 1)[None]
    parts = [*complex_.get_topology()[dim].values()]
    return barycentric(np.array(complex_.get_vertices())[np.array(parts)])


def _on_subcells(
    quantity: Expr, source: MeshGeometry, element: LagrangeElement, parts: FloatArray
) -> FloatArray:
    """Return the nodal values on each part of each cell, from points inside the parts."""
    inside = element.hat + (1 / (element.dim + 1) - element.hat) / (1 + element.degree) ** 2
    values = _at_points(quantity, source, (inside @ parts).reshape(-1, element.dim + 1))
    values = values.reshape(*values.shape[:2], len(parts), element.size).swapaxes(1, 2)
    return values.reshape(-1, *values.shape[2:]) @ np.linalg.inv(element.values(inside)).T
