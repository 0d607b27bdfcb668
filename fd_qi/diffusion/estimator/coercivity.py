"""The constants by which a form with a velocity differs from its energy E.

δ is what it loses of its coercivity, ν bounds the negative parts of its coefficients, and Λ bounds
the term (b·∇u, v). All are Friedrichs constants with a weight. docs/convection.md defines them.
"""

from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fd_qi.diffusion.estimator.friedrichs import by_box_or_paths, by_counting, count_for
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.convection import NAME, spread_of
from fd_qi.diffusion.forms.energy import Weights
from fd_qi.errors import LimitError, TargetError
from fd_qi.runtime.parallel import global_any, global_max, global_sum

_HARMLESS = 2**-5  # a ν that is not worth lowering
_LOSSES = 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9  # the values of δ that cancellation may give
_WORTH_A_COUNT = 4  # a count is tried only if it could lower Λ² or δ by this factor
_YOUNG = 0.3  # of δ: the most of a cell's diffusion that Young's inequality takes


class Stability(NamedTuple):
    """The constants with a(v, v) ≥ (1 − δ) E(v, v) and |||v|||² ≤ a(v, v) + ν E(v, v).

    Where ν = δ, the one inequality a(v, v) ≥ (1 − δ) |||v|||² may stand for both. It implies the
    first, and gives the same ``factor``.
    """

    loss: float  # δ
    negative: float  # ν ≥ δ

    @property
    def loss_in_norm(self) -> float:
        """The δ′ = ν / (1 − δ + ν) with a(v, v) ≥ (1 − δ′) |||v|||², which holds on any mesh."""
        return self.negative / (1 - self.loss + self.negative)

    @property
    def factor(self) -> float:
        """S = (1 − δ + ν)^½ / (1 − δ), so that |||e||| ≤ S H if a(e, e) ≤ H E(e, e)^½."""
        return (1 - self.loss + self.negative) ** 0.5 / (1 - self.loss)


@dataclass
class _Known:
    """What has been proved of one form so far."""

    stability: Stability | None = None
    peclet: float | None = None  # Λ
    counted: bool = False  # whether a count has been tried for Λ


_KNOWN: WeakKeyDictionary[BilinearForm, _Known] = WeakKeyDictionary()


def stability_of(form: BilinearForm) -> Stability:
    """Return δ < 1 and ν, or refuse the velocity. Collective.

    ν is the Friedrichs constant for the negative weights, and δ = ν always holds. Each is improved
    by counts of eigenvalues only while it is large enough to show in the bound.
    """
    if form.convection is None:
        return Stability(0.0, 0.0)
    known = _KNOWN.setdefault(form, _Known())
    if known.stability is None:
        _check_held(form)
        negative = by_box_or_paths(form, weights := _negative_weights(form))
        if negative > 2 * _HARMLESS:
            negative = min(negative, by_counting(form, weights, _HARMLESS, negative))
        loss = negative
        if _WORTH_A_COUNT * _LOSSES[0] < negative < np.inf:
            loss = _with_cancellation(form, weights, negative)
        if not loss <= _LOSSES[-1]:
            raise _not_coercive(form, weights)
        known.stability = Stability(float(loss), float(negative))
    return known.stability


def coercivity_of(form: BilinearForm) -> float:
    """Return 1 − δ > 0, or refuse the velocity. Collective."""
    return 1 - stability_of(form).loss


def _with_cancellation(form: BilinearForm, weights: Weights, known: float) -> float:
    """Return a δ for which the positive part of r = s − k̃ makes up for the negative, or ``known``.

    With the mean r̄ on a cell, the root mean square ϱ of r − r̄, and any γ > 0,

        −(r v, v)_K ≤ (ϱ² C_K² / γ − r̄) ‖v‖²_K + (γ + C_K² max(r̄ − r)) ‖A^½ ∇v‖²_K.

    Each cell takes this, or the plain bound (s⁻ v, v)_K from the negative ``weights`` if that has
    the smaller weight. A count of zero at ρ = 1/δ proves that the sum of these bounds and of those
    on the facets is at most δ E(v, v).
    """
    assert form.convection is not None
    cells, volumes = form.cells, form.cells.region.measure
    if not global_any(form.comm, form.convection.dropped[cells]):
        return known
    r, count = form.convection.beyond_energy(), count_for(form, weights)
    mean, mean_error = r.means[:, 0], (r.integral_error + r.integral_rounding) / volumes
    cross = spread_of(r, cells) * np.sqrt(count.poincare_squared / volumes)  # ϱ C_K
    shares = _YOUNG * np.sqrt(cross / (global_max(form.comm, cross) or 1))  # γ / δ
    within = np.maximum(mean + weights[cells], 0) * count.poincare_squared  # ≥ C_K² max(r̄ − r)
    plain = count.weights

    def is_proved(loss: float) -> bool:
        young = np.divide(cross**2, shares * loss, np.zeros(len(cross)), where=cross > 0)
        weight = young - mean + mean_error
        weight += np.abs(weight) * form.energy.mass_rounding(cells)
        better = weight < plain[cells]
        count.weights = {**plain, cells: np.where(better, weight, plain[cells])}
        return count.at_most(1 / loss, better * (shares + within / loss)) == 0

    # Bisection returns only a value that has been proved, or else the last.
    trials = [loss for loss in _LOSSES if loss < known]
    return [*trials, known][bisect_left(trials, True, key=is_proved)]


def prove_on_coarser_mesh(form: BilinearForm, coarser: BilinearForm) -> None:
    """Spare a ``form`` its counts, by those of the same problem on a ``coarser`` mesh. Collective.

    E depends on the mesh, and so do δ and ν. But they give a(v, v) ≥ (1 − δ′) |||v|||², in which
    nothing does. The two forms must have the same coefficients and the same domain.
    """
    _check_held(form)  # That is a property of this mesh's own E.
    loss = by_box_or_paths(form, _negative_weights(form))
    if loss > 2 * _HARMLESS:
        loss = min(loss, stability_of(coarser).loss_in_norm)
    _KNOWN.setdefault(form, _Known()).stability = Stability(loss, loss)


def _negative_weights(form: BilinearForm) -> Weights:
    """Return the weights of ν: s⁻ on cells and natural facets, and the jumps of b·n inside."""
    assert form.convection is not None
    jumps = [form.normal_jumps] if form.normal_jumps else []
    return {**form.convection.negative, **dict(jumps)}


def peclet_bound(form: BilinearForm, enough: float) -> float:
    """Return Λ with ((β + w) v, v) ≤ Λ² E(v, v), for the ``surplus`` w. It is a Péclet number.

    A cheap bound that is below ``enough`` is not improved. Collective.
    """
    assert form.convection is not None
    known, weights = _KNOWN.setdefault(form, _Known()), dict(form.convection.surplus)
    weights[form.cells] = weights[form.cells] + form.velocity_weight
    if known.peclet is None:
        known.peclet = by_box_or_paths(form, weights) ** 0.5
    if enough < known.peclet < np.inf and not known.counted:
        known.counted, most = True, known.peclet**2 / _WORTH_A_COUNT
        with suppress(LimitError):  # The cheap bound holds too.
            known.peclet = min(known.peclet, by_counting(form, weights, 2**-20 * most, most) ** 0.5)
    return known.peclet


def _check_held(form: BilinearForm) -> None:
    """Refuse a floating part of E, on which Friedrichs' inequality fails for the constants."""
    if (null_space := form.frozen.null_space).dim:
        where = form.stars.place_of_largest(np.where(null_space.part >= 0, 1.0, 0.0))
        raise TargetError(
            f"With a {NAME}, the form is not coercive on the part of the domain at {where}, which "
            "has no Dirichlet facet, no reaction, no Robin facet and no outflow. Give it one."
        )


def _not_coercive(form: BilinearForm, weights: Weights) -> TargetError:
    """Return the refusal, for the place where the negative ``weights`` add up to the most."""
    integrals = {d: d.gather(w * d.region.measure) for d, w in weights.items()}
    worst = max(integrals, key=lambda domain: global_sum(form.comm, integrals[domain]))
    where = form.stars.place_of_largest(integrals[worst])
    if worst is form.cells:
        cause = (
            f"reaction − ½ ∇·{NAME} is too negative, most of all in the cell at {where}. If the "
            "divergence should be zero, compute the flow more accurately, or in a space such as "
            "RT, or solve on a finer mesh than that of the flow"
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
