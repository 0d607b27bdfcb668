"""Firedrake Functions of any element, on any mesh, as piecewise polynomials."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from FIAT import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from finat.ufl import BrokenElement, FiniteElement, MixedElement
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from numpy.typing import NDArray
from pyadjoint import no_annotations
from ufl import H1

from fd_qi.elements.curved import curved_cells, maps_of
from fd_qi.elements.lagrange import LagrangeElement, barycentric, lagrange_element, polynomials
from fd_qi.elements.nesting import Nesting
from fd_qi.elements.spaces import cell_values, scalar_element, shaped_space
from fd_qi.errors import MeshError, TargetError
from fd_qi.meshes.checks import STRAIGHTEN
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
        curved_cells(source)
        return stars_of(source)
    except MeshError as error:
        raise MeshError(
            f"u lives on a mesh that cannot serve as a source. {error.marked}"
        ) from None


def _check_composed(quantity: Any) -> None:
    """Refuse what is no polynomial on the straight cell of a curved one."""
    if not isinstance(quantity, Function):
        raise TargetError(
            f"{type(quantity).__name__} is not supported on curved cells. Interpolate it into a "
            f'"DG" space first. {STRAIGHTEN}'
        )
    V = quantity.function_space()
    if scalar_element(V).mapping() != "identity" or V.finat_element.complex.is_macrocell():
        raise TargetError(
            f"A Function in {scalar_element(V)} is no polynomial on the reference cell of a "
            f'curved one. Interpolate it into a "CG" or "DG" space first. {STRAIGHTEN}'
        )


def _nesting_of(mesh: MeshGeometry, source: MeshGeometry) -> Nesting:
    """Return the cells of ``mesh`` within those of ``source``. The newest result is kept."""
    memo, home = stars_of(mesh).memo, stars_of(source)
    if memo.get("nesting", [None])[0] is not home:
        memo["nesting"] = home, Nesting(mesh.comm, maps_of(mesh), maps_of(source))
    return memo["nesting"][1]


class Hosting:
    """The simplices on which a Function, or a quantity that is constant on cells, is a polynomial.

    These *hosts* are the cells of its mesh ``source``, or for a macro element their parts.
    If either mesh is curved, each cell must lie in one host, and takes its polynomial.

    Attributes
    ----------
    element
        The polynomials on a host.
    nodal
        Whether the coefficients are the nodal values of ``element`` as they are.
    parts : (parts, d + 1, d + 1)
        The barycentric corners of the hosts within a cell.
    """

    def __init__(self, quantity: Any, source: MeshGeometry, stars: Stars) -> None:
        self._source, self._stars, home = source, stars, _source_stars(source, stars)
        V = quantity.function_space() if isinstance(quantity, Function) else None
        if V is not None and "Quadrature" in str(V.ufl_element()):
            raise TargetError("A Function in a quadrature space has no values between its points.")
        element = None if V is None else nodal_element(quantity)
        self.nodal = element is not None
        if not self.nodal and curved_cells(source):
            _check_composed(quantity)
        # The label of another element proves nothing: Morley's says H², and its functions jump.
        self._continuous = V is not None and self.nodal and V.ufl_element().sobolev_space <= H1
        degree = V.ufl_element().embedded_superdegree if V else 0
        self.element = element or polynomials(stars.dim, degree)
        self.parts = _subcells(V.finat_element.complex if V and not self.nodal else None, stars.dim)
        self._overlay: Overlay | None = None
        self._nesting: Nesting | None = None
        mesh = stars.mesh()
        if home is not stars and (curved_cells(source) or (stars.order > 1 and curved_cells(mesh))):
            if len(self.parts) > 1:
                _check_composed(quantity)
            self._nesting = _nesting_of(mesh, source)
        elif len(self.parts) > 1:
            self._overlay = _overlay_of_parts(stars, home, self.parts)
        elif home is not stars:
            self._overlay = overlay_of(stars, home)

    @property
    def _inside(self) -> FloatArray:
        """The nodes of a host, moved a little towards its centre."""
        hat = self.element.hat
        return hat + (1 / hat.shape[1] - hat) / (1 + self.element.degree) ** 2

    def sample_space(self, shape: tuple[int, ...]) -> WithGeometry:
        """Return the space of values at points that determine the polynomial on each host."""
        dim = self.element.dim
        points = (self._inside @ self.parts).reshape(-1, dim + 1)
        rule = QuadratureRule(PointSet(points[:, 1:]), np.ones(len(points)), ufc_simplex(dim))
        element = FiniteElement("Quadrature", self._source.ufl_cell(), degree=1, quad_scheme=rule)
        return shaped_space(self._source, element, shape)

    def nodal_values(self, samples: FloatArray) -> FloatArray:
        """Turn (cells, components, points) of that space into (hosts, components, nodes)."""
        element, components = self.element, samples.shape[1]
        samples = samples.reshape(-1, components, len(self.parts), element.size).swapaxes(1, 2)
        to_nodes = np.linalg.inv(element.values(self._inside)).T
        return samples.reshape(-1, components, element.size) @ to_nodes

    def fetch(self, rows: NDArray) -> NDArray:
        """Return the rows of the hosts needed here, given those of the owned ones. Collective."""
        hosts = self._nesting or self._overlay
        return hosts.fetch(rows) if hosts else rows

    def piecewise(self, values: FloatArray, shape: tuple[int, ...]) -> Piecewise:
        """Wrap the nodal ``values`` (hosts, components, nodes) that ``fetch`` has returned."""
        if self._nesting:
            values = self._nesting.restrict(self.element, values)
        field = Piecewise(self._stars, self.element, values, shape, self._continuous, self._overlay)
        field.shifts = self._nesting.shifts if self._nesting else None
        return field


@contextmanager
def evaluating(what: object) -> Iterator[None]:
    """Turn Firedrake's failure to evaluate ``what`` into a refusal."""
    try:
        yield
    except Exception as error:
        raise TargetError(
            f"Firedrake cannot evaluate {what} inside a cell ({type(error).__name__}). Pass an "
            "expression of the coordinates, Constants and Functions."
        ) from error


@no_annotations
def as_piecewise(quantity: Any, source: MeshGeometry, stars: Stars) -> Piecewise:
    """Wrap a Function on the mesh ``source``, or a quantity that is constant on its cells."""
    shape = quantity.ufl_shape
    if isinstance(quantity, Function) and type(quantity.ufl_element()) is MixedElement:
        (quantity,) = quantity.subfunctions
    hosting = Hosting(quantity, source, stars)
    if hosting.nodal:
        return hosting.piecewise(hosting.fetch(cell_values(quantity)), shape)
    with evaluating(quantity):
        sampled = Function(hosting.sample_space(quantity.ufl_shape)).interpolate(quantity)
    return hosting.piecewise(hosting.fetch(hosting.nodal_values(cell_values(sampled))), shape)


def _subcells(complex_: Any, dim: int) -> FloatArray:
    """Return the barycentric corners of the parts on which an element is a polynomial."""
    if complex_ is None:
        return np.eye(dim + 1)[None]
    parts = [*complex_.get_topology()[dim].values()]
    return barycentric(np.array(complex_.get_vertices())[np.array(parts)])


def _overlay_of_parts(stars: Stars, home: Stars, parts: FloatArray) -> Overlay:
    """Lay the ``parts`` of each cell of ``home`` over the cells of ``stars``."""
    count = stars.dim + 1
    corners = parts @ home.points[home.cells[home.own_cells, None]]
    on_facet = np.array([np.delete(parts, i, 1).max(axis=1) < 1e-12 for i in range(count)])
    exposed = np.einsum("isf,kf->ksi", on_facet, home.across[home.own_cells] < 0)
    return Overlay(stars, corners.reshape(-1, count, stars.dim), exposed.reshape(-1, count))
