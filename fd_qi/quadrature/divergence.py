"""Telling an infinite integral from one that is merely hard.

A few pieces are followed down to the finest size, at a cost that no budget limits. Each stands for
many, so that together they measure the energy at each scale.
"""

import numpy as np

from fd_qi.errors import TargetError
from fd_qi.meshes.pieces import Pieces
from fd_qi.quadrature.integrand import FINEST, Integrand

_FOLLOWED = 32
_EVIDENCE = 12  # the fewest scales from which to judge
_DECAY = 0.95  # an energy that falls more slowly than this from scale to scale counts as infinite
_SETTLED = 1e-6


def check_energy(integrand: Integrand, pieces: Pieces) -> None:
    """Refuse a function whose energy near ``pieces`` does not fall with the scale."""
    weights = np.ones(len(pieces))
    energies: list[float] = []
    while len(pieces):
        sums = integrand.sums(pieces)
        suspect = (sums.roughness > sums.noise) & (integrand.target.sampled | (sums.singular > 0))
        suspect[suspect] = sums.roughness[suspect] > integrand.sample_noise(pieces[suspect])
        shares = weights * sums.roughness * suspect
        if not shares.any():
            # If rounding hides the finer scales, those above must decide.
            if energies and (integrand.sample_noise(pieces) > _SETTLED * sums.energy).any():
                break
            return
        energies.append(shares.sum())
        if len(energies) > _EVIDENCE and energies[-1] < _SETTLED * energies[0]:
            return
        worst = pieces[shares.argmax()[None]]
        marks = (np.arange(_FOLLOWED) + 0.5) / _FOLLOWED * energies[-1]
        rows, counts = np.unique(np.searchsorted(shares.cumsum(), marks), return_counts=True)
        if integrand.roundings(pieces[rows]).min() < FINEST:
            break
        weights = counts * energies[-1] / _FOLLOWED / sums.roughness[rows]
        pieces = pieces[rows].children()
        weights = weights.repeat(len(pieces) // len(rows))

    third = len(energies) // 3
    if len(energies) < _EVIDENCE:
        return
    if np.median(energies[-third:]) >= _DECAY**third * np.median(energies[-2 * third : -third]):
        name, where = integrand.target.name, integrand.place(worst)
        squared, space = (f"|∇{name}|²", "H¹") if integrand.order else ("its square", "L²")
        raise TargetError(
            f"{name} is not in {space} as far as quadrature can tell: the integral of {squared} "
            f"diverges near {where}, or all but does. Pass a function with a weaker singularity."
        )
