"""Adaptive runs on curved meshes: eigenvalues, constants, geometries, stored runs and commands."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from curved_problems import PIPE_FLOW, warped_box
from scipy.special import jn_zeros

import fd_qi
from fd_qi.cli import main


@pytest.mark.parametrize("dim, tolerance", [(1, 1e-8), (2, 1e-4), (3, 0.1)])
def test_eigenvalues_of_a_box(dim, tolerance):
    problem = fd_qi.Diffusion(coefficient=2, reaction=3)
    run = fd_qi.eigenvalues(problem, warped_box(dim), 1, 5 - dim + (dim == 2), tolerance, weight=4)
    assert run.converged and (2 * dim * np.pi**2 + 3) / 4 in run.intervals[0]


def test_the_constants_of_a_square():
    mesh, quick = warped_box(2), {"tolerance": 1e-4, "degree": 4}
    poincare, trace = (
        fd_qi.poincare_constant(mesh, None, **quick),
        fd_qi.trace_constant(mesh, 4, **quick),
    )
    assert poincare.converged and 1 / np.pi in poincare
    assert trace.converged and (np.pi * np.tanh(np.pi)) ** -0.5 in trace


def test_a_disc_from_netgen():
    occ = pytest.importorskip("netgen.occ")
    made = occ.OCCGeometry(occ.WorkPlane().Circle(1).Face(), dim=2).GenerateMesh(maxh=0.5)
    mesh = fd.Mesh(made, netgen_flags={"degree": 6})
    run = fd_qi.solve(fd_qi.Diffusion(source=2), mesh, 2, 1e-4, outputs={"J": fd_qi.Integral(2)})
    assert run.converged and np.pi / 2 in run.outputs["J"]


def test_the_eigenvalues_of_a_disc_from_its_geometry(tmp_path, capsys):
    pytest.importorskip("gmsh")
    (path := tmp_path / "disc.geo").write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\n'
    )
    options = "--count 6 --degree 4 --tolerance 1e-7 --max-dofs 20000 --output"
    assert main(["eigenvalues", str(path), *options.split(), str(tmp_path)]) == 0
    stored = json.loads((tmp_path / "eigenvalues.json").read_text())
    exact = (
        np.sort(
            [*jn_zeros(0, 2), *jn_zeros(1, 1), *jn_zeros(2, 1)] + [*jn_zeros(1, 1), *jn_zeros(2, 1)]
        )
        ** 2
    )
    assert (stored["lower"] <= exact).all() and (exact <= stored["upper"]).all()
    assert stored["reason"] == "tolerance" and "polygon" not in stored
    assert 0 < stored["distance"] < 1e-9 and "This figure is sampled" in capsys.readouterr().out


def test_the_pipe_holds_its_closed_form():
    case = fd_qi.case("pipe")
    run = fd_qi.solve(
        case.problem, case.mesh(), 3, 1e-7, 10_000, outputs=case.outputs, relative=True
    )
    assert run.converged and PIPE_FLOW in run.outputs["flow"]
    assert case.published == {"flow": f"{PIPE_FLOW:.3f}"}


def test_a_run_resumes_on_its_curved_cells(tmp_path):
    def run(**options):
        problem, outputs = fd_qi.Diffusion(source=1), {"mean": fd_qi.Mean()}
        return fd_qi.solve(problem, warped_box(2), 2, 0, outputs=outputs, **options)

    run(max_steps=2, checkpoint=tmp_path)
    whole, resumed = run(max_steps=3), run(max_steps=3, checkpoint=tmp_path, resume=True)
    assert [step.dofs for step in resumed.steps] == [step.dofs for step in whole.steps]
    assert resumed.outputs["mean"].width == pytest.approx(whole.outputs["mean"].width, rel=1e-3)
    assert resumed.mesh.coordinates.ufl_element().degree() == 3


def test_the_commands_solve_and_estimate_the_pipe(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command in "solve pipe --degree 2", "estimate out/checkpoint.h5 --case pipe":
        assert main([*command.split(), "--output", "out"]) == 0
        stored = json.loads((tmp_path / "out/outputs.json").read_text())
        flow = stored["outputs"]["flow"]
        assert flow["lower"] <= PIPE_FLOW <= flow["upper"] < flow["lower"] + 1.1e-3
        assert "of order 8" in capsys.readouterr().out and "polygon" not in stored
    assert (tmp_path / "out/solution.png").exists() and (tmp_path / "out/result.vtu").exists()


def test_the_example_in_the_docs(capsys):
    page = (Path(__file__).parents[2] / "docs/curved.md").read_text()
    exec(page.split("```python")[1].split("```")[0], {})
    assert capsys.readouterr().out == "True\n" and f"{PIPE_FLOW:.7f}" in page
