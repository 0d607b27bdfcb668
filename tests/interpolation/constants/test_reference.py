"""Against reference.json, from a dense NumPy version of the definitions with equispaced nodes."""

import json
from pathlib import Path

import numpy as np
import pytest
from samples import CG, HEXAGON, crossed, mesh_of, smooth, values, vertex_numbers

import fd_qi
from fd_qi.elements.layout import star_space
from fd_qi.patches.batched import BatchedEngine

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
ROWS = [
    pytest.param(mesh | row, id=f"{mesh['name']}-{row['degree']}-{row['dirichlet']}")
    for mesh in REFERENCE["meshes"]
    for row in mesh["values"]
]


def set_up(row):
    mesh = mesh_of(row["points"], row["cells"])
    vertices = vertex_numbers(mesh, np.array(row["points"])[row["vertices"]])
    dirichlet = {"all": "on_boundary", "none": None, "x=0": 1}[row["dirichlet"]]
    return CG(mesh, row["degree"], "equispaced"), dirichlet, vertices


@pytest.mark.parametrize("method", ["batched", "patch_mesh"])
@pytest.mark.parametrize("row", ROWS)
def test_paper_constants(row, method):
    V, dirichlet, vertices = set_up(row)
    c = fd_qi.patch_constants(V, method=method, dirichlet=dirichlet)
    assert values(c.lambda_)[vertices] == pytest.approx(row["lambda"], rel=1e-9)
    assert values(c.rho)[vertices] == pytest.approx(row["rho"], rel=1e-9)


@pytest.mark.parametrize("row", [row for row in ROWS if "kappa_h1_attained" in row.values[0]])
def test_sharp_constants(row):
    V, dirichlet, vertices = set_up(row)
    k = fd_qi.sharp_constants(V, dirichlet=dirichlet)
    kappas = BatchedEngine(star_space(V, dirichlet)).constants(vertices, sharp=True, richer=0)
    with_traces_of_degree_p = {"h1": kappas[:, 1], "l2": kappas[:, 2]}
    for norm in "h1", "l2":
        upper, lower = (values(getattr(k, name))[vertices] for name in (norm, f"{norm}_lower"))
        plain, attained = (row[f"kappa_{norm}_{kind}"] for kind in ("flux_p_plus_2", "attained"))
        assert with_traces_of_degree_p[norm] == pytest.approx(plain, rel=1e-3, abs=1e-6)
        assert (upper <= np.array(plain) * 1.001 + 1e-6).all()
        if V.mesh().geometric_dimension < 3:
            assert lower == pytest.approx(attained, rel=1e-4, abs=1e-6)
        else:  # the reference searched among functions of lower degree
            assert (lower > attained).all()
        assert (lower <= upper).all()


@pytest.mark.parametrize("row", REFERENCE["smooth"])
def test_smooth_rows(row):
    mesh = crossed(row["squares_per_side"])
    V = CG(mesh, row["degree"], "equispaced")
    uniform = fd_qi.certify(smooth(mesh), V, bound="uniform")
    for name in "local_best_h1", "error_h1", "error_l2", "c_omega", "bound_h1", "bound_l2":
        assert getattr(uniform, name) == pytest.approx(row[name], rel=1e-7)
    assert fd_qi.certify(smooth(mesh), V).bound_h1 == pytest.approx(row["localized_h1"], rel=1e-7)


def test_constants_follow_the_nodes_of_the_space():
    mesh = mesh_of(*HEXAGON)
    (centre,) = vertex_numbers(mesh, [[0, 0]])
    for variant, expected in (None, 2.5408), ("equispaced", 2.3780):
        lambda_ = values(fd_qi.patch_constants(CG(mesh, 3, variant)).lambda_)[centre]
        assert lambda_ == pytest.approx(expected, abs=1e-4)


def test_sharp_effectivities():
    mesh = crossed(8)
    r = fd_qi.certify(smooth(mesh), CG(mesh, 1), bound="sharp")
    assert 1 < r.bound_h1 / r.error_h1 <= 2.7
    assert 1 < r.bound_l2 / r.error_l2 <= 10


@pytest.mark.parametrize(("degree", "ratio"), [(1, 1.8185), (2, 1.7978)])
def test_worst_case(degree, ratio):
    assert fd_qi.worst_case(CG(crossed(4), degree)).ratio == pytest.approx(ratio, abs=1e-4)
