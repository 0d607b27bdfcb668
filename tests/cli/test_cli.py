import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from matplotlib.image import imread
from samples import CG, coordinates, values

import fd_qi
from fd_qi.arithmetic.printing import bound_text
from fd_qi.cli import main

PLATE = str(Path(__file__).parents[1] / "mesh_files" / "files" / "plate-41.msh")
READY = Path(__file__).parents[2] / "meshes"


@pytest.fixture
def fd_qi_command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        assert main([str(word) for word in words]) == status
        captured = capsys.readouterr()
        return captured.err if status else captured.out

    return call


def column(path, name):
    return [float(row[name]) for row in csv.DictReader(Path(path).read_text().splitlines())]


def is_a_picture(path):
    return imread(path).std() > 0.05


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fd_qi", "study", "--help"]
    done = subprocess.run(command, env=dict(os.environ), capture_output=True, text=True, check=True)
    assert "lshape-graded" in done.stdout
    assert not re.search(r"\b(firedrake|petsc4py|numpy)\b", done.stderr)


def test_study(fd_qi_command):
    text = fd_qi_command("study", "smooth", "--levels", 2, "--degree", 2)
    errors = fd_qi.study("smooth", degree=2, levels=2)["error_h1"]
    assert f"{errors[1]:.3e}" in text and "sharp" in text
    assert column("results/study-smooth/study.csv", "error_h1") == pytest.approx(errors)
    assert is_a_picture("results/study-smooth/study.png")

    text = fd_qi_command(
        "study",
        PLATE,
        "--function",
        "-x^2",
        "--dirichlet",
        1,
        "--bound",
        "sharp",
        "--output",
        "own",
    )
    assert "sharp" in text and "uniform" not in text
    assert column("own/study.csv", "dofs") == [5, 13, 41]


@pytest.mark.parametrize("source", [PLATE, READY / "cube.mesh", "root-1d"])
def test_constants(fd_qi_command, source):
    text = fd_qi_command(
        "constants",
        source,
        "--dirichlet",
        "1,2",
        "--bound",
        "sharp",
        "--lower-bounds",
        "--output",
        ".",
    )
    V = CG(fd_qi.case(source).mesh() if source == "root-1d" else fd_qi.read_mesh(source), 1)
    c, k = fd_qi.patch_constants(V, dirichlet=[1, 2]), fd_qi.sharp_constants(V, dirichlet=[1, 2])
    assert f"c_Ω = {bound_text(c.c_omega, style='.6g')}" in text
    exact = fd_qi.a_priori(V, "sharp", dirichlet=[1, 2]).stability
    assert 1 <= float(re.search(r"‖∇Ju‖ ≤ (\S+)", text)[1]) / exact < 1.0001

    summary = json.loads(Path("constants.json").read_text())
    assert (summary["format_version"], summary["worst_patches"][0]["c"]) == (1, c.c_omega)
    assert column("constants.csv", "x") == coordinates(V.mesh())[:, 0].tolist()
    assert column("constants.csv", "kappa_l2_lower") == pytest.approx(values(k.l2_lower))
    grid = meshio.read("constants.vtu")
    assert grid.point_data["lambda"] == pytest.approx(values(c.lambda_))
    assert grid.field_data["fd_qi_format_version"] == 1
    assert is_a_picture("constants.png")


@pytest.mark.parametrize(
    ("words", "dirichlet"), [(["both ends"], 2), (["entrée #1", "2"], [1, 2]), (["none"], None)]
)
def test_certify(fd_qi_command, words, dirichlet):
    text = fd_qi_command("certify", PLATE, "--function", "sin(pi*x)", "--dirichlet", *words)
    for bound in "uniform", "localized", "sharp":
        r = fd_qi.certify("sin(pi*x)", CG(fd_qi.read_mesh(PLATE), 1), bound, dirichlet=dirichlet)
        row = f"{r.error_l2:.6e}", bound_text(r.bound_l2, style=".6e"), bound
        assert re.search(" +".join(map(re.escape, row)), text)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["study", "smoth"], "neither a mesh file nor a case: smooth"),
        (["constants", "absent.msh"], "no such file"),
        (["constants", PLATE, "--dirichlet", "top"], "1, 2, 'entrée #1'"),
        (["constants", PLATE, "--degree", 99], "from 1 to 12"),
        (["constants", PLATE, "--output", PLATE], "Cannot write"),
        (["certify", PLATE], "--function"),
        (["certify", PLATE, "--function", "x +"], "column 4"),
        (["certify", PLATE, "--function", "x"], "--dirichlet none"),
        (["adapt", "smooth", "--resume"], "no run to resume"),
        (["adapt", "smooth", "--fraction", 2], "fraction"),
    ],
)
def test_mistakes(fd_qi_command, words, message):
    text = fd_qi_command(*words, status=1)
    assert text.startswith("fd-qi: error: ") and message in text


def test_adapt(fd_qi_command):
    text = fd_qi_command(
        "adapt", "lshape-corner", "--tolerance", 0.4, "--bound", "sharp", "--output", "."
    )
    bounds = column("steps.csv", "bound_h1")
    assert "Converged" in text and bounds[-1] <= 0.4 < bounds[-2]
    assert all(bound_text(bound, style=".3e") in text for bound in bounds)
    assert all(
        is_a_picture(f"{name}.png") for name in ("convergence", "mesh", "indicators", "lambda")
    )
    assert np.linalg.norm(meshio.read("result.vtu").cell_data["indicators"]) == pytest.approx(
        bounds[-1]
    )

    with fd.CheckpointFile("checkpoint.h5", "r") as file:
        stored = file.load_function(file.load_mesh(), "interpolant")
    again = fd_qi.certify(fd_qi.case("lshape-corner").formula, stored.function_space())
    assert values(stored) == pytest.approx(values(again.interpolant), abs=1e-12)


def test_an_interrupted_run_continues(fd_qi_command, monkeypatch):
    command = (
        "adapt",
        PLATE,
        "--function",
        "x * exp(3*y)",
        "--dirichlet",
        "entrée #1",
        "--max-steps",
        5,
    )
    assert "Not converged" in fd_qi_command(*command, "--output", "whole")

    saves, save = [], fd.CheckpointFile.save_function

    def interrupt(*arguments, **options):
        save(*arguments, **options)
        saves.append(options.get("name"))
        if saves[-1] == "interpolant" and saves.count("interpolant") == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(fd.CheckpointFile, "save_function", interrupt)
    assert "--resume" in fd_qi_command(*command, "--output", "cut", status=130)
    assert sorted(os.listdir("cut")) == ["checkpoint.h5", "steps.csv"]
    assert column("cut/steps.csv", "step") == [0, 1, 2]

    resume = *command, "--output", "cut", "--resume"
    assert "another degree (1, not 2)" in fd_qi_command(*resume, "--degree", 2, status=1)
    fd_qi_command(*resume)
    assert column("cut/steps.csv", "bound_h1") == pytest.approx(
        column("whole/steps.csv", "bound_h1")
    )

    with h5py.File("cut/checkpoint.h5", "a") as file:
        file.attrs["fd_qi_format_version"] = 2
    assert "Upgrade fd_qi" in fd_qi_command(*resume, status=1)


def test_a_request_to_stop_is_heard_after_mmg_has_run(tmp_path):
    command = [
        sys.executable,
        "-m",
        "fd_qi",
        "adapt",
        "lshape",
        "--tolerance",
        "0",
        "--output",
        tmp_path,
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=dict(os.environ), **pipes) as process:
        next(line for line in process.stdout if line.split()[:1] == ["2"])
        process.terminate()
        assert "interrupted" in process.communicate(timeout=120)[0] and process.returncode == 130
    assert sorted(os.listdir(tmp_path)) == ["checkpoint.h5", "steps.csv"]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal(capsys, monkeypatch, terminal):
    monkeypatch.setattr("fd_qi.runtime.progress.PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fd_qi.patch_constants(CG(fd_qi.read_mesh(PLATE), 1))
    assert ("patch constants [" in capsys.readouterr().err) == terminal


def test_a_run_stored_in_format_version_1_continues(fd_qi_command):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "version-1", "old")
    with h5py.File("old/checkpoint.h5") as file:
        stored = json.loads(file.attrs["fd_qi_run"])["steps"]
    onwards = fd_qi.adapt("max(1 - r, 0)", fd_qi.read_mesh("old/checkpoint.h5"), max_steps=2).steps
    fd_qi_command("adapt", "circle", "--max-steps", 3, "--output", "old", "--resume")
    for name in "dofs", "bound_h1":
        found = column("old/steps.csv", name)
        assert found[:2] == pytest.approx([step[name] for step in stored], rel=5e-3)
        assert found[1:] == pytest.approx([getattr(step, name) for step in onwards])
