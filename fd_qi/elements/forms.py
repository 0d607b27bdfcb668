"""The bilinear forms of the local problems. Both engines assemble these and no others.

``u`` and ``v`` are potentials, ``w`` and ``z`` are fluxes. On a broken space, ``grad`` is the
broken gradient.
"""

from ufl import FacetNormal, Form, div, dot, ds, dx, grad, inner
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain


def stiffness(u: Expr, v: Expr) -> Form:
    """(∇u, ∇v): the energy of the potential problem, and the paper's matrix K."""
    return inner(grad(u), grad(v)) * dx


def mass(u: Expr, v: Expr) -> Form:
    """(u, v): for fluxes the energy of the flux problem, and the paper's matrix M."""
    return inner(u, v) * dx


def gradient_pairing(v: Expr, w: Expr) -> Form:
    """(∇v, w): with ψ_a v in the place of v, the load of the flux problem."""
    return inner(grad(v), w) * dx


def divergence_pairing(v: Expr, w: Expr) -> Form:
    """(v, div w): the constraint of the flux problem."""
    return inner(v, div(w)) * dx


def normal_mass(w: Expr, z: Expr) -> Form:
    """(w·n, z·n) on the boundary: it picks out the fluxes whose normal trace lies in P_p."""
    normal = FacetNormal(extract_unique_domain(w))
    return inner(dot(w, normal), dot(z, normal)) * ds
