"""The matrices of a and b between modes, with all that quadrature and rounding leave in doubt."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from fd_qi.diffusion.doubt import Doubted
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.elements import reference
from fd_qi.elements.lagrange import along_last
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.modes import Modes
from fd_qi.spectra.pencil import Pencil

_EPS = np.finfo(float).eps
_OVERSHOOT = 2  # of a mode between its nodes


@dataclass(frozen=True)
class Gram:
    """a(u_i, u_j) and b(u_i − ū_i, u_j), where ū is the mean by b on each floating part."""

    a: Doubted[FloatArray]
    b: Doubted[FloatArray]
    imbalance: FloatArray  # (modes,): a bound on |b(u_i, 1)| on any such part
    quadrature_error: float  # the largest relative doubt on a diagonal, without that of rounding


@dataclass(frozen=True)
class _Share:
    """One term's share of a matrix on this rank."""

    products: Doubted[FloatArray]  # with the doubt of the quadrature
    rounding: FloatArray

    def __add__(self, other: "_Share") -> "_Share":
        return _Share(self.products + other.products, self.rounding + other.rounding)


def _paired(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the sums of products over all axes but the first."""
    axes = [*range(1, first.ndim)]
    return np.tensordot(first, second, (axes, axes))


def _rounding(form: BilinearForm, modes: Modes) -> FloatArray:
    """Return the relative error of a sum of products on each cell, its geometry's included."""
    stars, own = form.stars, form.frozen.own
    stretch = stars.diameter[own] / stars.least_height[own]
    return _EPS * ((modes.element.degree + 1) ** 2 + 4 * stretch + np.sqrt(len(stretch)))


def _conduction(form: BilinearForm, modes: Modes, accuracy: float) -> _Share:
    element, term, stars = modes.element, form.diffusion, form.stars
    rises = modes.values - modes.values[..., :1]
    largest = max(np.linalg.norm(matrix, 2) for matrix in reference.stiffness(element))
    sizes = np.linalg.norm(rises, axis=2)
    rounding = _paired(sizes * largest * term.frozen.diagonal() * _rounding(form, modes), sizes)
    if not term.varies:
        actions = np.zeros(rises.shape)
        for mode, action in zip(rises, actions, strict=True):
            term.frozen.add_action(element, mode, action)
        return _Share(Doubted(_paired(actions, rises), 0 * rounding), rounding)

    region, inverse = form.cells.region, stars.inverse_jacobian[form.frozen.own]
    slopes = np.einsum("anm,ikm,kax->ikxn", element.derivatives, rises, inverse, optimize=True)
    moments = region.determinant[:, None, None] * along_last(slopes, reference.mass(element))
    norms = np.sqrt(np.abs((moments * slopes).sum(axis=(2, 3))))
    computed, doubt = np.zeros((2, len(rises), len(rises)))
    for i, mode in enumerate(modes.values):
        size = term.coefficient.largest_of_mean * norms[i] * np.sqrt(region.measure)
        integral_error = accuracy / element.size * form.comm.allreduce(size.sum())
        flow = term.flow(form.integrals.scalar(element, mode))
        found = form.integrals.project(
            "coefficient", flow, element.degree, region, integral_error=integral_error
        )
        values = along_last(found.values, found.element.at_nodes_of(element))
        computed[i], doubt[i] = _paired(values[None], moments)[0], norms @ found.shift
    return _Share(Doubted(computed, doubt), rounding)


def _absorption(
    form: BilinearForm, term: MassTerm, modes: Modes, accuracy: float
) -> tuple[_Share, Doubted[FloatArray]]:
    """Return the share of (k u_i, u_j), and (k u_i, 1) with shape (modes, cells)."""
    element, domain, integrals = modes.element, term.domain, form.integrals
    traces = np.array([domain.trace(element, mode) for mode in modes.values])
    heights = _OVERSHOOT * np.abs(traces).max(axis=2)
    sizes = heights * term.coefficient.mean * domain.region.measure
    moments, slips = np.empty(traces.shape), np.zeros(heights.shape)
    for i, mode in enumerate(modes.values):
        if term.varies:
            integral_error = accuracy * form.comm.allreduce(sizes[i].sum()) / _OVERSHOOT**2
            name, node = term.coefficient.name, term.node * integrals.scalar(element, mode)
            found = integrals.project(
                name, node, element.degree, domain.region, integral_error=integral_error
            )
            moments[i], slips[i] = domain.moments_of(found, element.degree), found.integral_error
        else:
            moments[i] = term.frozen.moments(element, mode, element.degree)
    noise = sizes * _rounding(form, modes)[domain.cells]
    products = Doubted(_paired(moments, traces), _paired(slips, heights))
    computed, doubt = (
        np.array([*map(domain.gather, x)]) for x in (moments.sum(axis=2), slips + noise)
    )
    return _Share(products, _paired(noise, heights)), Doubted(computed, doubt)


def gram_of(pencil: Pencil, modes: Modes, accuracy: float) -> Gram:
    """Integrate the products of ``modes``, if possible to a relative ``accuracy``."""
    form, comm = pencil.form, pencil.comm
    a = _conduction(form, modes, accuracy)
    for term in form.mass_terms.values():
        a += _absorption(form, term, modes, accuracy)[0]
    shares = [_absorption(form, term, modes, accuracy) for term in pencil.weights]
    b, on_one = (reduce(add, column) for column in zip(*shares, strict=True))

    matrices, error = [], 0.0
    for share in a, b:
        parts = share.products.computed, share.products.doubt, share.rounding
        computed, doubt, rounding = ((x + x.T) / 2 for x in map(comm.allreduce, parts))
        matrices.append(Doubted(computed, doubt + rounding))
        error = max(error, (np.diag(doubt) / np.diag(computed)).max())

    totals = np.array(  # (modes, parts)
        [
            np.abs(pencil.over_parts(computed)) + pencil.over_parts(doubt)
            for computed, doubt in zip(on_one.computed, on_one.doubt, strict=True)
        ]
    )
    means = (totals / pencil.masses.low) @ totals.T
    less_means = matrices[1] + Doubted(np.zeros(means.shape), means)
    return Gram(matrices[0], less_means, totals.max(axis=1, initial=0), float(error))
