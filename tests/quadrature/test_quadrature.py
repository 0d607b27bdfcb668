import firedrake as fd
import numpy as np
import pytest
from samples import CG, assert_bounds_hold, coordinates, crossed, smooth, unit_box, values
from sampling import interpolated, l2_norm
from scipy.integrate import quad_vec

import fd_qi


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("name", ["smooth", "circle", "lshape", "lshape-graded", "lshape-printed"])
@pytest.mark.filterwarnings("ignore:.*0.01% was asked")
def test_errors_are_converged_on_the_papers_cases(name, degree):
    case = fd_qi.case(name)
    V = CG(case.mesh(), degree)
    usual, fine = (fd_qi.certify(case.formula, V, quadrature_tolerance=t) for t in (5e-3, 1e-4))
    assert fine.quadrature_error < 5e-4
    assert usual.quadrature_error < 5e-3
    for value in "local_best_h1", "error_h1", "error_l2", "bound_h1", "bound_l2":
        assert getattr(usual, value) == pytest.approx(getattr(fine, value), rel=3e-3)


@pytest.mark.parametrize("count", [3, 8])
def test_circle_against_integrals_along_the_edges(count):
    """‖∇u‖² is π, and at degree 1, ∇πu is the mean gradient, which is a boundary integral."""
    mesh = crossed(count)
    start = coordinates(mesh)[CG(mesh, 1).cell_node_list]
    edges = np.roll(start, -1, axis=1) - start

    def cone(t):
        return np.maximum(1 - np.linalg.norm(start + t * edges, axis=2), 0)

    flux = (quad_vec(cone, 0, 1, epsabs=1e-9)[0][:, :, None] * edges).sum(axis=1)
    exact = np.sqrt(np.pi - ((flux**2).sum(axis=1) / np.abs(np.linalg.det(edges[:, :2]) / 2)).sum())
    r = fd_qi.certify("max(1 - r, 0)", CG(mesh, 1))
    assert abs(r.local_best_h1 / exact - 1) < r.quadrature_error < 5e-3


@pytest.mark.parametrize("power", [0.65, 0.75, 0.9])
def test_singularity_against_its_closed_form(power):
    nodes = np.linspace(0, 1, 5)
    exact = np.sqrt(power**2 / (2 * power - 1) - 4 * (np.diff(nodes**power) ** 2).sum())
    r = fd_qi.certify(
        lambda x: x**power,
        CG(unit_box(1, 4), 1),
        dirichlet=None,
        gradient=lambda x: power * x ** (power - 1),
    )
    assert r.local_best_h1 == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("offset", [2e-3, 0.01, 0.07, 0.2])
def test_kink_that_cuts_all_cells_alike(offset):
    """The first one misses every quadrature point."""
    mesh = unit_box(2, 2)
    u = abs(fd.SpatialCoordinate(mesh)[0] - fd.Constant(0.5 + offset))
    r = fd_qi.certify(u, CG(mesh, 1), dirichlet=None)
    # On a cell, a part of area A where the slope differs by 2 leaves 4 A (1 − A / |K|).
    areas = np.array([offset**2 / 2, offset / 2 - offset**2 / 2])
    assert r.local_best_h1**2 == pytest.approx(2 * (4 * areas * (1 - 8 * areas)).sum(), rel=1e-2)


def test_own_rule_is_used_and_judged():
    mesh = crossed(4)
    V = CG(mesh, 1)
    with pytest.warns(fd_qi.QuadratureWarning, match="does not resolve u"):
        coarse = fd_qi.certify("max(1 - r, 0)", V, quadrature_degree=2)
    error = abs(coarse.local_best_h1 / fd_qi.certify("max(1 - r, 0)", V).local_best_h1 - 1)
    assert 0.02 < error <= coarse.quadrature_error

    r = fd_qi.certify(smooth(mesh), V, quadrature_degree=6)
    same = fd_qi.quasi_interpolate(smooth(mesh), V, quadrature_degree=6)
    assert values(r.interpolant) == pytest.approx(values(same), abs=1e-13)
    with pytest.warns(fd_qi.QuadratureWarning, match="too low"):
        fd_qi.local_best(smooth(mesh), CG(mesh, 3), quadrature_degree=2)


def test_warns_when_the_budget_runs_out():
    with pytest.warns(fd_qi.QuadratureWarning, match="may be off by"):
        fd_qi.certify("sin(100000*x)", CG(unit_box(2, 2), 1), dirichlet=None)


def test_source_on_a_finer_mesh_is_resolved():
    """The meshes are nested, so the true error can be measured on the finer one."""
    fine, coarse = unit_box(2, 48), unit_box(2, 3)
    u = interpolated(CG(fine, 1), smooth(fine))
    u.dat.data[np.linalg.norm(coordinates(fine) - [0.4, 0.6], axis=1).argmin()] += 0.5  # a spike
    r = fd_qi.certify(u, CG(coarse, 1))
    error = u - fd.Function(CG(fine, 1)).interpolate(r.interpolant)
    assert r.error_h1 == pytest.approx(l2_norm(fd.grad(error)), rel=2e-3)
    assert r.error_l2 == pytest.approx(l2_norm(error), rel=2e-3)
    assert_bounds_hold(r)
    assert values(fd_qi.quasi_interpolate(u, CG(coarse, 1))) == pytest.approx(values(r.interpolant))


def test_source_on_an_unrelated_mesh():
    common, source = unit_box(2, 21), unit_box(2, 7)
    u = interpolated(CG(source, 1), smooth(source))
    r = fd_qi.certify(u, CG(unit_box(2, 3), 1))
    first, second = (fd.Function(CG(common, 1)).interpolate(f) for f in (u, r.interpolant))
    assert r.error_h1 == pytest.approx(l2_norm(fd.grad(first - second)), rel=5e-3)


def test_a_source_is_integrated_exactly_whatever_the_budget(monkeypatch):
    monkeypatch.setattr("fd_qi.quadrature.subdivision._MOST_PIECES", 20)
    fine = unit_box(2, 48)
    u = interpolated(CG(fine, 1), smooth(fine))
    r = fd_qi.certify(u, CG(unit_box(2, 2), 1))
    error = u - fd.Function(CG(fine, 1)).interpolate(r.interpolant)
    assert (r.error_h1, r.quadrature_error) == pytest.approx(
        (l2_norm(fd.grad(error)), 0), rel=1e-12
    )
