"""What the quadrature asks of a function."""

from abc import ABC, abstractmethod
from math import prod
from typing import NamedTuple

from fd_qi.runtime.types import FloatArray, IntArray


class Samples(NamedTuple):
    """A function at the same number of points in each of some cells."""

    fields: FloatArray  # (cells, components, 1 + d, points): the value, then the gradient
    grain: FloatArray | None = None  # (cells,): the least volume of a foreign cell that was hit


class Target(ABC):
    """A function that can be evaluated anywhere in the owned cells of a mesh.

    Attributes
    ----------
    shape
        The shape of a value.
    degree
        Its degree, if the function is known to be a polynomial on each cell.
    continuous
        Whether it is known to be continuous.
    has_gradient
        If not, the samples hold the value alone.
    foreign
        Whether it lives on another mesh, whose cells a fixed rule may fail to resolve.
    """

    shape: tuple[int, ...] = ()
    degree: int | None = None
    continuous = False
    has_gradient = True
    foreign = False

    @property
    def components(self) -> int:
        return prod(self.shape)

    @abstractmethod
    def sample(self, cells: IntArray, points: FloatArray) -> Samples:
        """Evaluate at reference ``points`` of shape (cells or 1, points, d). Collective."""
