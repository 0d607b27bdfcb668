"""lower ≤ error ≤ upper, and by how much."""

from math import prod

import firedrake as fd
import numpy as np
import pytest
from closed_forms import marked
from hypothesis import given, settings, strategies
from manufactured import KINDS, Known, by_global_solves, halves, jittered, known
from samples import CG, coordinates, mesh_of, random_mesh, seeds, smooth, unit_box, values
from sampling import integral, interpolated, projected

import fd_qi
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.meshes.arrays import build_mesh
from fd_qi.refinement.refine import refine
from fd_qi.studies.generate import lshape


def check(u_h, problem, error, most=np.inf, least=0.0):
    r = fd_qi.estimate(u_h, problem)
    assert least * error <= r.lower <= error <= r.upper <= most * error
    assert np.linalg.norm(values(r.indicators)) == pytest.approx(r.upper, rel=1e-12)
    assert r.upper <= sum(r.parts.values()) * (1 + 1e-9)
    return r


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_sines_are_within_one_percent(degree):
    mesh = jittered(2, 16)
    exact = Known(smooth(mesh))
    u_h = exact.problem(mesh).galerkin(CG(mesh, degree))
    r = check(u_h, exact.problem(mesh), exact.error(u_h), 1.01, 0.99)
    assert r.parts["boundary"] < 1e-12 and r.parts["solver"] < 1e-11


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dim", "degree", "count"), [(1, 2, 8), (2, 1, 12), (2, 2, 8), (3, 1, 4)])
def test_manufactured_solutions(kind, dim, degree, count):
    mesh = jittered(dim, count)
    exact = known(mesh, kind)
    u_h = exact.problem(mesh).galerkin(CG(mesh, degree))
    error, problem = exact.error(u_h), exact.problem(mesh)
    best = by_global_solves(u_h, exact, problem) if dim > 1 else error
    check(u_h, problem, error, (1.1 if dim == 3 else 1.05) * best / error, 0.9)


@pytest.mark.parametrize("degree", [1, 2])
def test_wrong_boundary_values(degree):
    mesh = jittered(2, 8)
    exact, zero = known(mesh, "dirichlet"), fd.Function(CG(mesh, degree))
    r = check(zero, exact.problem(mesh), exact.error(zero), 1.01, 0.98)
    assert r.parts["boundary"] > r.parts["solver"] > r.parts["flux"]


@pytest.mark.parametrize(("dim", "degree"), [(1, 20), (2, 7), (3, 3)])
def test_high_degrees(dim, degree):
    mesh = unit_box(dim, 2)
    u = prod(fd.sin(fd.pi * (1 + 6 * (dim == 1)) * x) for x in fd.SpatialCoordinate(mesh))
    exact = Known(u)
    u_h = exact.problem(mesh).galerkin(CG(mesh, degree))
    check(u_h, exact.problem(mesh), exact.error(u_h, 2 * degree + 12), 1.5, 0.8)


def uniform_lshape():
    mesh = build_mesh(lshape())
    for _ in range(3):
        mesh = refine(mesh)
    return mesh


@pytest.mark.parametrize(
    ("make", "degree", "energy", "most"),
    [
        (lambda: unit_box(2, 8), 1, 0.035144253738788, 1.02),
        (lambda: unit_box(2, 8), 3, 0.035144253738788, 1.15),
        (lambda: unit_box(3, 4), 1, 0.0201685003187, 1.05),
        *[(uniform_lshape, degree, 0.21407580268653, 1.25) for degree in (1, 2, 3)],
    ],
)
def test_reference_energies(make, degree, energy, most):
    problem = fd_qi.Diffusion(source=1)
    u_h = problem.galerkin(CG(make(), degree))
    error = np.sqrt(energy + integral(fd.grad(u_h) ** 2 - 2 * u_h))
    check(u_h, problem, error, most, 0.6)


@pytest.mark.parametrize("kind", ["dirichlet", "reaction", "varying"])
@pytest.mark.parametrize(("family", "degree"), [("CR", 1), ("DG", 0), ("DG", 2)])
def test_functions_with_jumps(family, degree, kind):
    mesh = jittered(2, 8)
    exact = known(mesh, kind)
    u_h = projected(fd.FunctionSpace(mesh, family, degree), exact.u)
    r = check(u_h, exact.problem(mesh), exact.error(u_h), 1.1, 0.9)
    assert r.parts["nonconformity"] > 0.1 * r.upper


def test_crouzeix_raviart_is_within_three_percent():
    mesh = jittered(2, 16)
    exact, V = Known(smooth(mesh)), fd.FunctionSpace(mesh, "CR", 1)
    u_h, v, problem = fd.Function(V), fd.TestFunction(V), exact.problem(mesh)
    form = (fd.inner(fd.grad(u_h), fd.grad(v)) - problem.source * v) * fd.dx
    fd.solve(form == 0, u_h, fd.DirichletBC(V, 0, "on_boundary"))
    check(u_h, problem, exact.error(u_h), 1.03, 0.9)


@pytest.mark.parametrize("count", [8, 48])
def test_parts_tell_to_iterate(count):
    mesh = jittered(2, count)
    exact = Known(smooth(mesh))
    problem = exact.problem(mesh)
    u_h = problem.galerkin(CG(mesh, 1))
    r = check(u_h.assign(0.3 * u_h), problem, exact.error(u_h), 1.01, 0.99)
    assert r.parts["solver"] == pytest.approx(0.7 * np.pi / np.sqrt(2), rel=0.03)
    # On the larger mesh this is small enough for the Friedrichs inequality.
    r = check(u_h.assign(u_h / 0.3 * (1 + 1e-6)), problem, exact.error(u_h), 1.02, 0.99)
    assert 1e-6 < r.parts["solver"] / (np.pi / np.sqrt(2)) * 1.05 < 1e-5


def test_boundary_values_that_an_iteration_left_slightly_off():
    mesh = jittered(2, 8)
    exact, problem = Known(smooth(mesh)), fd_qi.Diffusion("2 * pi^2 * sin(pi*x) * sin(pi*y)")
    u_h = problem.galerkin(CG(mesh, 1))
    r = check(u_h.assign(u_h + 1e-7), problem, exact.error(u_h), 1.02, 0.99)
    assert 1e-7 < r.parts["boundary"] < 1e-5


def test_materials_by_marker():
    mesh = halves(jittered(2, 8))
    x, y = fd.SpatialCoordinate(mesh)
    A = fd.conditional(x < 0.5, 1e3, 1e-2)
    exact = Known((x - 0.5) / A * fd.cos(2 * y), A)
    for coefficient in {21: 1e3, 22: np.eye(2) / 100}, A:
        sources = {21: "4 * (x - 0.5) * cos(2*y)", 22: lambda mesh: 4 * A * exact.u}
        problem = exact.problem(mesh, coefficient=coefficient, source=sources)
        u_h = problem.galerkin(CG(mesh, 2))
        check(u_h, problem, exact.error(u_h), 1.05, 0.9)


@pytest.mark.parametrize("dim", [2, 3])
def test_boundary_data_by_marker(dim):
    mesh = jittered(dim, {2: 8, 3: 3}[dim])
    x = fd.SpatialCoordinate(mesh)
    exact = Known(fd.sin(fd.pi * x[0]) * fd.exp(x[1]), dirichlet=(1, 2, 3, 4))
    problem = exact.problem(mesh, boundary_value={3: "sin(pi*x)", 4: "e * sin(pi*x)"}, neumann=0)
    u_h = problem.galerkin(CG(mesh, 1))
    assert check(u_h, problem, exact.error(u_h), 1.1 if dim == 2 else 1.25, 0.9).parts["boundary"]

    problem = fd_qi.Diffusion(dirichlet=(1, 2), boundary_value={2: 3})
    r = fd_qi.estimate(problem.galerkin(CG(mesh, 1)), problem)
    assert r.lower == 0 and r.upper < 1e-12
    problem = fd_qi.Diffusion(dirichlet=1, neumann={2: 3})
    assert values(problem.galerkin(CG(mesh, 1))).max() == pytest.approx(3)


def test_narrow_data_cannot_hide():
    mesh = unit_box(2, 2)
    zero, peak = fd.Function(CG(mesh, 1)), "exp(-1e8 * ((x - 0.31)^2 + (y - 0.62)^2))"
    u = fd_qi.Case("", "", peak, "").function(mesh)
    r = fd_qi.estimate(zero, fd_qi.Diffusion(source=-fd.div(fd.grad(u))))
    assert r.lower <= np.sqrt(np.pi) <= r.upper
    # The energy of the harmonic extension of a narrow Gaussian is 1, whatever its width.
    bump = "exp(-1e4 * ((x - 0.31)^2 + y^2))"
    assert fd_qi.estimate(zero, fd_qi.Diffusion(boundary_value=bump)).upper > 1
    problem = fd_qi.Diffusion(dirichlet=4, neumann={3: "1e4 * exp(-1e8 * (x - 0.31)^2)"})
    assert fd.assemble(problem.galerkin(CG(mesh, 1)) * fd.ds(3)) == pytest.approx(np.pi**0.5, 1e-4)


def test_data_on_another_mesh_and_separate_parts():
    source = fd.Function(CG(unit_box(2, 7), 1))
    source.interpolate(fd.SpatialCoordinate(source.function_space().mesh())[0])
    mesh = jittered(2, 4)
    u_h = fd_qi.Diffusion(source="x").galerkin(CG(mesh, 2))
    bounds = [fd_qi.estimate(u_h, fd_qi.Diffusion(source=f)).upper for f in ("x", source)]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-9)

    rods = mesh_of([[0], [0.4], [1], [2], [2.3], [3]], [[0, 1], [1, 2], [3, 4], [4, 5]])
    x = fd.SpatialCoordinate(rods)[0]
    exact = Known(fd.sin(2 * x), dirichlet=1)
    u_h = exact.problem(rods).galerkin(CG(rods, 2))
    check(u_h, exact.problem(rods), exact.error(u_h), 1.1, 0.9)


@settings(max_examples=12)
@given(
    seeds,
    strategies.sampled_from([1, 2, 3]),
    strategies.sampled_from(["jittered", "delaunay", "graded"]),
    strategies.sampled_from(["on_boundary", 1, None]),
    strategies.sampled_from(["CG", "DG"]),
)
def test_random_problems(seed, dim, kind, dirichlet, family):
    rng, mesh = np.random.default_rng(seed), random_mesh(dim, seed, kind)
    x, root = fd.SpatialCoordinate(mesh), rng.standard_normal((dim, dim))
    wave, weights = fd.Constant(rng.uniform(-3, 3, dim)), fd.Constant(rng.integers(0, 2, 3))
    A = fd.Constant(root @ root.T + 0.1 * np.eye(dim)) * (1 + weights[0] * x[0] ** 2)
    c = 30 * weights[1] * (1 - weights[2] + weights[2] * x[0] ** 2)
    exact = Known(fd.sin(fd.dot(wave, x) + 1), A, c, dirichlet)
    u_h = fd.Function(fd.FunctionSpace(mesh, family, 1)).interpolate(exact.u)
    u_h.dat.data[:] += 10 ** rng.uniform(-4, 1) * rng.standard_normal(len(values(u_h)))
    check(u_h, exact.problem(mesh), exact.error(u_h), 6, 0.3)


@pytest.mark.parametrize(("dim", "degree", "count"), [(2, 1, 110), (2, 2, 75), (3, 2, 9)])
def test_the_iterative_solvers_reach_the_galerkin_solution(dim, degree, count):
    V, problem = CG(unit_box(dim, count), degree), fd_qi.Diffusion(source=1, dirichlet=1)
    u_h, v = problem.galerkin(V), fd.TestFunction(V)
    form = (fd.inner(fd.grad(u_h), fd.grad(v)) - v) * fd.dx
    residual = fd.assemble(form, bcs=fd.DirichletBC(V, 0, 1), zero_bc_nodes=True)
    assert np.abs(values(residual)).max() < 1e-11


def test_the_coarse_level_outlives_the_solver_that_borrowed_it():
    problem = fd_qi.Diffusion(source=1, dirichlet=1)
    run = fd_qi.solve(problem, unit_box(2, 105), 2, tolerance=1e-9)
    assert run.converged and run.estimate.lower <= run.estimate.upper < 1e-10


def test_a_stiff_part_that_hangs_by_a_soft_one():
    problem = fd_qi.Diffusion({(21, 22): 1}, {21: 1e-4, 22: 1e4}, dirichlet=1)
    u_h = problem.galerkin(CG(halves(unit_box(2, 8)), 1))
    energy = 7 / 24 * 1e4 + 1 / 24 * 1e-4
    error = np.sqrt(energy - integral(u_h))
    assert fd_qi.estimate(u_h, problem).upper == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("degree", [3, 5])
def test_rounding_does_not_cross_the_bracket(degree):
    problem = fd_qi.Diffusion(source="x - 0.5", dirichlet=None)  # u is a cubic
    result = fd_qi.estimate(problem.galerkin(CG(jittered(2, 7), degree)), problem)
    assert result.lower <= result.upper < 1e-12


@pytest.mark.parametrize("dim", [1, 2])
def test_data_that_are_rounded_far_from_the_origin(dim):
    mesh = jittered(dim, 3)
    mesh.coordinates.dat.data[:] += 5e6
    x = fd.SpatialCoordinate(mesh)
    problem = Known(x[0] - 5e6 + (x[dim - 1] - 5e6) ** 2, dirichlet=None, alpha=1e3).problem(mesh)
    result = fd_qi.estimate(problem.galerkin(CG(mesh, 3)), problem)
    assert result.lower <= result.upper < 1e-5


def test_a_tensor_that_varies_in_its_weak_direction_alone():
    problem = fd_qi.Diffusion(coefficient=[[1e12, 0], [0, "1 + y / 10"]])
    assert BilinearForm(problem, unit_box(2, 4)).energy.diffusion.coefficient.least.min() <= 1


@pytest.mark.parametrize(("ratio", "width"), [(1e11, 1), (1, 3e-6)])
def test_rounding_in_the_weak_direction(ratio, width):
    mesh = jittered(2, 4, 1)
    mesh.coordinates.dat.data[:, 0] *= width
    y, A = fd.SpatialCoordinate(mesh)[1], np.diag([ratio, 1.0])
    for data in {"dirichlet": 3, "neumann": {4: 1}}, {"dirichlet": (3, 4), "boundary_value": y}:
        problem = fd_qi.Diffusion(coefficient=A, **data)  # u = y
        for degree, slope in (1, 0.875), (2, 0.875), (2, -1.0):
            u_h = interpolated(CG(mesh, degree), slope * y)
            check(u_h, problem, (1 - slope) * np.sqrt(width), 1.1, 0.9)
    mesh.coordinates.dat.data[:, 0] /= 1e3
    with pytest.raises(fd_qi.LimitError, match="contrast" if ratio > 1 else "stretched"):
        fd_qi.estimate(u_h, problem)


@pytest.mark.parametrize("interface", [0.3, 0.37, 0.61])
def test_the_quadrature_of_a_norm_when_nothing_else_is_slack(interface):
    mesh = unit_box(2, 1)
    A = fd.conditional(fd.SpatialCoordinate(mesh)[1] < interface, 1, 1.1)
    problem = fd_qi.Diffusion(0, A, 0, (1, 2), {2: 1})  # u = x
    check(fd.Function(CG(mesh, 1)).assign(1), problem, np.sqrt(1.1 - 0.1 * interface), 1.01, 0.9)


@pytest.mark.parametrize("alpha", [1e-5, 1e-8, 1e-11])
def test_the_rounding_of_large_flows_through_a_weak_hold(alpha):
    mesh = marked(unit_box(1, 2), facets=[lambda x: x[0] == 0.5])
    flows = {"neumann": {(1, 2): 1.25, 11: -2.5}, "robin": alpha, "ambient": 100.625}
    problem = fd_qi.Diffusion(dirichlet=None, **flows)  # u = 100 + 1.25 |x − 1/2|
    for shift in -0.125, 0.125:
        u_h = fd.Function(CG(mesh, 1))
        u_h.dat.data[:] = 100 + shift + 1.25 * np.abs(coordinates(mesh)[:, 0] - 0.5)
        check(u_h, problem, abs(shift) * np.sqrt(2 * alpha), 1.1, 0.9)


def test_a_robin_coefficient_that_serves_as_a_penalty():
    V, penalty = CG(unit_box(2, 4), 2), fd_qi.Diffusion(1, dirichlet=None, robin=1e16, ambient=300)
    u_h = fd_qi.Diffusion(1, boundary_value=300).galerkin(V)
    check(u_h, penalty, np.sqrt(0.035144253738788 - integral(u_h - 300)), 1.2, 0.6)
