"""What the data mean: on facets, on sheets, on floating parts, and as tensors."""

import json

import firedrake as fd
import numpy as np
import pytest
from closed_forms import Exact, marked, over_cells
from samples import CG, coordinates, unit_box, values

import fd_qi
from fd_qi.cli import main


def solved(problem, mesh, degree=1):
    u_h = problem.galerkin(CG(mesh, degree))
    return u_h, fd_qi.estimate(u_h, problem)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_convective_wall(dim):
    mesh = unit_box(dim, 2)
    x = coordinates(mesh)[:, 0]
    walls = {"robin": {1: 4, 2: "2 + 6*nx"}, "ambient": {1: 20, 2: "-4*nx"}}
    u_h, r = solved(fd_qi.Diffusion(coefficient=2, dirichlet=None, **walls), mesh)
    flow = 24 / (1 / 4 + 1 / 2 + 1 / 8)
    assert values(u_h) == pytest.approx(20 - flow * (1 / 4 + x / 2)) and r.upper < 1e-11
    r = fd_qi.estimate(u_h.assign(u_h + 1), fd_qi.Diffusion(0, 2, dirichlet=None, **walls))
    assert r.lower == pytest.approx(np.sqrt(12)) == r.upper


def test_a_robin_coefficient_that_varies_and_touches_zero():
    mesh = unit_box(2, 8)
    problem = fd_qi.Diffusion(-4, dirichlet=None, robin={4: "x"}, ambient={4: "1 + x^2"})
    problem.neumann = {(2, 4): 2}
    u_h, r = solved(problem, mesh)
    exact = Exact(lambda x, m: x[0] ** 2 + x[1] ** 2, lambda x, m: 2 * x, dirichlet=())
    assert (
        0.98 * r.upper < exact.error(u_h) * 1.001
        and r.lower < 1.001 * exact.error(u_h) < r.upper * 1.001
    )
    assert solved(problem, mesh, 2)[1].upper < 1e-11


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_source_on_a_sheet(dim):
    mesh = marked(unit_box(dim, 2), facets=[lambda x: x[0] == 0.5])
    problem, x = fd_qi.Diffusion(dirichlet=1, neumann={(2, 11): 1}), coordinates(mesh)[:, 0]
    u_h, r = solved(problem, mesh)
    assert values(u_h) == pytest.approx(x + np.minimum(x, 0.5)) and r.upper < 1e-11
    r = fd_qi.estimate(u_h.assign(0), problem)
    assert r.lower == pytest.approx(np.sqrt(2.5)) == r.upper
    with pytest.raises(fd_qi.BoundaryError, match="normal.*inside the domain"):
        solved(fd_qi.Diffusion(neumann={11: "nx"}), mesh)


@pytest.mark.parametrize("edge", [1, 1 - 1e-14, 1 - 1e-10, 0.9])
def test_boundary_values_are_those_on_the_facets(edge):
    mesh = unit_box(2, 8)
    x, y = fd.SpatialCoordinate(mesh)
    problem = fd_qi.Diffusion(boundary_value=fd.conditional(y >= edge, fd.sin(fd.pi * x), 0))
    k = np.pi
    exact = Exact(
        lambda x, m: m.sin(k * x[0]) * m.sinh(k * x[1]) / np.sinh(k),
        lambda x, m: (
            k
            / np.sinh(k)
            * np.array([m.cos(k * x[0]) * m.sinh(k * x[1]), m.sin(k * x[0]) * m.cosh(k * x[1])])
        ),
    )
    u_h, r = solved(problem, mesh, 2)
    assert 0.9 * exact.error(u_h) < r.lower <= exact.error(u_h) <= r.upper < 1.1 * exact.error(u_h)
    r = fd_qi.estimate(u_h.assign(0), problem)
    assert r.lower <= np.sqrt(k / 2 / np.tanh(k)) <= r.upper < 1.01 * r.lower


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_condition_that_switches_on_a_side(dim):
    mesh = unit_box(dim, 2)
    x = fd.SpatialCoordinate(mesh)[0]
    for condition, left in (x <= 0, 5), (x < 0, 0):
        step = fd.conditional(condition, 5, 0)
        for data in (
            {"dirichlet": [1, 2], "boundary_value": step},
            {"dirichlet": 2, "neumann": step},
        ):
            u_h, r = solved(fd_qi.Diffusion(**data), mesh)
            assert values(u_h) == pytest.approx(left * (1 - coordinates(mesh)[:, 0]))
            assert r.upper < 1e-11


def test_a_boundary_along_the_cut_of_an_angle():
    mesh = fd.RectangleMesh(4, 4, -1, 0, originX=-2, originY=-1)
    near, far = (
        solved(fd_qi.Diffusion(boundary_value=f"{c} + atan2(y, x)"), mesh, 2) for c in (0, 1e3)
    )
    assert values(near[0]).max() < 0 and near[1].upper == pytest.approx(far[1].upper, rel=1e-5)
    top = fd_qi.Diffusion(dirichlet=4, boundary_value="atan2(y, x)").galerkin(CG(mesh, 1))
    assert values(top) == pytest.approx(np.pi)


def test_a_small_mismatch_is_no_jump():
    mesh = unit_box(2, 1)
    assert solved(fd_qi.Diffusion(boundary_value={4: "exp(-100 * (x - 0.5)^2)"}), mesh)[1].upper > 1
    with pytest.raises(fd_qi.BoundaryError, match="jumps by 1.39e-05"):
        solved(fd_qi.Diffusion(boundary_value={4: "1e-5 * 1.39 + sin(pi*x)"}), mesh)


def test_values_that_differ_along_an_edge_in_3d():
    bump = "max(0.01 - abs(x - 0.3), 0)^2"
    with pytest.raises(fd_qi.BoundaryError, match="jumps"):
        solved(fd_qi.Diffusion(dirichlet=[3, 5], boundary_value={3: bump}), unit_box(3, 1))


def test_the_error_in_the_mean_of_a_source_counts():
    c, mesh = 1e-6, unit_box(2, 4)
    problem = fd_qi.Diffusion(source="sqrt(x)", reaction=c, dirichlet=None)
    run = fd_qi.solve(problem, mesh, 2, 1e-3, 3000)
    mean = over_cells(run.solution, lambda x, u_h, _: u_h)
    assert run.converged and np.sqrt(c) * abs(2 / 3 / c - mean) <= run.estimate.upper
    r = fd_qi.estimate(run.solution.assign(run.solution + 50), problem)
    assert r.lower <= np.sqrt(c) * abs(2 / 3 / c - mean - 50) * 1.001 and r.upper < 0.051


def test_the_balance_of_a_floating_part():
    mesh, well = unit_box(2, 4), "exp(-((x - 0.51)^2 + (y - 0.42)^2) / 1e-6) / (pi * 1e-6)"
    exact, off = (
        solved(fd_qi.Diffusion(f"sqrt(x) - 2/3 + {e}", dirichlet=None), mesh) for e in (0, 1e-6)
    )
    assert values(exact[0]) == pytest.approx(values(off[0]), abs=1e-7)
    assert solved(fd_qi.Diffusion(f"{well} - 1", dirichlet=None), mesh)[1].lower > 0.3
    for source in "sqrt(x) - 2/3 + 1e-5", f"{well} - 0.9999":
        with pytest.raises(fd_qi.BoundaryError, match="do not balance"):
            solved(fd_qi.Diffusion(source, dirichlet=None), mesh)


def test_what_double_precision_cannot_show_names_its_cause():
    mesh = marked(unit_box(2, 10), cells=[lambda x: x[0] < 0.5, lambda x: x[0] > 0.5])
    u_h = fd.Function(CG(mesh, 1))
    u_h.dat.data[:] = np.minimum(2 * coordinates(mesh)[:, 0], 1)
    with pytest.raises(fd_qi.LimitError, match="contrast of 6.0e"):
        fd_qi.estimate(u_h, fd_qi.Diffusion(coefficient={11: 1e-12, 12: 6e7}, dirichlet=1))
    with pytest.raises(fd_qi.LimitError, match="times weaker"):
        fd_qi.estimate(u_h, fd_qi.Diffusion(1, reaction=1e-20, dirichlet=None))


def test_continuity_is_a_fact_about_the_values():
    u_h = fd.Function(fd.FunctionSpace(mesh := unit_box(2, 2), "Morley", 2))
    u_h.dat.data[:] = np.random.default_rng(0).standard_normal(len(values(u_h)))
    error = np.sqrt(fd.assemble((fd.grad(u_h) ** 2 + u_h**2) * fd.dx))
    r = fd_qi.estimate(u_h, fd_qi.Diffusion(reaction=1, dirichlet=None))
    assert r.lower <= error <= r.upper and r.parts["nonconformity"] > 0
    with pytest.raises(fd_qi.TargetError, match="jumps"):
        fd_qi.certify(u_h, CG(mesh, 1), dirichlet=None)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"neumann": 5}, "neumann has no effect"),
        ({"robin": 5}, "robin has no effect"),
        ({"boundary_value": 5, "dirichlet": None}, "boundary_value has no effect"),
        ({"ambient": 5, "dirichlet": 1}, "ambient has no effect"),
        ({"neumann": {(1, 2): 5}, "dirichlet": 1}, "on a part of the marker"),
    ],
)
def test_data_with_no_effect_are_reported_once(data, message):
    with pytest.warns(fd_qi.FdQiWarning, match=message) as given:
        fd_qi.solve(fd_qi.Diffusion(1, reaction=1, **data), unit_box(2, 2), 1, 0, max_steps=2)
    assert len(given) == 1


@pytest.mark.parametrize(("dim", "ratio"), [(2, 1e6), (3, 1e2), (3, 1e9)])
def test_fibres_that_turn(dim, ratio):
    mesh = unit_box(dim, 2)
    x = fd.SpatialCoordinate(mesh)
    fibre = fd.as_vector([fd.cos(2 * x[1]), fd.sin(2 * x[1]), 1][:dim])
    A, u = fd.Identity(dim) + ratio * fd.outer(fibre, fibre), x[dim - 1]
    problem = fd_qi.Diffusion(-fd.div(A * fd.grad(u)), A, boundary_value=u)
    error = np.sqrt(1 + ratio * (1 if dim == 3 else 0.5 - np.sin(4) / 8))
    r = fd_qi.estimate(fd.Function(CG(mesh, 1)), problem)
    assert r.lower <= error <= r.upper < np.inf


def test_a_datum_on_a_submesh():
    mesh = marked(unit_box(2, 4), cells=[lambda x: x[1] < 0.5, lambda x: x[1] > 0.5])
    part = fd.Function(CG(fd.Submesh(mesh, 2, 11), 1)).assign(3)
    pairs = [solved(fd_qi.Diffusion({11: k}, {11: k, 12: 1}), mesh, 2) for k in (part, 3)]
    assert values(pairs[0][0]) == pytest.approx(values(pairs[1][0]), abs=1e-13)
    assert pairs[0][1].upper == pytest.approx(pairs[1][1].upper)


def test_a_padded_interface_changes_next_to_nothing():
    mesh = unit_box(2, 4)
    steps = [fd.conditional(fd.SpatialCoordinate(mesh)[0] <= x, 100, 1) for x in (0.5, 0.5 + 1e-14)]
    exact, padded = (solved(fd_qi.Diffusion(k, k), mesh)[1].upper for k in steps)
    assert padded == pytest.approx(exact, rel=1e-3)


def test_a_relative_tolerance_knows_no_units():
    runs = [
        fd_qi.solve(fd_qi.Diffusion(f), unit_box(2, 2), 2, 0.01, relative=True) for f in (1, 1e-9)
    ]
    assert runs[0].converged and runs[0].steps[-1].dofs == runs[1].steps[-1].dofs
    last, before = (step.upper / np.sqrt(0.035144253738788) for step in runs[0].steps[:-3:-1])
    assert last < 0.01 < before


def test_flags(tmp_path):
    path = str(tmp_path / "u.h5")
    u_h = fd.Function(CG(mesh := unit_box(2, 2), 1), name="u")
    u_h.dat.data[:] = coordinates(mesh)[:, 0]
    with fd.CheckpointFile(path, "w") as file:
        file.save_function(u_h)
    for words in (
        "--dirichlet 1 --dirichlet 2 --boundary-value x",
        "--dirichlet 1 --robin 2=0.5 --ambient 2=3*nx",
    ):
        assert main(["estimate", path, *words.split(), "--output", str(tmp_path)]) == 0
        assert json.loads((tmp_path / "estimate.json").read_text())["upper"] < 1e-12
