"""How large Green's function Γ can be on each cell, wherever its pole is.

All follows from two facts: Γ ≥ 0, and its energy between two levels is at most their difference.
So Γ exceeds a level t_K on at most half of a cell K, and beyond that the area falls exponentially.
These are Lemmas 2 to 4 of docs/extremes.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.forms.energy import EnergyNorm
from fd_qi.runtime.types import FloatArray

_STEEP = 100  # on an interval Γ never exceeds t_K, so any rate holds: take this one, over t_K


def isoperimetric_constants(corners: FloatArray) -> FloatArray:
    """Return γ for triangles with ``corners`` (cells, 3, 2): the root of twice the least angle.

    A part with the area m ≤ |K| / 2 has a perimeter of at least γ √m inside the triangle.
    """
    ahead, behind = (np.roll(corners, shift, axis=1) - corners for shift in (1, 2))
    cross = ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]
    return np.sqrt(2 * np.arctan2(np.abs(cross), (ahead * behind).sum(axis=2)).min(axis=1))


@dataclass(frozen=True)
class GreenBounds:
    """Bounds on Γ, each with shape (cells,). Γ̄ is its mean over the cell K.

    Attributes
    ----------
    level, rate
        t_K and κ_K. For t ≥ t_K, the part of K where Γ > t has at most ½ exp(−κ_K (t − t_K)) of
        its measure.
    sobolev
        S_K, with ‖Γ − Γ̄‖_K ≤ S_K ∫_K |A^½ ∇Γ|.
    on_facets
        D_K, with ‖Γ − Γ̄‖_F ≤ D_K √|F| for each facet F of K.
    absorption
        A lower bound on c |K| where the reaction is strong, and else zero. Since ∫ cΓ ≤ 1, the sum
        of its products with Γ̄ is at most 1.
    """

    level: FloatArray
    rate: FloatArray
    sobolev: FloatArray
    on_facets: FloatArray
    absorption: FloatArray | float = 0.0

    @property
    def excess(self) -> FloatArray:
        """A bound on the mean of max(Γ − t_K, 0)."""
        return 0.5 / self.rate

    @property
    def mean(self) -> FloatArray:
        """A bound on Γ̄."""
        by_levels = self.level + self.excess
        return by_levels / np.maximum(by_levels * self.absorption, 1)

    def root_mean_square(self, domain: IntegrationDomain) -> FloatArray:
        """Bound the root mean square of Γ on each cell or facet of a ``domain``."""
        if isinstance(domain, FacetDomain):
            return (self.mean + self.on_facets)[domain.cells]
        return self.level + 1 / self.rate


def on_cells(corners: FloatArray, a: FloatArray, root_resistance: FloatArray) -> GreenBounds:
    """Return the bounds for cells with ``corners`` (cells, d + 1, d), on which A ≥ ``a``.

    ``root_resistance`` is √R_K, with |v̄_K| ≤ √R_K |||v||| for all test functions. The formulas are
    those of the table in docs/extremes.md.
    """
    diameter = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    if corners.shape[2] == 1:
        own = diameter / a
        level = (root_resistance + np.sqrt(own / 3)) ** 2
        return GreenBounds(level, _STEEP / level, np.sqrt(own) / 2, own)
    area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    gamma, stretch = isoperimetric_constants(corners), diameter / np.sqrt(area)
    level = (root_resistance + np.minimum(root_resistance, stretch / (np.pi * np.sqrt(a)))) ** 2
    rate = a * gamma**2
    on_facets = (np.sqrt(2 + np.sqrt(76) * gamma * stretch) + 0.5) / rate
    return GreenBounds(level, rate, rate**-0.5, on_facets)


def green_bounds(energy: EnergyNorm) -> GreenBounds:
    """Return the bounds on the owned cells, with the R_K of ``MeanBounds.by_paths``."""
    stars = energy.frozen.stars
    corners = stars.points[stars.cells[stars.own_cells]]
    green = on_cells(corners, energy.diffusion.coefficient.least, mean_bounds(energy).by_paths)
    if reaction := energy.mass_terms.get(cells := energy.diffusion.domain):
        return replace(green, absorption=reaction.frozen.relaxed * cells.region.measure)
    return green
