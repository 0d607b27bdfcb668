"""Values and gradients, against mpmath and against Firedrake's assembly."""

import firedrake as fd
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from samples import CG, random_function, random_mesh, seeds, unit_box, values
from sampling import integral

import fd_qi
from fd_qi.meshes.pieces import whole
from fd_qi.targets.dispatch import as_target

# Each is defined, and differentiable almost everywhere, for all real arguments.
TEMPLATES = [
    "(A + B)",
    "(A - B)",
    "(A * B)",
    "(A / (2 + sin(B)))",
    "sin(A)",
    "cos(A)",
    "tan(sin(A))",
    "atan(A)",
    "asin(sin(A) / 2)",
    "acos(cos(A) / 2)",
    "erf(A)",
    "tanh(900 * A)",
    "exp(-(A)**2)",
    "(1 / (1 + exp(-2000 * A)))",
    "(exp(1500 * A) / (3 + exp(1500 * A)))",
    "(ln(1 + exp(800 * A)) / 800)",
    "(sinh(800 * A) / cosh(800 * A))",
    "((A)**3 * ((A)**2)**-0.5)",
    "((A)**2)**0.75",
    "sqrt((A)**2 + (B)**2)",
    "(1.5 + sin(A))**cos(B)",
    "abs(A)",
    "max(A, B)",
    "min(A, B)",
    "atan2(A, 1 + (B)**2)",
]
NAMES = {name: getattr(mpmath, name) for name in dir(mpmath)} | {"max": max, "min": min}


def random_formula(rng, depth):
    if depth == 0:
        return f"({rng.choice(['x', 'y'])} - {rng.uniform():.3f})"
    first, second = (random_formula(rng, depth - 1) for _ in "AB")
    return rng.choice(TEMPLATES).replace("A", first).replace("B", second)


@settings(max_examples=150)
@given(seed=seeds)
def test_random_formulas_against_mpmath(seed):
    rng, mesh = np.random.default_rng(seed), unit_box(2, 1)
    formula = random_formula(rng, 2)
    target, cell = as_target(formula, mesh), whole(np.array([0]), 2)
    points = rng.dirichlet([1, 1, 1], 3)
    fields = target.sample(cell, points)[0, 0].T

    def exact(x, y):
        return eval(formula, NAMES | {"x": x, "y": y})

    with mpmath.workdps(60):
        for found, point in zip(fields, points @ cell.physical(target.stars)[0], strict=True):
            orders = (0, 0), (1, 0), (0, 1)
            expected = [float(mpmath.diff(exact, [*map(mpmath.mpf, point)], n)) for n in orders]
            assert found == pytest.approx(expected, rel=1e-8, abs=1e-9), formula


def test_tensor_algebra_and_derivatives_of_any_order():
    mesh = random_mesh(2, 1)
    x, f = fd.SpatialCoordinate(mesh), random_function(mesh, 3, 1)
    w, t = fd.as_vector([fd.sin(x[0] * x[1]), f * x[0]]), fd.variable(x[0])
    A, (i, j) = fd.Identity(2) + fd.outer(x, x), fd.indices(2)
    for u in (
        fd.div(A * fd.grad(fd.exp(x[0]) * f)),
        fd.det(fd.grad(w)) + fd.tr(fd.inv(A)) + fd.curl(w),
        A[i, j] * w[i].dx(j),
        fd.dot(fd.sym(fd.nabla_grad(w)), fd.perp(x))[1],
        fd.diff(t**3, t) * fd.CellDiameter(mesh)
        + fd.bessel_J(1, x[0] + 2) * fd.bessel_Y(0, x[1] + 2),
    ):
        best = fd_qi.local_best(u, CG(mesh, 1))
        assert integral(best) == pytest.approx(fd.assemble(u * fd.dx(degree=14)), 1e-8)


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("x^3 * (x^2)^-0.5", "x * abs(x)"),
        ("2 / (1 + exp(-2000*x)) - 1", "tanh(1000*x)"),
        ("(exp(x/0.001) - 1) / (exp(1/0.001) - 1)", "exp((x - 1)/0.001)"),
        ("(1 - cos(x)) / x^2", "2 * (sin(x/2) / x)^2"),
    ],
)
def test_the_spelling_does_not_matter(formula, plain):
    V = CG(fd.IntervalMesh(8, -1, 1), 1)
    first, second = (fd_qi.certify(u, V, dirichlet=None).error_h1 for u in (formula, plain))
    assert first == pytest.approx(second, rel=2e-3)


def test_norm_of_a_field_that_vanishes_on_whole_cells():
    mesh = unit_box(2, 4)
    x, y = fd.SpatialCoordinate(mesh)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    w.interpolate(x * (1 - x) * y * (1 - y) * fd.as_vector([3, 4]))
    r = fd_qi.certify(fd.sqrt(fd.dot(w, w)), CG(mesh, 1))
    assert values(r.interpolant) == pytest.approx(np.hypot(*values(w).T)) and r.bound_h1 < 1e-12


@pytest.mark.parametrize(
    "formula", ["x * exp(ln(x))", "max(ln(x), 0)", "sqrt(x)^2", "sqrt(abs(x - 0.3) - 1e-6)^5"]
)
def test_undefined_values_are_refused(formula):
    with pytest.raises(fd_qi.TargetError, match="NaN"):
        fd_qi.certify(formula, CG(fd.IntervalMesh(8, -1, 1), 1), dirichlet=None)


def test_what_cannot_be_evaluated_is_refused():
    mesh = unit_box(2, 1)
    x = fd.SpatialCoordinate(mesh)[0]
    for u in fd.bessel_I(1, x), fd.bessel_J(0.5, x), fd.FacetNormal(mesh)[0], fd.cell_avg(x):
        with pytest.raises(fd_qi.TargetError):
            fd_qi.local_best(u, CG(mesh, 1))


@pytest.mark.parametrize("scale", [1e-9, 1, 50, 1e8, 1e15])
def test_waves_are_right_to_two_roundings(scale):
    mesh, along = fd.IntervalMesh(1, -scale, scale), np.random.default_rng(0).uniform(size=500)
    x, sine, cosine = as_target(["x", "sin(x)", "cos(x)"], mesh).sample(
        whole(np.array([0]), 1), np.column_stack([1 - along, along]), 0
    )[0, :, 0]
    assert np.array([sine, cosine]) == pytest.approx(np.array([np.sin(x), np.cos(x)]), 5e-16, 0)
