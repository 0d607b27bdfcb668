"""Nobody is misled by the polygon that stands for a round shape."""

import json
import warnings

import firedrake as fd
import numpy as np
import pytest
from samples import mesh_of

import fd_qi
from fd_qi.cli import main

PROBLEM, MEAN, ONCE = fd_qi.Diffusion(source=1), {"mean": fd_qi.Mean()}, {"max_steps": 1}


def polygon(sides=12):
    angles = 2 * np.pi * np.arange(sides) / sides
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    return mesh_of(points, [[k, (k + 1) % sides, sides] for k in range(sides)])


def enclosed(mesh):
    return fd_qi.enclose(fd_qi.Mean(), PROBLEM.galerkin(fd.FunctionSpace(mesh, "CG", 1)), PROBLEM)


@pytest.mark.parametrize(
    "call",
    [
        enclosed,
        lambda mesh: fd_qi.solve(PROBLEM, mesh, 1, 0, outputs=MEAN, max_steps=2),
        lambda mesh: fd_qi.eigenvalues(fd_qi.Diffusion(), mesh, max_steps=2),
        lambda mesh: fd_qi.poincare_constant(mesh, **ONCE),
        lambda mesh: fd_qi.trace_constant(mesh, "on_boundary", **ONCE),
    ],
    ids=["enclose", "solve", "eigenvalues", "poincare", "trace"],
)
def test_each_call_warns_once(call):
    with pytest.warns(fd_qi.MeshWarning, match=r"round shape at \(.*\.geo") as seen:
        call(polygon())
    assert [(w.category, w.filename) for w in seen] == [(fd_qi.PolygonWarning, __file__)]


def test_no_warning_for_an_energy_bound_or_for_a_patch():
    patch = fd_qi.Patch(fd.FunctionSpace(polygon(), "CG", 1), (0, 0))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", fd_qi.PolygonWarning)
        fd_qi.solve(PROBLEM, polygon(), **ONCE)
        fd_qi.poincare_constant(patch.mesh, **ONCE)
    assert not [w for w in seen if w.category is fd_qi.PolygonWarning]


@pytest.mark.parametrize(
    "command, file", [("solve --source 1 --mean all", "outputs"), ("eigenvalues", "eigenvalues")]
)
def test_the_summary_and_the_stored_file_say_so(command, file, tmp_path, capsys):
    with fd.CheckpointFile(path := str(tmp_path / "disc.h5"), "w") as stored:
        stored.save_mesh(polygon())
    name, *options = command.split()
    assert main([name, path, *options, "--max-steps", "1", "--output", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    caveat = json.loads((tmp_path / f"{file}.json").read_text())["polygon"]
    assert "hold for a polygon" in caveat and caveat in out
    assert err.count(caveat) == 1 and "--order 1" in err


@pytest.mark.filterwarnings("ignore::fd_qi.PolygonWarning")
@pytest.mark.parametrize(
    "radius, angle, refused", [(1, 1, True), (0.999, 1, True), (1.001, 1, False), (1, 0, False)]
)
def test_a_point_that_a_netgen_boundary_would_reach(radius, angle, refused):
    occ = pytest.importorskip("netgen.occ")
    outer, bore = (occ.WorkPlane().Circle(0, 0, r).Face() for r in (2, 1))
    outer.edges.name = "skin"
    mesh = fd.Mesh(occ.OCCGeometry(outer - bore, dim=2).GenerateMesh(maxh=1))
    problem = fd_qi.Diffusion(source=1, dirichlet="skin")
    outputs = {"u": fd_qi.PointValue(radius * np.array([np.cos(angle), np.sin(angle)]))}
    if refused:
        with pytest.raises(fd_qi.MeshError, match="round boundary.*degree") as caught:
            fd_qi.solve(problem, mesh, 2, outputs=outputs)
        assert not hasattr(caught.value, "partial")
    else:
        run = fd_qi.solve(problem, mesh, 2, outputs=outputs, **ONCE)
        assert run.outputs["u"].midpoint == pytest.approx(0.75 - np.log(2) / 2, abs=0.1)
