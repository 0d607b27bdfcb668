"""The forms in which a function may come."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from samples import CG, random_function, random_mesh, smooth, unit_box, values
from ufl.core.expr import Expr

import fd_qi
from fd_qi.targets.formula import parse_formula


def waves(x):
    return np.sin(np.pi * x).prod(axis=0)


def wave_slopes(x):
    return [np.pi * np.cos(np.pi * x[i]) * waves(np.delete(x, i, 0)) for i in range(len(x))]


@pytest.mark.parametrize(("dim", "degree"), [(1, 3), (2, 2), (3, 1)])
def test_callables(dim, degree):
    mesh = random_mesh(dim, 1, count=4)
    V = CG(mesh, degree)
    expected = fd_qi.certify(smooth(mesh), V, dirichlet=None, quadrature_degree=15)
    r = fd_qi.certify(waves, V, dirichlet=None, gradient=wave_slopes)
    assert (r.error_h1, r.bound_l2) == pytest.approx(
        (expected.error_h1, expected.bound_l2), rel=1e-9
    )
    for u in waves, lambda *x: waves(np.vstack(x)):
        image = fd_qi.quasi_interpolate(u, V, dirichlet=None)
        assert values(image) == pytest.approx(values(expected.interpolant), abs=1e-6)


def test_callable_conventions():
    J = fd_qi.QuasiInterpolator(CG(unit_box(2, 2), 1), dirichlet=None)
    expected = values(J("x + 2*y"))
    assert values(J(lambda x, y: x + 2 * y)) == pytest.approx(expected)
    pair = values(J(lambda x: (x[0] + 2 * x[1], 3)))
    assert pytest.approx(np.array([expected, 3 + 0 * expected])) == pair.T
    for constant in 3, fd.Constant(3), lambda x: 3:
        assert values(J(constant)) == pytest.approx(3)


@pytest.mark.parametrize("shape", [(2,), (2, 3)])
def test_vectors_and_tensors_go_componentwise(shape):
    mesh = unit_box(2, 3)
    factors = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    scalar = fd_qi.certify(smooth(mesh), CG(mesh, 2))
    matching = fd.TensorFunctionSpace(mesh, "CG", 2, shape=shape)
    for V in CG(mesh, 2), matching:
        r = fd_qi.certify(fd.Constant(factors) * smooth(mesh), V)
        expected = np.multiply.outer(values(scalar.interpolant), factors)
        assert values(r.interpolant) == pytest.approx(expected, abs=1e-12)
        assert r.bound_h1 == pytest.approx(np.linalg.norm(factors) * scalar.bound_h1)
        assert r.error_l2 == pytest.approx(np.linalg.norm(factors) * scalar.error_l2)


def test_expressions_of_functions_and_constants():
    mesh = random_mesh(2, 2)
    J, u = fd_qi.QuasiInterpolator(CG(mesh, 1)), random_function(mesh, 3, 2)
    mixed = fd.Function(CG(mesh, 1) * CG(mesh, 3))
    mixed.sub(1).assign(u)
    factor, real = fd.Constant(2.0), fd.Function(fd.FunctionSpace(mesh, "R", 0), val=3.0)
    for value in 2.0, 5.0:
        factor.assign(value)
        image = J(factor * real * fd.split(mixed)[1])
        assert values(image) == pytest.approx(3 * value * values(J(u)), abs=1e-11)

    vector = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3))
    vector.sub(1).assign(u)
    assert values(J(vector.sub(1))) == pytest.approx(values(J(u)), abs=1e-11)


def test_expression_moves_to_another_mesh():
    V = CG(unit_box(2, 3), 1)
    elsewhere = smooth(fd.RectangleMesh(1, 1, 0.1, 0.1))
    assert fd_qi.certify(elsewhere, V).error_h1 == fd_qi.certify(smooth(V.mesh()), V).error_h1


@pytest.fixture(scope="module")
def cube():
    return unit_box(3, 1)


X, Y, Z = 0.3, -0.4, 1.2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sin(pi*x) * SIN(π*y)", np.sin(np.pi * X) * np.sin(np.pi * Y)),
        ("-x^2 + y**2.0", -(X**2) + Y**2),
        ("2^3^2 - 2^-1", 511.5),
        ("x - y - z", X - Y - Z),
        ("x / y / z * 2", X / Y / Z * 2),
        ("r", 1.3),
        ("theta", 2 * np.pi + np.arctan2(Y, X)),
        ("abs(y) + min(x, y, z) + max(x, 1)", 1),
        ("exp(log(z)) + 1e-1 + .5 + e", Z + 0.6 + np.e),
        ("  atan2(y,\tx) − 3×z ", np.arctan2(Y, X) - 3 * Z),
        ("+".join(["x"] * 900), 900 * X),
    ],
    ids=lambda value: str(value)[:20],
)
def test_formulas(cube, text, expected):
    assert parse_formula(text, cube)((X, Y, Z)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message", "column"),
    [
        ("", "Expected a number", 1),
        ("sin(x", "closing parenthesis", 6),
        ("2x", r"write \* for a product", 2),
        ("x + z", "Unknown name 'z'", 5),
        ("x $ y", "Expected an operator", 3),
        ("x.real", "Expected an operator", 2),
        ("__import__('os')", "Unknown name", 1),
        ("sin(x, y)", "takes one argument", 1),
        ("max(x)", "two or more", 1),
        ("x + 1/0", "no finite real value", 6),
        ("sqrt(-1)", "no finite real value", 1),
        ("9^9^9^9", "no finite real value", 4),
        ("1e999", "no finite real value", 1),
        ("(" * 99 + "x" + ")" * 99, "nested", 33),
    ],
    ids=lambda value: str(value)[:20],
)
def test_formula_errors_point_at_the_place(text, message, column):
    with pytest.raises(fd_qi.FormulaError, match=f"{message}.*at column {column} of"):
        parse_formula(text, unit_box(2, 1))


def test_formula_length_is_limited(cube):
    with pytest.raises(fd_qi.FormulaError, match="limit is 2000"):
        parse_formula("x+" * 1000 + "x", cube)


@settings(max_examples=400)
@given(
    words=strategies.lists(strategies.sampled_from([*"xr0129.e+-*/^(),", "ln(", "max(", "acos("]))
)
def test_any_text_gives_an_expression_or_a_formula_error(cube, words):
    try:
        outcome = parse_formula("".join(words), cube)
    except fd_qi.FormulaError as error:
        outcome = error
    assert isinstance(outcome, Expr) or "column" in str(outcome)


def test_a_flux_element_is_read_rightly():
    """GCC 15 miscompiles Firedrake's kernel for this, unless its vectorizer is off."""
    mesh = unit_box(2, 2)
    x, y = fd.SpatialCoordinate(mesh)
    J = fd_qi.QuasiInterpolator(CG(mesh, 2), dirichlet=None)
    field = fd.as_vector([1 + x + 2 * y, 3 * x - y])
    w = fd.Function(fd.FunctionSpace(mesh, "RT", 2)).interpolate(field)
    assert values(J(w)) == pytest.approx(values(J(field)), abs=1e-12)
