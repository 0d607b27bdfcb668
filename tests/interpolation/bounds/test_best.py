"""The best constant, against the values of a dense trial of the same method."""

import json

import numpy as np
import pytest
from hypothesis import given, strategies
from samples import (
    CG,
    CONDITIONS,
    assert_bounds_hold,
    crossed,
    mesh_of,
    random_function,
    random_mesh,
    seeds,
    smooth,
    unit_box,
    values,
)
from scipy.linalg import eigh

import fd_qi
from fd_qi.cli import main
from fd_qi.elements.layout import star_space
from fd_qi.interpolation.constants import optimal


@pytest.mark.parametrize(
    ("count", "degree", "proved", "attained"),
    [(4, 1, 1.8415, 1.8185), (4, 2, 1.8087, 1.7978), (8, 1, 1.8546, 1.8304)],
)
def test_crossed_squares(count, degree, proved, attained):
    V = CG(crossed(count), degree)
    best = fd_qi.best_constant(V)
    assert proved - 1e-4 < best.upper < 1.002 * proved and best.upper < 1.02 * best.lower
    assert best.lower == pytest.approx(attained, abs=1e-3)
    r = fd_qi.certify(best.function, V)
    assert [r.local_best_h1, r.error_h1] == pytest.approx([1, best.lower])


@pytest.mark.parametrize("norm", ["h1", "l2"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_count_rejects_a_value_just_below_the_eigenvalue(dim, norm):
    pencil = optimal.ErrorPencil(
        star_space(CG(random_mesh(dim, 1, count=1 + (dim < 3)), 1), 1), norm
    )
    G, Q = (matrix[:, :] for matrix in (pencil.G, pencil.Q))
    mu = eigh(G, Q, lower=False, eigvals_only=True)[-1]
    assert pencil.proves(1.0005 * mu) and not pencil.proves(0.9995 * mu)


def test_an_iteration_that_stops_short_proves_nothing(monkeypatch):
    monkeypatch.setattr(optimal.ErrorPencil, "estimate", lambda self: 2.0)
    assert fd_qi.best_constant(CG(crossed(4), 1)).upper > 1.8415


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 3), (2, 1), (2, 3), (3, 1)])
@given(seeds, strategies.sampled_from(CONDITIONS))
def test_random_meshes(dim, degree, seed, dirichlet):
    mesh = random_mesh(dim, seed, count=2)
    V, u = CG(mesh, degree), random_function(mesh, degree + 2, seed, dirichlet)
    best = fd_qi.best_constant(V, dirichlet=dirichlet)
    assert best.lower <= best.upper <= 1.05 * best.lower
    for function in u, best.function:
        r, sharp = (
            fd_qi.certify(function, V, b, dirichlet=dirichlet) for b in ("optimal", "sharp")
        )
        assert_bounds_hold(r)
        assert r.bound_h1 <= sharp.bound_h1 and r.bound_l2 <= sharp.bound_l2
        assert (values(r.indicators) == values(sharp.indicators)).all()


def test_one_cell_with_no_condition():
    best = fd_qi.best_constant(
        CG(mesh_of([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]), 1), dirichlet=None
    )
    assert [best.lower, best.upper] == pytest.approx([1, 1])


def test_higher_degrees_close_the_bracket_on_stretched_cells():
    mesh = unit_box(2, 3)
    mesh.coordinates.dat.data[:, 0] *= 10
    V = CG(mesh, 1)
    best = fd_qi.best_constant(V)
    assert best.upper < 1.05 * best.lower
    assert fd_qi.a_priori(V, "optimal").stability > 1.2 * fd_qi.worst_case(V).ratio


def test_effectivities_and_every_use_of_the_bound(tmp_path, capsys):
    mesh = crossed(8)
    V = CG(mesh, 1)
    r = fd_qi.certify(smooth(mesh), V, "optimal")
    assert r.bound_h1 <= 1.65 * r.error_h1 and r.bound_l2 <= 5.5 * r.error_l2
    assert fd_qi.a_priori(V, "optimal").l2(1) < fd_qi.a_priori(V, "sharp").l2(1)
    assert fd_qi.adapt(smooth, mesh, tolerance=0.5, bound="optimal").converged

    study = fd_qi.study(smooth, mesh, levels=2)
    assert "optimal_h1" not in study.columns and "optimal" not in study.table()
    assert study["optimal_l2"][0] == pytest.approx(r.bound_l2) and "optimal" in study.table(
        "optimal"
    )

    output = ["--output", str(tmp_path)]
    assert main(["study", "circle", "--levels", "2", "--bound", "optimal", *output]) == 0
    assert main(["certify", "circle", "--bound", "optimal"]) == 0
    assert main(["constants", "circle", "--best", *output]) == 0
    assert "1.818" in capsys.readouterr().out.partition("Best constant")[2]
    bracket = json.loads((tmp_path / "constants.json").read_text())["best_constant"]
    assert np.array([*bracket.values()]) == pytest.approx([1.8185, 1.8415], rel=2e-3)


def test_too_large_a_mesh_is_refused_before_any_work():
    V = CG(unit_box(3, 6), 5)
    for call in fd_qi.best_constant, lambda V: fd_qi.certify("1/0", V, "optimal"):
        with pytest.raises(fd_qi.LimitError, match="limit at degree 5 in 3D"):
            call(V)
