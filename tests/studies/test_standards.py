"""The benchmarks of the standards, against a series and against separate codes."""

import json
from pathlib import Path

import pytest

import fd_qi
from fd_qi.cli import main
from fd_qi.meshes.arrays import mesh_arrays
from fd_qi.meshes.stars import stars_of

ROOF = 7.06417, 0.76129, 7.89719, 6.27229, 0.82750, 16.40786, 16.33356, 16.76717, 18.33367
# Intervals that contain the exact values.
KNOWN = {
    "iso-10211-2": {"flow": (9.491447752, 9.491447760)}
    | {name: (value - 1e-5, value + 1e-5) for name, value in zip("ABCDEFGHI", ROOF, strict=True)},
    "iso-10211-4": {"flow": (0.53983, 0.54001)},
    "nafems-t4": {"E": (18.2537565371341, 18.2537565371343)},
}


def meet(lower, upper, known):
    return max(lower, known[0]) <= min(upper, known[1])


@pytest.mark.parametrize(
    ("name", "degree", "width"),
    [("iso-10211-2", 3, 1e-3), ("nafems-t4", 3, 1e-6), ("iso-10211-4", 2, 2e-3)],
)
def test_narrow_intervals_from_few_unknowns(name, degree, width):
    case = fd_qi.case(name)
    run = fd_qi.solve(
        case.problem, case.mesh(), degree, width, 40_000, outputs=case.outputs, error=case.error
    )
    assert run.converged and run.steps[-1].dofs <= 40_000
    for output, known in KNOWN[name].items():
        assert all(meet(s.outputs[output].lower, s.outputs[output].upper, known) for s in run.steps)
        published, interval = case.published[output], run.outputs[output]
        assert interval.width <= width
        assert f"{interval.midpoint:.{len(published.split('.')[1])}f}" == published
    if name == "nafems-t4":
        flow = fd_qi.enclose(fd_qi.Flow("bottom"), run.solution, case.problem)
        assert meet(flow.lower, flow.upper, (-10287.949168, -10287.949164)) and flow.width < 0.01


@pytest.mark.parametrize(
    ("name", "material", "volume"),
    [("iso-10211-2", "aluminium", 1.5e-6 * (500 + 35 + 13.5)), ("iso-10211-4", "iron", 0.003)],
)
def test_a_finer_level_keeps_the_groups(name, material, volume):
    coarse, fine = (fd_qi.case(name).mesh(level) for level in (0, 1))
    arrays, dim = mesh_arrays(fine), fine.topological_dimension
    assert fine.num_cells() == 2**dim * coarse.num_cells()
    cells = arrays.cell_markers[arrays.cell_groups[material][0]]
    assert stars_of(fine).volume[cells].sum() == pytest.approx(volume)
    assert arrays.groups == {"inside": (1,), "outside": (2,)}


def printed_table(capsys, command):
    assert main(command.split()) == 0
    table = capsys.readouterr().out.split("\n\n")
    headings, *rows = next(part for part in table if "at least" in part).splitlines()
    return headings.split()[-1], [row.split() for row in rows]


def test_the_commands_print_the_standard_beside_the_intervals(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stored = "estimate out/checkpoint.h5 --case nafems-t4"
    for command in "solve nafems-t4 --degree 2 --output out", stored:
        last, [(name, lower, upper, width, standard)] = printed_table(capsys, command)
        assert (last, name, standard) == ("standard", "E", "18.3") and float(width) < 0.011
        assert meet(float(lower), float(upper), KNOWN["nafems-t4"]["E"])
    assert Path("out/solution.png").exists()
    assert [*json.loads(Path("out/outputs.json").read_text())["outputs"]] == ["E"]

    # The standard's value is not that of another problem, nor of another output.
    last, [row] = printed_table(capsys, f"{stored} --boundary-value 50")
    assert last == "width" and float(row[1]) <= 18.25375 / 2 <= float(row[2])
    last, [row] = printed_table(capsys, f"{stored} --point 0.3,0")
    assert last == "width" and float(row[2]) == pytest.approx(100)
