"""The tutorial runs from its Gmsh geometry to the intervals that it quotes."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from fd_qi.cli import main

PAGE = (Path(__file__).parents[2] / "docs/heat.md").read_text()
GMSH = "import sys, gmsh; gmsh.initialize(sys.argv, run=True); gmsh.finalize()"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)


def intervals(text):
    return [(float(a), float(b)) for a, b in re.findall(r"\[([\d.]+), ([\d.]+)\]", text)]


def test_from_the_geometry_to_the_intervals(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("balcony.geo").write_text(*blocks("geo"))
    meshing, solving = (shlex.split(line.replace("\\\n", ""))[1:] for line in blocks("sh"))
    subprocess.run([sys.executable, "-c", GMSH, *meshing], check=True, timeout=60)
    code, names = "\n".join(blocks("python")), {}
    exec(code, names)

    # Another version of Gmsh makes another mesh, but all true intervals meet.
    printed, quoted = capsys.readouterr().out, "\n".join(re.findall(r"print.*# (.*)", code))
    assert re.findall("True|False", printed) == re.findall("True|False", quoted) != []
    assert len(intervals(quoted)) == 5 and Path("heat.png").exists()
    for (low, high), (lower, upper) in zip(intervals(printed), intervals(quoted), strict=True):
        assert max(low, lower) <= min(high, upper) and high - low < max(2 * (upper - lower), 0.013)
    run = names["run"]
    assert run.converged and run.steps[-1].dofs < 35_000 and 13.57115 in names["coldest"]
    assert (names["coldest"].point[0], abs(names["coldest"].point[1])) == pytest.approx((0.2, 0.1))

    assert main(solving) == 0
    stored = json.loads(Path("results/solve-balcony/outputs.json").read_text())["outputs"]
    for ends, interval in zip(stored.values(), run.outputs.values(), strict=True):
        assert (ends["lower"], ends["upper"]) == pytest.approx(
            (interval.lower, interval.upper), abs=0.01
        )
