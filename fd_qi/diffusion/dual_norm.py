"""The dual norm of any residual, bracketed from both sides.

A linear form that is bounded on H¹ is a load (f, v) − (F, ∇v) + (h, v)_facets. Its dual norm is the
energy of the solution for that load, which is the error of u_h = 0. So the bounds are those of
``estimate``. For a vector v, the squares of the components add up. docs/forms.md has examples.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from fractions import Fraction
from functools import cached_property
from math import hypot
from numbers import Integral, Real

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from fd_qi.diffusion.data.binding import FacetKind
from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.dirichlet.values import BoundaryValues
from fd_qi.diffusion.estimate import Estimate, check_problem
from fd_qi.diffusion.estimator.reconstruction import reconstruct
from fd_qi.diffusion.estimator.upper import upper_bound
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import Density, Load, ProjectedLoad
from fd_qi.diffusion.forms.sources import load_of
from fd_qi.diffusion.problem import Diffusion
from fd_qi.diffusion.variational.forms import RegionalForm, way_out
from fd_qi.diffusion.variational.functionals import read_linear, space_of_linear
from fd_qi.diffusion.variational.regions import is_outer
from fd_qi.diffusion.variational.terms import Partial, Terms
from fd_qi.elements.lagrange import LagrangeElement, polynomials
from fd_qi.elements.spaces import MAX_DEGREE, cell_function, check_degree
from fd_qi.errors import BoundaryError, OptionError, TargetError, keyword
from fd_qi.quadrature.refining import refine_until
from fd_qi.quadrature.resolved import warn
from fd_qi.reporting.tables import summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.types import FloatArray

_NAME = "The residual"
_H1_0 = Diffusion()
_OF_A_NORM = "coefficient", "reaction", "robin", "dirichlet"
_HALF = Fraction(1, 2)
_FEW_NODES = 5000  # cells times nodes of a cell: up to this, the default degree is one higher
_BALANCED = 1e-10  # of ∫|f| + ∫|h|: a residual of v = 1 up to this is put down to rounding


class DualNorm:
    """The result of ``dual_norm``.

    Attributes
    ----------
    upper : float
        A guaranteed upper bound on the dual norm.
    indicators : Function
        In DG0. Their squares sum to the square of ``upper``.
    """

    def __init__(self, components: Sequence[Estimate]) -> None:
        self._components = components
        self.upper = hypot(*(each.upper for each in components))
        shares = np.linalg.norm([each.indicators.dat.data_ro for each in components], axis=0)
        mesh = components[0].indicators.function_space().mesh()
        self.indicators = cell_function(mesh, shares, "indicators")

    @cached_property
    def lower(self) -> float:
        """A guaranteed lower bound. The first use is collective, and solves in degree p + 1."""
        return hypot(*(each.lower for each in self._components))

    def __repr__(self) -> str:
        known = {"lower": self.lower} if "lower" in vars(self) else {}
        return summary("DualNorm", **known, upper=self.upper)


@entry_point
@PETSc.Log.EventDecorator("fd_qi.dual_norm")
@no_annotations
def dual_norm(residual: ufl.Form, norm: Diffusion = _H1_0, degree: int | None = None) -> DualNorm:
    """Bracket sup residual(v) / |||v|||, over all v in H¹ that vanish on the Dirichlet facets.

    Times the stability constant of an equation, this bounds the error of any approximation. The
    equation may be nonlinear, indefinite, or a system.

    Parameters
    ----------
    residual : Form
        A linear form in a TestFunction v and its gradient, such as the F of ``solve(F == 0, u)``.
        Its space may be scalar, vector or mixed. The integrals are meant exactly, and v does not
        jump. The present values of its Functions and Constants are taken.
    norm : Diffusion, default Diffusion()
        Its ``coefficient``, ``reaction`` and ``robin`` give |||v|||² = (A∇v, ∇v) + (c v, v) +
        (α v, v)_∂, summed over the components of v. Each component vanishes on its ``dirichlet``
        facets, which are the whole boundary unless you say otherwise. So the default is ‖∇v‖ on
        H¹₀, and the norm of H¹ is ``Diffusion(reaction=1, dirichlet=None)``.
    degree : int, optional
        The degree p of the flux. The default is the highest of v and of the Functions that
        multiply ∇v, and one more on a small mesh. A higher one tightens both bounds, and a lower
        one may make them useless.

    Returns
    -------
    DualNorm
        With the bounds ``lower`` and ``upper``, and with ``indicators`` that ``mark`` takes.

    Raises
    ------
    TargetError
        If a term is not bounded on H¹, as one with a second derivative of v is not.
    BoundaryError
        If a constant has the norm zero on some part of the domain, but not the residual zero. The
        dual norm is then infinite.
    OptionError
        If ``norm`` has a load or a velocity.

    See Also
    --------
    estimate, Diffusion.from_form

    Examples
    --------
    The load 1 on the unit interval has the dual norm 1 / √12 = 0.28868.

    >>> import firedrake as fd
    >>> import fd_qi
    >>> v = fd.TestFunction(fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1))
    >>> r = fd_qi.dual_norm(v * fd.dx)
    >>> print(f"{r.lower:.5f} {r.upper:.5f}")
    0.28868 0.28868
    """
    _check_norm(norm)
    V = space_of_linear(residual, _NAME)
    with way_out("dual_norm takes the terms f*v*dx, dot(F, grad(v))*dx, h*v*ds and h*avg(v)*dS."):
        read = read_linear(residual, _NAME, norm.dirichlet)
    element = polynomials(read.dim, _degree(degree, V, read))
    form = BilinearForm(norm, read.mesh)
    if ignored := _on_dirichlet_facets_alone(read):
        form.binding.notes.append(
            f"Some terms in ds have no effect, since all of v vanishes on their facets: {ignored}. "
            f"Pass {keyword('norm=')}fd_qi.Diffusion(dirichlet=...) with your Dirichlet facets. "
            "Its default is the whole boundary."
        )
    g, zero = BoundaryValues(form), np.zeros((len(form.cells.region), element.size))
    bounds = []
    for component in range(V.value_size):
        try:
            load = _load(form, read, component)
            _check_finite(load, element, f" of component {component}" * bool(V.value_shape))
            bounds.append(upper_bound(reconstruct(load, g, element, zero)))
        except TargetError as error:
            known = "is read as (source, v) − (flux_source, ∇v) + (neumann, v) on facets"
            error.reword(f"{_NAME} {known}. {error.marked}")
            raise
    form.release()
    form.binding.warn()
    warn(max(bounds, key=lambda bound: bound.miss.error * bound.value if bound.miss else -1).miss)
    return DualNorm([*map(Estimate, bounds)])


def _on_dirichlet_facets_alone(read: RegionalForm) -> Terms:
    """Return the terms of the integrals in ds that are over Dirichlet facets alone.

    They suggest that the user's test functions do not vanish there. The dual norm that bounds the
    error would then be larger.
    """
    outer = (
        x for x in read.summands if x.measure == "ds" and any(map(x.selection.holds, read.facets))
    )
    return sum((x.terms for x in outer if not any(map(x.selection.holds, read.natural))), Terms())


def _check_norm(norm: Diffusion) -> None:
    """Refuse a ``norm`` with data that would have no effect on it."""
    check_problem(norm)

    def is_zero(datum: object) -> bool:
        values = datum.values() if isinstance(datum, Mapping) else [datum]
        return all(x is None or (isinstance(x, Real) and x == 0) for x in values)

    for field in fields(norm):
        if field.name not in _OF_A_NORM and not is_zero(getattr(norm, field.name)):
            raise OptionError(
                f"{keyword('norm=')} has {keyword(field.name + '=')}, which is no part of a norm. "
                f"Give only {', '.join(_OF_A_NORM)}, and put the rest into the residual."
            )


def _degree(given: int | None, V: WithGeometry, read: RegionalForm) -> int:
    """Return the degree of the flux. A Galerkin residual of degree p needs p, and no less."""
    if given is not None:
        if isinstance(given, bool) or not isinstance(given, Integral):
            raise OptionError(f"{keyword(f'degree={given!r}')} must be a whole number.")
        check_degree(read.dim, given)
        return given
    fluxes = read.functions(lambda term: term.test and term.test.axes)
    degrees = [x.ufl_element().embedded_superdegree for x in (*V.subspaces, *fluxes)]
    degree = min(max(1, *degrees), MAX_DEGREE[read.dim])
    # On a coarse mesh the oscillation of smooth data shows, and one more degree costs little.
    nodes = read.mesh.comm.allreduce(read.mesh.cell_set.size) * polynomials(read.dim, degree).size
    return min(degree + bool(nodes <= _FEW_NODES), MAX_DEGREE[read.dim])


def _load(form: BilinearForm, read: RegionalForm, component: int) -> Load:
    """Return the load of one ``component`` of v."""
    f, F, h = read.load(component, sheets=False)
    load = load_of(form, replace(_H1_0, source=f, flux_source=F, neumann=h))
    # A source avg(h) on inner facets gives h / 2 to each side. It is added here, since h may hold
    # the normal of that side, as for jump(q, n), which the neumann of a Diffusion may not.
    inner = [region for region in read.free if not is_outer(region)]
    halves = read.on_facets(lambda terms: terms.coefficient(Partial(component)).times(_HALF), inner)
    if not isinstance(halves, Mapping):
        return load
    binding, free = form.binding, ~form.frozen.dirichlet
    parts = binding.parts("neumann", halves, FacetKind("Neumann", form.is_natural, free))
    sheets = FacetDomain(form.stars, np.sort(np.concatenate([part.facets for part in parts])))
    node = form.geometry.density(binding.joined("neumann", parts), sheets.region)
    return load.plus({sheets: Density("neumann", node)})


def _check_finite(load: Load, element: LagrangeElement, which: str) -> None:
    """Refuse a residual that does not vanish for v = 1 on each floating part. Collective.

    A floating part is a connected part of the domain on which v = 1 has the norm zero. ``estimate``
    lets a load be slightly out of balance there, and corrects the source. Here the dual norm would
    be infinite, so the quadrature is refined until it decides. ``which`` names the component.
    """
    form, null_space = load.form, load.form.frozen.null_space
    if not null_space.dim:
        return

    def sums(found: ProjectedLoad) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return R(1) on each part, its quadrature error, and how much of it may be rounding."""
        allowed = null_space.sums(_BALANCED * found.size + found.integral_rounding())
        return null_space.sums(found.integrals()), null_space.sums(found.integral_error), allowed

    def excess(found: ProjectedLoad) -> float:
        """Return a number that is above 1 while a finer quadrature is needed."""
        total, error, allowed = sums(found)
        refuted = (np.abs(total) > error + allowed).any()
        return 0.0 if refuted else np.max(error / np.where(error > 0, allowed, 1))

    total, error, allowed = sums(refine_until(load.projected(element), excess, load.refined))
    if (unbalanced := np.abs(total) > error + allowed).any():
        part = unbalanced.argmax()
        where = form.stars.place_of_largest(1.0 * (null_space.part == part))
        raise BoundaryError(
            f"The dual norm is infinite. On the part of the domain at {where}, v = 1 has the norm "
            f"zero, but the residual{which} is {total[part]:.3g}. Give {keyword('norm=')} "
            "Dirichlet facets or a reaction, or subtract the mean from the source."
        )
    if (error > 10 * allowed).any():
        form.binding.notes.append(
            f"The quadrature finds the residual{which} of v = 1 only to {error.max():.1g}, on a "
            "part of the domain where its norm is zero. So the bounds are for the v with mean zero "
            "there. Let the mesh follow the jumps of the data."
        )
