"""The residuals R_i(v) = Λ_i b(u_i − ū_i, v) − a(u_i, v) of the modes, by their reconstructions."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from fd_qi.arithmetic.intervals import Interval, around
from fd_qi.arithmetic.norms import root_of_sum, sum_of_norms
from fd_qi.diffusion.data.projections import exact_projection
from fd_qi.diffusion.dirichlet.values import BoundaryValues
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.products import field_product, rest_term
from fd_qi.diffusion.estimator.reconstruction import reconstruct
from fd_qi.diffusion.forms.load import Density, Load
from fd_qi.elements.lagrange import LagrangeElement, polynomials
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

    def matrix(self, more: FloatArray) -> Interval[FloatArray]:
        """Return E with ‖Σ c_i R_i‖² ≤ cᵀ E c + |c|ᵀ radius |c|, after adding ``more`` to o."""
        fields = np.sqrt(np.abs(np.diag(self.products)))
        whole = fields * (1 + self.rounding) + self.beyond + more
        return around(self.products, np.outer(whole, whole) - np.outer(fields, fields))


def _load(pencil: Pencil, element: LagrangeElement, values: FloatArray) -> Load:
    """Return b(u, ·) for the nodal ``values`` of u. A constant weight needs no quadrature."""
    u, densities = pencil.form.integrals.scalar(element, values), {}
    for term in pencil.weights:
        region, exact = term.domain.region, None
        if not term.varies:
            trace = term.coefficient.mean[:, None] * term.domain.trace(element, values)
            own = polynomials(region.dim, element.degree) if region.dim else element.with_degree(0)
            errors = term.relative_error * term.domain.largest(trace, element.degree)
            exact = exact_projection(region, own, trace[:, None], errors)
        densities[term.domain] = Density(term.coefficient.name, term.node * u, polynomial=exact)
    return Load(pencil.form, densities)


def _is_plain(pencil: Pencil) -> bool:
    """Tell whether this is the Laplacian on plump cells, whose first flux is all but the best."""
    form, stars = pencil.form, pencil.form.stars
    A, stretch = form.energy.diffusion.coefficient, stars.diameter / stars.least_height
    contrast = global_max(pencil.comm, A.largest_of_mean) * global_max(pencil.comm, 1 / A.least)
    return not form.energy.mass_terms and global_max(pencil.comm, stretch) * contrast < _PLUMP


def residuals_of(pencil: Pencil, modes: Modes) -> Residuals:
    """Reconstruct each mode. On a floating part, its load loses its plain mean."""
    comm, element, count, fields = pencil.comm, modes.element, len(modes.ritz), []
    improve, g = not _is_plain(pencil), BoundaryValues(pencil.form)
    for ritz, mode in zip(modes.ritz, modes.values, strict=True):
        fields.append(reconstruct(_load(pencil, element, ritz * mode), g, element, mode, improve))

    squares = np.array([*map(rest_term, fields)])
    beyond, products = np.sqrt(comm.allreduce(squares.sum(axis=1))), np.zeros((count, count))
    for i, j in combinations_with_replacement(range(count), 2):
        on_cells = field_product(fields[i], fields[j])
        products[i, j] = products[j, i] = on_cells.sum()
        if i == j:
            squares[i] = sum_of_norms(comm, np.maximum(on_cells, 0), squares[i])
    rounding = max(_ROUNDING, global_max(comm, fields[0].relative_rounding))
    return Residuals(comm.allreduce(products), beyond, squares, rounding)


def distance_of_means(pencil: Pencil) -> float:
    """Return a C with Σ |mean of v by b − plain mean of v| ≤ C |||v|||, over the floating parts."""
    if not pencil.null_space.dim:
        return 0.0
    form, volumes = pencil.form, pencil.form.cells.region.measure
    by_mass = pencil.null_space.on_cells(1 / pencil.masses.lower)
    masses = by_mass * pencil.integrals.upper
    masses += pencil.null_space.on_cells(1 / pencil.null_space.sums(volumes)) * volumes
    within = sum(
        term.domain.gather(most * np.sqrt(term.domain.region.measure) * term.domain.poincare)
        for term, most in pencil.weights.items()
    )
    squares = (by_mass * within) ** 2 / form.energy.diffusion.coefficient.least
    return root_of_sum(pencil.comm, mean_bounds(form.energy).bound(masses)) + root_of_sum(
        pencil.comm, squares
    )
