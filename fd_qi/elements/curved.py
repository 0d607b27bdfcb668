"""A curved mesh as the image of a straight one, under Φ(x) = x + D(x).

The straight cells are the simplices through the vertices, which ``stars_of`` describes. A Lagrange
Function on the curved mesh is a polynomial on each of them, and a problem on the curved cells is
one on the straight cells with other coefficients.
"""

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.arithmetic.intervals import Interval
from fd_qi.elements.cell_maps import CellMaps
from fd_qi.elements.displacement import displacement_of
from fd_qi.elements.distortion import FOLDED, distortion
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.overlaps import check_overlaps
from fd_qi.errors import MeshError, keyword, place
from fd_qi.meshes.stars import Stars, stars_of
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import FloatArray, IntArray

_KEY = "curved cells"  # in the memo of the stars


class CurvedCells(CellMaps):
    """The map Φ on the owned cells, none of which is folded. J is its Jacobian.

    D is continuous across facets. Each of its components is exactly zero on every edge, face and
    cell where it is within the rounding of the coordinates. See ``CellMaps`` for D itself.

    Attributes
    ----------
    determinant : Interval of (owned cells,)
        Holds det J on each cell. It is [1, 1] on a straight one, and positive on all.
    stretch : Interval of (owned cells,)
        Holds the eigenvalues of the metric det J · J⁻¹J⁻ᵀ. It is [1, 1] on a straight cell.
    measures : (owned cells,)
        The true volumes.
    """

    def __init__(self, stars: Stars, displacement: FloatArray) -> None:
        element = polynomials(stars.dim, stars.order)
        super().__init__(stars.points[stars.cells[stars.own_cells]], element, displacement)
        curved = np.flatnonzero(self.is_curved)
        for cell in np.flatnonzero(~np.isfinite(displacement).all(axis=(1, 2)))[:1]:
            raise MeshError(
                f"A node of the cell at {stars.cell_place(cell)} has coordinates that are not "
                "finite. Repair the mesh."
            )
        found = distortion(element, displacement[curved], stars.inverse_jacobian[curved])
        least, largest = found.determinant
        for row in np.flatnonzero(~(least > FOLDED * np.abs(largest)))[:1]:
            point = self.positions(curved[[row]], found.weakest[[row]])[0, 0]
            raise _folded(point, stars.cell_place(curved[row]), least[row], largest[row])

        determinant, stretch = np.ones((2, 2, len(displacement)))
        determinant[:, curved], stretch[:, curved] = found.determinant, found.stretch
        self.determinant, self.stretch = Interval(*determinant), Interval(*stretch)
        self.measures = stars.volume[stars.own_cells].copy()
        self.measures[curved] *= found.mean

    def preimage(self, point: FloatArray, reach: float = 1e-2) -> tuple[IntArray, FloatArray]:
        """Return the owned cells that may hold a true ``point``, and its coordinates in them.

        These are barycentric, with shape (cells, d + 1). None is below −``reach``, so a point
        just outside a cell is found too. The cell in which it lies deepest comes first.
        """
        x = np.asarray(point, float).reshape(1, -1)
        cells, nodes = self.candidates(x, reach)[1], self.element.hat
        # A cell that bends strongly may lead Newton's method astray, so it starts from each node.
        tries, starts = cells.repeat(len(nodes)), np.tile(nodes, (len(cells), 1))
        found = self.invert(tries, x.repeat(len(tries), axis=0), starts)
        depths = np.nan_to_num(found.min(axis=1), nan=-np.inf).reshape(len(cells), len(nodes))
        best = np.arange(len(cells)) * len(nodes) + depths.argmax(axis=1)
        best = best[np.argsort(-depths.flat[best], kind="stable")]
        best = best[depths.flat[best] >= -reach]
        return tries[best], found[best]


def _folded(point: FloatArray, cell: str, least: float, largest: float) -> MeshError:
    if largest < 0:
        cause = "is turned over against the straight simplex through its vertices"
    elif least < -FOLDED * largest:
        cause = f"is folded: its Jacobian changes sign near {place(point)}"
    else:
        cause = (
            f"is nearly folded: at {place(point)} its Jacobian is below {FOLDED:g} of its largest "
            "value, as where two of its sides meet at 180°"
        )
    return MeshError(
        f"The curved cell at {cell} {cause}. Remesh with smaller cells there, or let the mesher "
        f"optimize the curved cells. {keyword('order=1')} reads a file with straight cells."
    )


@PETSc.Log.EventDecorator("fd_qi.curved_cells")
def curved_cells(mesh: MeshGeometry) -> CurvedCells | None:
    """Return the map Φ of ``mesh``, or None if the cells of all ranks are straight. Collective.

    It is kept until a node moves. Folded cells, overlaps and hanging nodes are refused.
    """
    stars = stars_of(mesh)
    if stars.order > 1 and _KEY not in stars.memo:
        corners = stars.points[stars.cells[stars.own_cells]]
        curved = _unless_straight(stars, displacement_of(mesh, corners))
        if curved is not None:
            check_overlaps(mesh, curved)
            stars.conforming = True
        stars.memo[_KEY] = curved
    return stars.memo.get(_KEY)


def maps_of(mesh: MeshGeometry) -> CellMaps:
    """Return the maps of the owned cells, whether they are curved or not. Collective."""
    if curved := curved_cells(mesh):
        return curved
    stars = stars_of(mesh)
    corners = stars.points[stars.cells[stars.own_cells]]
    return CellMaps(corners, polynomials(stars.dim, 1), np.zeros_like(corners.swapaxes(1, 2)))


def set_displacement(mesh: MeshGeometry, displacement: FloatArray) -> None:
    """Give the refinement of a checked mesh its D, which its coordinates hold only rounded."""
    stars = stars_of(mesh)
    stars.memo[_KEY] = _unless_straight(stars, displacement)


def _unless_straight(stars: Stars, displacement: FloatArray) -> CurvedCells | None:
    if not global_any(stars.comm, displacement):
        return None
    with collective(stars.comm):
        curved = CurvedCells(stars, displacement)
    return curved
