"""The compatibility condition: on a floating part, the load must add up to zero.

The constants are test functions with no energy there, so a solution needs ℓ(1) = 0. The load is
integrated until the quadrature can tell whether that holds to within ``BALANCED``. ``Load`` then
takes what is left from the source, and the bounds are for that source.
"""

import numpy as np

from fd_qi.diffusion.forms.load import Load, ProjectedLoad
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.errors import BoundaryError
from fd_qi.quadrature.refining import refine_until
from fd_qi.runtime.types import FloatArray

BALANCED = 1e-5  # of the size of the data: an imbalance up to this is removed as a constant


def _sums(load: ProjectedLoad) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return ℓ(1) on each floating part, the quadrature's error in it, and how much is allowed."""
    sums = load.form.frozen.null_space.sums
    # The load's own errors count once more, for the constant that is taken from it.
    return sums(load.integrals()), sums(load.integral_error) / 2, BALANCED * sums(load.size)


def _excess(load: ProjectedLoad) -> float:
    """Return by what factor the quadrature's error is too large to tell if the data balance."""
    imbalance, error, allowed = _sums(load)
    margin = np.abs(np.abs(imbalance) - allowed)
    if not (undecided := error > margin).any():
        return 0.0
    with np.errstate(divide="ignore"):
        return float(error.sum() / np.maximum(margin, 0.2 * allowed)[undecided].min())


def check_balance(load: Load, element: LagrangeElement) -> None:
    """Refuse data that leave a floating part with no solution. Collective."""
    form, null_space = load.form, load.form.frozen.null_space
    if not null_space.dim:
        return
    imbalance, error, allowed = _sums(refine_until(load.projected(element), _excess, load.refined))
    too_much = np.abs(imbalance) - allowed
    if not (too_much > 0).any():
        return
    # Name a part that certainly fails, if there is one.
    part = int(np.argmax((too_much > 0).astype(int) + (too_much >= error) * (too_much > 0)))
    where = form.stars.place_of_largest(1.0 * (null_space.part == part))
    facts = (
        f"the integrals of source and neumann add up to {imbalance[part]:.3g} on the part of the "
        f"domain at {where}, which has no Dirichlet facet, no reaction and no Robin facet"
    )
    if too_much[part] >= error[part]:
        raise BoundaryError(
            f"The data do not balance: {facts}. So there is no solution. Make them add up to zero, "
            "or give Dirichlet facets."
        )
    form.binding.notes.append(
        f"The quadrature cannot tell whether the data balance: {facts}. Whatever they lack is "
        "taken from the source as a constant. Let the mesh follow their jumps."
    )
