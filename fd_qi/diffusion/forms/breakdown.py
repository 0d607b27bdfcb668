"""The likely cause, when double precision does not suffice for a problem.

Each candidate gets the factor by which it magnifies the rounding errors, and the largest is named.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.diffusion.forms.paths import shortest_paths
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import BoolArray, FloatArray


class _Cause(NamedTuple):
    magnification: float
    advice: str


_UNITS = _Cause(1e6, "The sizes of the data, of u_h or of the mesh are extreme. Change the units.")


def likely_cause(
    stars: Stars, eigenvalues: FloatArray, stiffness: FloatArray, mass: FloatArray, held: BoolArray
) -> str:
    """Return the cause and the way out. Collective.

    ``eigenvalues`` (cells, 1 or d) are those of Ā, ascending. ``stiffness`` and ``mass`` (cells,)
    are the two parts of the energy of a basis function, and ``held`` flags the cells that have a
    Dirichlet facet.
    """
    comm, least, largest = stars.comm, eigenvalues[:, 0], eigenvalues[:, -1]
    with np.errstate(all="ignore"):
        contrast = global_max(comm, largest) * global_max(comm, 1 / largest)
        anisotropy = global_max(comm, largest / least)
        resistance = shortest_paths(stars, 1 / stiffness, 1 / (stiffness * held + mass))
        hanging = min(contrast, global_max(comm, stiffness * resistance))
    stretch = global_max(comm, (stars.diameter / stars.least_height)[stars.own_cells])
    causes = [
        _UNITS,
        # Only the squares of the errors in a good conductor count against a poor one's energy,
        _Cause(EPS * contrast, f"The coefficient has a contrast of {contrast:.1e}. Lower it."),
        # unless the poor one is all that fixes its level.
        _Cause(
            hanging,
            f"The coefficient has a contrast of {contrast:.1e}, and a stiff part is held only "
            "through far softer ones. Lower the contrast, or give that part Dirichlet facets.",
        ),
        _Cause(
            anisotropy,
            f"The coefficient's eigenvalues have a contrast of {anisotropy:.1e} within a cell. "
            "Lower that anisotropy, or rescale the coordinates.",
        ),
        _Cause(stretch**2, f"Some cells are stretched {stretch:.1e} times. Remesh."),
    ]
    if (absorbing := global_sum(comm, mass)) and not global_any(comm, held):
        weakness = global_sum(comm, stiffness) / absorbing
        advice = (
            f"Only reaction or robin holds the solution, and is {weakness:.1e} times weaker than "
            "the diffusion. Raise it, or leave it out."
        )
        causes.append(_Cause(weakness, advice))
    return max(causes, key=lambda cause: cause.magnification).advice
