"""Meshing a .geo, STEP or BREP file with curved simplices. Run it in a process of its own.

The mesh is made again, with smaller cells in the places concerned, until no cell is close to
folding and, at the default order, the facets follow the geometry closely. Gmsh's optimizer
for curved cells is not used: at these orders it can take minutes for a few hundred cells.
"""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fd_qi.errors import MeshError, OptionError, keyword, place
from fd_qi.mesh_files.formats.gmsh_model import Flaws, Model
from fd_qi.mesh_files.formats.gmsh_session import opened
from fd_qi.mesh_files.formats.raw import RawMesh

SUFFIXES = ".geo", ".step", ".stp", ".brep"


class _Defaults(NamedTuple):
    order: int
    segments: int  # to a full circle
    distance: float  # of the facets from the geometry, over its extent


_DEFAULTS = {1: _Defaults(1, 0, np.inf), 2: _Defaults(8, 12, 1e-10), 3: _Defaults(5, 9, 1e-4)}
# The first, strict attempts ask for good cells and the default distance. The later ones settle for
# usable cells. Both are judged by the least Jacobian determinant in a cell over the largest.
_GOOD, _USABLE = {2: 0.15, 3: 0.05}, 0.01
_STRICT_ATTEMPTS, _ATTEMPTS = {2: 8, 3: 3}, 12
_MOST_GROWTH = 40  # of the number of cells over the attempts
_FINER_ROUNDS = 2  # if Gmsh finds no mesh at all, as where the chords of a thin wall cross
_MESH_ADAPT, _FRONTAL = 1, 6  # two of Gmsh's algorithms for surfaces
_MOST_CELLS = 2e7  # cubes of the edge size= in the bounding box
# Where an element of size h was too bent or too distant, the next mesh has the size _SHRINK · h.
# From there the size may grow by _GRADING times the distance.
_SHRINK, _GRADING = 0.6, 0.7
_ROUNDING = 1e-13  # a distance that is none, over the size of the coordinates


def read(path: Path, order: int | None, size: float | None, highest: dict[int, int]) -> RawMesh:
    """Mesh a geometry at some ``order``, with cells of at most about ``size``.

    The ``highest`` order is given for each dimension.
    """
    with opened(path) as (gmsh, model):
        if order and order > (most := highest[model.dim]):
            raise OptionError(
                f"In {model.dim}D, {keyword('order=')} is at most {most}, not {order}."
            )
        _set_sizes(gmsh, model, size)
        distance = _mesh(gmsh, model, order)
        raw = model.raw_mesh()
        if size is not None and (longest := model.longest_segment() * model.scale) > 1.5 * size:
            raw.notes.append(
                f"Its transfinite curves or layers have edges of length {longest:.2g}, and "
                f"{keyword(f'size={size:g}')} does not divide them. Raise their counts in the file."
            )
    raw.distance = distance * model.scale
    return raw


def _set_sizes(gmsh: Any, model: Model, size: float | None) -> None:
    """Add our limits on the size of cells to those of the file."""
    get, put = gmsh.option.getNumber, gmsh.option.setNumber
    if not get("Mesh.MeshSizeFromCurvature"):
        put("Mesh.MeshSizeFromCurvature", _DEFAULTS[model.dim].segments)
    if model.dim == 3 and get("Mesh.Algorithm") == _FRONTAL:
        put("Mesh.Algorithm", _MESH_ADAPT)  # the default leaves long edges at the poles of spheres
    # A flat tetrahedron with all its corners on a round surface would fold.
    put("Mesh.OptimizeThreshold", max(get("Mesh.OptimizeThreshold"), 0.6))
    # Gmsh's default takes seconds to divide one spline by its curvature.
    put("Mesh.LcIntegrationPrecision", max(get("Mesh.LcIntegrationPrecision"), 1e-5))
    # One thread gives the same mesh each time, so that a run can be resumed.
    for name in "General.NumThreads", *(f"Mesh.MaxNumThreads{k}D" for k in (1, 2, 3)):
        put(name, 1)
    put("Mesh.ElementOrder", 1)
    for name in "RecombineAll", "SubdivisionAlgorithm", "HighOrderOptimize":
        put(f"Mesh.{name}", 0)
    put("Mesh.SecondOrderIncomplete", 0)
    put("Mesh.SecondOrderLinear", 0)
    if size is None:
        return
    size /= model.scale
    if np.prod(np.maximum(model.sides / size, 1)) > _MOST_CELLS:
        raise MeshError(
            f"The geometry measures {place(model.sides * model.scale)}, so such cells would "
            f"be too many. Pass a larger {keyword('size=')}, in the geometry's units."
        )
    gmsh.model.mesh.clear()
    size /= get("Mesh.MeshSizeFactor")  # by which Gmsh multiplies every size, after all limits
    put("Mesh.MeshSizeMax", min(size, get("Mesh.MeshSizeMax")))
    put("Mesh.MeshSizeMin", min(size, get("Mesh.MeshSizeMin")))
    # At a point with no size of its own, Gmsh would take a tenth of the extent.
    points = gmsh.model.getEntities(0)
    sizes = gmsh.model.mesh.getSizes(points)
    gmsh.model.mesh.setSize([p for p, own in zip(points, sizes, strict=True) if not own], size)


def _mesh(gmsh: Any, model: Model, order: int | None) -> float:
    """Leave a valid mesh in ``model``, and return its sampled distance from the geometry."""
    defaults, extent = _DEFAULTS[model.dim], float(np.linalg.norm(model.sides))
    rounding = _ROUNDING * np.abs(model.box).max()
    tolerance = np.inf if order else defaults.distance * extent + rounding
    flaws: list[Flaws] = []
    if model.unmeshed_parts():
        _generate(gmsh, model)
    else:  # the script has made its own mesh
        model.check_unmoved()
    first_count = model.cell_count()
    for attempt in range(_ATTEMPTS):
        gmsh.model.mesh.setOrder(1)
        if model.dim == 2:
            gmsh.model.mesh.splitQuadrangles(2.0)  # all those of a lower quality, so all
        distance = model.distant_facets(np.inf)[0]
        if order == 1 or distance <= rounding:
            return distance
        if not model.has_only_simplices():
            raise MeshError(
                "The file asks for hexahedra or prisms, and only tetrahedra can be curved. Remove "
                f"its Recombine commands, or pass {keyword('order=1')} and {keyword('split=True')}."
            )
        gmsh.model.mesh.setOrder(order or defaults.order)
        growth = model.cell_count() / first_count
        is_strict = attempt < _STRICT_ATTEMPTS[model.dim] and growth < _MOST_GROWTH / 4
        folding = model.folding_cells(_GOOD[model.dim] if is_strict else _USABLE)
        distance, distant = model.distant_facets(tolerance if is_strict else np.inf)
        if not len(folding.sizes) + len(distant.sizes):
            return distance
        if attempt == _ATTEMPTS - 1 or growth > _MOST_GROWTH:
            break
        flaws += [folding, distant]
        _limit_sizes(gmsh, flaws)
        _generate(gmsh, model)
    where = place(folding.centres[folding.sizes.argmin(), : model.dim] * model.scale)
    raise MeshError(
        f"Gmsh finds no valid curved cells near {where}. If two sides meet there at a zero angle, "
        "cut that tip off. Otherwise ask for smaller cells there, in the file or with "
        f"{keyword('size=')}, or pass {keyword('order=1')} for straight ones."
    )


def _generate(gmsh: Any, model: Model) -> None:
    """Make a straight mesh of every part. If that fails, divide the circles more finely."""
    for left in range(_FINER_ROUNDS, -1, -1):
        gmsh.model.mesh.clear()
        try:
            gmsh.model.mesh.generate(model.dim)
            model.check_meshed()
            return
        except Exception:
            if not left:
                raise
        segments = gmsh.option.getNumber("Mesh.MeshSizeFromCurvature")
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 2 * segments)


def _limit_sizes(gmsh: Any, flaws: list[Flaws]) -> None:
    """Let the next mesh have smaller cells around all the ``flaws`` so far."""
    centres, sizes = map(np.concatenate, zip(*flaws, strict=True))
    centres, start = centres.T.copy(), (_SHRINK - _GRADING / 2) * sizes

    @lru_cache(2**16)
    def allowed(x: float, y: float, z: float) -> float:
        distances = np.sqrt((centres[0] - x) ** 2 + (centres[1] - y) ** 2 + (centres[2] - z) ** 2)
        return np.maximum(start + _GRADING * distances, _SHRINK * sizes).min()

    gmsh.model.mesh.setSizeCallback(lambda _, tag, x, y, z, size: min(size, allowed(x, y, z)))
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
    # Gmsh would otherwise call back some thousand times for each segment of a curve.
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
