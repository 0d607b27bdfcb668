"""The Gram matrices a(u_i, u_j) and b(u_i, u_j) of the modes, with bounds on their errors.

Both bounds on an eigenvalue change in proportion to these entries. So a coefficient that varies is
integrated to the accuracy of the eigenvalues themselves, which is far beyond that of the matrices
that the modes came from.

Each term first computes its *action* on each mode: the integrals against the basis functions of
each cell. One dense product with the modes then gives all entries.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import Interval, around, mapped
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.elements import reference
from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.runtime.parallel import slices
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.modes import Modes
from fd_qi.spectra.pencil import Pencil

_CHUNK_VALUES = 2**18


class GramMatrix(NamedTuple):
    """A matrix (modes, modes) as it was computed, and bounds on the two errors of each entry."""

    computed: FloatArray
    quadrature: FloatArray
    rounding: FloatArray

    def interval(self, with_rounding: bool = True) -> Interval[FloatArray]:
        """Return the interval that holds the exact matrix, or what it would be with no rounding."""
        return around(self.computed, self.quadrature + with_rounding * self.rounding)

    @property
    def quadrature_error(self) -> float:
        """The largest relative error of the quadrature on the diagonal."""
        return float((np.diag(self.quadrature) / np.diag(self.computed)).max())


@dataclass(frozen=True)
class Gram:
    """a(u_i, u_j) and b(u_i − ū_i, u_j), where ū is the mean by b on each floating part."""

    a: GramMatrix
    b: GramMatrix
    imbalance: FloatArray  # (modes,): a bound on |b(u_i, 1)| on any such part


def _paired(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the sums of products over all axes but the first: (modes, modes)."""
    axes = [*range(1, first.ndim)]
    return np.tensordot(first, second, (axes, axes))


def _paired_with_differences(actions: FloatArray, values: FloatArray) -> FloatArray:
    """Pair ``actions`` that vanish on constants with ``values`` less the first of each cell."""
    count, cells, nodes = values.shape
    matrix = np.zeros((count, count))
    for part in slices(cells, _CHUNK_VALUES // (count * nodes)):
        matrix += _paired(actions[:, part], values[:, part] - values[:, part, :1])
    return matrix


def _varying_action(
    form: BilinearForm, element: LagrangeElement, mode: FloatArray, accuracy: float
) -> tuple[FloatArray, FloatArray]:
    """Return (A∇u, ∇φ) with shape (cells, nodes), for an A that varies. Collective.

    The second result has the rows ‖∇u‖_K, and the L² errors of the projection of A∇u on each cell
    by quadrature and by rounding.
    """
    term, region, mass = form.energy.diffusion, form.cells.region, reference.mass(element)
    inverse, volumes = form.stars.inverse_jacobian[form.frozen.own], region.determinant
    slopes = np.tensordot(mode - mode[:, :1], element.derivatives, (1, 2))  # (cells, d, nodes)
    slopes = inverse.swapaxes(1, 2) @ slopes
    norms = np.sqrt(volumes * np.abs((along_last(slopes, mass) * slopes).sum(axis=(1, 2))))
    size = (term.coefficient.largest_of_mean * norms * np.sqrt(region.measure)).sum()
    allowed = accuracy / element.size * form.comm.allreduce(size)
    with form.integrals.temporary_fields():
        flux = term.weighted_gradient(form.integrals.scalar(element, mode))
        found = form.integrals.project("coefficient", flux, element.degree, region, allowed)
    moments = along_last(found.values, found.element.at_nodes_of(element) @ mass)
    action = volumes[:, None] * np.tensordot(inverse @ moments, element.derivatives, 2)
    return action, np.array([norms, found.projection_error, found.rounding])


def diffusion_matrix(form: BilinearForm, modes: Modes, accuracy: float) -> GramMatrix:
    """Return this rank's part of (A∇u_i, ∇u_j). Collective."""
    element, term, distortion = modes.element, form.energy.diffusion, form.energy.distortion
    shares = distortion + rounding.growth(element.degree) + rounding.of_long_sum(len(distortion))
    errors = np.array([term.rounding(element, mode, shares) for mode in modes.values])
    by_rounding, actions = _paired(errors, errors), np.zeros(modes.values.shape)
    by_quadrature = np.zeros(by_rounding.shape)
    if term.varies:
        sizes = np.empty((3, *errors.shape))
        for i, mode in enumerate(modes.values):
            actions[i], sizes[:, i] = _varying_action(form, element, mode, accuracy)
        by_quadrature += _paired(sizes[1], sizes[0])
        by_rounding += _paired(sizes[2], sizes[0])
    else:
        for mode, action in zip(modes.values, actions, strict=True):
            term.frozen.add_action(element, mode, action)
    return GramMatrix(_paired_with_differences(actions, modes.values), by_quadrature, by_rounding)


def mass_matrix(
    form: BilinearForm, term: MassTerm, modes: Modes, accuracy: float
) -> tuple[GramMatrix, Interval[FloatArray]]:
    """Return this rank's part of (k u_i, u_j), and (k u_i, 1) as (modes, cells). Collective."""
    element, domain, integrals = modes.element, term.domain, form.integrals
    traces = modes.values
    if domain is not form.cells:
        traces = np.array([domain.trace(element, mode) for mode in modes.values])
    maxima = np.array([domain.largest(trace, element.degree) for trace in traces])
    sizes = maxima * term.coefficient.mean * domain.region.measure  # (modes, items): ≥ ∫|k u|
    shares = rounding.of_mass(form.energy.distortion[domain.cells], element.degree)
    by_rounding = sizes * (shares + rounding.of_long_sum(traces[0].size) + term.relative_error)
    actions, by_quadrature = np.empty(traces.shape), np.zeros(sizes.shape)
    for i, mode in enumerate(modes.values):
        if not term.varies:
            actions[i] = term.frozen.moments(element, mode, element.degree)
            continue
        allowed = accuracy * form.comm.allreduce(sizes[i].sum()) / 2
        with integrals.temporary_fields():
            name, node = term.coefficient.name, term.node * integrals.scalar(element, mode)
            found = integrals.project(name, node, element.degree, domain.region, allowed)
        actions[i] = domain.moments_of(found, element.degree)
        by_quadrature[i] = found.integral_error
        by_rounding[i] += found.integral_rounding
    matrix = GramMatrix(
        _paired(actions, traces), _paired(by_quadrature, maxima), _paired(by_rounding, maxima)
    )
    on_items = actions.sum(axis=2), by_quadrature + by_rounding
    return matrix, around(*(np.array([*map(domain.gather, x)]) for x in on_items))


def _total(form: BilinearForm, parts: list[GramMatrix]) -> GramMatrix:
    """Add up the ``parts`` of all ranks, to a symmetric matrix."""
    return GramMatrix(*((x + x.T) / 2 for x in form.comm.allreduce(np.sum(parts, axis=0))))


def gram_of(pencil: Pencil, modes: Modes, accuracy: float) -> Gram:
    """Integrate the products of ``modes``, if possible to a relative ``accuracy``. Collective."""
    form, terms = pencil.form, pencil.form.energy.mass_terms.values()
    of_mass_terms = [mass_matrix(form, term, modes, accuracy)[0] for term in terms]
    a = _total(form, [diffusion_matrix(form, modes, accuracy), *of_mass_terms])
    weighted = [mass_matrix(form, term, modes, accuracy) for term in pencil.weights]
    b = _total(form, [matrix for matrix, _ in weighted])

    # Taking its mean from u_i lowers b(u_i, u_j) by b(u_i, 1) b(u_j, 1) / b(1, 1) on each part.
    on_cells = reduce(add, (on_one for _, on_one in weighted))
    on_parts = mapped(lambda x: np.array([*map(pencil.null_space.sums, x)]), on_cells)
    totals = np.maximum(-on_parts.lower, on_parts.upper)  # (modes, parts)
    by_means = (totals / pencil.part_weights.lower) @ totals.T
    return Gram(a, b._replace(quadrature=b.quadrature + by_means), totals.max(axis=1, initial=0))
