"""The two forms of a(u, v) = λ b(u, v) on one mesh, and the constants that have no energy."""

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
from fd_qi.diffusion.forms.load import Density, facet_data
from fd_qi.diffusion.forms.terms import MassTerm
from fd_qi.errors import FdQiError, LimitError, OptionError, TargetError, keyword
from fd_qi.quadrature.hypotheses import SMALLEST, check_underflow
from fd_qi.runtime.parallel import collective, global_max, global_sum
from fd_qi.runtime.types import FloatArray

LOADS = "source", "boundary_value", "neumann", "ambient"
_FACET_WEIGHT = keyword("facet_weight")


@dataclass(frozen=True)
class Eigenproblem:
    """The data as the user gave them."""

    problem: Statement
    weight: object
    facet_weight: object


class Pencil:
    """The operator's form a, and b(u, v) = (weight u, v) + (facet_weight u, v)_facets.

    Attributes
    ----------
    weights : dict
        The terms of b, each with an upper bound on its coefficient on each item.
    null_space : NullSpace
        The constants on the floating parts that have weight. Each has the eigenvalue zero.
    idle : (cells,)
        Flags the floating parts with no weight, which have no eigenvalue.
    masses : Interval of (null_space.dim,)
        b(1, 1) on each part that has weight.
    """

    def __init__(self, data: Eigenproblem, mesh: MeshGeometry, refined: bool = False) -> None:
        self.form = form = BilinearForm(data.problem, mesh, refined=refined)
        self.comm = form.comm
        _check_homogeneous(data.problem, form.binding)
        self.weights = {term: _most(form, term) for term in _weights(form, data)}
        if not self.weights:
            raise OptionError(
                f"weight and {_FACET_WEIGHT} vanish everywhere, so there is no eigenvalue. Make "
                "one of them positive somewhere off the Dirichlet facets."
            )
        floating = form.frozen.null_space
        self.null_space = floating.subspace(floating.sums(self.integrals.upper) > 0)
        self.masses = mapped(self.null_space.sums, self.integrals)
        self.idle = (floating.part >= 0) & (self.null_space.part < 0)
        self._check_zeros()
        if not SMALLEST < self.scale < 1 / SMALLEST:
            raise LimitError(
                f"The coefficient, the weights and the mesh give eigenvalues of about "
                f"{self.scale:.0e}, whose squares leave the range of doubles. Change the units."
            )

    def _check_zeros(self) -> None:
        """Refuse a floating part of which the quadrature leaves open whether it has a zero."""
        doubtful = {"the weight": self.null_space.on_cells(self.masses.lower <= 0) > 0}
        for domain, term in self.form.energy.mass_terms.items():
            unseen = domain.gather(term.coefficient.integral_error + term.coefficient.spread) > 0
            doubtful[term.coefficient.name] = unseen & (self.null_space.part >= 0)
        with collective(self.comm):
            for name, flags in doubtful.items():
                for cell in np.flatnonzero(flags)[:1]:
                    raise TargetError(
                        f"The quadrature cannot tell whether {name} vanishes on the part of the "
                        f"domain at {self.form.stars.cell_place(cell)}, and so whether zero is "
                        "an eigenvalue. Make it plainly zero there, or let the mesh follow it."
                    )

    @cached_property
    def integrals(self) -> Interval[FloatArray]:
        """b(1, 1) on each cell, with its facets."""
        computed, errors = np.zeros((2, len(self.form.cells.region)))
        for term in self.weights:
            integrals = term.coefficient.mean * term.domain.region.measure
            computed += term.domain.gather(integrals)
            errors += term.domain.gather(term.coefficient.integral_error)
        return around(computed, errors)

    @cached_property
    def floor(self) -> float:
        """The least ratio of c or α to the weight in its place. No eigenvalue is smaller."""
        least = np.inf
        for term, most in self.weights.items():
            own = self.form.energy.mass_terms.get(term.domain)
            strength = own.coefficient.least if own else np.zeros(len(most))
            least = min(least, (strength[most > 0] / most[most > 0]).min(initial=np.inf))
        return self.comm.allreduce(float(least), MPI.MIN)

    @cached_property
    def scale(self) -> float:
        """About the eigenvalue that conduction alone gives to a mode as wide as the domain."""
        volumes, dim = self.form.cells.region.measure, self.form.stars.dim
        diffusion = global_sum(self.comm, self.form.energy.diffusion.coefficient.least * volumes)
        mass = global_sum(self.comm, self.integrals.upper)
        return diffusion / mass / global_sum(self.comm, volumes) ** (2 / dim)

    @cached_property
    def size(self) -> float:
        """The number of eigenvalues. It is finite only if b sees nothing but points."""
        if any(term.domain.region.dim > 0 for term in self.weights):
            return np.inf
        stars, points = self.form.stars, set()
        for term, most in self.weights.items():
            corners = term.domain.region.corners()[:, 0]
            vertices = stars.cells[term.domain.region.cells, corners][most > 0]
            points |= {*stars.vertex_halo.global_numbers()[vertices].tolist()}
        return len(set().union(*self.comm.allgather(points)))


def _check_homogeneous(problem: Statement, binding: DataBinding) -> None:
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


def _most(form: BilinearForm, term: MassTerm) -> FloatArray:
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
    return most.clip(min=0)
