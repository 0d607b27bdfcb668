"""The kinds of Firedrake mesh that the theorems cover."""

from firedrake.mesh import MeshGeometry

from fd_qi.errors import MeshError


def check_mesh(mesh: MeshGeometry) -> None:
    """Raise a MeshError unless ``mesh`` consists of straight simplices that fill their space."""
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
    coordinates = mesh.coordinates.function_space()
    if coordinates.ufl_element().degree() != 1:
        raise MeshError(
            f"The mesh is curved: its coordinates have degree {coordinates.ufl_element().degree()}."
            " Use straight cells, with coordinates of degree 1."
        )
    if coordinates.ufl_element().family() != "Lagrange":
        raise MeshError(
            "The mesh is periodic: its coordinates are discontinuous. Use a mesh of the same "
            "domain without the identification."
        )
