"""The potential s: a function in H¹ with the trace g, as near to u_h as is cheap to find.

|||u_h − s||| is the term of the theorem for the jumps of u_h and for its wrong boundary values. In
general s = L + J(u_h − L) + z, where L has the nodal values of g, J is the quasi-interpolation
operator of degree p + 1, and z lifts what L leaves of g. If g is constant and u_h all but
conforms, s is u_h with its nodal values set right.

The polynomial part of s is s_h = s − z, and the *gap* is u_h − s_h.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import Interval, exactly
from fd_qi.arithmetic.norms import root_of_sum
from fd_qi.diffusion.dirichlet.lifting import Lifting, negligible_remainder
from fd_qi.diffusion.dirichlet.values import BoundaryValues, greatest
from fd_qi.diffusion.forms.frozen import FrozenForm
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.layout import StarSpace
from fd_qi.errors import TargetError
from fd_qi.patches.batched import BatchedEngine
from fd_qi.runtime.parallel import collective, global_any, global_max
from fd_qi.runtime.types import FloatArray

_SMALL = 1e-3  # of the rest of the bound: a gap below this is not worth degree p + 1
_LARGE = 0.3  # likewise: a gap above this is worth a global solve
_NO_JUMP = 10 * rounding.RELATIVE  # of its size: u_h counts as continuous if it jumps by less


@dataclass(frozen=True)
class Potential:
    """s = s_h + z, where s_h has the nodal values of g, and z lifts the rest of g."""

    element: LagrangeElement  # of degree p or p + 1
    gap: FloatArray  # (cells, nodes): u_h − s_h
    energies: Interval[FloatArray]  # (cells,): those of u_h − s
    noise: FloatArray  # (cells,): what the rounding of g may add to the norm of u_h − s
    jump: float  # the largest jump of u_h at a node, over its size
    lifting_norm: float = 0.0  # |||z|||, if u_h has jumps

    @property
    def continuous(self) -> bool:
        """Whether u_h is continuous, up to rounding."""
        return self.jump <= _NO_JUMP


@PETSc.Log.EventDecorator("fd_qi.potential")
def potential_of(
    g: BoundaryValues, element: LagrangeElement, values: FloatArray, scale: float
) -> Potential:
    """Return s for the nodal ``values`` (cells, nodes) of u_h, in a bound of about ``scale``."""
    form, frozen, comm = g.form, g.form.frozen, g.form.comm
    space = frozen.space(element.degree)
    nodes = space.nodes[frozen.own]
    joined = greatest(space, nodes, values)
    jump = global_max(comm, joined[nodes] - values) / (global_max(comm, np.abs(values)) or 1)
    nodal = g.at_nodes(space)
    gap = values - np.where(np.isfinite(nodal), nodal, joined)[nodes]

    noise = _rounding_of_g(g, space, values)
    if g.constant:
        g.check(space)
        exact = not global_any(comm, gap)
        energies = exactly(np.zeros(len(gap))) if exact else form.energy.squares(element, gap)
        if root_of_sum(comm, energies.upper) <= _SMALL * scale:
            return Potential(element, gap, energies, noise, jump)

    best = _in_higher_degree(g, element, values, jump, scale)
    if best.continuous and not g.constant and _has_layers(frozen):
        # A polynomial spreads a boundary value over its cell, and a conical lifting does not.
        with suppress(TargetError):
            energies = Lifting(g, space, scale).conical_distance(gap)
            if root_of_sum(comm, energies.upper) < root_of_sum(comm, best.energies.upper):
                return Potential(element, gap, energies, noise, jump)
    return best


def _rounding_of_g(g: BoundaryValues, space: StarSpace, values: FloatArray) -> FloatArray:
    """Bound the norm on each cell of a function that makes up for the rounding errors in g.

    On a distorted cell, g is read at other points. The ``values`` of u_h tell its slope.
    """
    frozen, noise = g.form.frozen, np.zeros(len(values))
    if not g.exact:
        nodes, negligible = space.nodes[frozen.own], negligible_remainder(g, space)
        cells = np.flatnonzero(np.isfinite(g.at_nodes(space))[nodes].any(axis=1))
        errors = g.nodal_errors(space)[nodes[cells]].max(axis=1)
        errors += g.form.energy.distortion[cells] * np.ptp(values[cells], axis=1)
        sizes = (space.element.degree + 1) * errors + negligible
        noise[cells] = sizes * np.sqrt(frozen.diagonal()[cells])
    return noise


def _has_layers(frozen: FrozenForm) -> bool:
    """Tell whether the reaction is strong in any cell at a Dirichlet facet."""
    at_facets = frozen.dirichlet.any(axis=1)
    reactions = (mass for mass in frozen.masses if mass.domain.region.dim == frozen.stars.dim)
    return global_any(frozen.stars.comm, [mass.relaxed[at_facets].any() for mass in reactions])


def _in_higher_degree(
    g: BoundaryValues, lower: LagrangeElement, values: FloatArray, jump: float, scale: float
) -> Potential:
    """Take s_h = L + J(u_h − L), one degree above the ``lower`` of u_h. J is weighted by Ā."""
    frozen, comm, continuous = g.form.frozen, g.form.comm, jump <= _NO_JUMP
    space = frozen.space(lower.degree + 1)
    g.check(space)
    element, nodes = space.element, space.nodes[frozen.own]
    raised, nodal = values @ lower.at_nodes_of(element), g.at_nodes(space)
    # J reproduces conforming functions, so the values of L inside are free to choose.
    inside = greatest(space, nodes, raised) if continuous else 0
    gap = raised - np.where(np.isfinite(nodal), nodal, inside)[nodes]
    negligible = 4 * rounding.FEW_OPERATIONS * np.abs(values).max(axis=1, keepdims=True)
    gap -= _quasi_interpolant(frozen, element, gap, negligible)
    if root_of_sum(comm, frozen.energies(element, gap)) > _LARGE * scale:
        # Patches do not see a smooth gap, nor reach far in from wrong boundary values.
        gap -= _nearest(frozen, element, gap, element.degree if continuous else 1)

    lifting = Lifting(g, space, scale)
    potential = Potential(
        element, gap, lifting.distance(gap), _rounding_of_g(g, space, raised), jump
    )
    if continuous or not lifting.needed:
        return potential
    return replace(potential, lifting_norm=root_of_sum(comm, lifting.distance(0 * gap).upper))


def _quasi_interpolant(
    frozen: FrozenForm, element: LagrangeElement, values: FloatArray, negligible: FloatArray
) -> FloatArray:
    """Return J of ``values`` (cells, nodes), less the patches where they are ``negligible``."""
    stars, space = frozen.stars, frozen.space(element.degree)
    counts = stars.cell_halo.extend((np.abs(values) > negligible).sum(axis=1))
    near = np.flatnonzero(stars.over_stars(np.add, counts)).astype(np.int32)
    broken, engine = stars.cell_halo.extend(values[:, None]), BatchedEngine(space, frozen.metric)
    with collective(stars.comm):
        total = engine.sum_potentials(broken, near)
    return space.on_cells(space.node_halo.reduce(total)[:, 0])


def _nearest(
    frozen: FrozenForm, element: LagrangeElement, gap: FloatArray, degree: int
) -> FloatArray:
    """Return the test function of ``degree`` that is nearest to a gap, by a global solve."""
    system = frozen.system(degree)
    raised = system.space.element.at_nodes_of(element)
    loads = frozen.action(element, gap) @ raised.T
    return system.space.on_cells(system.solve(loads, relative=1e-2)) @ raised
