"""The outputs that a user can ask for. Like a problem, they belong to no mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

from fd_qi.errors import OptionError


class Output:
    """The base class of Flow, Mean, Integral and PointValue."""


@dataclass(frozen=True, eq=False)
class Flow(Output):
    """What leaves the domain through some ``facets``: −∫ A∇u·n.

    They are a marker, a group name, a list of them or "on_boundary". Inner facets must be Dirichlet
    facets, and the flow into them from both sides counts.
    """

    facets: object


@dataclass(frozen=True, eq=False)
class Mean(Output):
    """The mean of u over the domain, or over the ``cells`` or the ``facets`` of some markers."""

    cells: object = None
    facets: object = None

    def __post_init__(self) -> None:
        if self.cells is not None and self.facets is not None:
            raise OptionError("A Mean is over cells or over facets. Give only one of the two.")


@dataclass(frozen=True, eq=False)
class Integral(Output):
    """∫ ``weight`` u over the domain, plus ∫ ``facet_weight`` u over its boundary.

    Both are data, as in a Diffusion. By marker, ``facet_weight`` may be on inner facets too.
    """

    weight: object = 1
    facet_weight: object = 0


@dataclass(frozen=True, eq=False)
class PointValue(Output):
    """u at a ``point``, which may lie on the boundary, or where materials meet."""

    point: Sequence[float] | float
