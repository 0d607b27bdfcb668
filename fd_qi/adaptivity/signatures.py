"""Recognizing in a later process a datum that has no text, such as a UFL expression.

A signature has two parts. One is a digest of the expression's tree, with the exact values of its
numbers and Constants. The other has some moments of each Function f in it: the sums of f(x) w(x)
over fixed points x in each cell, for three plane waves w. Those do not depend on the numbering or
the partition of the mesh, beyond rounding.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations
from ufl.classes import Expr, FixedIndex, Label, MultiIndex, Product, ScalarValue, Sum
from ufl.corealg.traversal import unique_post_traversal

from fd_qi.meshes.pieces import Pieces
from fd_qi.runtime.parallel import collective, global_max, slices
from fd_qi.runtime.selection import sum_over_ranks
from fd_qi.targets.base import Target
from fd_qi.targets.dispatch import as_expression, as_target, is_plain_callable, made_for
from fd_qi.targets.inputs import is_parameter

_SAME = 1e-12  # of the sum of the absolute values: moments that differ by less are the same
_WAVE_NUMBERS = np.sqrt([[2, 3, 5], [47, 71, 107], [701, 1103, 1907]])  # with no symmetry
_CALLABLE_DEGREE = 4  # a callable is sampled as if it were a polynomial of this degree
_POINTS_AT_ONCE = 2**18


class OnPoints(NamedTuple):
    """A vectorized callable of points, where a plain callable would be taken for one of a mesh."""

    function: object
    gradient: Callable


@dataclass(frozen=True)
class Signature:
    """What a stored run keeps of a datum. JSON can hold it."""

    digest: str
    moments: list[list[float]]  # for each Function: Σ |f|, and Σ f w for some waves w
    complete: bool  # False if the datum could differ where the first mesh does not show it

    def matches(self, other: "Signature") -> bool:
        """Tell whether the two may be of the same datum."""
        return self.digest == other.digest and all(
            np.allclose(ours, theirs, rtol=0, atol=_SAME * ours[0])
            for ours, theirs in zip(self.moments, other.moments, strict=True)
        )


@no_annotations
def signature_of(datum: object, mesh: MeshGeometry) -> Signature:
    """Return the signature of a datum, an output or a dict of them, on ``mesh``. Collective."""
    reader = _Reader(mesh)
    digest = reader.digest(datum)
    return mesh.comm.bcast(Signature(digest, reader.moments, reader.complete))


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


class _Reader:
    """Walks through a datum, and collects the moments on the way."""

    def __init__(self, mesh: MeshGeometry) -> None:
        self._mesh, self.complete = mesh, True
        self.moments: list[list[float]] = []
        self._indices: dict[int, int] = {}

    def digest(self, datum: Any) -> str:
        if isinstance(datum, np.ndarray | np.generic):
            datum = datum.tolist()
        if datum is None or isinstance(datum, str | Real):
            return _digest(float(datum) if isinstance(datum, Real) else datum)
        if isinstance(datum, OnPoints):
            self.complete = False
            return self._sampled(as_target(datum.function, self._mesh, datum.gradient))
        if isinstance(datum, Mapping):
            named = sorted(((self.digest(key), key) for key in datum), key=lambda pair: pair[0])
            return _digest([(name, self.digest(datum[key])) for name, key in named])
        if isinstance(datum, list | tuple | range):
            return _digest([*map(self.digest, datum)])
        if isinstance(datum, set | frozenset):
            return _digest(sorted(map(self.digest, datum)))
        if is_plain_callable(datum):
            before, digest = len(self.moments), self.digest(made_for(datum, self._mesh))
            self.complete &= len(self.moments) == before  # it may interpolate on each mesh anew
            return digest
        if is_dataclass(datum):
            # Defaults are left out, so that a field which a later release adds changes nothing.
            given = {f.name: self.digest(getattr(datum, f.name)) for f in fields(datum)}
            usual = {f.name: self.digest(f.default) for f in fields(datum) if f.default != MISSING}
            return _digest(type(datum).__name__, sorted(given.items() - usual.items()))
        if isinstance(datum, Expr):
            return self._tree(as_expression(datum, self._mesh))
        self.complete = False
        return ""

    def _tree(self, expression: Expr) -> str:
        found: dict[Expr, str] = {}
        for node in unique_post_traversal(expression):
            parts = [found[operand] for operand in node.ufl_operands] or [self._terminal(node)]
            # UFL orders the operands of these by the age of their terminals.
            found[node] = _digest(
                type(node).__name__, sorted(parts) if isinstance(node, Sum | Product) else parts
            )
        return found[expression]

    def _terminal(self, node: Any) -> str:
        if is_parameter(node):
            return self.digest(node.dat.data_ro)
        if isinstance(node, Function):
            return _digest([self._function(part) for part in node.subfunctions])
        if isinstance(node, MultiIndex):
            return _digest([*map(self._index, node)])
        if isinstance(node, ScalarValue):
            return self.digest(node.value())
        return "" if isinstance(node, Label) else _digest(node.ufl_shape)

    def _index(self, index: Any) -> int:
        """Number the free indices by their first use, and below zero."""
        if isinstance(index, FixedIndex):
            return int(index)
        return self._indices.setdefault(index.count(), -1 - len(self._indices))

    def _function(self, function: Function) -> str:
        if is_parameter(function):
            return self._terminal(function)
        return self._sampled(as_target(function, function.function_space().mesh()))

    def _sampled(self, target: Target) -> str:
        """Add the moments of ``target``, and return a digest that gives their place in the list."""
        stars, degree = target.stars, _CALLABLE_DEGREE if target.degree is None else target.degree
        # These points determine a polynomial, and do not depend on the order of a cell's vertices.
        lattice = [n for n in product(range(degree + 1), repeat=stars.dim + 1) if sum(n) == degree]
        points = (np.array(lattice) + 0.5) / (degree + (stars.dim + 1) / 2)
        scale = global_max(stars.comm, np.abs(stars.points))
        cells = Pieces(np.arange(stars.cell_halo.owned), np.eye(stars.dim + 1)[None])
        roots, sums = target.roots(cells), np.zeros(1 + len(_WAVE_NUMBERS))
        component_weights = np.sqrt(1 + np.arange(target.components))
        with collective(stars.comm):
            for part in slices(len(roots), _POINTS_AT_ONCE // len(points)):
                values = target.evaluate(roots[part], points, 0)[:, :, 0]
                values = np.where(np.isfinite(values), values, 0)
                x = points @ roots[part].physical(stars) / scale
                waves = np.cos(1 + x @ _WAVE_NUMBERS[:, : stars.dim].T)
                sums += (
                    np.abs(values).sum(),
                    *np.einsum("kcp,c,kpw->w", values, component_weights, waves),
                )
        self.moments.append(sum_over_ranks(stars.comm, sums).tolist())
        return _digest(len(self.moments), target.shape)
