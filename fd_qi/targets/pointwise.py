"""Vectorized Python callables."""

import inspect
from collections.abc import Callable

import numpy as np

from fd_qi.errors import TargetError
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Samples, Target


class PointwiseTarget(Target):
    """A function of ``x`` with shape (d, n), or of d arrays, that returns shape (..., n)."""

    def __init__(self, function: Callable, gradient: Callable | None, stars: Stars) -> None:
        self._stars, self.has_gradient = stars, gradient is not None
        self._function = _on_points(function, stars.dim)
        self._gradient = gradient and _on_points(gradient, stars.dim)

        # With eleven points, the axis of the points cannot be mistaken for another.
        shape = None
        with collective(stars.comm):
            if stars.cell_halo.owned:
                points = np.linspace(0.1, 0.3, 11)[None, :, None].repeat(stars.dim, axis=2)
                shape = self._function(stars.to_physical(np.array([0]), points)[0].T).shape[:-1]
        shape = next(shape for shape in stars.comm.allgather(shape) if shape is not None)
        # In 1D, a scalar formula in x inherits the leading axis of x.
        self.shape = () if shape == (1,) and stars.dim == 1 else shape

    def sample(self, cells: IntArray, points: FloatArray) -> Samples:
        dim, count = self._stars.dim, points.shape[1]
        x = self._stars.to_physical(cells, points).reshape(-1, dim).T
        fields = np.empty((self.components, 1 + dim * self.has_gradient, x.shape[1]))
        with collective(self._stars.comm):
            if len(cells):
                fields[:, :1] = self._fit(self._function(x), "u", ())
                if self._gradient:
                    fields[:, 1:] = self._fit(self._gradient(x), "The gradient", (dim,))
        by_cell = fields.reshape(*fields.shape[:2], len(cells), count).transpose(2, 0, 1, 3)
        return Samples(np.ascontiguousarray(by_cell))

    def _fit(self, values: FloatArray, name: str, extra: tuple[int, ...]) -> FloatArray:
        wanted = (*self.shape, *extra)
        if np.prod(values.shape[:-1]) != np.prod(wanted):
            raise TargetError(
                f"{name} returns values of shape {values.shape[:-1]} at each point. Return shape "
                f"{wanted}, with the points on one more axis at the end."
            )
        return values.reshape(self.components, -1, values.shape[-1])


def _on_points(function: Callable, dim: int) -> Callable[[FloatArray], FloatArray]:
    """Return ``function`` as a map from (d, n) to (..., n), whichever convention it follows."""
    try:
        inspect.signature(function).bind(None)
        separate = False
    except TypeError:
        separate = True
    except ValueError:  # NumPy's own functions have no signature
        separate = getattr(function, "nin", 1) > 1

    def evaluate(x: FloatArray) -> FloatArray:
        try:
            with np.errstate(all="ignore"):
                return _stack(function(*x.copy()) if separate else function(x.copy()), x.shape[1])
        except Exception as error:
            raise TargetError(
                f"The callable failed on an array of points ({type(error).__name__}: {error}). It "
                f"must take x of shape ({dim}, n), or {dim} arrays, and return n real values."
            ) from error

    return evaluate


def _stack(values: object, count: int) -> FloatArray:
    """Turn nested lists of arrays and numbers into one array with ``count`` points last."""
    if isinstance(values, list | tuple):
        return np.array([_stack(item, count) for item in values])
    array = np.asarray(values).astype(float, casting="same_kind")
    if array.ndim and array.shape[-1] != count:
        raise ValueError(f"it returned shape {array.shape} for {count} points")
    return np.broadcast_to(array, (*array.shape[:-1], count))
