"""The sign of an equation, and a check that it was read right, from values at sample points.

Neither is part of a proof. A wrong sign is refused later, as A is then not positive definite. The
check guards against a fault in the expansion, such as from an operator that is new in UFL.
"""

from collections.abc import Iterator, Mapping
from functools import cache, partial

import numpy as np
import ufl
from firedrake.mesh import MeshGeometry
from ufl.algorithms import extract_arguments
from ufl.classes import Expr

from fd_qi.diffusion.data.binding import called
from fd_qi.diffusion.data.geometry import Geometry
from fd_qi.diffusion.variational.forms import RegionalForm
from fd_qi.diffusion.variational.integrands import Expansion, NotCovered
from fd_qi.diffusion.variational.regions import selection_of
from fd_qi.diffusion.variational.terms import Partial, Term, Terms
from fd_qi.meshes.markers import Markers
from fd_qi.meshes.pieces import Pieces
from fd_qi.runtime.parallel import collective, global_any, global_max, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.expression import ExpressionTarget

_SAMPLES = 100  # cells of a region, on each rank
_AGREEMENT = 1e-8  # of the largest term


def _sampled(
    form: RegionalForm, scalars: Mapping[Markers, list[Expr]]
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Evaluate the ``scalars`` of each region, at one point in each of some of its cells.

    Yield their values (cells, scalars), and a bound on the rounding error of each row (cells,).
    """
    # Irrational barycentric coordinates keep the point off the kinks and zeros of the data.
    geometry, point = Geometry(form.mesh), np.sqrt([2, 3, 5, 7][: form.dim + 1])
    distinct = [*dict.fromkeys(x for listed in scalars.values() for x in listed), ufl.as_ufl(1)]
    with called("the form"):
        nodes = dict(zip(distinct, geometry.read(ufl.as_vector(distinct)), strict=True))
    for region, listed in scalars.items():
        flags = selection_of(region, form.cells).cells(form.mesh, "measure")
        cells = np.flatnonzero(flags)[:: flags.sum() // _SAMPLES + 1].astype(np.int32)
        with collective(form.mesh.comm):
            target = ExpressionTarget(np.array([nodes[x] for x in listed], object), geometry)
            pieces = target.roots(Pieces(cells, np.eye(form.dim + 1)[None]))
            values = target.sample(pieces, point[None] / point.sum(), 0)[:, :, 0, 0]
            rounding = target.rounding(pieces)
        finite = np.isfinite(values).all(axis=1)
        yield values[finite], rounding[finite]


def is_negated(form: RegionalForm) -> bool:
    """Tell whether the trace of A is negative in most cells. Collective."""
    slopes = [Partial(0, (axis,)) for axis in range(form.dim)]
    traces = {
        region: [sum((terms.coefficient(p, p) for p in slopes), Terms()).expression()]
        for region, terms in form.cells.items()
    }
    signs = [np.sign(values) for values, _ in _sampled(form, traces)]
    return global_sum(form.mesh.comm, np.concatenate(signs)) < 0


def check_expansion(form: RegionalForm, expansion: Expansion) -> None:
    """Compare the terms in the cells with the user's integrands, for one smooth u and v.

    They are evaluated by ``fd_qi.expressions``, whose rules for products and derivatives are
    independent of those of the ``expansion``. Collective.
    """
    mesh, value = form.mesh, cache(partial(_value, mesh=form.mesh))
    in_cells = (summand for summand in form.summands if summand.measure == "dx")
    written = [(s.selection, _with_probes(s.integrand, mesh, expansion)) for s in in_cells]
    # Each list should sum to zero. A region in which all terms have cancelled is left out.
    differences = {
        region: [x for selection, x in written if selection.holds(region)]
        + [float(-number) * value(term) for term, number in terms.numbers.items()]
        for region, terms in form.cells.items()
        if terms
    }
    for region, (values, rounding) in zip(differences, _sampled(form, differences), strict=True):
        # A datum such as u_h − u may be all rounding, and then differs with the order of its terms.
        allowed = _AGREEMENT * global_max(mesh.comm, np.abs(values)) + values.shape[1] * rounding
        if global_any(mesh.comm, np.abs(values.sum(axis=1)) > allowed):
            raise NotCovered(
                f"The terms in dx were read as {form.cells[region]}, which has other values."
            )


def _probe(mesh: MeshGeometry, is_trial: bool, component: int) -> Expr:
    """Return a wave that stands for a component of v or of u."""
    x = ufl.SpatialCoordinate(mesh)
    numbers = np.sqrt(2 + is_trial + 3 * component + 7 * np.arange(len(x))).tolist()
    return ufl.sin(1 + ufl.dot(ufl.as_vector(numbers), x))


def _value(term: Term, mesh: MeshGeometry) -> Expr:
    """Return a ``term`` with the probes for v and u."""
    value = Terms.of(Term(term.factors)).expression()
    for is_trial, p in (False, term.test), (True, term.trial):
        if p is not None:
            probe = _probe(mesh, is_trial, p.component)
            value = value * (probe.dx(*p.axes) if p.axes else probe)  # *= would change a Function
    return value


def _with_probes(integrand: Expr, mesh: MeshGeometry, expansion: Expansion) -> Expr:
    """Return the user's ``integrand`` with the probes for v and u."""
    images: dict[Expr, Expr] = {**expansion.copies}
    for f in [*extract_arguments(integrand), expansion.unknown]:
        if f is not None:
            probes = np.empty(f.ufl_shape, object)
            for component, index in enumerate(np.ndindex(f.ufl_shape)):
                probes[index] = _probe(mesh, f is expansion.unknown or f.number() > 0, component)
            images[f] = ufl.as_tensor(probes.tolist())
    return ufl.replace(integrand, images)
