"""The steps of solve with outputs, against plain steps on the same meshes."""

from collections.abc import Mapping
from functools import partial

import firedrake as fd

import fd_qi
from benchmarks.measuring import cost
from fd_qi.output.tables import aligned
from fd_qi.outputs.kinds import Output
from fd_qi.runtime.types import BoolArray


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


def replay(
    case: fd_qi.ProblemCase, degree: int, marks: list[BoolArray], asked: Mapping[str, Output] | None
) -> int:
    """Solve on the meshes that ``marks`` give, and return the unknowns of the last."""
    left = iter(marks)
    run = fd_qi.solve(
        case.problem,
        case.mesh(),
        degree,
        tolerance=0,
        outputs=asked,
        marking=lambda _: next(left),
        max_steps=len(marks) + 1,
    )
    return run.steps[-1].dofs


def outputs() -> None:
    """Whole runs with one output and with ten, over a run with none."""
    rows = [["problem", "p", "unknowns", "plain, s", "outputs", "time", "memory"]]
    for name, degree, choices in (
        ("iso-10211-2", 2, [["flow"], ["D"], ["flow", *"ABCDEFGHI"]]),
        ("iso-10211-4", 2, [["flow"]]),
    ):
        case = fd_qi.case(name)
        assert isinstance(case, fd_qi.ProblemCase) and case.outputs
        work = partial(replay, case, degree, marks_of(case, degree, 60_000))
        dofs, (seconds, gigabytes) = work(None), cost(partial(work, None), None, repeats=1)
        for chosen in choices:
            time, memory = cost(partial(work, {k: case.outputs[k] for k in chosen}), None, 1)
            label = chosen[0] if len(chosen) == 1 else f"all {len(chosen)}"
            ratios = f"{time / seconds:.2f}", f"{memory / gigabytes:.2f}"
            rows.append([name, str(degree), str(dofs), f"{seconds:.2f}", label, *ratios])
    print(aligned(rows))
