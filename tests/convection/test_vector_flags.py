"""The command takes a velocity and a flux source as lists."""

from pathlib import Path

import pytest
from manufactured import halves
from samples import unit_box

from fd_qi.cli import main
from fd_qi.cli.arguments import parse
from fd_qi.cli.data import datum_from

SQUARE = Path(__file__).parents[2] / "meshes" / "square.mesh"


def command(name, tmp_path, *flags):
    return main([name, str(SQUARE), "--output", str(tmp_path), *flags])


def ends(text, name):
    row = [line for line in text.splitlines() if line.strip().startswith(name)][-1]
    return [float(word) for word in row.split()[-3:-1]]


def test_solve(tmp_path, capsys):
    """u = x has b·∇u = 1 + y, and the flux ∇u + F is 3 on the side x = 1, of length 2."""
    data = (
        "--velocity [1+y,0] --flux-source [2*x,0] --source y-1 --dirichlet 2 4 --boundary-value x"
    )
    flags = [*data.split(), "--max-steps", "1", "--tolerance", "1", "--flow", "2"]
    assert command("solve", tmp_path, *flags, "--integral", "gradient:[2+y,1]") == 0
    text = capsys.readouterr().out
    for name, value in ("flow 2", -6), ("integral gradient", 8):
        lower, upper = ends(text, name)
        assert value - 1e-3 < lower <= value <= upper < value + 1e-3


def test_vectors_by_marker():
    words = parse(
        ["solve", "a.msh", "--velocity", "21=[-1, 0]", "22=[y, atan2(y, x)]"]
    ).data_velocity
    datum = datum_from("velocity", words, halves(unit_box(2, 2)))
    assert datum == {21: ["-1", " 0"], 22: ["y", " atan2(y, x)"]}


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("solve", ["--velocity", "1"], "--velocity has values of shape ()"),
        ("solve", ["--velocity", "1,0"], "square brackets"),
        ("solve", ["--flux-source", "[1,0,0]"], "--flux-source has values of shape (3,)"),
        ("eigenvalues", ["--velocity", "[1,0]"], "With a --velocity"),
    ],
)
def test_refusals(name, flags, message, tmp_path, capsys):
    assert command(name, tmp_path, *flags) == 1
    assert message in capsys.readouterr().err
