"""UFL's index notation, carried out on NumPy arrays whose entries are of any scalar type."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from ufl import classes as ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal


class ArrayEvaluator(ABC):
    """Each UFL node becomes an array, with axes for its shape and then for its free indices.

    The tensor algebra must have been lowered. A subclass says what the entries are.
    """

    def __init__(self) -> None:
        self._arrays: dict[ufl.Expr, np.ndarray] = {}

    @abstractmethod
    def number(self, value: float) -> Any:
        """Return the entry for a literal."""

    @abstractmethod
    def terminal(self, terminal: ufl.Terminal) -> np.ndarray:
        """Return the entries of any other terminal, in its shape."""

    @abstractmethod
    def operation(self, kind: type) -> Callable[..., Any]:
        """Return what a ``kind`` of operator does to single entries, or refuse it."""

    @abstractmethod
    def gradient(self, array: np.ndarray) -> np.ndarray:
        """Return the partial derivatives of the entries, on a new last axis."""

    def array(self, expression: ufl.Expr) -> np.ndarray:
        """Return the entries of ``expression``."""
        for node in unique_post_traversal(expression):
            if not isinstance(node, ufl.MultiIndex | ufl.Label) and node not in self._arrays:
                self._arrays[node] = np.asarray(self._convert(node), object)
        return self._arrays[expression]

    def _convert(self, e: Any) -> object:
        operands = e.ufl_operands
        if isinstance(e, ufl.Zero):
            return np.full(e.ufl_shape + e.ufl_index_dimensions, self.number(0.0))
        if isinstance(e, ufl.RealValue):
            return self.number(float(e))
        if isinstance(e, ufl.Identity):
            return np.frompyfunc(self.number, 1, 1)(np.eye(e.ufl_shape[0]))
        if isinstance(e, ufl.Terminal):
            return self.terminal(e)
        if isinstance(e, ufl.ListTensor):
            return np.stack([self._arrays[operand] for operand in operands])
        if type(e) in (ufl.VariableDerivative, ufl.CoefficientDerivative):
            return self.array(expand_derivatives(e))
        if isinstance(
            e, ufl.Variable | ufl.Grad | ufl.IndexSum | ufl.ComponentTensor | ufl.Indexed
        ):
            return self._rearranged(e, *operands)
        operation = np.frompyfunc(self.operation(type(e)), len(operands), 1)
        return operation(*(self._spread(operand, e) for operand in operands))

    def _rearranged(self, e: Any, operand: Any, indices: Any = None) -> np.ndarray:
        """Return the entries of an operator ``e`` that adds, removes or permutes axes."""
        array, free = self._arrays[operand], list(operand.ufl_free_indices)
        rank = len(operand.ufl_shape)
        if isinstance(e, ufl.Variable):
            return array
        if isinstance(e, ufl.Grad):
            return np.moveaxis(self.gradient(array), -1, rank)
        if isinstance(e, ufl.IndexSum):
            terms = np.moveaxis(array, rank + free.index(e.index().count()), 0)
            return reduce(np.frompyfunc(self.operation(ufl.Sum), 2, 1), terms)
        if isinstance(e, ufl.ComponentTensor):
            order = [index.count() for index in indices] + list(e.ufl_free_indices)
            return array.transpose([free.index(count) for count in order])
        # Indexed: a fixed index picks one entry, and a free one runs along its axis of the result.
        grids = dict(zip(e.ufl_free_indices, np.indices(e.ufl_index_dimensions), strict=True))
        chosen: list[Any] = [
            int(index) if isinstance(index, ufl.FixedIndex) else grids[index.count()]
            for index in indices
        ]
        return array[(*chosen, *(grids[count] for count in free))]

    def _spread(self, operand: Any, result: ufl.Expr) -> np.ndarray:
        """Give an operand's array an axis for each free index of the ``result``."""
        array = self._arrays[operand]
        if isinstance(operand, ufl.Condition):
            return array
        sizes = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions, strict=True))
        free = () if isinstance(result, ufl.Condition) else result.ufl_free_indices
        return array.reshape(operand.ufl_shape + tuple(sizes.get(count, 1) for count in free))
