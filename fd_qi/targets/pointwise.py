"""Vectorized Python callables."""

import inspect
from collections.abc import Callable

import numpy as np

from fd_qi.elements.lagrange import barycentric
from fd_qi.errors import TargetError
from fd_qi.meshes.pieces import Pieces, joined
from fd_qi.meshes.stars import Stars
from fd_qi.runtime.parallel import collective, global_sum
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target

# However coarse the mesh, the domain is sampled as if it had this many cells.
_FEWEST_ROOTS = 2**12


class PointwiseTarget(Target):
    """A function of ``x`` with shape (d, n), or of d arrays, that returns shape (..., n)."""

    sampled = may_break = True

    def __init__(self, function: Callable, gradient: Callable | None, stars: Stars) -> None:
        self.stars, self.has_gradient = stars, gradient is not None
        self._function = _on_points(function, stars.dim)
        self._gradient = gradient and _on_points(gradient, stars.dim)

        # With eleven points, the axis of the points cannot be mistaken for another.
        shape = None
        with collective(stars.comm):
            if stars.cell_halo.owned:
                points = np.linspace(0.1, 0.3, 11)[:, None].repeat(stars.dim, axis=1)
                shape = self._function(
                    (barycentric(points) @ stars.points[stars.cells[0]]).T
                ).shape[:-1]
        shape = next(shape for shape in stars.comm.allgather(shape) if shape is not None)
        # In 1D, a scalar formula in x inherits the leading axis of x.
        self.shape = () if shape == (1,) and stars.dim == 1 else shape
        self._largest_root = global_sum(stars.comm, stars.volume[stars.own_cells]) / _FEWEST_ROOTS

    def roots(self, cells: Pieces) -> Pieces:
        done = []
        while (
            large := self.stars.volume[cells.cells] * cells.share > 1.001 * self._largest_root
        ).any():
            done.append(cells[~large])
            cells = cells[large].children()
        return joined([*done, cells]) if done else cells

    def evaluate(self, pieces: Pieces, points: FloatArray, order: int) -> FloatArray:
        dim, corners = self.stars.dim, pieces.physical(self.stars)
        x = (corners[:, :1] + points[:, 1:] @ (corners[:, 1:] - corners[:, :1])).reshape(-1, dim).T
        fields = np.empty((self.components, 1 + dim * order, x.shape[1]))
        if len(pieces):
            fields[:, :1] = self._fit(self._function(x), "u", ())
            if order and self._gradient:
                fields[:, 1:] = self._fit(self._gradient(x), "The gradient", (dim,))
        fields = fields.reshape(*fields.shape[:2], len(pieces), len(points))
        return np.ascontiguousarray(fields.transpose(2, 0, 1, 3))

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
