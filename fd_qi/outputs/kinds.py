"""The outputs that a user can ask for. Like a problem, they belong to no mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

from fd_qi.diffusion.problem import kept
from fd_qi.errors import OptionError


class Output:
    """The base class of the numbers that ``enclose`` and ``solve`` can bound."""

    def __post_init__(self) -> None:
        vars(self).update({name: kept(value) for name, value in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Flow(Output):
    """The output −∫ (A∇u + F)·n: what leaves the domain through some facets.

    Parameters
    ----------
    facets : int, str or sequence
        A marker, a group name, a list of them or "on_boundary". Inner facets must be Dirichlet
        facets, and the flow into them from both sides counts. Dirichlet facets among them may not
        touch other Dirichlet facets.
    """

    facets: object


@dataclass(frozen=True, eq=False)
class Mean(Output):
    """The output ∫u / |ω|: the mean of u over the domain, or over a marked part ω of it.

    Parameters
    ----------
    cells, facets : int, str or sequence, optional
        The markers or group names of ω. Give one of the two at most.
    """

    cells: object = None
    facets: object = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cells is not None and self.facets is not None:
            raise OptionError("A Mean is over cells or over facets. Give only one of the two.")


@dataclass(frozen=True, eq=False)
class Integral(Output):
    """The output ∫ weight u + gradient_weight·∇u over the domain, plus ∫ facet_weight u on facets.

    Parameters
    ----------
    weight : datum, default 1
        In any form that a datum of a ``Diffusion`` has, and in L².
    facet_weight : datum, default 0
        Likewise, on the boundary. By marker, it may be on inner facets too.
    gradient_weight : vector datum, default 0
        In L². With a constant one, the output is a mean gradient times the volume.
    """

    weight: object = 1
    facet_weight: object = 0
    gradient_weight: object = 0


@dataclass(frozen=True, eq=False)
class PointValue(Output):
    """The output u(x₀).

    Parameters
    ----------
    point : sequence of float, or a float in 1D
        x₀. It may lie on the boundary, or where materials meet.
    """

    point: Sequence[float] | float
