"""The bilinear forms of the local problems, as the patch-mesh engine assembles them.

``u`` and ``v`` are potentials, ``w`` and ``z`` are fluxes. On a broken space, ``grad`` is the
broken gradient.
"""

from ufl import Form, div, dx, grad, inner
from ufl.core.expr import Expr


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
