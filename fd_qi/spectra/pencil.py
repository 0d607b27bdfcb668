"""The two forms of a(u, v) = λ b(u, v) on one mesh, with the hypotheses on them checked.

a is the energy of a diffusion problem, and b(u, v) = (w u, v) + (β u, v)_facets. The lower bounds
need w and β from above, and c and α from below, so those bounds are found here, once. So are the
eigenvalues that need no computation: a zero for each floating part that has weight.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from fd_qi.arithmetic.intervals import Interval, around, mapped
from fd_qi.diffusion.data.binding import DataBinding, FacetKind, called
from fd_qi.diffusion.forms.bilinear import BilinearForm, Statement
from fd_qi.diffusion.forms.coefficients import mass_coefficient
from fd_qi.diffusion.forms.load import Density
from fd_qi.diffusion.forms.sources import facet_data
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.errors import FdQiError, LimitError, OptionError, TargetError, keyword
from fd_qi.quadrature.hypotheses import SMALLEST, check_underflow
from fd_qi.runtime.parallel import collective, global_max, global_sum
from fd_qi.runtime.types import FloatArray

LOADS = "source", "boundary_value", "neumann", "ambient"
_FACET_WEIGHT = keyword("facet_weight")


@dataclass(frozen=True)
class Eigenproblem:
    """The data as the user gave them: a ``problem`` with no load, and the w and β of b."""

    problem: Statement
    weight: object
    facet_weight: object


class Pencil:
    """The forms a and b of some ``data`` on a ``mesh``, which we may have ``refined``. Collective.

    Attributes
    ----------
    form : BilinearForm
        a.
    weights : list of MassTerm
        The terms of b.
    weights_above : dict of (items,)
        An upper bound on w or β, by integration domain. It allows for rounding.
    null_space : NullSpace
        The constants on the floating parts that have weight. Each has the eigenvalue zero.
    weightless : NullSpace
        Those on the other floating parts. Both forms vanish on them, so they are left out.
    part_weights : Interval of (null_space.dim,)
        b(1, 1) on each part of ``null_space``.
    """

    def __init__(self, data: Eigenproblem, mesh: MeshGeometry, refined: bool = False) -> None:
        self.form = form = BilinearForm(data.problem, mesh, refined=refined)
        self.comm, self.refined = form.comm, refined
        _check_homogeneous(data.problem, form.binding)
        if form.convection:
            raise OptionError(
                f"With a {keyword('velocity')} the form is not symmetric, and no bound on its "
                "eigenvalues holds. Leave it out."
            )
        self.weights = _weights(form, data)
        if not self.weights:
            raise OptionError(
                f"weight and {_FACET_WEIGHT} vanish everywhere, so there is no eigenvalue. Make "
                "one of them positive somewhere off the Dirichlet facets."
            )
        self.weights_above = {term.domain: _upper_bound(form, term) for term in self.weights}
        floating = form.frozen.null_space
        has_weight = floating.sums(self.cell_weights.upper) > 0
        self.null_space = floating.subspace(has_weight)
        self.weightless = floating.subspace(~has_weight)
        self.part_weights = mapped(self.null_space.sums, self.cell_weights)
        self._check_zeros()
        if not SMALLEST < self.scale < 1 / SMALLEST:
            raise LimitError(
                f"The coefficient, the weights and the mesh give eigenvalues of about "
                f"{self.scale:.0e}, whose squares leave the range of doubles. Change the units."
            )

    def _check_zeros(self) -> None:
        """Refuse a floating part of which the quadrature leaves open whether it has a zero."""
        undecided = {"the weight": self.null_space.on_cells(self.part_weights.lower <= 0) > 0}
        for domain, term in self.form.energy.mass_terms.items():
            errors = domain.gather(term.coefficient.integral_error + term.coefficient.spread)
            undecided[term.coefficient.name] = (errors > 0) & (self.null_space.part >= 0)
        with collective(self.comm):
            for name, flags in undecided.items():
                for cell in np.flatnonzero(flags)[:1]:
                    raise TargetError(
                        f"The quadrature cannot tell whether {name} vanishes on the part of the "
                        f"domain at {self.form.stars.cell_place(cell)}, and so whether zero is "
                        "an eigenvalue. Make it plainly zero there, or let the mesh follow it."
                    )

    @cached_property
    def cell_weights(self) -> Interval[FloatArray]:
        """b(1, 1) on each cell with its facets, with shape (cells,)."""
        computed, errors = np.zeros((2, len(self.form.cells.region)))
        for term in self.weights:
            computed += term.domain.gather(term.coefficient.mean * term.domain.region.measure)
            errors += term.domain.gather(term.coefficient.integral_error)
        return around(computed, errors)

    @cached_property
    def reaction_bound(self) -> float:
        """min(c / w, α / β) over all cells and facets. No eigenvalue is smaller."""
        least = np.inf
        for domain, weight in self.weights_above.items():
            mass = self.form.energy.mass_coefficients_below.get(domain, np.zeros(len(weight)))
            least = min(least, (mass[weight > 0] / weight[weight > 0]).min(initial=np.inf))
        return self.comm.allreduce(float(least), MPI.MIN)

    @cached_property
    def scale(self) -> float:
        """∫A / (b(1, 1) |Ω|^(2/d)): about the eigenvalue of a mode as wide as the domain."""
        volumes, dim = self.form.cells.region.measure, self.form.stars.dim
        diffusion = global_sum(self.comm, self.form.energy.diffusion.coefficient.least * volumes)
        weight = global_sum(self.comm, self.cell_weights.upper)
        return diffusion / weight / global_sum(self.comm, volumes) ** (2 / dim)

    @cached_property
    def size(self) -> float:
        """The number of eigenvalues. It is finite only if all weight lies at points."""
        if any(domain.region.dim > 0 for domain in self.weights_above):
            return np.inf
        stars, points = self.form.stars, set()
        for domain, weight in self.weights_above.items():
            vertices = stars.cells[domain.region.cells, domain.region.corners()[:, 0]][weight > 0]
            points |= {*stars.vertex_halo.global_numbers()[vertices].tolist()}
        return len(set().union(*self.comm.allgather(points)))


def _check_homogeneous(problem: Statement, binding: DataBinding) -> None:
    """Refuse a problem that has a source or boundary data."""
    for name in *LOADS, "flux_source":
        datum = getattr(problem, name)
        try:
            values = datum.values() if isinstance(datum, Mapping) else [datum]
            rank = int(name == "flux_source")
            zero = all(x.equals(0) for v in values for x in binding.on_cells(name, v, rank).flat)
        except FdQiError:
            zero = False
        if not zero:
            raise OptionError(
                f"An eigenvalue problem has no source and no boundary data, but {keyword(name)} "
                "is not zero. Leave it out. The right-hand side is given by weight and "
                f"{_FACET_WEIGHT}."
            )


def _weights(form: BilinearForm, data: Eigenproblem) -> list[MassTerm]:
    binding, integrals = form.binding, form.integrals
    kind = FacetKind("Neumann", form.is_natural, ~form.frozen.dirichlet)
    parts = binding.parts(_FACET_WEIGHT, data.facet_weight, kind)
    densities = {form.cells: Density("weight", binding.on_cells("weight", data.weight).item())}
    densities |= facet_data(form, _FACET_WEIGHT, parts)
    terms = []
    for domain, density in densities.items():
        if not density.node.equals(0):
            weight = mass_coefficient(density.name, density.node, integrals, domain.region)
            if size := global_max(form.comm, weight.mean + weight.integral_error):
                largest = global_max(form.comm, domain.region.measure)
                check_underflow(density.name, size * min(largest, 1) ** 0.5)
                A = form.energy.diffusion.coefficient
                terms.append(MassTerm(weight, domain, integrals, A))
    return terms


def _upper_bound(form: BilinearForm, term: MassTerm) -> FloatArray:
    """Return an upper bound on a weight on each item, or refuse one that has none."""
    weight, region = term.coefficient, term.domain.region
    with called(weight.name):
        most = weight.most(form.integrals, region)
    with collective(form.comm):
        for cell in region.cells[~np.isfinite(most)][:1]:
            raise TargetError(
                f"{weight.name} cannot be shown to be bounded in the cell at "
                f"{form.stars.cell_place(cell)}, so no lower bound would hold. Pass a bounded "
                "one."
            )
    return most.clip(min=0) * (1 + form.energy.mass_rounding(term.domain) + term.relative_error)
