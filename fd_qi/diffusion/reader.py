"""From a datum, in any of its forms, to the nodes of a graph."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.elements.lagrange import polynomials
from fd_qi.errors import BoundaryError, TargetError
from fd_qi.expressions.translation import translate
from fd_qi.meshes.markers import CELL_LABEL, look_up, marked_cells, marked_facets, resolve_markers
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import BoolArray, IntArray
from fd_qi.targets.dispatch import as_expression, made_for
from fd_qi.targets.inputs import Inputs
from fd_qi.targets.piecewise import Piecewise


class Part(NamedTuple):
    """A scalar datum on some facets of the owned cells."""

    facets: IntArray
    nodes: np.ndarray


@contextmanager
def called(name: str) -> Iterator[None]:
    """Let the refusals of the block, which speak of u, name a datum."""
    try:
        yield
    except TargetError as error:
        message = re.sub(r"^u\b|^target", name, str(error))
        error.args = (message if message.startswith(name) else f"In {name}: {message}",)
        raise


class Reader:
    """Reads data on one mesh, into one graph. Each method is collective."""

    def __init__(self, mesh: MeshGeometry, on_facets: bool = False) -> None:
        self._mesh, self._stars = mesh, stars_of(mesh)
        self.inputs = Inputs(self._stars, on_facets)

    def _nodes(self, name: str, datum: object, matrix: bool = False) -> np.ndarray:
        datum = self._made(name, datum)
        datum = datum.tolist() if isinstance(datum, np.ndarray) else datum
        with called(name):
            nodes = translate(as_expression(datum, self._mesh), self.inputs)
        square = (self._stars.dim,) * 2
        if nodes.shape not in ((), square if matrix else ()):
            wanted = "a scalar" + f", or a matrix of shape {square}" * matrix
            raise TargetError(f"{name} has values of shape {nodes.shape}. Pass {wanted}.")
        return nodes

    def on_cells(self, name: str, datum: object, coefficient: bool = False) -> np.ndarray:
        """Read a scalar, which is zero where a dict is silent; or a ``coefficient``."""
        datum = self._made(name, datum)
        if not isinstance(datum, Mapping):
            return self._nodes(name, datum, coefficient)
        which, stars = np.zeros(self._stars.cell_halo.owned), self._stars
        for number, key in enumerate(datum, start=1):
            way_out, items = (
                "pass one value for all cells",
                key if isinstance(key, tuple) else [key],
            )
            markers = [m for i in items for m in look_up(self._mesh, i, CELL_LABEL, name, way_out)]
            cells = np.any([marked_cells(self._mesh, marker) for marker in markers], axis=0)
            self._check_once(name, key, cells & (which > 0))
            which[cells] = number
        with collective(stars.comm):
            for cell in np.flatnonzero((which == 0) & coefficient)[:1]:
                raise TargetError(
                    f"{name} has no value in the cell at {stars.cell_place(cell)}. Add its marker."
                )

        branches = [self._nodes(name, value, coefficient) for value in datum.values()]
        if any(branch.shape for branch in branches):
            branches = [b if b.shape else np.eye(stars.dim).astype(object) * b for b in branches]
        field = Piecewise(stars, polynomials(stars.dim, 0), which[:, None, None])
        index = self.inputs.field(field).item()
        nodes = branches[0] if coefficient else np.array(self.inputs.graph.lift(0.0))
        for number, branch in enumerate(branches):
            nodes = np.asarray(np.frompyfunc((index - (number + 0.5)).pick, 2, 1)(branch, nodes))
        return nodes

    def on_facets(self, name: str, datum: object, within: BoolArray, kind: str) -> list[Part]:
        """Read a scalar on the facets flagged ``within``. It is zero where a dict is silent."""
        datum, comm = self._made(name, datum), self._stars.comm
        if not isinstance(datum, Mapping):
            parts = [Part(np.flatnonzero(within), self._nodes(name, datum))]
            return parts if global_any(comm, within) else []
        parts, left = [], within.copy()
        for key, value in datum.items():
            facets = within & marked_facets(self._mesh, resolve_markers(self._mesh, key, name))
            if not global_any(comm, facets):
                raise BoundaryError(
                    f"{name} is given on the marker {key!r}, which has no {kind} facet. The "
                    "Dirichlet facets are those of dirichlet=, and the rest of the boundary is "
                    "Neumann."
                )
            self._check_once(name, key, facets & ~left)
            parts.append(Part(np.flatnonzero(facets), self._nodes(name, value)))
            left &= ~facets
        rest = Part(np.flatnonzero(left), self._nodes(name, 0))
        return parts + [rest] * global_any(comm, left)

    def _made(self, name: str, datum: object) -> object:
        with called(name):
            return made_for(datum, self._mesh)

    def _check_once(self, name: str, key: object, twice: BoolArray) -> None:
        if global_any(self._stars.comm, twice):
            raise BoundaryError(
                f"{name} is given twice in some places: the marker {key!r} overlaps an earlier "
                "one. Choose markers that do not overlap."
            )
