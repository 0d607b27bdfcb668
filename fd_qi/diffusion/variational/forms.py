"""A UFL form as the sum of its terms on each region, and the load that its linear terms are."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import ufl
from firedrake import Function
from firedrake.mesh import MeshGeometry
from ufl.corealg.traversal import unique_pre_traversal

from fd_qi.diffusion.variational.integrals import Summand
from fd_qi.diffusion.variational.integrands import NotCovered
from fd_qi.diffusion.variational.regions import by_marker, is_outer, regions_of
from fd_qi.diffusion.variational.sheets import sheet_source, without_jumps
from fd_qi.diffusion.variational.terms import Partial, Term, Terms, depends_on_side
from fd_qi.errors import FdQiWarning, TargetError
from fd_qi.meshes.markers import WHOLE_BOUNDARY, Markers
from fd_qi.runtime.calls import user_level


class LoadData(NamedTuple):
    """The data of (f, v) − (F, ∇v) + (h, v)_facets, in the forms that a datum has."""

    f: object
    F: object
    h: object


@contextmanager
def way_out(advice: str) -> Iterator[None]:
    """End each refusal of a term in the block with some ``advice``."""
    try:
        yield
    except NotCovered as error:
        raise TargetError(f"{error.marked} {advice}") from None


class RegionalForm:
    """The sum of some ``summands`` on each region of a ``mesh``, for v = 0 on ``dirichlet`` facets.

    Attributes
    ----------
    cells, facets : dict of Terms by region
        The integrands, summed on each region of ``regions.py``. On inner facets the entry h v
        stands for avg(h) v, as in ``sheets.py``. On Dirichlet facets it is zero.
    free, natural : list of regions
        The facets that are not Dirichlet facets, and those of them on the boundary.
    jumps : Terms
        The terms on one region of inner facets in which v('+') and v('-') have cancelled, if there
        is such a region. They are kept for a message.
    """

    def __init__(
        self, summands: Sequence[Summand], mesh: MeshGeometry, dirichlet: Markers = ()
    ) -> None:
        self.summands, self.mesh, self.dim = summands, mesh, mesh.topological_dimension
        self.cells = self._sums(["dx"], ())
        self.facets = self._sums(["ds", "dS"], (*dirichlet, WHOLE_BOUNDARY))
        self.free = [region for region in self.facets if {*dirichlet}.isdisjoint(region)]
        self.natural, self.jumps = [*filter(is_outer, self.free)], Terms()
        for terms in self.cells.values():
            if odd := terms.where(lambda t: any(len(p.axes) > 1 for p in (t.test, t.trial) if p)):
                raise NotCovered(
                    f"The term {odd} has a second derivative, so it is not bounded on H¹."
                )
        for region, terms in self.facets.items():
            self.facets[region] = self._on_facets(terms, region)
        self._warn_of_empty_measures()

    def _warn_of_empty_measures(self) -> None:
        """Warn of ds on a marker of inner facets alone, and of dS on one of the boundary."""
        for measure, selection, _, terms in self.summands:
            markers = [marker for marker in selection.within if marker != WHOLE_BOUNDARY]
            if measure != "dx" and markers and not any(map(selection.holds, self.facets)):
                message = (
                    f"The term {terms} in {measure}({markers[0]}) is over no facet, here as in "
                    "Firedrake. Use ds on the boundary, and dS with avg(v) inside the domain."
                )
                warnings.warn(message, FdQiWarning, stacklevel=user_level())

    def _sums(self, measures: list[str], markers: Markers) -> dict[Markers, Terms]:
        """Add up the summands in some ``measures``. Their markers and ``markers`` cut regions."""
        chosen = [summand for summand in self.summands if summand.measure in measures]
        named = [m for each in chosen for m in each.selection.within + each.selection.without]
        return {
            region: sum((x.terms for x in chosen if x.selection.holds(region)), Terms())
            for region in regions_of(self.mesh, [*named, *markers], measures == ["dx"])
        }

    def _on_facets(self, terms: Terms, region: Markers) -> Terms:
        """Return what is left of the ``terms`` on a ``region`` for v in H¹, or refuse them."""
        measure = "ds" if is_outer(region) else "dS"
        if region not in self.free:  # v is zero there, but its normal derivative is not.
            terms = terms.where(lambda term: term.test and term.test.axes)
        if odd := terms.where(lambda t: any(p.axes for p in (t.test, t.trial) if p)):
            raise NotCovered(
                f"The term {odd} in {measure} has a derivative on facets, as those of Nitsche's "
                "method and of DG methods do, so it is not bounded on H¹."
            )
        if is_outer(region):
            return terms
        if odd := terms.where(lambda term: term.trial):
            raise NotCovered(f"The term {odd} in dS has u on inner facets, as a jump does.")
        merged, has_jump = without_jumps(terms)
        self.jumps = terms if has_jump else self.jumps
        return sheet_source(merged)

    def check_for_any_mesh(self) -> None:
        """Refuse the terms on inner facets that only a discretization has."""
        if self.jumps:
            raise NotCovered(f"The term {self.jumps} in dS has a jump of v.")
        for region, terms in self.facets.items():
            if not is_outer(region) and any(map(depends_on_side, terms.factors)):
                raise NotCovered(f"The term {terms} in dS has the normal, of which there are two.")
        for summand in self.summands:
            if summand.measure == "dS" and not summand.selection.within and summand.terms:
                raise NotCovered(
                    f"The term {summand.terms} in dS is over all inner facets, and so belongs to "
                    "one mesh. A sheet needs a marker, as in dS(3)."
                )

    def on_cells(self, read: Callable[[Terms], Any]) -> object:
        """Return the datum that is ``read`` off each region's terms: Terms, or tuples of them."""
        values = {region: _or_none(read(terms)) for region, terms in self.cells.items()}
        return by_marker(values, self.cells, self.cells, as_datum)

    def on_facets(self, read: Callable[[Terms], Terms], regions: Sequence[Markers]) -> object:
        """Return the datum that is ``read`` off the terms of some ``regions`` of facets.

        It is a dict, unless it has one value on all the natural facets and is zero on the others.
        """
        values = {region: read(self.facets[region]) for region in regions}
        return by_marker(values, self.facets, self.natural, as_datum)

    def load(self, component: int = 0, sign: int = 1, sheets: bool = True) -> LoadData:
        """Return the terms with one ``component`` of v and no u, times a ``sign``.

        h includes the sources on inner facets only if ``sheets`` is set.
        """
        value, slopes = Partial(component), [Partial(component, (k,)) for k in range(self.dim)]

        def density(terms: Terms) -> Terms:
            return terms.coefficient(value).times(sign)

        return LoadData(
            self.on_cells(density),
            self.on_cells(lambda terms: tuple(terms.coefficient(p).times(-sign) for p in slopes)),
            self.on_facets(density, self.free if sheets else self.natural),
        )

    def negate(self) -> None:
        """Change the sign of the whole form, in place."""
        for sums in self.cells, self.facets:
            sums.update({region: -terms for region, terms in sums.items()})

    def factors(self, condition: Callable[[Term], object] = bool) -> list[ufl.classes.Expr]:
        """Return the factors of the terms that meet a ``condition``, or by default of all."""
        sums = *self.cells.values(), *self.facets.values()
        return [factor for terms in sums for factor in terms.where(condition).factors]

    def functions(self, condition: Callable[[Term], object] = bool) -> list[Function]:
        """Return the Functions in those ``factors``."""
        nodes = (node for each in self.factors(condition) for node in unique_pre_traversal(each))
        return [node for node in nodes if isinstance(node, Function)]


def _or_none(value: Any) -> Any:
    """Return Terms, or nested tuples of them, unless all are zero."""
    is_zero = not any(map(_or_none, value)) if isinstance(value, tuple) else not value
    return None if is_zero else value


def as_datum(value: Any) -> Any:
    """Return Terms, or nested tuples of them, as numbers or else as a UFL expression."""
    if isinstance(value, Terms):
        return value.datum()
    entries = [*map(as_datum, value)]
    if any(isinstance(entry, ufl.classes.Expr) for entry in entries):
        return ufl.as_tensor([ufl.as_tensor(x) if isinstance(x, list) else x for x in entries])
    return entries
