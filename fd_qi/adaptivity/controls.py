"""The options of the adaptive loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import TypedDict

from firedrake.mesh import MeshGeometry

from fd_qi.adaptivity.marking import Marking, check_marking
from fd_qi.errors import OptionError, check_choice, keyword
from fd_qi.meshes.checks import order_of
from fd_qi.runtime.files import as_folder
from fd_qi.targets.dispatch import is_plain_callable

# One for all the bounds of a goal, or one for each by name. None is a tenth of the first bound.
Tolerance = float | Mapping[str, float] | None


def check_function(name: str, function: object, job: str) -> None:
    """Raise an OptionError unless the argument called ``name`` is None or can be called."""
    if function is not None and not is_plain_callable(function):
        raise OptionError(f"{keyword(f'{name}={function!r}')} must be a function that {job}.")


class LoopOptions(TypedDict, total=False):
    """The keywords that every driver takes, and hands on to Controls. See ``adapt``."""

    max_steps: int
    marking: Marking
    fraction: float | None
    strategy: str
    callback: Callable[..., object] | None
    checkpoint: str | PathLike | None
    resume: bool
    verbose: bool


@dataclass(frozen=True, kw_only=True)
class Controls:
    """The limits of a run, and the LoopOptions with their defaults."""

    tolerance: Tolerance
    max_dofs: int
    max_steps: int = 100
    marking: Marking = "bulk"
    fraction: float | None = None
    strategy: str = "refine"
    callback: Callable[..., object] | None = None
    checkpoint: str | PathLike | None = None
    resume: bool = False
    verbose: bool = False

    def check(self, mesh: MeshGeometry) -> None:
        """Raise an OptionError for what makes no sense, or none on ``mesh``."""
        given = self.tolerance
        tolerances = given.values() if isinstance(given, Mapping) else [given]
        for name, value, least in (
            *(("tolerance", value, 0) for value in tolerances if given is not None),
            ("max_dofs", self.max_dofs, 1),
            ("max_steps", self.max_steps, 1),
        ):
            if not (isinstance(value, Real) and value >= least):
                raise OptionError(f"{name}={value!r} must be a number of at least {least}.")
        check_marking(self.marking, self.fraction)
        check_function("callback", self.callback, "takes each step and its result")
        if self.checkpoint is not None:
            as_folder("checkpoint", self.checkpoint)
        if not (self.resume is None or isinstance(self.resume, Real)):
            raise OptionError(
                f"resume={self.resume!r} must be True or False. The folder goes in checkpoint=."
            )
        check_choice("strategy", self.strategy, ("refine", "mmg"))
        if self.strategy == "mmg" and (mesh.comm.size > 1 or mesh.topological_dimension == 1):
            raise OptionError(
                "mmg works in serial, in 2D and 3D. Use " + keyword('strategy="refine"') + "."
            )
        if self.strategy == "mmg" and order_of(mesh) > 1:
            raise OptionError(
                "mmg cannot remesh curved cells. Use "
                + keyword('strategy="refine"')
                + f", or read the mesh with {keyword('order=1')}."
            )
        if self.strategy == "mmg" and self.marking != "bulk":
            raise OptionError(
                keyword('strategy="mmg"') + f" marks no cells. Leave {keyword('marking=')} out."
            )
        if self.resume and self.checkpoint is None:
            raise OptionError(
                f"{keyword('resume=True')} needs the folder of the run, as checkpoint=."
            )

    @property
    def settings(self) -> dict[str, object]:
        """The options that a resumed run may not change."""
        marking = self.marking if isinstance(self.marking, str) else "a function"
        fraction = self.fraction and float(self.fraction)
        return {"marking": marking, "fraction": fraction, "strategy": self.strategy}
