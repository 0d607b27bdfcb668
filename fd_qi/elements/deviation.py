"""How far the maps that we use are from those which a mesh of higher order stores.

The displacement D leaves out what is within the rounding of the coordinates, and is itself rounded.
The difference δ is measured on the user's mesh. Its *size* on a cell is the largest of its values
and of its derivatives along the reference axes. No child of that cell has a larger one.
"""

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.arithmetic.rounding import EPS
from fd_qi.elements.curved import curved_cells
from fd_qi.elements.displacement import stored_displacement
from fd_qi.elements.lagrange import LagrangeElement, along_last, polynomials
from fd_qi.meshes.checks import order_of
from fd_qi.meshes.markers import (
    CELL_LABEL,
    FACET_LABEL,
    WHOLE_BOUNDARY,
    label_values,
    marked_cells,
    marked_facets,
)
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import FloatArray, IntArray

_KEY, _EXACT = "deviation", "exact displacement"  # in the memo of the stars
_OVERSHOOT = 2  # of a polynomial between the nodes


def fixed_facets(mesh: MeshGeometry) -> IntArray:
    """Return the facets of the boundary and of interfaces, and the marked ones. Collective."""
    stars = stars_of(mesh)
    fixed = marked_facets(mesh, (*label_values(mesh, FACET_LABEL), WHOLE_BOUNDARY))
    facets = [np.flatnonzero(fixed)]
    if markers := label_values(mesh, CELL_LABEL):
        materials = sum(np.sqrt(k + 2) * marked_cells(mesh, m) for k, m in enumerate(markers))
        materials = stars.cell_halo.extend(np.asarray(materials))
        behind = materials[stars.across // (stars.dim + 1)]
        facets.append(np.flatnonzero((stars.across >= 0) & (behind != materials[:, None])))
    return np.concatenate(facets)


def of_cells(mesh: MeshGeometry) -> FloatArray:
    """Return the sizes of δ on a mesh of higher order, with shape (owned cells, 1 + d, d).

    The rows are for its values, and for those with each derivative. Collective.
    """
    stars = stars_of(mesh)
    if _KEY not in stars.memo:
        stars.memo[_KEY] = _size(*_measured(mesh))
    return stars.memo[_KEY]


def of_sides(mesh: MeshGeometry) -> float:
    """Bound the size of δ on the fixed facets, against the first mesh, over |x|. Collective."""
    inherited = getattr(mesh, "_fd_qi_deviation", None)
    if order_of(mesh) == 1 or _EXACT in stars_of(mesh).memo:
        return inherited or 0.0
    stars, (element, left_out, errors) = stars_of(mesh), _measured(mesh)
    cells, sides = np.divmod(fixed_facets(mesh), stars.dim + 1)
    cells, sides = cells[cells < len(left_out)], sides[cells < len(left_out)]
    on_facet = element.hat.T[sides, None] < 1e-12
    sizes = _size(element, left_out[cells] * on_facet, errors[cells]).max(axis=(1, 2))
    own = global_max(mesh.comm, sizes / np.abs(stars.points[stars.cells[cells]]).max(axis=(1, 2)))
    # A mesh from a checkpoint has the nodes of a refined one, each of them rounded.
    return own if inherited is None else own + inherited + 2 * element.degree**2 * EPS


def pass_on(new: MeshGeometry, old: MeshGeometry) -> None:
    """Note on ``new`` how far the sides of ``old`` are from the first mesh's. Collective."""
    if deviation := of_sides(old):
        new._fd_qi_deviation = deviation


def note_exact(mesh: MeshGeometry) -> None:
    """Note that the D of a ``mesh`` comes from its parent's, and not from its rounded nodes."""
    stars_of(mesh).memo[_EXACT] = True


def _measured(mesh: MeshGeometry) -> tuple[LagrangeElement, FloatArray, FloatArray]:
    """Return δ (owned cells, d, nodes) with its element, and the errors (cells, d) in it."""
    stars, curved = stars_of(mesh), curved_cells(mesh)
    stored = stored_displacement(mesh, stars.points[stars.cells[stars.own_cells]])
    left_out = stored.values - curved.displacement if curved else stored.values
    return polynomials(stars.dim, stars.order), left_out, stored.errors


def _size(element: LagrangeElement, values: FloatArray, errors: FloatArray) -> FloatArray:
    """Return the rows of ``of_cells``. Markov's inequality gives the slopes of the ``errors``."""
    matrices = np.eye(element.size), *element.derivatives
    sizes = np.stack([np.abs(along_last(values, m.T)).max(axis=2) for m in matrices], axis=1)
    return _OVERSHOOT * np.maximum(sizes, sizes[:, :1]) + element.degree**2 * errors[:, None]
