"""The residuals R_i(v) = Λ_i b(u_i − ū_i, v) − a(u_i, v) of the modes, by their reconstructions."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from fd_qi.diffusion.dirichlet.values import BoundaryValues
from fd_qi.diffusion.doubt import Doubted, root_of_sum
from fd_qi.diffusion.estimator import upper
from fd_qi.diffusion.estimator.reconstruction import reconstruct
from fd_qi.diffusion.forms.load import Density, Load, Projected
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.modes import Modes
from fd_qi.spectra.pencil import Pencil

_PLUMP = 6  # the diameter of a cell over its least height, times the contrast of A
_ROUNDING = 1e-9  # of the product of two fields, which is itself of the size of the widths


@dataclass(frozen=True)
class Residuals:
    """The dual norm of Σ c_i R_i is at most ‖Σ c_i X_i‖ + Σ |c_i| o_i."""

    products: FloatArray  # (X_i, X_j)
    beyond: FloatArray  # o_i
    squares: FloatArray  # (modes, cells): where the bound on each R_i comes from
    rounding: float  # the share by which ‖X_i‖ may be wrong

    def matrix(self, more: FloatArray) -> Doubted[FloatArray]:
        """Return E with ‖Σ c_i R_i‖² ≤ cᵀ E c + |c|ᵀ doubt |c|, after adding ``more`` to o."""
        fields = np.sqrt(np.abs(np.diag(self.products)))
        whole = fields * (1 + self.rounding) + self.beyond + more
        return Doubted(self.products, np.outer(whole, whole) - np.outer(fields, fields))


class _ModeLoad(Load):
    """b(u, ·) for the nodal ``values`` of u. With weights that are constant it is a polynomial."""

    def __init__(self, pencil: Pencil, element: LagrangeElement, values: FloatArray) -> None:
        form, self._terms, self._values = pencil.form, pencil.weights, values
        u = form.integrals.scalar(element, values)
        densities = {t.domain: Density(t.coefficient.name, t.node * u) for t in self._terms}
        super().__init__(form, densities, BoundaryValues(form))
        if not any(term.varies for term in self._terms):
            self._best[element] = self._exact(element)

    def _exact(self, element: LagrangeElement) -> Projected:
        """Return the projection without the quadrature. It leaves nothing out."""
        basis, count = flux_moments(element), len(self._values)
        moments, (integral_error, size) = np.zeros((count, basis.size)), np.zeros((2, count))
        for term in self._terms:
            own = term.frozen.moments(element, self._values, element.degree)
            term.domain.add_load(basis, moments, own)
            size += term.domain.gather(np.abs(own).sum(axis=1))
        return Projected(moments, {}, integral_error, size, exhausted=True)


def _is_plain(pencil: Pencil) -> bool:
    """Tell whether this is the Laplacian on plump cells, whose first flux is all but the best."""
    form, stars = pencil.form, pencil.form.stars
    A, stretch = form.diffusion.coefficient, stars.diameter / stars.least_height
    contrast = global_max(pencil.comm, A.largest_of_mean) * global_max(pencil.comm, 1 / A.least)
    return not form.mass_terms and global_max(pencil.comm, stretch) * contrast < _PLUMP


def residuals_of(pencil: Pencil, modes: Modes) -> Residuals:
    """Reconstruct each mode. On a floating part, its load loses its plain mean."""
    comm, element, count, fields = pencil.comm, modes.element, len(modes.ritz), []
    improve = not _is_plain(pencil)
    for ritz, mode in zip(modes.ritz, modes.values, strict=True):
        fields.append(reconstruct(_ModeLoad(pencil, element, ritz * mode), element, mode, improve))

    squares = np.array([*map(upper.beyond_product, fields)])
    beyond, products = np.sqrt(comm.allreduce(squares.sum(axis=1))), np.zeros((count, count))
    for i, j in combinations_with_replacement(range(count), 2):
        on_cells = upper.product(fields[i], fields[j])
        products[i, j] = products[j, i] = on_cells.sum()
        if i == j:
            squares[i] = upper.added(fields[i], np.maximum(on_cells, 0), squares[i])
    rounding = max(_ROUNDING, global_max(comm, fields[0].residual.relative_rounding))
    return Residuals(comm.allreduce(products), beyond, squares, rounding)


def distance_of_means(pencil: Pencil) -> float:
    """Return a C with Σ |mean of v by b − plain mean of v| ≤ C |||v|||, over the floating parts."""
    if not pencil.zeros:
        return 0.0
    form, volumes = pencil.form, pencil.form.cells.region.measure
    by_mass = pencil.on_parts(1 / pencil.masses.low)
    masses = by_mass * pencil.integrals.high
    masses += pencil.on_parts(1 / pencil.over_parts(volumes)) * volumes
    within = sum(
        term.domain.gather(most * np.sqrt(term.domain.region.measure) * term.domain.poincare)
        for term, most in pencil.weights.items()
    )
    squares = (by_mass * within) ** 2 / form.diffusion.coefficient.least
    return root_of_sum(pencil.comm, form.means.bound(masses)) + root_of_sum(pencil.comm, squares)
