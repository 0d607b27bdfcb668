"""The constants by which a form with a velocity differs from its energy E.

Each is a Friedrichs constant with a weight: the least C² with (w v, v) ≤ C² E(v, v) for all test
functions.
"""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np

from fd_qi.diffusion.data.domains import IntegrationDomain
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.convection import NAME
from fd_qi.errors import TargetError
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray

# Upper bounds on a weight, on each item of some integration domains.
Weights = Mapping[IntegrationDomain, FloatArray]

_MOST_LOSS = 0.9


def weighted_norm(form: BilinearForm, weights: Weights, means: FloatArray, energy: float) -> float:
    """Bound (w v, v)^½, from bounds on the ``means`` of v on the cells and on E(v, v)^½."""
    least, by_means, within = form.energy.diffusion.coefficient.least, 0.0, np.zeros(len(means))
    for domain, w in weights.items():
        by_means += np.vdot(w * domain.region.measure, np.where(w > 0, means[domain.cells], 0) ** 2)
        within += domain.gather(w * domain.poincare**2) / least
    return global_sum(form.comm, by_means) ** 0.5 + global_max(form.comm, within) ** 0.5 * energy


def _without_counting(form: BilinearForm, weights: Weights) -> tuple[float, bool]:
    """Bound C² by a box around the domain, or else by paths. Tell whether it was the box."""
    means, on_cells = mean_bounds(form.energy), weights[form.cells]
    if not global_any(form.comm, [w.any() for w in weights.values()]):
        return 0.0, True
    on_facets = [w.any() for domain, w in weights.items() if domain is not form.cells]
    if not global_any(form.comm, on_facets) and means.friedrichs < np.inf:
        return global_max(form.comm, on_cells) * means.friedrichs**2, True
    return weighted_norm(form, weights, means.by_paths, 1.0) ** 2, False


def coercivity_of(form: BilinearForm) -> float:
    """Return 1 − δ > 0, where a(v, v) ≥ (1 − δ) E(v, v), or refuse the velocity. Collective."""
    if form.convection is None:
        return 1.0
    known = _KNOWN.setdefault(form, {})
    if "loss" not in known:
        _check_held(form)
        weights = {domain: split.negative for domain, split in form.convection.splits.items()}
        weights |= dict([form.normal_jumps] if form.normal_jumps else [])
        loss = _without_counting(form, weights)[0]
        if not loss <= _MOST_LOSS:
            raise _not_coercive(form, weights)
        known["loss"] = loss
    return 1 - known["loss"]


def carrying_weight(form: BilinearForm) -> FloatArray:
    """Return β ≥ b·A⁻¹b on each cell, so that |(b·∇u, v)| ≤ ‖A^½ ∇u‖ (β v, v)^½."""
    assert form.convection is not None
    return form.convection.speed_squared / form.energy.diffusion.coefficient.true.least


def peclet_bound(form: BilinearForm) -> float:
    """Return Λ with ((β + w) v, v) ≤ Λ² E(v, v), for the ``surplus`` w. It is a Péclet number."""
    assert form.convection is not None
    known = _KNOWN.setdefault(form, {})
    if "peclet" not in known:
        weights = {domain: split.surplus for domain, split in form.convection.splits.items()}
        weights[form.cells] = weights[form.cells] + carrying_weight(form)
        known["peclet"] = _without_counting(form, weights)[0]
    return known["peclet"] ** 0.5


_KNOWN: WeakKeyDictionary[BilinearForm, dict[str, float]] = WeakKeyDictionary()


def _check_held(form: BilinearForm) -> None:
    if (null_space := form.frozen.null_space).dim:
        where = form.stars.place_of_largest(np.where(null_space.part >= 0, 1.0, 0.0))
        raise TargetError(
            f"With a {NAME}, the form is not coercive on the part of the domain at {where}, which "
            "has no Dirichlet facet, no reaction, no Robin facet and no outflow. Give it one."
        )


def _not_coercive(form: BilinearForm, weights: Weights) -> TargetError:
    """Return the refusal, for the place where the negative ``weights`` have the most mass."""
    masses = {d: d.gather(w * d.region.measure) for d, w in weights.items()}
    worst = max(masses, key=lambda domain: global_sum(form.comm, masses[domain]))
    where = form.stars.place_of_largest(masses[worst])
    if worst is form.cells:
        cause = (
            f"reaction − ½ ∇·{NAME} is too negative, most of all in the cell at {where}. If the "
            "divergence should be zero, compute the flow more accurately, or in a space such as "
            "RT, or refine this mesh"
        )
    elif worst is form.boundary:
        cause = (
            f"the {NAME} enters through the boundary beside the cell at {where}, and that inflow "
            "has no condition. Make its facets Dirichlet facets, or give them robin ≥ ½ |b·n|"
        )
    else:
        cause = (
            f"the normal component of the {NAME} jumps at the cell at {where}. Make it continuous"
        )
    return TargetError(f"The form cannot be shown to be coercive, so no bound would hold: {cause}.")
