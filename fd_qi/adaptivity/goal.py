"""What the adaptive loop asks of the quantity that it drives down."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from fd_qi.quadrature.resolved import Miss


class Measured(NamedTuple):
    """The outcome of one mesh."""

    step: Any  # a dataclass of numbers, with dofs and cells. It holds no reference to the mesh.
    result: Any  # what the callback gets
    function: Function  # what the checkpoint keeps
    indicators: Function
    bound: float  # what is compared with the tolerance: it allows for the quadrature's error
    exact: bool  # whether the error is down to rounding
    miss: Miss | None
    meshes: Sequence[MeshGeometry]  # those that data live on


class Goal(ABC):
    """A guaranteed bound that can be computed on any mesh.

    Attributes
    ----------
    degree
        That of the Lagrange space.
    order
        The power of h with which the bound falls, for a smooth function.
    norm_name
        The norm, for headings.
    settings
        What a run must have in common with the stored one that it resumes. None stands for what
        has no text, such as a UFL expression.
    step_type, stored_name
        The class of the steps, and the name of the Function in a checkpoint.
    headings
        The columns of ``row``.
    """

    degree: int
    order: int
    norm_name: str
    settings: dict[str, Any]
    step_type: type
    stored_name: str
    headings: Sequence[str]

    @abstractmethod
    def measure(self, V: WithGeometry) -> Measured:
        """Compute the bound in ``V``."""

    @abstractmethod
    def curves(self, step: Any) -> dict[str, float]:
        """Return the "bound" of a step, and its "error" if that is known."""

    @abstractmethod
    def row(self, step: Any) -> Sequence[str]:
        """Format a step for the table."""
