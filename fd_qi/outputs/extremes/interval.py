"""The interval for a least or a greatest value of the solution.

With B ≥ |u − u_h| everywhere, and x₀ the point of a part ω where u_h is least,

    min_ω u_h − B ≤ min_ω u ≤ u(x₀).

The last is at most u_h(x₀) + B, and far nearer to u_h(x₀) by the interval of a point value. A
greatest value is the least of −u.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import Interval, around
from fd_qi.diffusion.estimator.reconstruction import Reconstruction
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.maximum.bound import MaxError
from fd_qi.elements.curved import maps_of
from fd_qi.errors import BoundaryError, FdQiError, keyword
from fd_qi.meshes.markers import marked_facets, resolve_markers
from fd_qi.outputs.extremes.search import Least, least_value
from fd_qi.outputs.kinds import Extreme, Maximum, PointValue
from fd_qi.outputs.location import locate
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.runtime.parallel import global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray

_SEARCH_SHARE = 1e-4  # of B: how sharply the extreme of u_h is enclosed
_FOR_A_HINT = 1e-6  # of the variation of u_h: the same, for the point that a refusal offers
_STRETCHED = 100  # the diameter of a cell over its least height


class Enclosed(NamedTuple):
    """The interval of an extreme value."""

    interval: Interval[float]
    point: tuple[float, ...]  # where u_h is extreme
    shares: FloatArray  # (cells,): where the width comes from; they add up to it
    rounding: float  # the part of the width that allows for rounding


def _region_of(output: Extreme, form: BilinearForm) -> Cells:
    """Return the owned cells or facets over which an extreme is taken."""
    name, region = type(output).__name__, form.cells.region
    if (key := output.facets) is not None:
        markers = resolve_markers(form.mesh, key, name.lower())  # type: ignore[arg-type]
        kind, region = (
            "facet",
            Facets(form.stars, np.flatnonzero(marked_facets(form.mesh, markers))),
        )
    elif (key := output.cells) is not None:
        cells = form.binding.cells_of(name.lower(), key, f"take {name}() over the domain")
        kind, region = "cell", region.subset(np.flatnonzero(cells))
    if key is not None and not global_any(form.comm, len(region)):
        raise BoundaryError(
            f"The {name.lower()} marker {key!r} has no {kind}. Choose one that has."
        )
    return region


def _is_worth_a_value(region: Cells, form: BilinearForm, point: tuple[float, ...]) -> bool:
    """Tell whether a rounded ``point`` is still on the ``region``, and not in a stretched cell.

    In such a cell, the ball around the point is tiny, and integrating over it takes long.
    """
    location, stars = locate(form.geometry, point), form.stars
    cells = np.flatnonzero(location.cells)
    if global_any(form.comm, stars.diameter[cells] > _STRETCHED * stars.height[cells].min(axis=1)):
        return False
    on_facets = isinstance(region, Facets) and location.facets.flat[region.sides]
    return global_any(
        form.comm, location.cells[region.cells] if region.dim == form.stars.dim else on_facets
    )


def _offering(error: FdQiError, output: Extreme, least: Least) -> FdQiError:
    """Add to a refusal what can be had instead."""
    side, name = ("below" if isinstance(output, Maximum) else "above"), type(output).__name__
    point = keyword(f"PointValue({least.point!r})".replace(",)", ")"))
    error.reword(
        f"{error.marked} So there is no interval for a {name}. That of u_h is at {point}, which "
        f"bounds the true one from {side} only."
    )
    return error


def enclose_extreme(
    output: Extreme,
    fields: Reconstruction,
    max_error: Callable[[], MaxError],
    point_value: Callable[[PointValue], Interval[float]],
) -> Enclosed:
    """Enclose an ``output``, from the ``fields`` of a continuous u_h. Collective.

    ``max_error`` gives the bound B for that u_h, and ``point_value`` the interval for u at a point.
    """
    form, given, comm = fields.form, fields.residual, fields.form.comm
    region, sign = _region_of(output, form), -1 if isinstance(output, Maximum) else 1

    def search(accuracy: float) -> Least:
        return least_value(given.element, sign * given.values, region, maps_of(form.mesh), accuracy)

    try:
        bound = max_error()
    except FdQiError as error:
        if form.frozen.null_space.dim:  # A point value is no more determined.
            raise
        variation = global_max(comm, np.ptp(given.values, axis=1))
        raise _offering(error, output, search(_FOR_A_HINT * variation)) from None

    least = search(_SEARCH_SHARE * bound.value)
    interval = Interval(least.lower, least.upper) + around(0.0, bound.value)
    allowance = 2 * bound.rounding + least.rounding
    if not rounding.at_floor(2 * interval.width, 2 * allowance):
        with suppress(FdQiError):  # Not every point has a mean value formula.
            if _is_worth_a_value(region, form, least.point):
                inner = (sign * point_value(PointValue(least.point))).upper
                interval = Interval(interval.lower, min(interval.upper, inner))

    gaps = least.gaps * ((least.upper - least.lower) / (global_sum(comm, least.gaps) or 1))
    shares = bound.shares + gaps
    scale = interval.width / (global_sum(comm, shares) or 1)
    allowance = scale * (bound.rounding + least.rounding)
    return Enclosed(interval if sign > 0 else -interval, least.point, scale * shares, allowance)
