import csv
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from samples import CG, crossed, smooth

import fd_qi
from fd_qi.studies.result import APPROXIMATIONS


def slope(study, column):
    return np.polyfit(np.log(study["N"][-3:]), np.log(study[column][-3:]), 1)[0]


@pytest.mark.parametrize(
    ("name", "h1", "l2"),
    [
        ("smooth", -1 / 2, -1),
        ("circle", -1 / 4, -3 / 4),
        ("lshape", -0.38, -5 / 6),  # still on its way to −1/3
        ("lshape-graded", -1 / 2, -1),
        ("lshape-printed", -1 / 4, -3 / 4),
    ],
)
def test_the_papers_findings(name, h1, l2):
    study = fd_qi.study(name)
    assert slope(study, "error_h1") == pytest.approx(h1, abs=0.04)
    assert slope(study, "error_l2") == pytest.approx(l2, abs=0.08)
    assert (np.abs(np.log(study.effectivity("uniform", "h1") / 10)) < np.log(1.6)).all()
    assert (np.abs(np.log(study.effectivity("uniform", "l2") / 100)) < np.log(2.2)).all()
    assert (study["local_best_h1"] < study["global_best_h1"]).all()
    assert (study["global_best_h1"] < np.minimum(study["error_h1"], study["lagrange_h1"])).all()


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_optimal_rates(degree):
    coarse, fine = (fd_qi.certify(smooth(m), CG(m, degree)) for m in (crossed(8), crossed(16)))
    for kind in "error", "bound":
        for norm, order in ("h1", degree), ("l2", degree + 1):
            ratio = getattr(coarse, f"{kind}_{norm}") / getattr(fine, f"{kind}_{norm}")
            assert np.log2(ratio) == pytest.approx(order, abs=0.15)


def test_three_dimensions():
    study = fd_qi.study("smooth-3d", levels=3)
    assert np.log2(study["error_h1"][1] / study["error_h1"][2]) == pytest.approx(1, abs=0.1)
    assert study["N"].tolist() == [1, 27, 343]


@pytest.mark.parametrize("dirichlet", ["on_boundary", None])
def test_rivals_are_those_of_firedrake(dirichlet):
    mesh = crossed(4)
    V, u, dx = CG(mesh, 1), smooth(mesh), fd.dx(degree=12)
    study = fd_qi.study(smooth, mesh, levels=1, dirichlet=dirichlet)
    best, test = fd.Function(V), fd.TestFunction(V)
    conditions = [fd.DirichletBC(V, 0, dirichlet)] if dirichlet else []
    residual = fd.inner(fd.grad(best - u), fd.grad(test)) + 1e-7 * (best - u) * test
    fd.solve(residual * dx == 0, best, bcs=conditions)
    for name, v in ("global_best", best), ("lagrange", fd.Function(V).interpolate(u)):
        assert study[f"{name}_l2"] ** 2 == pytest.approx(fd.assemble((u - v) ** 2 * dx), rel=1e-5)
        energy = fd.assemble(fd.grad(u - v) ** 2 * dx)
        assert study[f"{name}_h1"] ** 2 == pytest.approx(energy, rel=1e-5)


def test_table_and_files(tmp_path):
    study = fd_qi.study("root-1d", levels=3)
    assert all(f"{study[f'{name}_l2'][-1]:.3e}" in study.table() for name in APPROXIMATIONS)
    table, png, pdf = study.save(tmp_path)
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [float(row["sharp_h1"]) for row in rows] == study["sharp_h1"].tolist()
    assert rows[0]["format_version"] == "1"
    assert png.read_bytes().startswith(b"\x89PNG") and pdf.read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("name", "measure", "sides"),
    [
        ("square.mesh", 4, 4),
        ("lshape.mesh", 3, 6),
        ("square-uniform.mesh", 4, 4),
        ("lshape-graded.mesh", 3, 6),
        ("cube.mesh", 1, 6),
    ],
)
def test_ready_meshes(name, measure, sides):
    mesh = fd_qi.read_mesh(Path(__file__).parents[2] / "meshes" / name)
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(measure)
    marked = fd_qi.patch_constants(CG(mesh, 1), dirichlet=range(1, sides + 1))
    assert (
        marked.lambda_.dat.data_ro == fd_qi.patch_constants(CG(mesh, 1)).lambda_.dat.data_ro
    ).all()
