"""The intervals hold the exact eigenvalues on every mesh of a run, and they close."""

import firedrake as fd
import numpy as np
import pytest
from exact_spectra import assert_encloses, robin, roots, sines, steklov_square, sums
from hypothesis import given
from samples import mesh_of, random_mesh, seeds, unit_box

import fd_qi
from fd_qi import Diffusion
from fd_qi.spectra import modes
from fd_qi.studies.generate import structured


def check(problem, mesh, exact, count, degree=2, tolerance=1e-3, **options):
    run = fd_qi.eigenvalues(problem, mesh, count, degree, tolerance, max_dofs=20_000, **options)
    assert_encloses(run, exact)
    assert run.converged and (run.upper - run.lower <= tolerance * run.lower).all()
    return run


@pytest.mark.parametrize(
    "dirichlet, exact",
    [("on_boundary", sines()), (None, sines(first=0)), (1, sines(2)[::2])],
)
def test_interval(dirichlet, exact):
    check(Diffusion(dirichlet=dirichlet), unit_box(1, 1), exact, 4, 3, 1e-8)


def test_layered_rod():
    def determinant(k):  # the wave numbers are k on the left, and k √(2/50) on the right
        return np.cos(k / 2) * np.sin(k / 10) + 10 * np.sin(k / 2) * np.cos(k / 10)

    problem = Diffusion(coefficient=lambda mesh: layers(mesh, 1, 50))
    exact = roots(determinant, 30) ** 2
    check(problem, unit_box(1, 2), exact, 4, 3, 1e-7, weight=lambda mesh: layers(mesh, 1, 2))


def layers(mesh, left, right, at=0.5):
    return fd.conditional(fd.SpatialCoordinate(mesh)[0] < at, left, right)


def test_layers_that_no_mesh_follows():
    def determinant(k):
        return np.cos(k / 3) * np.sin(k / 3) + 2 * np.sin(k / 3) * np.cos(k / 3)

    problem = Diffusion(coefficient=lambda mesh: layers(mesh, 1, 4, at=1 / 3))
    check(problem, unit_box(1, 2), roots(determinant, 30) ** 2, 2)


@pytest.mark.parametrize("degree, count", [(1, 1), (2, 2), (3, 6)])  # two cuts a double one
def test_square(degree, count):
    check(Diffusion(), unit_box(2, 1), sums(sines(), sines()), count, degree, 10.0 ** -(1 + degree))


def test_a_nearly_double_eigenvalue():
    mesh = fd.RectangleMesh(2, 2, 1, 1 + 1e-7)
    check(Diffusion(), mesh, sums(sines(), sines(1 + 1e-7)), 2, 3, 1e-5)


def test_equilateral_triangle():
    mesh = mesh_of([[0, 0], [1, 0], [0.5, 0.75**0.5]], [[0, 1, 2]])
    exact = 16 * np.pi**2 / 9 * np.array([3, 7, 7, 12])
    check(Diffusion(), mesh, exact, 4, 3, 1e-4)


def test_a_tensor_makes_a_right_triangle_equilateral():
    inverse = np.linalg.inv([[1, 0.5], [0, 0.75**0.5]])
    mesh = mesh_of([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    exact = 16 * np.pi**2 / 9 * np.array([3, 7, 7]) + 5
    check(Diffusion(coefficient=inverse @ inverse.T, reaction=5), mesh, exact / 2, 3, weight=2)


@pytest.mark.parametrize("alpha", [1e-3, 3, 1e4])
def test_robin_rectangle(alpha):
    problem = Diffusion(dirichlet=None, robin=alpha)
    check(problem, fd.RectangleMesh(2, 1, 2, 1), sums(robin(alpha, 2), robin(alpha, 1)), 3)


def test_a_varying_tensor():
    problem = Diffusion(coefficient=[["(1+x)^2", 0], [0, 1]])
    along = 0.25 + sines(np.log(2))
    check(problem, unit_box(2, 2), sums(along, sines()), 2)


def test_a_varying_weight_on_a_floating_rod():
    # With s = log(1 + x), this is −u″ = λu on (0, log 2).
    problem, exact = Diffusion(coefficient="1+x", dirichlet=None), sines(np.log(2), first=0)
    check(problem, unit_box(1, 1), exact, 3, 3, 1e-8, weight="1/(1+x)")


def test_harmonic_oscillator():
    mesh = fd.IntervalMesh(3, -9, 9)  # the walls change nothing that a double can hold
    check(Diffusion(reaction="x^2"), mesh, [1, 3, 5, 7], 4, 3, 1e-6)


def test_a_strong_reaction():
    check(Diffusion(reaction=1e5), unit_box(1, 2), 1e5 + sines(), 3, 3, 1e-9)


def test_steklov_square():
    problem = Diffusion(dirichlet=None)
    run = check(problem, unit_box(2, 2), steklov_square(), 4, 3, 1e-6, weight=0, facet_weight=1)
    assert run.upper[0] == 0 and run.steps[-1].dofs <= 40_000


def test_both_weights():
    exact = roots(lambda k: np.cos(k) - 3 * k * np.sin(k), 12) ** 2  # a rod with a mass at its end
    check(Diffusion(dirichlet=1), unit_box(1, 1), exact, 3, 3, 1e-7, facet_weight={2: 3})


def test_all_eigenvalues_of_a_steklov_rod():
    check(Diffusion(dirichlet=None), unit_box(1, 3), [0, 2], 2, weight=0, facet_weight=1)


def test_lshape():
    exact = [9.6397238440219, 15.197251926454, 2 * np.pi**2, 29.521481114145, 31.912635957138]
    check(Diffusion(), structured("lshape", 0, fd.COMM_WORLD), exact, 5, 3, 1e-3)


def test_cube():
    check(Diffusion(), unit_box(3, 2), sums(sines(), sines(), sines()), 2, 2, 2e-2)


def rods(*lengths):
    points = [[10 * k + x] for k, length in enumerate(lengths) for x in (0, length)]
    return mesh_of(points, np.arange(len(points)).reshape(-1, 2))


def test_each_floating_part_has_an_exact_zero():
    exact = np.sort([*sines(2)[::2], *sines(2, first=0), *sines(3, first=0)])
    run = check(Diffusion(dirichlet=1), rods(1, 2, 3), exact, 5, 3, 1e-6)
    assert run.upper[:2].tolist() == [0, 0]
    assert fd_qi.eigenvalues(Diffusion(dirichlet=None), rods(1, 2, 3), 2).upper.tolist() == [0, 0]


def test_a_floating_part_with_no_weight_has_no_eigenvalue():
    weight = lambda mesh: layers(mesh, 1, 0, at=5)  # noqa: E731
    check(Diffusion(dirichlet=None), rods(1, 2), sines(first=0), 3, 3, weight=weight)


def test_a_cluster_far_beyond_count():
    run = check(Diffusion(), rods(*[1] * 9), [np.pi**2], 1, 2, 1e-7)
    assert all(step.separator for step in run.steps[1:])  # so the solver has found all nine


@pytest.mark.parametrize("skipped", [0, 1, 3])
def test_a_skipped_mode_leaves_the_bounds_true(skipped, monkeypatch):
    def skipping(A, B, count, solver=modes.dominant_eigenpairs):
        return (np.delete(found, skipped, axis=0) for found in solver(A, B, count + 1))

    monkeypatch.setattr(modes, "dominant_eigenpairs", skipping)
    run = fd_qi.eigenvalues(Diffusion(), unit_box(2, 16), 4, max_steps=2)
    exact = sums(sines(), sines())[:4]
    assert_encloses(run, exact)
    assert run.reason == "max_steps" and (run.lower > 0.6 * exact).all()


def test_inexact_modes_leave_the_bounds_true(monkeypatch):
    def spoilt(A, B, count, solver=modes.dominant_eigenpairs):
        values, vectors = solver(A, B, count)
        rng = np.random.default_rng(0)
        mixing = np.eye(len(values)) + 0.01 * rng.standard_normal((len(values),) * 2)
        return values * rng.uniform(0.99, 1.01, len(values)), mixing @ vectors

    monkeypatch.setattr(modes, "dominant_eigenpairs", spoilt)
    run = fd_qi.eigenvalues(Diffusion(dirichlet=None), unit_box(1, 40), 4, 3, max_steps=1)
    assert_encloses(run, sines(first=0))
    assert run.steps[0].separator and run.steps[0].width < 0.1


@given(seeds)
def test_random_coarse_meshes(seed):
    rng, mesh = np.random.default_rng(seed), random_mesh(2, seed, "delaunay", 5)
    a, b, c, weight = 10 ** rng.uniform(-1, 1, 4)
    floating = seed % 2
    problem = Diffusion(
        coefficient=[[a, 0], [0, b]], reaction=c, dirichlet=None if floating else "on_boundary"
    )
    exact = (sums(a * sines(first=1 - floating), b * sines(first=1 - floating)) + c) / weight
    run = fd_qi.eigenvalues(problem, mesh, 3, weight=weight, max_steps=3)
    assert_encloses(run, exact)
    assert run.lower[-1] > 0


def test_a_tolerance_below_rounding():
    run = fd_qi.eigenvalues(Diffusion(), unit_box(1, 8), 2, 3, 0)
    assert_encloses(run, sines(), known_to=1e-15)
    assert run.reason == "rounding" and run.steps[-1].width < 1e-10
