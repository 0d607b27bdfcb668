"""The residuals R_i(v) = Λ_i b(u_i, v) − a(u_i, v) of the modes, in the dual norm of a + σb.

The lower bounds need the products of the R_i in that norm. R_i is the residual of u_i in the source
problem of a + σb with the load (Λ_i + σ) b(u_i, ·), so the estimator of diffusion/ bounds them:

    |||Σ c_i R_i|||_* ≤ ‖Σ c_i X_i‖ + Σ |c_i| o_i,

with the polynomial fields X_i and the rests o_i of diffusion/estimator/products.py.
"""

from dataclasses import dataclass

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import around
from fd_qi.arithmetic.norms import root_of_sum, sum_of_norms
from fd_qi.diffusion.data.projections import exact_projection
from fd_qi.diffusion.dirichlet.values import BoundaryValues
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.products import (
    coordinates_of,
    field_product,
    field_products,
    rest_term,
)
from fd_qi.diffusion.estimator.reconstruction import reconstruct
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Density, Load
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.runtime.parallel import global_max
from fd_qi.runtime.types import FloatArray
from fd_qi.spectra.lehmann import above
from fd_qi.spectra.modes import Modes
from fd_qi.spectra.pencil import Pencil
from fd_qi.spectra.shift import shifted_form

_NEARLY_REGULAR = 6  # the diameter of a cell over its least height, times the contrast of A


@dataclass(frozen=True)
class Residuals:
    """The terms of the bound on the dual norm of Σ c_i R_i."""

    products: FloatArray  # (modes, modes): (X_i, X_j)
    rests: FloatArray  # (modes,): o_i
    rounding: FloatArray  # (modes,): the part of o_i that allows for rounding
    squares: FloatArray  # (modes, cells): the squared indicators of each R_i

    def matrix(
        self, ritz: FloatArray, by_means: FloatArray, with_rounding: bool = True
    ) -> FloatArray:
        """Return an r with |||Σ c_i R_i|||²_* ≤ cᵀrc, after adding ``by_means`` to the o_i.

        That is the term (modes,) of ``distance_of_means``. The terms with o are moved to the
        diagonal. The padding keeps a mode whose residual is all rounding from doubling the entries
        of the others.
        """
        norms, allowances = np.sqrt(np.abs(np.diag(self.products))), self.rounding + by_means
        rests = self.rests + by_means if with_rounding else (self.rests - self.rounding).clip(min=0)
        whole, roots = norms + rests, np.sqrt(ritz)
        radii = np.outer(whole, whole) - np.outer(norms, norms)
        return above(around(self.products, radii), allowances * roots * (whole / roots).max())


def _load(
    form: BilinearForm, weights: list[MassTerm], element: LagrangeElement, values: FloatArray
) -> Load:
    """Return b(u, ·) for the nodal ``values`` of u. A constant weight needs no quadrature."""
    u, densities = form.integrals.scalar(element, values), {}
    for term in weights:
        region, exact = term.domain.region, None
        if not term.varies:
            trace = term.coefficient.mean[:, None] * term.domain.trace(element, values)
            own = polynomials(region.dim, element.degree) if region.dim else element.with_degree(0)
            errors = term.relative_error * term.domain.largest(trace, element.degree)
            exact = exact_projection(region, own, trace[:, None], errors)
        densities[term.domain] = Density(term.coefficient.name, term.node * u, polynomial=exact)
    return Load(form, densities)


def _first_flux_suffices(form: BilinearForm) -> bool:
    """Tell whether this is the Laplacian on nearly regular cells, where no pass improves a flux."""
    comm, A = form.comm, form.energy.diffusion.coefficient
    stretching = global_max(comm, form.stars.diameter / form.stars.least_height)
    contrast = global_max(comm, A.largest_of_mean) * global_max(comm, 1 / A.least)
    return not form.energy.mass_terms and stretching * contrast < _NEARLY_REGULAR


def residuals_of(pencil: Pencil, modes: Modes) -> Residuals:
    """Reconstruct one mode after the other, and keep only its X_i. Collective.

    On a floating part of a + σb, each load loses its plain mean. See ``distance_of_means``.
    """
    form, comm, element = shifted_form(pencil, modes.shift), pencil.comm, modes.element
    improve, g = not _first_flux_suffices(form), BoundaryValues(form)
    (rests, allowances), squares = np.empty((2, len(modes.ritz))), np.empty(modes.values.shape[:2])
    coordinates = []
    for i, mode in enumerate(modes.values):
        with form.integrals.temporary_fields():
            load = _load(form, pencil.weights, element, (modes.ritz[i] + modes.shift) * mode)
            fields = reconstruct(load, g, element, mode, improve)
            rest = rest_term(fields)
        squares[i] = sum_of_norms(comm, np.maximum(field_product(fields, fields), 0), rest)
        rests[i], allowances[i] = root_of_sum(comm, rest), fields.flux.rounding
        coordinates.append(coordinates_of(fields))

    products = field_products(form, flux_moments(element), coordinates)
    share = rounding.margin(comm, form.energy.relative_rounding(element.degree))
    margins = share * (np.sqrt(np.abs(np.diag(products))) + rests)
    return Residuals(products, rests + margins, allowances + margins, squares)


def distance_of_means(pencil: Pencil) -> float:
    """Return a C with Σ |mean of v by b − plain mean of v| ≤ C |||v|||, over the floating parts.

    R_i belongs to u_i less its mean by b. So it differs from the residual that is reconstructed
    by at most C Λ_i |b(u_i, 1)|. Each mean is split into one of cell means, and the rest, for which
    each cell has Poincaré's inequality. Collective.
    """
    form, null_space = pencil.form, pencil.null_space
    if not null_space.dim:
        return 0.0
    volumes = form.cells.region.measure
    over_weight = null_space.on_cells(1 / pencil.part_weights.lower)  # 1 / b(1, 1)
    shares = over_weight * pencil.cell_weights.upper
    shares += null_space.on_cells(1 / null_space.sums(volumes)) * volumes
    of_cell_means = mean_bounds(form.energy).bound(shares)
    within = sum(
        domain.gather(weight * np.sqrt(domain.region.measure) * domain.poincare)
        for domain, weight in pencil.weights_above.items()
    )
    within_cells = (over_weight * within) ** 2 / form.energy.diffusion.coefficient.least
    return root_of_sum(pencil.comm, of_cell_means) + root_of_sum(pencil.comm, within_cells)
