"""``max_error`` is above the largest error, whatever u_h is."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import sector
from manufactured import Known, halves, jittered, known
from samples import CG, unit_box
from sampling import OnCells, Samples, interpolated

import fd_qi
from fd_qi.diffusion.estimate import reconstruction_of
from fd_qi.diffusion.maximum.bound import _densities


def largest_error(u, u_h):
    """Sample the error, on the facets too."""
    mesh, grid = u_h.function_space().mesh(), np.linspace(0, 1, 15)
    points = np.stack(np.meshgrid(*[grid] * mesh.geometric_dimension), -1)
    points = points.reshape(-1, mesh.geometric_dimension)
    return np.abs(Samples(mesh, points[None, points.sum(axis=1) < 1.001])(u - u_h)).max()


def solution(mesh, kind):
    if kind == "robin":
        return known(mesh, "dirichlet")._replace(dirichlet=None, alpha=30.0)
    if kind == "varying robin":
        x = fd.SpatialCoordinate(mesh)
        return known(mesh, "dirichlet")._replace(dirichlet=1, alpha=20 * x[0] ** 2)
    return known(mesh, kind)


KINDS = ["dirichlet", "tensor", "reaction", "varying", "varying tensor", "robin", "varying robin"]


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(("seed", "kind"), [*enumerate(KINDS)])
def test_good_and_poor_approximations(dim, seed, kind):
    mesh, rng, degree = jittered(dim, 4, seed), np.random.default_rng(seed), 1 + seed % 3
    exact = solution(mesh, kind)
    problem = exact.problem(mesh)
    good = problem.galerkin(CG(mesh, degree))
    shifted, jumping = good.copy(True), interpolated(fd.FunctionSpace(mesh, "DG", degree), good)
    shifted.dat.data[:] += 0.5
    jumping.dat.data[:] += 0.1 * rng.standard_normal(len(jumping.dat.data))
    for u_h, loss in (good, 200), (shifted, 60), (jumping, 100):
        error = largest_error(exact.u, u_h)
        assert error <= fd_qi.estimate(u_h, problem).max_error <= loss * error


@pytest.mark.parametrize(
    "problem", [{}, {"dirichlet": None, "robin": 1e3}, {"dirichlet": None, "reaction": 1e4}]
)
def test_the_maximum_principle_is_sharp(problem):
    """u = 0, so the error of u_h = 1 is 1, and it is all in g, τ or ρ."""
    u_h = fd.Function(CG(unit_box(2, 2), 1)).assign(1)
    assert 1 <= fd_qi.estimate(u_h, fd_qi.Diffusion(**problem)).max_error < 1.5


@pytest.mark.parametrize("c", [1e2, 1e5, 1e8])
def test_a_strong_reaction_costs_nothing(c):
    mesh = jittered(2, 4)
    exact = known(mesh, "dirichlet")._replace(c=c)
    u_h = (problem := exact.problem(mesh)).galerkin(CG(mesh, 1))
    error = largest_error(exact.u, u_h)
    assert error <= fd_qi.estimate(u_h, problem).max_error < 30 * error


@pytest.mark.parametrize(
    "data", [{"reaction": 1e12, "source": 3e14}, {"robin": 1e12, "ambient": 300}]
)
def test_a_strong_reaction_does_not_magnify_rounding(data):
    u_h = fd.Function(CG(unit_box(2, 2), 2)).assign(300 + 2.0**-23)
    bound = fd_qi.estimate(u_h, fd_qi.Diffusion(dirichlet=None, **data)).max_error
    assert 2.0**-23 <= bound < 1e-3


def test_a_strong_reaction_on_curved_cells():
    """For u_h = 300, the error is x y, whose largest value is 2, at the middle of the outer arc."""
    mesh = sector(2, order=3, n=2)
    x, y = fd.SpatialCoordinate(mesh)
    problem = Known(300 + x * y, c=1e8, dirichlet=None).problem(mesh)
    u_h = fd.Function(CG(mesh, 1)).assign(300)
    assert 2 <= fd_qi.estimate(u_h, problem).max_error < 60


def test_the_bound_is_near_sharp_on_an_interval():
    """The error of u_h = 0 for a unit flow through a bar is that of Green's function itself."""
    problem = fd_qi.Diffusion(dirichlet=1, neumann={2: 1})
    assert 1 <= fd_qi.estimate(fd.Function(CG(unit_box(1, 40), 1)), problem).max_error < 1.4


@pytest.mark.parametrize("datum", ["source", "flux_source", "boundary_value", "neumann"])
def test_a_spike_between_the_nodes(datum):
    mesh = unit_box(2, 2)
    x, y = fd.SpatialCoordinate(mesh)
    if datum in ("source", "flux_source"):
        u = fd.exp(-((x - 0.31) ** 2 + (y - 0.57) ** 2) / 0.01**2)
        data = {datum: -fd.div(fd.grad(u)) if datum == "source" else -fd.grad(u)}
    else:  # harmonic, with the peak 1 at (0.31, 0)
        u = 1e-3 * (y + 1e-3) / ((x - 0.31) ** 2 + (y + 1e-3) ** 2)
        data = {"boundary_value": u}
        if datum == "neumann":
            data |= {"dirichlet": [1, 2, 4], "neumann": {3: -u.dx(1)}}
    bound = fd_qi.estimate(fd.Function(CG(mesh, 2)), fd_qi.Diffusion(**data)).max_error
    assert 1 <= bound < (1.5 if datum == "boundary_value" else 1e3)


@pytest.mark.parametrize(("name", "power"), [("nist-corner", 2 / 3), ("nist-slit", 1 / 2)])
def test_a_corner_whose_side_lies_along_the_cut_of_the_angle(name, power):
    case = fd_qi.case(name)
    x, y = fd.SpatialCoordinate(mesh := case.mesh())
    u = (x**2 + y**2) ** (power / 2) * fd.sin(power * (fd.pi + fd.atan2(-y, -x)))
    bound = fd_qi.estimate(u_h := case.problem.galerkin(CG(mesh, 3)), case.problem)
    assert np.abs(OnCells(mesh, 12)(u - u_h)).max() <= bound.max_error < 5 * bound.upper


@pytest.mark.parametrize("height", [0, 1e-6])
def test_boundary_values_at_high_accuracy(height):
    """A harmonic spike of this ``height`` hides on a facet, under a solution that is 10⁶ larger."""
    mesh = unit_box(2, 2)
    x, y = fd.SpatialCoordinate(mesh)
    smooth = fd.exp(x) * fd.cos(y)
    u = smooth + height * 1e-3 * (y + 1e-3) / ((x - 0.31) ** 2 + (y + 1e-3) ** 2)
    u_h = interpolated(CG(mesh, 8), smooth)
    bound = fd_qi.estimate(u_h, fd_qi.Diffusion(boundary_value=u)).max_error
    assert max(height, largest_error(smooth, u_h)) <= bound < 2 * height + 1e-9


def test_a_constant_boundary_value_that_rounding_has_lost():
    lost = (fd.Constant(1e16) + fd.Constant(1)) - fd.Constant(1e16)
    u_h = fd.Function(CG(unit_box(2, 1), 1))
    assert 1 <= fd_qi.estimate(u_h, fd_qi.Diffusion(boundary_value=lost)).max_error < 100


def test_a_step_in_g_that_is_too_small_to_be_refused():
    mesh = unit_box(2, 2)
    x, _ = fd.SpatialCoordinate(mesh)
    problem = fd_qi.Diffusion(boundary_value=x + fd.conditional(abs(x - 0.31) < 0.01, 5e-10, 0))
    assert 5e-10 <= fd_qi.estimate(interpolated(CG(mesh, 2), x), problem).max_error < 1e-3


def test_units_in_which_the_square_of_the_residual_underflows():
    u_h = fd.Function(CG(unit_box(2, 1), 5)).assign(1e-70)
    problem = fd_qi.Diffusion(coefficient=1e-100, reaction=1e-96, dirichlet=None)
    assert 1e-70 <= fd_qi.estimate(u_h, problem).max_error < 1.5e-70


def test_all_of_tau_meets_the_variation_of_green_where_robin_vanishes_in_part():
    """Γ − Γ̄_K has no zero mean on a facet, so the mean of τ may not be taken out."""
    mesh = unit_box(2, 2)
    problem = fd_qi.Diffusion(dirichlet=None, robin={3: fd.SpatialCoordinate(mesh)[0] ** 2})
    fields = reconstruction_of(fd.Function(CG(mesh, 1)).assign(1), problem, 0.005)
    densities, boundary = _densities(fields), fields.form.boundary
    # By the Cauchy–Schwarz inequality, |∫τ| ≤ √|F| ‖τ‖.
    most = boundary.gather(densities.oscillation[boundary] * np.sqrt(boundary.region.measure))
    assert densities.imbalances.max() > 0.01 and (densities.imbalances <= most * (1 + 1e-9)).all()
    assert (densities.imbalances > 0.5 * most)[densities.imbalances > 0.01].all()


def test_a_source_that_is_only_square_integrable():
    mesh = unit_box(2, 4)
    x, y = fd.SpatialCoordinate(mesh)
    exact = Known((x**2 + y**2) ** 0.75)
    u_h = (problem := exact.problem(mesh)).galerkin(CG(mesh, 2))
    error = largest_error(exact.u, u_h)
    assert error <= fd_qi.estimate(u_h, problem).max_error < 200 * error


@pytest.mark.parametrize("dim", [1, 2])
def test_two_materials_in_kelvin(dim):
    """An exact u_h leaves only rounding, and one that is off by 10⁻⁶ is told from it."""
    mesh = halves(jittered(dim, 4))
    x = fd.SpatialCoordinate(mesh)[0]
    u = 300 + fd.conditional(x < 0.5, x, 0.5 + (x - 0.5) / 100)
    problem = fd_qi.Diffusion(
        coefficient={21: 1, 22: 100}, dirichlet=1, boundary_value=300, neumann={2: 1}
    )
    u_h = interpolated(CG(mesh, 2), u)
    assert largest_error(u, u_h) <= fd_qi.estimate(u_h, problem).max_error < 1e-7
    wrong = interpolated(CG(mesh, 2), u + 1e-6 * x)
    assert 1e-6 <= fd_qi.estimate(wrong, problem).max_error < 1e-4


@pytest.mark.parametrize(
    ("dim", "data", "message"),
    [
        (3, {}, "1D and 2D only.*PointValue"),
        (2, {"dirichlet": None}, "free constant"),
        (2, {"velocity": (1, 0)}, "velocity.*PointValue"),
        (2, {"coefficient": "1 + (x*x + y*y)**-0.1"}, "coefficient cannot be shown.*PointValue"),
        (2, {"flux_source": ("(x*x + y*y)**-0.1", 0)}, "flux_source cannot be shown.*PointValue"),
    ],
)
def test_refusals(dim, data, message):
    bound = fd_qi.estimate(fd.Function(CG(unit_box(dim, 1), 1)), fd_qi.Diffusion(**data))
    with pytest.raises(fd_qi.FdQiError, match=message):
        _ = bound.max_error
