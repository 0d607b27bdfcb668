"""The jumps of a velocity's normal component, which act like a divergence on facets.

Green's formula on each cell leaves ½ (b·n + b′·n′) v² on each inner facet. So b must be continuous,
or else a polynomial on each cell, for which that term can be bounded.
"""

import numpy as np

from fd_qi.arithmetic.rounding import RELATIVE
from fd_qi.diffusion.data.binding import called
from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.diffusion.forms.convection import NAME
from fd_qi.diffusion.forms.ranges import least_of_polynomials
from fd_qi.errors import TargetError
from fd_qi.meshes.facets import number_facets
from fd_qi.quadrature.hypotheses import check_continuity
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import BoolArray, FloatArray
from fd_qi.targets.expression import ExpressionTarget


def negative_jumps(
    b: np.ndarray, integrals: Integrals, inner: BoolArray, speed: float
) -> tuple[FacetDomain, FloatArray] | None:
    """Bound the negative part of ¼ (b·n + b′·n′) on each side of the ``inner`` facets. Collective.

    ``inner`` has flags (cells, d + 1), and b′ and n′ are those of the other side. The result is the
    domain of those sides, with a weight (items,) on it. It is None if b is continuous, to a
    rounding of its largest ``speed``. A b that is neither continuous nor a polynomial on each cell
    is refused.
    """
    stars, target = integrals.stars, integrals.target(NAME, b)
    if target.continuous and not target.may_break and not target.overlays:
        return None
    if target.degree is None or integrals.inputs.curved or _cuts_cells(target):
        try:
            with called(NAME):
                check_continuity(target, Cells(stars), RELATIVE * speed)
        except TargetError as error:
            raise TargetError(
                f"{error.marked} Or pass a polynomial on each straight cell of this mesh."
            ) from None
        return None
    sides, degree = FacetDomain(stars, np.flatnonzero(inner)), max(target.degree, 1)
    found = integrals.project(NAME, integrals.inputs.normal_component(b), degree, sides.region)
    # No polynomial is larger anywhere than its root mean square times the number of nodes.
    errors = found.element.size * found.rounding / np.sqrt(sides.region.measure)
    # Firedrake orders the vertices of a facet alike on both sides, and so its nodes.
    halo, numbers = number_facets(stars)
    numbers, values = numbers.flat[sides.region.sides], found.values[:, 0] - errors[:, None]
    sums = np.zeros((halo.size, values.shape[1]))
    np.add.at(sums, numbers, values)
    least = least_of_polynomials(sides, halo.combine(sums)[numbers], found.element.degree)
    return sides, np.maximum(-least, 0) / 4


def _cuts_cells(target: ExpressionTarget) -> bool:
    """Tell whether a facet of the mesh of some Function runs through a cell of this one."""
    stars, cells = target.stars, Cells(target.stars)
    with called(NAME), collective(stars.comm):
        pieces = sum(map(len, cells.roots(target)))
    return global_any(stars.comm, pieces > len(cells))
