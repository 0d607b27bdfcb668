"""What a user is told if the domain of a mesh may not be the shape that is meant.

Each interval holds for the domain that the mesh fills. If straight cells stand for something round,
a narrow interval excludes the value for the round shape.
"""

import warnings

from firedrake.mesh import MeshGeometry

from fd_qi.errors import PolygonWarning, keyword
from fd_qi.meshes.identity import origin_of
from fd_qi.meshes.roundness import seems_round
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.calls import user_level

_KEY = "seems round"  # in the memo of the stars


def meant_as_polygon(mesh: MeshGeometry) -> MeshGeometry:
    """Note that ``mesh`` stands for nothing but its own cells, and return it."""
    mesh._fd_qi_is_polygon = True
    return mesh


def round_place(mesh: MeshGeometry) -> str | None:
    """Return what ``seems_round`` does, and keep it until a node moves. Collective."""
    if hasattr(mesh, "_fd_qi_is_polygon"):
        return None
    memo = stars_of(mesh).memo
    if _KEY not in memo:
        memo[_KEY] = seems_round(mesh)
    return memo[_KEY]


def polygon_caveat(mesh: MeshGeometry) -> str:
    """Return a sentence for the results on ``mesh`` if it seems round, or else "". Collective."""
    if (where := round_place(mesh)) is None:
        return ""
    shape = "polygon" if mesh.topological_dimension == 2 else "polyhedron"
    return (
        f"The straight cells seem to stand for a round shape at {where}. The intervals hold for a "
        f"{shape}, and may exclude the values for the round shape."
    )


def warn_of_polygon(mesh: MeshGeometry) -> None:
    """Give a PolygonWarning if the straight cells of ``mesh`` seem round. Collective."""
    if not (caveat := polygon_caveat(mesh)):
        return
    if hasattr(mesh, "netgen_mesh"):
        way_out = 'Make the mesh with netgen_flags={"degree": 4}.'
    else:
        way_out = (
            "Read the geometry (.geo, .step or .brep) or a mesh with curved cells, without "
            f"{keyword('order=1')}."
        )
    message = f"{caveat} {way_out} If the corners are meant, ignore this warning."
    warnings.warn(message, PolygonWarning, stacklevel=user_level())


def domain_record(mesh: MeshGeometry) -> dict[str, object]:
    """Return the entries about the domain for a JSON file of results, if any. Collective."""
    entries = {"polygon": polygon_caveat(mesh) or None, "distance": origin_of(mesh).distance}
    return {name: value for name, value in entries.items() if value is not None}
