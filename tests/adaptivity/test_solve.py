"""The loop on the named problems, and from the command line."""

import csv
import json
import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from samples import CG, unit_box, values

import fd_qi
from fd_qi.cli import main
from fd_qi.targets.formula import parse_formula

FILES = Path(__file__).parents[1] / "mesh_files" / "files"


def run_case(name, degree, dofs):
    case = fd_qi.case(name)
    steps = fd_qi.solve(case.problem, case.mesh(), degree, 0, dofs, error=case.error).steps
    assert all(step.error <= step.upper for step in steps)
    tail = [(step.dofs, step.error) for step in steps if 8 * step.dofs >= steps[-1].dofs]
    return np.polyfit(*np.log(tail).T, 1)[0], steps[-1].upper / steps[-1].error


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_lshape_has_the_optimal_rate(degree):
    slope, effectivity = run_case("poisson-lshape", degree, 8000)
    assert slope < -0.47 * degree and effectivity < 1.1


@pytest.mark.parametrize(
    "name", ["nist-corner", "nist-slit", "nist-peak-sharp", "nist-front", "nist-line"]
)
def test_nist_problems(name):
    slope, effectivity = run_case(name, 2, 4000)
    assert slope < -0.85 and effectivity < 1.15


def test_kellogg():
    case = fd_qi.case("nist-kellogg")
    mesh = case.mesh(1)
    u, A = (parse_formula(text, mesh) for text in (case.formula, case.coefficient))
    energy = fd.assemble(A * u * fd.dot(fd.grad(u), fd.FacetNormal(mesh)) * fd.ds(degree=16))
    assert energy == pytest.approx(0.565011543756888**2, rel=1e-12)
    assert run_case("nist-kellogg", 1, 400)[1] < 4


def test_a_source_outside_l2_is_refused(capsys):
    assert main(["solve", "nist-line-rough"]) == 1
    assert "source is not in L²" in capsys.readouterr().err


def test_a_narrow_source_is_found_from_two_by_two_squares():
    # Far from a unit source, u is Green's function of the square.
    source = "1e10 / pi * exp(-1e10 * ((x - 0.3)^2 + (y - 0.6)^2))"
    run = fd_qi.solve(fd_qi.Diffusion(source), unit_box(2, 2), 2, 0.02)
    k = np.pi * np.arange(1, 60)
    green = (
        2
        * np.sin(0.3 * k)
        * np.sin(0.7 * k)
        * np.sinh(0.2 * k)
        * np.sinh(0.4 * k)
        / (k * np.sinh(k))
    )
    assert run.converged and run.estimate.upper == run.steps[-1].upper <= 0.02
    assert fd.PointEvaluator(run.mesh, [[0.7, 0.2]]).evaluate(run.solution) == pytest.approx(
        green.sum(), rel=0.01
    )


@pytest.mark.parametrize(("dim", "dirichlet"), [(1, 1), (3, None)])
def test_other_dimensions(dim, dirichlet):
    problem = fd_qi.Diffusion("exp(-20*r^2)", "1 + x", 3, dirichlet)
    run = (
        fd_qi.solve(problem, unit_box(dim, 2), tolerance=None)
        if dim == 1
        else fd_qi.solve(problem, unit_box(dim, 2), 2, 2e-4)
    )
    assert run.converged and 0.7 * run.estimate.upper < run.estimate.lower


def test_a_solution_in_the_space_stops_the_loop():
    run = fd_qi.solve(fd_qi.Diffusion(2, boundary_value="x * (1 - x)"), unit_box(2, 3), 2, 0)
    assert (run.reason, len(run.steps)) == ("rounding", 1)


def test_it_iterates_only_as_far_as_the_bound_needs():
    step = fd_qi.solve(
        fd_qi.Diffusion(1), unit_box(2, 60), 1, 0, marking="uniform", max_steps=2
    ).steps[-1]
    assert 1e-7 < step.solver / step.upper < 2e-3


def test_resuming(tmp_path):
    problem, mesh = fd_qi.Diffusion(1, reaction="x"), unit_box(2, 2)
    whole = fd_qi.solve(problem, mesh, max_steps=4)
    fd_qi.solve(problem, mesh, max_steps=2, checkpoint=tmp_path)
    options = {"max_steps": 4, "checkpoint": tmp_path, "resume": True}
    with pytest.raises(fd_qi.OptionError, match="another reaction"):
        fd_qi.solve(fd_qi.Diffusion(1, reaction="y"), mesh, **options)
    with pytest.raises(fd_qi.OptionError, match="another kind"):
        fd_qi.adapt("x", mesh, dirichlet=None, **options)
    rest = fd_qi.solve(problem, mesh, **options)
    assert [s.upper for s in rest.steps] == pytest.approx([s.upper for s in whole.steps])


def test_mark():
    indicators = fd.Function(fd.FunctionSpace(unit_box(1, 4), "DG", 0))
    indicators.dat.data[:] = [1, 4, 2, 3]
    assert values(fd_qi.mark(indicators)).tolist() == [0, 1, 0, 0]
    assert values(fd_qi.mark(indicators, fraction=0.6)).tolist() == [0, 1, 0, 1]
    assert values(fd_qi.mark(indicators, "maximum")).tolist() == [0, 1, 1, 1]
    for bad in [1, 2], fd.Function(CG(unit_box(1, 4), 1)), indicators.assign(-1):
        with pytest.raises(fd_qi.OptionError, match="indicators"):
            fd_qi.mark(bad)


def test_commands(tmp_path, capsys):
    mesh = tmp_path / "plate.msh"
    text = (FILES / "plate-41.msh").read_text()
    mesh.write_text(text.replace("$PhysicalNames\n2\n", '$PhysicalNames\n3\n2 5 "steel"\n'))
    data = "--source -x --coefficient steel=50 6=[[2,min(x,1)],[min(x,1),3]] --reaction 5,6=1"
    data = [
        *data.split(),
        "--dirichlet",
        "entrée #1",
        "--boundary-value",
        "-y^2",
        "--neumann",
        "2=nx",
    ]
    assert (
        main(
            [
                "solve",
                *data,
                str(mesh),
                "--degree",
                "2",
                "--tolerance",
                "0.2",
                "--output",
                str(tmp_path),
            ]
        )
        == 0
    )
    assert "Converged" in capsys.readouterr().out
    last = [*csv.DictReader((tmp_path / "steps.csv").read_text().splitlines())][-1]

    assert (
        main(["estimate", str(tmp_path / "checkpoint.h5"), *data, "--output", str(tmp_path)]) == 0
    )
    record = json.loads((tmp_path / "estimate.json").read_text())
    assert record["upper"] == pytest.approx(float(last["upper"]), rel=1e-6)
    A = {5: 50, 6: [[2, "min(x,1)"], ["min(x,1)", 3]]}
    problem = fd_qi.Diffusion("-x", A, 1, 1, "-y^2", {2: 1})
    with pytest.warns(fd_qi.FdQiWarning, match="no effect on a part of the marker 2"):
        run = fd_qi.solve(problem, fd_qi.read_mesh(mesh), 2, 0.2)
    assert run.estimate.upper == pytest.approx(record["upper"])

    for words, message in [
        ([], "no data"),
        (["--source", "1", "5=2"], "does not fit"),
        (["--coefficient", "wood=1"], "'steel'"),
        (["--coefficient", "[[1,0],[1]]"], "different lengths"),
        (["--neumann", "1"], "no Neumann facet"),
        (["--boundary-value", "1", "--dirichlet", "none"], "no Dirichlet facet"),
    ]:
        assert main(["solve", str(mesh), *words]) == 1 and message in capsys.readouterr().err
    assert main(["estimate", str(mesh), *data]) == 1 and "mesh file" in capsys.readouterr().err


def test_estimate_command_on_a_users_checkpoint(tmp_path, capsys):
    mesh, path = unit_box(2, 4), str(tmp_path / "mine.h5")
    u_h = fd.Function(fd.FunctionSpace(mesh, "CR", 1), name="u")
    with fd.CheckpointFile(path, "w") as file:
        file.save_function(fd.Function(CG(mesh, 1), name="zero"))
        for index in 0, 1:
            file.save_function(u_h.interpolate(index * fd.SpatialCoordinate(mesh)[0]), idx=index)
    command = ["estimate", path, "--source", "1", "--output", str(tmp_path)]
    assert main(command) == 1 and "'u'" in capsys.readouterr().err
    assert main([*command, "--solution", "u", "--index", "7"]) == 1
    for words, large in (["zero"], False), (["u", "--index", "0"], False), (["u"], True):
        assert main([*command, "--solution", *words]) == 0
        record = json.loads((tmp_path / "estimate.json").read_text())
        error = (0.035144253738788 + large) ** 0.5
        assert record["lower"] < error < record["upper"]
        assert (record["parts"]["boundary"] > 0) == large and not record["parts"]["nonconformity"]


@pytest.mark.parametrize("name", ["caf\udce9", "${HOME}", "a:b %d $x$"])
def test_odd_file_names(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FILES / "plate.mesh", f"{name}.mesh")
    command = ["solve", f"{name}.mesh", "--source", "1", "--max-steps"]
    assert main([*command, "2"]) == main([*command, "3", "--resume"]) == 0
    assert main(["estimate", f"results/solve-{name}/checkpoint.h5", "--source", "1"]) == 0
    assert main(["constants", f"{name}.mesh"]) == 0


def test_resume_notices_a_change_in_any_file_of_the_mesh(tmp_path, capsys):
    for suffix in "node", "ele", "edge":
        shutil.copy(FILES / f"plate.{suffix}", tmp_path)
    command = ["solve", str(tmp_path / "plate.ele"), "--source", "1", "--output", str(tmp_path)]
    assert main([*command, "--max-steps", "1"]) == 0
    nodes = tmp_path / "plate.node"
    nodes.write_text(nodes.read_text().replace("0.4", "0.41"))
    assert main([*command, "--resume"]) == 1 and "another mesh" in capsys.readouterr().err
