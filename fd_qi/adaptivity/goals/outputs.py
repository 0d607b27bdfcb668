"""The goal of a solve for outputs: intervals that are narrow enough."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import no_annotations

from fd_qi.adaptivity.goals.base import Criterion, Measured
from fd_qi.adaptivity.goals.energy import Equation, SolveStep
from fd_qi.adaptivity.goals.settings import as_text
from fd_qi.arithmetic.intervals import Interval
from fd_qi.arithmetic.printing import bound_text
from fd_qi.diffusion.estimate import Estimate
from fd_qi.errors import OptionError
from fd_qi.outputs.derivative import Derivative
from fd_qi.outputs.enclosure import Encloser, Outcome, OutputInterval
from fd_qi.outputs.kinds import Output, PointValue
from fd_qi.refinement.clearance import check_clearance

_SOLVERS = 1e-3  # of a width: how far the errors of the iterations may move an interval


def check_outputs(outputs: object) -> None:
    """Raise an OptionError unless ``outputs`` is a dict of outputs by name."""
    items = outputs.items() if isinstance(outputs, Mapping) else ()
    if not (items and all(isinstance(k, str) and isinstance(v, Output) for k, v in items)):
        raise OptionError(
            "outputs must be a dict with a name for each Flow, Mean, Integral, PointValue, "
            f'Derivative, Minimum or Maximum, such as {{"loss": fd_qi.Flow(1)}}, and not '
            f"{outputs!r}."
        )


@dataclass(frozen=True, kw_only=True)
class Width(Criterion):
    """The width of the ``interval`` of an output."""

    interval: OutputInterval


@dataclass(kw_only=True)
class Outputs(Equation):
    """The widths of the intervals for named ``outputs`` of the solution.

    Attributes
    ----------
    outcomes
        Those of the newest mesh, by name.
    """

    outputs: Mapping[str, Output]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.outcomes: dict[str, Outcome] = {}
        self.headings = ["lower", "upper", "width", *["of"] * (len(self.outputs) > 1)]
        described = {name: _described(output) for name, output in self.outputs.items()}
        self.settings["outputs"] = as_text(described)
        self.given["outputs"] = self.outputs

    @property
    def title(self) -> str:
        return "relative " * self.relative + "width"

    @no_annotations
    def measure(self, V: WithGeometry) -> Measured[SolveStep, Estimate]:
        bound = self.solved(V)
        encloser, before = Encloser(bound.fields), self.outcomes
        outcomes = {k: encloser.outcome(v, before.get(k)) for k, v in self.outputs.items()}
        measured, self.outcomes = self.measured(V, bound), outcomes
        for output in self.outputs.values():
            if isinstance(output, PointValue | Derivative) and V.mesh() is self.first:
                check_clearance(self.first, measured.data_meshes, output.point)
        intervals = {name: outcome.interval for name, outcome in outcomes.items()}
        numbers = {name: Interval(i.lower, i.upper) for name, i in intervals.items()}
        bounds = {name: self._criterion(outcome) for name, outcome in outcomes.items()}
        miss = next(filter(None, (outcome.miss for outcome in outcomes.values())), measured.miss)
        step = replace(measured.step, outputs=numbers)
        return replace(measured, step=step, bounds=bounds, miss=miss)

    def _criterion(self, outcome: Outcome) -> Width:
        size = self._size(outcome.interval)
        return Width(
            interval=outcome.interval,
            size=size,
            indicators=outcome.interval.indicators,
            at_rounding=outcome.at_rounding,
            rounding=size * outcome.rounding / (outcome.interval.width or 1),
            squared=outcome.interval.point is None,  # An extreme closes like the energy error.
        )

    def _size(self, interval: Interval) -> float:
        return interval.relative_width if self.relative else interval.width

    def sizes(self, step: SolveStep) -> dict[str, float]:
        return {name: interval.width for name, interval in step.outputs.items()}

    def difference(self, stored: SolveStep, repeated: SolveStep) -> str | None:
        if list(stored.outputs) != list(repeated.outputs):
            return f"its outputs are {list(stored.outputs)}"
        for name, old in stored.outputs.items():
            if (new := repeated.outputs[name]).lower > old.upper or old.lower > new.upper:
                return f"its last {name} is in {old}, and on the same mesh this one's is in {new}"
        return self.compared(stored.upper, repeated.upper)

    def repeats(self, stored: SolveStep, repeated: SolveStep, name: str, share: float) -> bool:
        old, new = stored.outputs[name], repeated.outputs[name]
        moved = max(abs(old.lower - new.lower), abs(old.upper - new.upper))
        same_u = super().repeats(stored, repeated, name, share)
        return same_u and moved <= (share + _SOLVERS) * new.width

    def row(self, step: SolveStep) -> list[str]:
        name = max(step.outputs, key=lambda name: self._size(step.outputs[name]))
        widest = step.outputs[name]
        row = [*widest.rounded(), bound_text(widest.width, style=".1e"), name]
        return row[: len(self.headings)]


def _described(output: Any) -> list[object]:
    """List the kind and the fields of an output, as stored runs have them.

    Format 1 began with up to two fields. A further one counts only if it is given.
    """
    items: list[object] = [type(output).__name__]
    for place, field in enumerate(fields(output)):
        value = getattr(output, field.name)
        if place < 2:
            items.append("none" if value is None else value)
        elif not (isinstance(value, Real | None) and value == field.default):
            items.append([field.name, value])
    return items
