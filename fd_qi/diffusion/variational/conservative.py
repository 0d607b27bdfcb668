"""Convection in conservative form. By Green's formula,

    (u, d·∇v) = −(d·∇u + u ∇·d, v) + (u d·n, v)_∂,

provided that d·n does not jump anywhere. A jump would leave a term with u v on inner facets.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.mesh import MeshGeometry

from fd_qi.diffusion.data.binding import DataBinding
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.diffusion.forms.convection import NAME
from fd_qi.diffusion.forms.normal_jumps import negative_jumps
from fd_qi.diffusion.variational.forms import RegionalForm, as_datum
from fd_qi.diffusion.variational.integrands import NotCovered, derivative
from fd_qi.diffusion.variational.sheets import has_one_trace
from fd_qi.diffusion.variational.terms import Partial, Term, Terms, contains
from fd_qi.errors import TargetError
from fd_qi.expressions.printing import as_typed
from fd_qi.meshes.markers import WHOLE_BOUNDARY, marked_facets
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE
from fd_qi.runtime.parallel import global_max

_NO_JUMP = 1e-12  # of the largest speed
_NEEDS = "The term u*dot(d, grad(v)) needs a d whose normal component does not jump."


@dataclass(frozen=True, repr=False)
class CheckedVelocity:
    """A ``velocity`` that is right only while the normal component of ``d`` does not jump.

    That depends on the values of its Functions and Constants. So each use checks it again, on the
    ``first`` mesh, which is that of the form. As a datum, it is a function of the mesh.
    """

    velocity: object
    d: object
    first: MeshGeometry

    def __call__(self, mesh: MeshGeometry) -> object:
        _check_no_jump(self.d, self.first)
        return self.velocity

    def __repr__(self) -> str:
        return as_typed(self.velocity)


def convective_velocity(form: RegionalForm) -> object:
    """Rewrite the terms u d·∇v of a ``form`` by Green's formula, in place. Return its velocity.

    That is what multiplies v ∇u afterwards, as a datum.
    """
    value, slopes = Partial(), [Partial(0, (axis,)) for axis in range(form.dim)]
    d, *others = {tuple(x.coefficient(p, value) for p in slopes) for x in form.cells.values()}
    if others:
        raise NotCovered(f"{_NEEDS} Give one d for all cells, and not one for each subdomain.")
    if any(d):
        _check_no_jump(as_datum(d), form.mesh)
    for axis, component in enumerate(d):
        # Subtract ∂ᵢ(dᵢ u v) in the cells, which cancels dᵢ u ∂ᵢv, and add dᵢ nᵢ u v on facets.
        carried = component * Terms.of(Term((), value, value))
        for region in form.cells:
            form.cells[region] -= derivative(carried, axis)
        for region in form.natural:
            form.facets[region] += carried * Terms.of(ufl.FacetNormal(form.mesh)[axis])
    velocity = form.on_cells(lambda terms: tuple(terms.coefficient(value, p) for p in slopes))
    factors = [factor for component in d for factor in component.factors]
    if any(map(_may_come_to_jump, factors)):
        return CheckedVelocity(velocity, as_datum(d), form.mesh)
    return velocity


def _may_come_to_jump(factor: ufl.classes.Expr) -> bool:
    """Tell whether new values of its Constants and Functions could give a ``factor`` a jump."""
    whole = factor.ufl_operands[0] if isinstance(factor, ufl.classes.Indexed) else factor
    if isinstance(whole, Constant | Function):
        return not has_one_trace(whole)
    return contains(factor, (Constant, Function))


def _check_no_jump(d: object, mesh: MeshGeometry) -> None:
    """Refuse a ``d`` whose normal component jumps, with either sign. Collective."""
    binding = DataBinding(mesh)
    if (nodes := binding.vector(NAME, d)) is None:
        return
    integrals = Integrals(binding.inputs, DEFAULT_TOLERANCE)
    values = integrals.project(NAME, nodes, 1, Cells(integrals.stars)).values
    speed, inner = global_max(mesh.comm, np.abs(values)), ~marked_facets(mesh, (WHOLE_BOUNDARY,))
    for signed in nodes, -nodes:
        try:
            found = negative_jumps(signed, integrals, inner, speed)
        except TargetError as error:
            raise NotCovered(f"{_NEEDS} {error.marked}") from None
        if found is None:
            return
        if global_max(mesh.comm, found[1]) > _NO_JUMP * speed:
            where = integrals.stars.place_of_largest(found[0].gather(found[1]))
            raise NotCovered(f"{_NEEDS} It does so at the cell at {where}. Use a d in CG or in RT.")
