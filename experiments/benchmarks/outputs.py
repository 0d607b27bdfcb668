"""The steps of solve with outputs, against plain steps on the same meshes."""

from collections.abc import Mapping
from functools import partial
from time import perf_counter
from typing import NamedTuple

import firedrake as fd

import fd_qi
from benchmarks.measuring import cost, seconds
from fd_qi.outputs.kinds import Output
from fd_qi.reporting.tables import aligned
from fd_qi.runtime.types import BoolArray

_DEGREE, _MAX_DOFS = 2, 120_000


def marks_of(case: fd_qi.ProblemCase, degree: int, max_dofs: int) -> list[BoolArray]:
    """Return the cells that each step marks, in a run for all the outputs of ``case``."""
    marks: list[BoolArray] = []

    def recording(indicators: fd.Function) -> BoolArray:
        marks.append(fd_qi.mark(indicators).dat.data_ro > 0)
        return marks[-1]

    run = fd_qi.solve(
        case.problem, case.mesh(), degree, 0, max_dofs, outputs=case.outputs, marking=recording
    )
    return marks[: len(run.steps) - 1]


class Cost(NamedTuple):
    """The seconds of a whole run and of its last step, and its peak memory."""

    whole: float
    last_step: float
    gigabytes: float


def replay(
    case: fd_qi.ProblemCase, degree: int, marks: list[BoolArray], asked: Mapping[str, Output] | None
) -> tuple[int, Cost]:
    """Solve on the meshes that ``marks`` give. Return the last one's unknowns, and the cost."""
    dofs, times = [], []

    def clock(step: fd_qi.SolveStep, _: object) -> None:
        dofs.append(step.dofs)
        times.append(perf_counter())

    def run(steps: int) -> None:
        left = iter(marks)
        solve = partial(fd_qi.solve, case.problem, case.mesh(), degree, tolerance=0, outputs=asked)
        solve(marking=lambda _: next(left), max_steps=steps, callback=clock)

    run(2)
    whole, gigabytes = cost(partial(run, len(marks) + 1), None, repeats=0)
    return dofs[-1], Cost(whole, times[-1] - times[-2], gigabytes)


def fixed_cost() -> float:
    """Return the mean seconds that a point adds to an estimate, on the first mesh of a case."""
    case = fd_qi.case("iso-10211-2")
    assert isinstance(case, fd_qi.ProblemCase) and case.outputs
    u_h = case.problem.galerkin(fd.FunctionSpace(case.mesh(), "CG", _DEGREE))
    points = [output for output in case.outputs.values() if isinstance(output, fd_qi.PointValue)]
    times = [seconds(partial(fd_qi.enclose, x, u_h, case.problem), None) for x in points]
    return sum(times) / len(times) - seconds(partial(fd_qi.estimate, u_h, case.problem), None)


def outputs() -> None:
    """solve with one output and with ten, over solve with none."""
    rows = [["problem", "unknowns", "outputs", "whole run", "last step", "memory"]]
    for name, choices in (
        ("iso-10211-2", [["flow"], ["D"], ["flow", *"ABCDEFGHI"]]),
        ("nafems-t4", [["E"]]),
        ("iso-10211-4", [["flow"]]),
    ):
        case = fd_qi.case(name)
        assert isinstance(case, fd_qi.ProblemCase) and case.outputs
        work = partial(replay, case, _DEGREE, marks_of(case, _DEGREE, _MAX_DOFS))
        dofs, plain = min(work(None) for _ in range(2))
        for chosen in choices:
            _, taken = min(work({k: case.outputs[k] for k in chosen}) for _ in range(2))
            label = chosen[0] if len(chosen) == 1 else f"all {len(chosen)}"
            ratios = (f"{a / b:.2f}" for a, b in zip(taken, plain, strict=True))
            rows.append([name, str(dofs), label, *ratios])
    print(aligned(rows))
    print(f"A point on the first mesh of iso-10211-2 takes {fixed_cost():.3f} s.")
