"""The statement of a diffusion problem."""

from dataclasses import dataclass, fields

from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import no_annotations

from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.load import check_balance, load_of
from fd_qi.diffusion.galerkin import as_function, careful_galerkin
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import check_space
from fd_qi.errors import SpaceError
from fd_qi.quadrature.resolved import warn
from fd_qi.runtime.types import Dirichlet

# A miss is measured against the oscillation of a datum, so a smaller one is harmless to its load.
_SERIOUS = 0.25


@dataclass(repr=False, eq=False)
class Diffusion:
    """−∇·(A∇u) + cu = f, with u = g on the Dirichlet facets, and else A∇u·n = h + α (u_∞ − u).

    Each datum is a number, a formula, a UFL expression, a Function, a callable from a mesh to one
    of these, or a dict of them by marker or group name. Where a dict is silent the datum is zero,
    except that the coefficient must be given everywhere. A problem belongs to no mesh, and its data
    are checked when they meet one.

    Parameters
    ----------
    source
        f, in L².
    coefficient
        A: a positive scalar, or a symmetric positive definite matrix.
    reaction
        c, which is nowhere negative.
    dirichlet
        "on_boundary", facet markers or group names, or None.
    boundary_value
        g, as ``DirichletBC`` reads it on the facets.
    neumann
        h. On the inner facets of a marker, it is the strength of a source on that sheet.
    robin, ambient
        α, which is nowhere negative, and u_∞. Like h, they may contain the facet normal.
    """

    source: object = 0
    coefficient: object = 1
    reaction: object = 0
    dirichlet: Dirichlet = "on_boundary"
    boundary_value: object = 0
    neumann: object = 0
    robin: object = 0
    ambient: object = 0

    @no_annotations
    def galerkin(self, V: WithGeometry) -> Function:
        """Return the Galerkin solution in the Lagrange space ``V``.

        If the problem determines u only up to a constant, this solution has mean zero.
        """
        degree = check_space(V).degree
        if V.value_shape:
            raise SpaceError('The solution is a scalar. Use FunctionSpace(mesh, "CG", p).')
        form = BilinearForm(self, V.mesh())
        load, element = load_of(form, self), polynomials(form.stars.dim, degree)
        check_balance(load, element)
        values = careful_galerkin(load, element)
        form.binding.warn()
        warn(next((miss for miss in form.integrals.misses if miss.error > _SERIOUS), None))
        return as_function(V, element, values)

    def __repr__(self) -> str:
        given = {field.name: repr(getattr(self, field.name)) for field in fields(self)}
        short = {name: text if len(text) < 40 else "..." for name, text in given.items()}
        kept = [f.name for f in fields(self) if given[f.name] != repr(f.default)]
        return f"Diffusion({', '.join(f'{name}={short[name]}' for name in kept)})"
