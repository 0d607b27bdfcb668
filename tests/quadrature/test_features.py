"""Features that samples alone would miss."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from samples import CG, seeds, unit_box, values
from sampling import OnCells
from scipy.special import gamma

import fd_qi


def sphere(dim):
    return 2 * np.pi ** (dim / 2) / gamma(dim / 2)


# A profile in s = r / width, and the integral of its squared slope times s^(d − 1).
PEAKS = {
    "gaussian": (lambda s2: fd.exp(-s2), lambda d: gamma(d / 2 + 1) / 2 ** (d / 2)),
    "lorentzian": (lambda s2: 1 / (1 + s2), lambda d: gamma(d / 2 + 1) * gamma(3 - d / 2) / 3),
    "cone": (lambda s2: fd.max_value(1 - fd.sqrt(s2), 0), lambda d: 1 / d),
    "cap": (
        lambda s2: fd.conditional(s2 < 1, (1 - s2) ** 2, 0),
        lambda d: 128 / (d + 2) / (d + 4) / (d + 6),
    ),
}


def local_best_error(u, mesh):
    return fd_qi.certify(u, CG(mesh, 1), dirichlet=None).local_best_h1


@pytest.mark.parametrize("name", PEAKS)
@pytest.mark.parametrize(("dim", "stretch"), [(1, 1), (2, 1), (2, 100), (3, 1)])
@settings(max_examples=3)
@given(seed=seeds)
def test_peaks_of_known_energy(name, dim, stretch, seed):
    """The background lies in the space, and a cell's mean gradient takes next to nothing."""
    rng, mesh, (profile, integral) = np.random.default_rng(seed), unit_box(dim, 2), PEAKS[name]
    mesh.coordinates.dat.data.reshape(-1, dim)[:, 0] *= stretch
    x, width = fd.SpatialCoordinate(mesh), 10 ** rng.uniform(-6, -3.5)
    offset = (x - fd.Constant(rng.uniform(0.1, 0.9, dim))) / width
    u = 3 + 10 * x[0] + width ** (1 - dim / 2) * profile(fd.dot(offset, offset))
    assert local_best_error(u, mesh) == pytest.approx((sphere(dim) * integral(dim)) ** 0.5, 5e-3)


@pytest.mark.parametrize("centre", [0.31, 0.5])
@pytest.mark.parametrize(("power", "radius"), [(2, 1e-9), (4, 1e-5), (8, 1e-3)])
def test_an_inclusion_whose_level_is_below_the_rounding_of_a_cell(centre, power, radius):
    mesh = unit_box(2, 2)
    level = sum((x - centre) ** power for x in fd.SpatialCoordinate(mesh))
    area = 4 * gamma(1 + 1 / power) ** 2 / gamma(1 + 2 / power)
    sources = [
        (fd.conditional(level < radius**power, 1, 0), area),
        (fd.conditional(level > radius**power, 0, 1), area),
        (fd.conditional(fd.max_value(radius**power - level, 0) > 0, 1, 0), area),
        (fd.conditional(fd.eq(fd.conditional(level < radius**power, 1, 2), 2), 0, 1), area),
        (fd.max_value(1 - level / radius**power, 0), area * power / (power + 2)),
    ]
    for source, total in sources:
        problem = fd_qi.Diffusion(source / radius**2, reaction=1, dirichlet=None)
        assert values(problem.galerkin(CG(mesh, 1))).mean() == pytest.approx(total, rel=0.05)


@settings(max_examples=6)
@given(seed=seeds)
def test_ridges_are_integrated_or_reported(seed):
    rng, mesh = np.random.default_rng(seed), unit_box(2, 3)
    (x, y), slope, start = fd.SpatialCoordinate(mesh), rng.uniform(-0.2, 0.2), rng.uniform(0.3, 0.7)
    width = 10 ** rng.uniform(-3.5, -3)
    u = fd.sin(x) + fd.exp(-(((y - start - slope * x) / width) ** 2))
    energy = (1 + slope**2) * np.sqrt(np.pi / 2) / width
    assert local_best_error(u, mesh) ** 2 == pytest.approx(energy, rel=2e-2)


@pytest.mark.parametrize("formula", ["exp(-((x - 0.3) / 1e-6)^2)", "tanh((x - 0.3) / 1e-7)"])
def test_the_warning_tells_where(formula):
    with pytest.warns(fd_qi.QuadratureWarning, match=r"any amount.*near \(0\.(3|29)"):
        assert fd_qi.certify(formula, CG(unit_box(2, 2), 1), dirichlet=None).quadrature_error == 1


@pytest.mark.parametrize(
    ("formula", "energy"),
    [
        ("cos(x) - exp(-x / 1e-10)", 5e9),
        ("atan(1e-6 / x)", np.pi / 4e-6),
        ("1e6 * (abs(x - 0.3) - 2 * abs(x - 0.300001) + abs(x - 0.300002))", 8e6),
        ("cos(x - 0.3)^1e12", np.sqrt(np.pi * 1e12) / 2),
    ],
)
def test_layers_and_narrow_hats(formula, energy):
    assert local_best_error(formula, unit_box(1, 8)) ** 2 == pytest.approx(energy, rel=1e-2)


def test_a_bump_function_is_ordinary():
    mesh = unit_box(2, 4)
    r = fd.sqrt(sum((x - 0.5) ** 2 for x in fd.SpatialCoordinate(mesh))) / 0.4
    u, V = fd.conditional(r < 1, fd.exp(-1 / (1 - r**2)), 0), CG(mesh, 1)
    found = fd_qi.certify(u, V)
    measured = OnCells(mesh, 80).total(fd.grad(u - found.interpolant) ** 2)
    assert found.error_h1**2 == pytest.approx(measured, rel=2e-3)


def test_a_singular_point_may_be_a_quadrature_point():
    mesh = unit_box(2, 2)
    at, beside = (f"((x - 1/3)^2 + (y - 1/3 - {shift})^2)^0.25" for shift in (0, 1e-5))
    assert local_best_error(at, mesh) == pytest.approx(local_best_error(beside, mesh), rel=5e-3)
    image = fd_qi.quasi_interpolate(
        "sin(x - 0.25) / (x - 0.25)", CG(unit_box(1, 2), 2), dirichlet=None
    )
    assert fd.assemble(image * fd.dx) == pytest.approx(0.97608, abs=2e-4)


JUMPS = {
    "strip": lambda x, y: fd.conditional(abs(x + 0.3 * y - 0.4) < 1e-6, 0.01, 0),
    "strip between midpoints": lambda x, y: fd.conditional(
        fd.And(x > 0.375, x < 0.375 + 2**-20), 1, 0
    ),
    "small": lambda x, y: fd.conditional(y < 0.37, 1e-4, 0),
    "disc": lambda x, y: fd.conditional((x - 0.31) ** 2 + (y - 0.77) ** 2 < 1e-12, 1, 0),
    "short, on a facet": lambda x, y: fd.conditional(
        x < 0.5, fd.exp(-((x - 0.5) ** 2 + (y - 0.31) ** 2) / 1e-12), 0
    ),
    "branch cut": lambda x, y: (
        fd.atan2(y - 0.4, x - 0.3) * (x - 0.3) ** 2 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)
    ),
    "quotient": lambda x, y: (x - 0.3) / abs(x - 0.3),
}


@pytest.mark.parametrize("stretch", [1, 100])
@pytest.mark.parametrize("name", JUMPS)
def test_jumps_are_found(name, stretch):
    mesh = fd.RectangleMesh(4, 4, 1, 1 / stretch)
    x, y = fd.SpatialCoordinate(mesh)
    with pytest.raises(fd_qi.TargetError, match="jumps"):
        local_best_error(fd.sin(3 * x) * fd.cos(stretch * y) + JUMPS[name](x, stretch * y), mesh)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("profile", ["exp(-D / 1e-12)", "max(1 - D / 1e-12, 0)"])
def test_a_short_stretch_of_the_boundary_is_found(dim, profile):
    distance = "((x - 0.31)^2 + y^2" + " + (z - 0.6)^2" * (dim == 3) + ")"
    u = "sin(pi*x) * sin(pi*y)" + " * sin(pi*z)" * (dim == 3) + " + 1e-3 * " + profile
    with pytest.raises(fd_qi.BoundaryError, match=r"at \(0\.(31|309999)"):
        fd_qi.certify(u.replace("D", distance), CG(unit_box(dim, 2), 1))


@pytest.mark.parametrize(
    "formula", ["sin(x) + 1e-4 * ln((x - 0.31)^2 + (y - 0.6)^2)", "x / r", "x^0.4"]
)
def test_infinite_energy_on_a_background(formula):
    with pytest.raises(fd_qi.TargetError, match="diverges"):
        local_best_error(formula, unit_box(2, 4))


@pytest.mark.parametrize(
    ("dim", "cancelling", "plain"),
    [
        (1, "sqrt(2 - 2*cos(7*x))", "2 * abs(sin(3.5*x))"),
        (1, "acos(cos(7*x))", "abs(pi - abs(7*x - pi))"),
        (1, "sqrt(x*x - 0.6*x + 0.09)", "abs(x - 0.3)"),
        (2, "(x*x + y*y - 0.6*x - 0.8*y + 0.25)^0.3", "((x - 0.3)^2 + (y - 0.4)^2)^0.3"),
        (2, "sqrt(r^2 + 0.25 - r * cos(theta))", "sqrt((x - 0.5)^2 + y^2)"),
    ],
)
def test_terms_that_cancel_under_a_root(dim, cancelling, plain):
    found, expected = (local_best_error(u, unit_box(dim, 3)) for u in (cancelling, plain))
    assert found == pytest.approx(expected, rel=5e-3)


def test_cancellation_hides_no_singularity():
    mesh = unit_box(1, 4)
    for centre in 0, 0.3:
        with pytest.raises(fd_qi.TargetError, match="diverges"):
            local_best_error(f"100 * sin(20*x) + (1 - cos(x - {centre}))^0.25", mesh)
    with pytest.warns(fd_qi.QuadratureWarning):  # A third of this energy lies below 1e-8.
        local_best_error("(1 - cos(x))^0.27", mesh)
    with pytest.raises(fd_qi.TargetError, match="NaN"):
        local_best_error("sqrt(1 - 1e-9 - cos(x - 0.3))", mesh)


def test_underflow_gives_no_bound_of_zero():
    V = CG(unit_box(2, 2), 1)
    with pytest.raises(fd_qi.LimitError, match="underflow"):
        fd_qi.certify("1e-170 * sin(x)", V, dirichlet=None)
    for data in {"source": 1e-170}, {"boundary_value": "1e-170 * x"}, {"coefficient": 1e-170}:
        with pytest.raises(fd_qi.LimitError, match="underflow"):
            fd_qi.estimate(fd.Function(V), fd_qi.Diffusion(**data))


def test_a_callable_is_sampled_densely_and_says_so():
    def peak(x):
        return np.exp(-1e5 * ((x[0] - 0.51) ** 2 + (x[1] - 0.117) ** 2))

    def slopes(x):
        return -2e5 * (x - np.array([[0.51], [0.117]])) * peak(x)

    V = CG(unit_box(2, 2), 1)
    r = fd_qi.certify(peak, V, gradient=slopes)
    assert r.local_best_h1 == pytest.approx(np.sqrt(np.pi), rel=5e-3)
    assert r.sampled and "sampled=True" in repr(r) and not fd_qi.certify(0, V).sampled
    with pytest.raises(fd_qi.TargetError, match=r"jumps near \(0.37"):
        fd_qi.certify(lambda x: peak(x) + 0.01 * (x[0] < 0.37), V, gradient=slopes, dirichlet=None)


def test_allowances_follow_the_rounding():
    near, far = unit_box(2, 4), unit_box(2, 4)
    far.coordinates.dat.data[:] += 1e7
    formula = "sin(X) * abs(Y - 0.5) + sqrt(Y + 1)"
    expected = local_best_error(formula.replace("X", "x").replace("Y", "y"), near)
    moved = formula.replace("X", "(x - 1e7)").replace("Y", "(y - 1e7)")
    assert local_best_error(moved, far) == pytest.approx(expected, rel=1e-6)

    options = {"degree": 2, "dirichlet": None, "tolerance": 0.05}
    assert fd_qi.adapt("((x - 1)^2 + (y - 1)^2)^0.125", near, **options).converged
    assert fd_qi.adapt("sin(pi*x) * sin(pi*y) + 1e10", near, **options).converged
    step = fd.Function(fd.FunctionSpace(near, "DG", 0)).assign(1e13)
    step.dat.data[3] += 1
    with pytest.raises(fd_qi.TargetError, match="jumps by 1"):
        local_best_error(step, near)


def test_j_sees_a_jump_in_any_form():
    mesh, source = unit_box(1, 2), unit_box(1, 10)
    J = fd_qi.QuasiInterpolator(CG(mesh, 1), dirichlet=None)
    steps = fd.Function(fd.FunctionSpace(source, "DG", 0))
    steps.interpolate(fd.conditional(fd.SpatialCoordinate(source)[0] > 0.2, 1, 0))
    # On the first cell, the mean is 0.6 and the rise is 1.
    assert np.sort(values(J(steps))) == pytest.approx([0.1, 1, 1.05])
    for u in (
        "(1 + sign(x - 0.2)) / 2",
        "(1 + tanh(1e6 * (x - 0.2))) / 2",
        lambda x: 1.0 * (x > 0.2),
    ):
        assert values(J(u)) == pytest.approx(values(J(steps)), abs=0.05)
