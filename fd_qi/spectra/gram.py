"""The matrices of a and b between modes, as intervals that allow for quadrature and rounding."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.intervals import Interval, around, mapped
from fd_qi.arithmetic.rounding import EPS, growth
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.elements import reference
from fd_qi.elements.lagrange import along_last
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.modes import Modes
from fd_qi.spectra.pencil import Pencil


@dataclass(frozen=True)
class Gram:
    """a(u_i, u_j) and b(u_i − ū_i, u_j), where ū is the mean by b on each floating part."""

    a: Interval[FloatArray]
    b: Interval[FloatArray]
    imbalance: FloatArray  # (modes,): a bound on |b(u_i, 1)| on any such part
    quadrature_error: float  # the largest relative error of the quadrature on a diagonal


class _Share(NamedTuple):
    """One term's share of a matrix on this rank, with the errors of each entry."""

    computed: FloatArray
    quadrature: FloatArray
    rounding: FloatArray


def _paired(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the sums of products over all axes but the first."""
    axes = [*range(1, first.ndim)]
    return np.tensordot(first, second, (axes, axes))


def _relative_rounding(form: BilinearForm, modes: Modes) -> FloatArray:
    """Return the relative error of a cell's integral, with that of the sum over the cells."""
    distortion = form.energy.distortion
    return distortion + growth(modes.element.degree) + EPS * np.sqrt(len(distortion))


def _diffusion_share(form: BilinearForm, modes: Modes, accuracy: float) -> _Share:
    """Return the share of (A∇u_i, ∇u_j)."""
    element, term, stars = modes.element, form.energy.diffusion, form.stars
    rises, shares = modes.values - modes.values[..., :1], _relative_rounding(form, modes)
    errors = np.array([term.rounding(element, mode, shares) for mode in modes.values])
    rounding = _paired(errors, errors)
    if not term.varies:
        actions = np.zeros(rises.shape)
        for mode, action in zip(rises, actions, strict=True):
            term.frozen.add_action(element, mode, action)
        return _Share(_paired(actions, rises), 0 * rounding, rounding)

    region, inverse = form.cells.region, stars.inverse_jacobian[form.frozen.own]
    slopes = np.einsum("anm,ikm,kax->ikxn", element.derivatives, rises, inverse, optimize=True)
    moments = region.determinant[:, None, None] * along_last(slopes, reference.mass(element))
    norms = np.sqrt(np.abs((moments * slopes).sum(axis=(2, 3))))
    computed, quadrature = np.zeros((2, len(rises), len(rises)))
    for i, mode in enumerate(modes.values):
        size = term.coefficient.largest_of_mean * norms[i] * np.sqrt(region.measure)
        allowed = accuracy / element.size * form.comm.allreduce(size.sum())
        gradient = term.weighted_gradient(form.integrals.scalar(element, mode))
        found = form.integrals.project("coefficient", gradient, element.degree, region, allowed)
        values = along_last(found.values, found.element.at_nodes_of(element))
        computed[i] = _paired(values[None], moments)[0]
        quadrature[i] = norms @ found.projection_error
        rounding[i] += norms @ found.rounding
    return _Share(computed, quadrature, rounding)


def _mass_share(
    form: BilinearForm, term: MassTerm, modes: Modes, accuracy: float
) -> tuple[_Share, Interval[FloatArray]]:
    """Return the share of (k u_i, u_j), and (k u_i, 1) with shape (modes, cells)."""
    element, domain, integrals = modes.element, term.domain, form.integrals
    traces = np.array([domain.trace(element, mode) for mode in modes.values])
    heights = np.array([domain.largest(trace, element.degree) for trace in traces])
    sizes = heights * term.coefficient.mean * domain.region.measure
    noise = sizes * (4 * _relative_rounding(form, modes)[domain.cells] + term.relative_error)
    moments, errors = np.empty(traces.shape), np.zeros(heights.shape)
    for i, mode in enumerate(modes.values):
        if term.varies:
            allowed = accuracy * form.comm.allreduce(sizes[i].sum()) / 2
            name, node = term.coefficient.name, term.node * integrals.scalar(element, mode)
            found = integrals.project(name, node, element.degree, domain.region, allowed)
            moments[i], errors[i] = domain.moments_of(found, element.degree), found.integral_error
            noise[i] += found.integral_rounding
        else:
            moments[i] = term.frozen.moments(element, mode, element.degree)
    share = _Share(_paired(moments, traces), _paired(errors, heights), _paired(noise, heights))
    on_one = (np.array([*map(domain.gather, x)]) for x in (moments.sum(axis=2), errors + noise))
    return share, around(*on_one)


def _matrix(form: BilinearForm, shares: list[_Share]) -> tuple[Interval[FloatArray], float]:
    """Add up ``shares`` on all ranks. Also return the diagonal's relative quadrature error."""
    computed, quadrature, rounding = ((x + x.T) / 2 for x in form.comm.allreduce(np.sum(shares, 0)))
    return around(computed, quadrature + rounding), (np.diag(quadrature) / np.diag(computed)).max()


def gram_of(pencil: Pencil, modes: Modes, accuracy: float) -> Gram:
    """Integrate the products of ``modes``, if possible to a relative ``accuracy``. Collective."""
    form, terms = pencil.form, pencil.form.energy.mass_terms.values()
    shares = [_mass_share(form, term, modes, accuracy)[0] for term in terms]
    a, a_error = _matrix(form, [_diffusion_share(form, modes, accuracy), *shares])
    weighted = [_mass_share(form, term, modes, accuracy) for term in pencil.weights]
    b, b_error = _matrix(form, [share for share, _ in weighted])

    # Taking its mean from u_i lowers b(u_i, u_j) by b(u_i, 1) b(u_j, 1) / b(1, 1) on each part.
    on_one = reduce(add, (on_cells for _, on_cells in weighted))
    on_parts = mapped(lambda x: np.array([*map(pencil.null_space.sums, x)]), on_one)
    totals = np.maximum(-on_parts.lower, on_parts.upper)  # (modes, parts)
    means = around(0.0, (totals / pencil.masses.lower) @ totals.T)
    return Gram(a, b + means, totals.max(axis=1, initial=0), float(max(a_error, b_error)))
