"""What the adaptive loop asks of the quantities that it drives down.

The loop measures, marks and refines, and knows nothing of the problem. A ``Goal`` supplies that: on
each mesh its ``measure`` returns guaranteed sizes, each a ``Criterion`` with indicators of where to
refine. Its other methods print the steps, and compare them with those of a stored run.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from math import isclose
from types import MappingProxyType
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from fd_qi.quadrature.resolved import Miss

_SAME = 0.02  # a bound that is computed again may differ by this much, through quadrature


class Numbers(Protocol):
    """The step of one mesh: a dataclass of plain data, which holds no reference to the mesh."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def dofs(self) -> int: ...

    @property
    def cells(self) -> int: ...


StepType = TypeVar("StepType", bound=Numbers)
ResultType = TypeVar("ResultType")


@dataclass(frozen=True, kw_only=True)
class Criterion:
    """A guaranteed size, such as a bound on an error or the width of an interval."""

    size: float  # what is compared with the tolerance; it allows for the quadrature's error
    indicators: Function  # where it comes from
    at_rounding: bool  # whether it is too near its rounding errors to fall further
    rounding: float = 0.0  # the part of the size that is allowance for rounding
    squared: bool = False  # whether it falls as the square of the indicators' norm


@dataclass(frozen=True, kw_only=True)
class Measured(Generic[StepType, ResultType]):
    """The outcome of one mesh."""

    V: WithGeometry
    step: StepType
    result: ResultType  # what the callback gets
    bounds: Mapping[str, Criterion]
    functions: Mapping[str, Function]  # what the checkpoint keeps, under these names
    miss: Miss | None
    data_meshes: Sequence[MeshGeometry]  # those that the data live on


class Goal(ABC, Generic[StepType, ResultType]):
    """Guaranteed bounds that can be computed on any mesh.

    Attributes
    ----------
    degree
        That of the Lagrange space.
    order
        The power of h with which the bounds fall, for a smooth function.
    norm_name
        The norm, for headings.
    settings
        What a run must have in common with the stored one that it resumes. None stands for what
        has no text, such as a UFL expression.
    given
        The user's data, under the names of their settings. A stored run recognizes by their values
        those that have no text.
    implied_settings
        What a stored run means by its silence on a setting, which it may be too old to know.
    step_type
        The class of the steps.
    headings
        The columns of ``row``.
    """

    degree: int
    order: int
    norm_name: str
    settings: dict[str, object]
    given: dict[str, object]
    implied_settings: Mapping[str, object] = MappingProxyType({})
    step_type: type[StepType]
    headings: Sequence[str]

    @property
    def title(self) -> str:
        """What the tolerance is for."""
        return self.norm_name

    @abstractmethod
    def measure(self, V: WithGeometry) -> Measured[StepType, ResultType]:
        """Compute the bounds in ``V``."""

    @abstractmethod
    def curves(self, step: StepType) -> dict[str, float]:
        """Return the "bound" of a step, and its "error" if that is known."""

    @abstractmethod
    def row(self, step: StepType) -> Sequence[str]:
        """Format a step for the table."""

    def sizes(self, step: StepType) -> dict[str, float]:
        """Return the size of each bound of a step, by name."""
        return {self.norm_name: self.curves(step)["bound"]}

    def default_tolerance(self, first: float) -> float:
        """Return the tolerance for a bound that has the size ``first`` on the first mesh."""
        return float(f"{first / 10:.2g}")

    def repeats(self, stored: StepType, repeated: StepType, name: str, share: float) -> bool:
        """Tell whether the bound ``name`` came out again, to within a ``share`` of itself."""
        return isclose(self.sizes(stored)[name], self.sizes(repeated)[name], rel_tol=share)

    def difference(self, stored: StepType, repeated: StepType) -> str | None:
        """Say how a stored step differs from its repetition, if it cannot be for the same data."""
        now = self.sizes(repeated)
        found = (self.compared(size, now[name]) for name, size in self.sizes(stored).items())
        return next(filter(None, found), None)

    @staticmethod
    def compared(stored: float, repeated: float) -> str | None:
        """Do that for one bound."""
        if isclose(stored, repeated, rel_tol=_SAME):
            return None
        return f"its last bound is {stored:.4g}, and on the same mesh this one's is {repeated:.4g}"

    def columns(self, step: StepType) -> dict[str, object]:
        """Return a step as one row of steps.csv."""
        return {field.name: getattr(step, field.name) for field in fields(step)}

    def restored(self, record: dict[str, Any]) -> StepType:
        """Return the step that ``dataclasses.asdict`` made a ``record`` of."""
        return self.step_type(**record)
