"""The bounds on the rounding errors of data, against mpmath."""

import firedrake as fd
import mpmath
import numpy as np
import pytest

from fd_qi.elements.cell_problems import squared_values
from fd_qi.elements.lagrange import polynomials
from fd_qi.meshes.pieces import Pieces, whole
from fd_qi.quadrature.lower_bounds import lower_bound_of, lower_bound_with_poles
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.resolved import resolve
from fd_qi.targets.dispatch import as_target

EPS = np.finfo(float).eps
TEMPLATES = [
    *("(A + B)", "(A - B)", "(A * B)", "(A / (2 + sin(B)))", "((A + 300) - 300)"),
    *("sin(40 * A)", "(1 - cos(A / 1000))", "tan(sin(A))", "atan(A)", "asin(sin(A))", "erf(A)"),
    *("tanh(90 * A)", "exp(-(A)**2)", "(1 / (1 + exp(-200 * A)))", "ln(1 + (A)**2)"),
    *("(sinh(A) / cosh(A))", "(A)**3", "((A)**2)**0.3", "sqrt((A)**2 + (B)**2)"),
    *("(1.5 + sin(A))**cos(B)", "abs(A)", "max(A, B)", "min(A, B)", "atan2(A, 1 + (B)**2)"),
]
NAMES = {name: getattr(mpmath, name) for name in dir(mpmath)} | {"max": max, "min": min}


def random_formula(rng, depth, offsets):
    if depth == 0:
        axis = rng.integers(2)
        return f"({'xy'[axis]} - {float(offsets[axis] + rng.uniform())!r})"
    first, second = (random_formula(rng, depth - 1, offsets) for _ in "AB")
    return rng.choice(TEMPLATES).replace("A", first).replace("B", second)


def square(n, x0=0.0, y0=0.0):
    mesh = fd.UnitSquareMesh(n, n)
    mesh.coordinates.dat.data[:] += x0, y0
    return mesh


def exact(array):
    return np.vectorize(mpmath.mpf, otypes=[object])(array)


def rounding_of(u, mesh, degree=2):
    """Return the bound as a root mean square on each cell, in units of EPS."""
    target = as_target(u, mesh)
    cells = Cells(target.stars)
    found = resolve(target, polynomials(cells.dim, degree), cells, 0)
    return found.rounding / np.sqrt(cells.measure) / EPS


@pytest.mark.parametrize("offsets", [(0, 0), (1e3, 0), (-3e5, 1e7)])
def test_the_errors_of_random_formulas_are_within_their_bounds(offsets):
    rng, mesh, ratios = np.random.default_rng(1), square(9, *offsets), []
    cells = whole(np.arange(162, dtype=np.int32), 2)
    for _ in range(60):
        formula = random_formula(rng, 3, offsets)
        target, row = as_target(formula, mesh), rng.integers(162)
        points = rng.multinomial(2**30, rng.dirichlet([1, 1, 1]), 1) / 2**30
        point = Pieces(cells.cells[[row]], points[None])
        computed = target.evaluate(cells[row : row + 1], points, 0).item()
        with mpmath.workdps(60):
            x, y = (exact(points) @ exact(cells.physical(target.stars)[row]))[0]
            error = float(abs(eval(formula, NAMES | {"x": x, "y": y}) - computed))
        on_cell, at_point = target.rounding(cells)[row], target.rounding(point).item()
        assert error <= min(on_cell, at_point), formula
        ratios.append(error / at_point if at_point else 1)
    assert np.median(ratios) > 0.005


@pytest.mark.parametrize("degree", [1, 3, 6, 10])
@pytest.mark.parametrize("x0", [0, 5e6])
def test_a_projected_polynomial_is_within_its_bound(degree, x0):
    mesh, element = square(3, x0), polynomials(2, degree)
    target = as_target(f"300 + (x - {x0} - y)^{min(degree, 8)}", mesh)
    cells = Cells(target.stars)
    found = resolve(target, element, cells, 0)
    with mpmath.workdps(40):
        corners = exact(whole(cells.cells, 2).physical(target.stars))
        x, y = np.moveaxis(
            corners[:, :1] + exact(element.hat[:, 1:]) @ (corners[:, 1:] - corners[:, :1]), 2, 0
        )
        gaps = (found.coefficients[:, 0] - (300 + (x - x0 - y) ** min(degree, 8))).astype(float)
    assert (
        np.sqrt(squared_values(element, cells.determinant, gaps[:, None])) <= found.rounding
    ).all()


def test_each_datum_has_the_error_of_its_terms():
    mesh, other = square(3, 5e6), square(2, 5e6)
    x, y = fd.SpatialCoordinate(mesh)
    T, foreign = (fd.Function(fd.FunctionSpace(m, "CG", 1)) for m in (mesh, other))
    for function, m in (T, mesh), (foreign, other):
        function.dat.data[:] = 300 + (m.coordinates.dat.data_ro[:, 0] - 5e6)
    for u, least, most in [
        (fd.Constant(2.0), 0, 20),
        (T - 300, 150, 1000),
        (foreign - 300, 2e6, 1e8),
        (1 - fd.cos(1e-4 * y), 0.25, 10),
        ((1 - fd.cos(fd.Constant(1e-5))) * (1 + y), 0.25, 30),
        ((1 - fd.cos(fd.Constant(1e-9))) * (1 + y), 0.25, 30),
        (1 + (x - 5e6), 2e6, 5e7),
        (fd.sin(3 * np.pi * (x - 5e6)), 2e7, 5e8),
        (fd.sin(np.pi * y), 1, 100),
        (fd.conditional(y > 1 / 3, 1e12, 1) / fd.conditional(y > 1 / 3, 1e12, 1), 1, 100),
    ]:
        found = rounding_of(u, mesh)
        assert least <= found.min() and found.max() <= most, u


@pytest.mark.parametrize("side", ["y - 1/3", "x - y"])
def test_a_step_at_a_mesh_line_adds_to_each_side_by_its_own_value(side):
    mesh = square(3)
    x, y = fd.SpatialCoordinate(mesh)
    level = {"y - 1/3": y - 1 / 3, "x - y": x + y - 1}[side]
    found = rounding_of(fd.conditional(level > 0, 1e12 * (1 + x), 1 + x), mesh)
    assert (found < 200).sum() == {"y - 1/3": 6, "x - y": 9}[side] and found.max() < 2e14


@pytest.mark.parametrize(
    "formula", ["r^-0.5", "ln(r)", "sqrt(x)", "ln((x - 0.5)^2 + (y - 0.4)^2)", "sin(r) / r"]
)
def test_singularities_keep_a_moderate_bound(formula):
    assert rounding_of(formula, square(2)).max() < 1000


@pytest.mark.parametrize("x0", [0, 1e3 / 3, 5e6 + 0.1])
def test_lower_bounds_hold_for_the_exact_values(x0):
    mesh = fd.IntervalMesh(7, x0, x0 + 1)
    for formula in f"1.3 + (3*x - {3 * x0})", f"exp(x/0.7 - {x0 / 0.7})", "1 / (1 + x/3)":
        target = as_target(formula, mesh)
        cells = Cells(target.stars)
        ends = whole(cells.cells, 1).physical(target.stars)[..., 0]
        with mpmath.workdps(40):
            least = np.array(
                [min(eval(formula, NAMES | {"x": x}) for x in exact(pair)) for pair in ends]
            )
            for bound in lower_bound_of(target, cells).bound, lower_bound_with_poles(target, cells):
                assert (bound <= least).all() and (bound >= least * (1 - 1e-5)).all(), formula


@pytest.mark.parametrize("formula", ["T^2", "max(T, 0)", "1 - cos(T)", "T^2 + 2*T + 1 - (1 + 2*T)"])
def test_what_touches_zero_does_not_look_negative(formula):
    target = as_target(formula.replace("T", "(x - 5000000.3)"), fd.IntervalMesh(5, 5e6, 5e6 + 1))
    assert lower_bound_of(target, Cells(target.stars)).sample.min() >= 0


def test_no_subdivision_pursues_rounding(monkeypatch):
    mesh = square(4)
    moved = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 4)).interpolate(mesh.coordinates)
    change = fd.inv(fd.grad(moved)) - fd.Identity(2)
    target, counts = as_target(-fd.inner(change, change), mesh), []
    enclose = target.enclose
    monkeypatch.setattr(target, "enclose", lambda p, k: counts.append(len(p)) or enclose(p, k))
    bound = lower_bound_of(target, Cells(target.stars)).bound
    assert sum(counts) <= 5 * 32 and (bound > -1e-20).all() and (bound <= 0).all()
