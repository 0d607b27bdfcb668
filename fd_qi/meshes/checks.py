"""The kinds of Firedrake mesh that the theorems cover."""

from math import comb

from finat.ufl import BrokenElement
from firedrake.mesh import MeshGeometry

from fd_qi.errors import MeshError, keyword

MAX_ORDER = {1: 10, 2: 10, 3: 6}  # the degree of the coordinates, by dimension
STRAIGHTEN = (
    f"Use straight cells: read a file with {keyword('order=1')}, or build the mesh with "
    "coordinates of degree 1."
)


def order_of(mesh: MeshGeometry) -> int:
    """Return the degree of the coordinates of ``mesh``, which is 1 for straight cells."""
    return mesh.ufl_coordinate_element().embedded_superdegree


def check_mesh(mesh: MeshGeometry, curved: bool = False) -> None:
    """Raise a MeshError unless ``mesh`` consists of simplices that fill their space.

    They must be straight, unless the caller takes ``curved`` ones. This looks only at the kind of
    mesh. Its geometry is checked by ``stars_of`` and ``curved_cells``.
    """
    if not isinstance(mesh, MeshGeometry):
        raise MeshError(
            f"Expected a Firedrake mesh, not {type(mesh).__name__}. fd_qi.read_mesh reads files."
        )
    if mesh.extruded:
        raise MeshError("The mesh is extruded. Use a mesh of triangles or tetrahedra.")
    cell = mesh.ufl_cell()
    if cell.cellname not in ("interval", "triangle", "tetrahedron"):
        raise MeshError(
            f"The mesh has {cell.cellname} cells. Use intervals, triangles or tetrahedra."
        )
    if mesh.geometric_dimension != cell.topological_dimension:
        raise MeshError(
            f"The mesh is a surface or a curve: its {cell.cellname} cells lie in "
            f"{mesh.geometric_dimension}D. Use a flat mesh with {cell.topological_dimension} "
            "coordinates per vertex."
        )
    if order_of(mesh) > 1 and not curved:
        raise MeshError(
            f"The mesh is curved: its coordinates have degree {order_of(mesh)}, and this "
            f"computation holds only on straight cells. {STRAIGHTEN}"
        )
    _check_coordinate_element(mesh)


def _check_coordinate_element(mesh: MeshGeometry) -> None:
    V, order, dim = mesh.coordinates.function_space(), order_of(mesh), mesh.geometric_dimension
    scalar = V.ufl_element().sub_elements[0]
    family = (scalar._element if isinstance(scalar, BrokenElement) else scalar).family()
    is_lagrange = family in ("Lagrange", "Discontinuous Lagrange")
    if not is_lagrange or V.cell_node_map().arity != comb(order + dim, dim):
        raise MeshError(
            f"The coordinates of the mesh are in the element {scalar}, which is not plain "
            'Lagrange. Interpolate them into VectorFunctionSpace(mesh, "CG", k).'
        )
    if order == 1 and scalar.family() != "Lagrange":
        raise MeshError(
            "The mesh is periodic: its coordinates are discontinuous. Use a mesh of the same "
            "domain without the identification."
        )
    if order > MAX_ORDER[dim]:
        raise MeshError(
            f"The coordinates of the mesh have degree {order}. In {dim}D, use a degree of at most "
            f"{MAX_ORDER[dim]}."
        )
