"""In 3D, the part of a weight on facets that is not square integrable.

On a Robin facet or a curved one through the pole, the weight grows like M / r. It is rounded off
within a small radius ε, and what that takes away is bounded by trace inequalities on a chain of
shrinking copies of the cell. The bound has the form of that on an oscillation, and enters as one.
"""

import numpy as np

from fd_qi.arithmetic.intervals import exactly
from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.data.projections import Projection
from fd_qi.diffusion.forms.load import Density
from fd_qi.elements.lagrange import polynomials
from fd_qi.outputs.mean_value.ball import Frame
from fd_qi.outputs.mean_value.formula import NAME
from fd_qi.runtime.types import FloatArray

_RINGS = 120  # Their terms fall like 2^(−j/2), so the rest is below rounding.


def core_density(frame: Frame, domain: FacetDomain, M: FloatArray, reach: float) -> Density:
    """Return a density that stands for any weight of at most ``M`` / r within a ``reach``.

    The facets of ``domain`` hold the point, and r is the distance from it in their straight cells.
    The ring F_j has 2^(−j−1) < r / reach < 2^(−j), and lies in a copy K_j of the cell, so

        ∫_F_j |v − v̄_K| / r ≤ √(2π ln 2) ‖v − v̄_K_j‖_F_j + π 2^(−j) reach |v̄_K_j − v̄_K|.
    """
    stars, region = domain.stars, domain.region
    cells, count = region.cells, len(region)
    radii = reach * 2.0 ** -np.arange(-_RINGS, _RINGS)
    steps = radii[None, :, None] / stars.height[cells, None]
    scales = np.minimum(frame.location.coordinates[cells, None], steps).sum(axis=2)  # of the K_j
    poincare = (stars.diameter[cells] / np.pi / np.sqrt(stars.volume[cells]))[:, None]
    moves = poincare * scales[:, :-1] * scales[:, 1:] ** -1.5 * (scales[:, 1:] < scales[:, :-1])
    of_means = np.pi * (radii[1:] * moves.cumsum(axis=1))[:, _RINGS - 1 :].sum(axis=1)
    of_traces = np.sqrt(2 * np.pi * np.log(2) * scales[:, _RINGS:]).sum(axis=1) * domain.poincare
    norms, mass = M * (of_means + of_traces) / domain.poincare, M * 2 * np.pi * reach
    zero = np.zeros(count)
    found = Projection(
        region, polynomials(2, 0), zero[:, None, None], exactly(norms**2), mass, zero, zero
    )
    return Density(NAME, frame.form.geometry.graph.lift(1.0), polynomial=found)
