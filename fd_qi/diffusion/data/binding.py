"""Reading the user's data on one mesh, and checking that their markers make sense there.

A datum may be a number, a formula, a UFL expression, a Function, a callable, or a dict of those by
marker. ``DataBinding`` turns each into one expression, a ``Node`` of a graph that all data share.
Later code samples, encloses and differentiates nodes, and never sees the user's spelling. A vector
or a matrix is an array of nodes.

A facet of an owned cell has the number cell · (d + 1) + corner, for the corner opposite it. So an
inner facet has two numbers, one for each *side*.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.diffusion.data import conditionals
from fd_qi.diffusion.data.conditionals import Ties
from fd_qi.diffusion.data.geometry import Geometry
from fd_qi.elements.lagrange import polynomials
from fd_qi.errors import BoundaryError, FdQiWarning, TargetError, keyword
from fd_qi.expressions.graph import Node, ancestry
from fd_qi.meshes.markers import (
    CELL_LABEL,
    WHOLE_BOUNDARY,
    look_up,
    marked_cells,
    marked_facets,
    resolve_markers,
)
from fd_qi.meshes.selections import Selection
from fd_qi.meshes.stars import stars_of
from fd_qi.quadrature.layers import conducts_or_insulates, holds_mass
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.quadrature.representable import check_representable
from fd_qi.runtime.calls import user_level
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import BoolArray, IntArray
from fd_qi.targets.dispatch import as_expression, made_for
from fd_qi.targets.expression import ExpressionTarget
from fd_qi.targets.inputs import FacetField
from fd_qi.targets.piecewise import Piecewise

_KINDS = (
    f"The Dirichlet facets are those of {keyword('dirichlet=')}, and the rest of the boundary is "
    "Neumann."
)


class FacetDatum(NamedTuple):
    """A scalar datum on some facets of the owned cells."""

    facets: IntArray  # the numbers of their sides
    node: Node


class FacetKind(NamedTuple):
    """The facets on which a datum has a meaning, as flags of shape (cells, d + 1)."""

    name: str
    usual: BoolArray  # where one value for all applies
    by_marker: BoolArray  # where a marker may put it


@contextmanager
def called(name: str) -> Iterator[None]:
    """Let the refusals of the block, which speak of u, name a datum."""
    try:
        yield
    except TargetError as error:
        message = re.sub(r"^u\b|^target", name, error.marked)
        error.reword(message if message.startswith(name) else f"In {name}: {message}")
        raise


class DataBinding:
    """Reads data on one mesh, into one graph. Each method is collective.

    Each ``name`` is what messages call the datum.

    Attributes
    ----------
    inputs : Geometry
        The graph, and what its leaves stand for: coordinates, normals and discrete functions.
    zero : Node
        The expression 0.
    notes
        A message for each datum, or part of one, that has no effect.
    """

    def __init__(self, mesh: MeshGeometry) -> None:
        self._mesh, self._stars = mesh, stars_of(mesh)
        self.inputs = Geometry(mesh)
        self.zero = self.inputs.graph.lift(0.0)
        self.notes: list[str] = []

    def warn(self) -> None:
        """Report the notes to the user."""
        for note in self.notes:
            warnings.warn(note, FdQiWarning, stacklevel=user_level())

    def _nodes(self, name: str, datum: object, rank: int = 0) -> np.ndarray:
        """Read a scalar; for ``rank`` 1 a vector; and for 2 a scalar or a matrix."""
        datum = self._made(name, datum)
        datum = datum.tolist() if isinstance(datum, np.ndarray) else datum
        with called(name):
            nodes = self.inputs.read(as_expression(datum, self._mesh))
        shape = (self._stars.dim,) * rank
        if rank == 1 and not nodes.shape and (shape == (1,) or nodes.item().equals(0)):
            return np.full(shape, nodes.item())
        if nodes.shape != shape and (rank == 1 or nodes.shape):
            wanted = (
                "a scalar",
                f"a vector of shape {shape}",
                f"a scalar, or a matrix of shape {shape}",
            )
            raise TargetError(f"{name} has values of shape {nodes.shape}. Pass {wanted[rank]}.")
        return nodes

    def cells_of(self, name: str, key: object, way_out: str) -> BoolArray:
        """Flag the owned cells of a marker or a group, or of a tuple of them."""
        if isinstance(key, Selection):
            return key.cells(self._mesh, name)
        items = key if isinstance(key, tuple | list) else [key]
        markers = [
            m for item in items for m in look_up(self._mesh, item, CELL_LABEL, name, way_out)
        ]
        cells = np.zeros(self._stars.cell_halo.owned, bool)
        for marker in markers:
            cells |= marked_cells(self._mesh, marker)
        return cells

    def on_cells(self, name: str, datum: object, rank: int = 0) -> np.ndarray:
        """Read a scalar, or for ``rank`` 1 a vector, which is zero where a dict is silent.

        For ``rank`` 2, read a scalar or a matrix that must be given everywhere.
        """
        nodes = self._on_cells(name, datum, rank)
        matters = conducts_or_insulates if rank == 2 else holds_mass
        with called(name):
            check_representable(self._target(name, nodes), Cells(self._stars), matters)
        return nodes

    def _target(self, name: str, nodes: object) -> ExpressionTarget:
        target = ExpressionTarget(np.asarray(nodes, object), self.inputs)
        target.name = name
        return target

    def _on_cells(self, name: str, datum: object, rank: int) -> np.ndarray:
        datum, stars, coefficient = self._made(name, datum), self._stars, rank == 2
        if not isinstance(datum, Mapping):
            return self._nodes(name, datum, rank)
        which, branches = np.zeros(stars.cell_halo.owned), []
        for number, (key, value) in enumerate(datum.items(), start=1):
            cells = self.cells_of(name, key, "pass one value for all cells")
            self._check_once(name, key, cells & (which > 0))
            which[cells] = number
            with self.inputs.reading(cells):
                branches.append(self._nodes(name, value, rank))
        with collective(stars.comm):
            for cell in np.flatnonzero((which == 0) & coefficient)[:1]:
                raise TargetError(
                    f"{name} has no value in the cell at {stars.cell_place(cell)}. Add its marker."
                )
        if coefficient and any(branch.shape for branch in branches):
            branches = [b if b.shape else np.eye(stars.dim).astype(object) * b for b in branches]
        index = Piecewise(stars, polynomials(stars.dim, 0), which[:, None, None])
        return self._chosen(
            index, branches, branches[0] if coefficient else self._nodes(name, 0, rank)
        )

    def vector(self, name: str, datum: object) -> np.ndarray | None:
        """Read a vector on the cells. Return None if it is zero."""
        nodes = self.on_cells(name, datum, rank=1)
        return None if all(node.equals(0) for node in nodes) else nodes

    def _chosen(self, index: Piecewise, branches: list, otherwise: object) -> np.ndarray:
        """Return the expression for branch i where ``index`` is i ≥ 1, and else ``otherwise``."""
        number, nodes = self.inputs.field(index).item(), np.asarray(otherwise)
        for before, branch in enumerate(branches):
            nodes = np.asarray(np.frompyfunc((number - (before + 0.5)).pick, 2, 1)(branch, nodes))
        return nodes

    def parts(
        self, name: str, datum: object, kind: FacetKind, free: bool = True
    ) -> list[FacetDatum]:
        """Read a scalar on facets of some ``kind``, with one FacetDatum for each key of a dict.

        A ``free`` datum, such as h or α, is read on its facets alone and may contain their normal.
        Boundary values are not free: they have no normal, and a lifting may read them in the cells
        around their facets.
        """
        datum, comm = self._made(name, datum), self._stars.comm

        def part(facets: BoolArray, value: object) -> FacetDatum:
            with self.inputs.reading(facets.any(axis=1) if free else None, on_facets=free):
                found = FacetDatum(np.flatnonzero(facets), self._nodes(name, value).item())
            target, region = self._target(name, found.node), Facets(self._stars, found.facets)
            with called(name):
                check_representable(target, region, is_trace="weight" not in name)
            return found

        if not isinstance(datum, Mapping):
            whole = part(kind.usual, datum)
            if global_any(comm, kind.usual):
                return [whole]
            if not whole.node.equals(0):
                self.notes.append(f"{name} has no effect: there is no {kind.name} facet. {_KINDS}")
            return []

        parts, taken = [], np.zeros_like(kind.usual)
        for key, value in datum.items():
            markers = () if isinstance(key, Selection) else resolve_markers(self._mesh, key, name)
            marked = (
                key.facets(self._mesh, name)
                if isinstance(key, Selection)
                else marked_facets(self._mesh, markers)
            )
            facets = marked & kind.by_marker
            if not global_any(comm, facets):
                outer = marked_facets(self._mesh, (WHOLE_BOUNDARY,))
                if (
                    kind.by_marker is kind.usual
                    and kind.name == "Neumann"
                    and (global_any(comm, marked) and not global_any(comm, marked & outer))
                ):
                    raise BoundaryError(
                        f"{name} is given on the marker {key!r}, whose facets are inside the "
                        "domain. It has a meaning on the boundary alone. Mesh a thin layer there, "
                        "and give that a reaction or a coefficient."
                    )
                raise BoundaryError(
                    f"{name} is given on the marker {key!r}, which has no {kind.name} facet. "
                    + _KINDS
                )
            self._check_once(name, key, facets & taken)
            taken |= facets
            parts.append(part(facets, value))
            numbered = marked_facets(self._mesh, tuple(m for m in markers if m != WHOLE_BOUNDARY))
            if global_any(comm, numbered & ~facets) and not parts[-1].node.equals(0):
                self.notes.append(
                    f"{name} has no effect on a part of the marker {key!r}, whose facets there are "
                    f"not {kind.name} facets. {_KINDS}"
                )
        return parts

    def decided(
        self, name: str, part: FacetDatum, ties: Ties = Ties.AS_WRITTEN
    ) -> list[FacetDatum]:
        """Split a part into those on which each of its conditionals takes one branch."""
        with called(name):
            groups = conditionals.on_facets(
                part.node, Facets(self._stars, part.facets), self.inputs, ties
            )
        return [FacetDatum(part.facets[items], node) for items, node in groups]

    def joined(self, name: str, parts: list[FacetDatum], ties: Ties = Ties.AS_WRITTEN) -> Node:
        """Return one node for all facets, which is zero on those of none of the ``parts``."""
        parts = [each for part in parts for each in self.decided(name, part, ties)]
        parts = [part for part in parts if not part.node.equals(0)]
        which = np.zeros((self._stars.cell_halo.owned, self._stars.dim + 1))
        for number, part in enumerate(parts, start=1):
            which.flat[part.facets] = number
        index = FacetField(self._stars, lambda cells, facets: which[cells, facets, None])
        return self._chosen(index, [part.node for part in parts], self.zero).item()

    def check_no_normal(self, name: str, inner: FacetDatum) -> None:
        """Refuse a datum that contains the normal, on ``inner`` facets, which have two."""
        has_normal = not {*self.inputs.field(self.inputs.normal)}.isdisjoint(ancestry([inner.node]))
        with collective(self._stars.comm):
            if has_normal and len(inner.facets):
                raise BoundaryError(
                    f"{name} contains the normal, but the facet at "
                    f"{self._stars.facet_place(inner.facets[0])} is inside the domain and has two. "
                    "Give the strength of the sheet without it."
                )

    def _made(self, name: str, datum: object) -> object:
        with called(name):
            return made_for(datum, self._mesh)

    def _check_once(self, name: str, key: object, twice: BoolArray) -> None:
        if global_any(self._stars.comm, twice):
            raise BoundaryError(
                f"{name} is given twice in some places: the marker {key!r} overlaps an earlier "
                "one. Choose markers that do not overlap."
            )
