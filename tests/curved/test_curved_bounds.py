"""galerkin, estimate and enclose on curved meshes, against solutions that are known."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import mapped, node_positions, sector
from curved_problems import TENSOR, dome, over_dome, solution, warped_box, with_all_data

import fd_qi
from fd_qi.elements.spaces import cell_values, from_cell_values


def CG(mesh, degree):
    return fd.FunctionSpace(mesh, "CG", degree)


def nodal(V, f):
    """Interpolate f(x) into a Lagrange space, with no form to compile."""
    x = node_positions(V.mesh(), V.ufl_element().degree()).swapaxes(0, 1)
    return from_cell_values(V, f(x)[:, None], "f")


def assert_holds(interval, exact, width):
    assert exact in interval and interval.width < width


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_bounds_bracket_the_error(dim):
    mesh = dome(dim, 2 if dim < 3 else 1)
    u, A, c, alpha, problem = with_all_data(mesh)
    u_h = problem.galerkin(CG(mesh, 2))
    e, found = u - u_h, fd_qi.estimate(u_h, problem)
    energy = (fd.dot(A * fd.grad(e), fd.grad(e)) + c * e**2) * fd.dx(degree=14)
    error = fd.assemble(energy + alpha * e**2 * fd.ds(2 * dim, degree=14)) ** 0.5
    assert 0.6 * error < found.lower <= error <= found.upper < 1.8 * error


@pytest.mark.parametrize("dim, width", [(1, 1e-7), (2, 1e-4), (3, 5e-2)])
def test_each_linear_output(dim, width):
    mesh = dome(dim, 2 if dim < 3 else 1)
    problem, top = with_all_data(mesh)[-1], 2 * dim

    def slope(x):  # ∂u/∂x₀
        return solution(x) / 2 - (dim == 1) * np.exp(x[0] / 2) * np.sin(x[0])

    on_top = over_dome(dim, solution, top=True)
    wanted = {
        fd_qi.Mean(): over_dome(dim, solution) / over_dome(dim, lambda x: 1),
        fd_qi.Mean(facets=top): on_top / over_dome(dim, lambda x: 1, top=True),
        fd_qi.Integral("x", {top: 2}): over_dome(dim, lambda x: x[0] * solution(x)) + 2 * on_top,
        fd_qi.Integral(0, gradient_weight=fd.as_vector(np.eye(dim)[0])): over_dome(dim, slope),
    }
    outputs = {str(number): output for number, output in enumerate(wanted)}
    run = fd_qi.solve(problem, mesh, 4 if dim < 3 else 3, outputs=outputs, max_steps=1)
    for interval, exact in zip(run.outputs.values(), wanted.values(), strict=True):
        assert_holds(interval, exact, width)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_linear_solution_is_found_to_rounding(dim):
    """x is in the space of the coordinates, and a false pull-back would leave a residual."""
    mesh, slope = dome(dim, 1), np.arange(1.0, dim + 1)
    A, n = TENSOR[:dim, :dim], fd.FacetNormal(mesh)
    problem = fd_qi.Diffusion(
        coefficient=fd.as_matrix(A.tolist()),
        dirichlet={1: fd.dot(fd.as_vector(slope), fd.SpatialCoordinate(mesh))},
        neumann=fd.dot(fd.as_vector(A @ slope), n),
    )
    u_h = nodal(CG(mesh, 3), lambda x: np.tensordot(slope, x, 1))
    assert fd_qi.estimate(u_h, problem).upper < 1e-8
    assert np.allclose(problem.galerkin(CG(mesh, 3)).dat.data_ro, u_h.dat.data_ro, atol=1e-5)
    assert_holds(fd_qi.enclose(fd_qi.Flow(1), u_h, problem), (A @ slope)[0], 1e-6)


@pytest.mark.parametrize("dim, order", [(2, 8), (3, 6)])
def test_the_flow_through_a_sector(dim, order):
    mesh, problem = sector(dim, order, n=2, angle=0.7), fd_qi.Diffusion(dirichlet={1: 0, 2: 1})
    flow = fd_qi.enclose(fd_qi.Flow(1), problem.galerkin(CG(mesh, 3)), problem)
    assert_holds(flow, 0.7 / np.log(2), 1e-4)


def test_a_point_value_and_the_extremes():
    """u = ln r."""
    mesh, problem = sector(2, 8, n=3, angle=1), fd_qi.Diffusion(dirichlet=1, neumann={2: 0.5})
    wanted = {
        fd_qi.PointValue([1.2, 0.9]): np.log(1.5),
        fd_qi.Maximum(): np.log(2),
        fd_qi.Minimum(facets=2): np.log(2),
    }
    outputs = {str(number): output for number, output in enumerate(wanted)}
    run = fd_qi.solve(problem, mesh, 3, 1e-2, outputs=outputs)
    for interval, exact in zip(run.outputs.values(), wanted.values(), strict=True):
        assert_holds(interval, exact, 1e-2)


@pytest.mark.parametrize("order", [1, 3, 8])
def test_theta_is_the_true_angle_and_zero_above_its_cut(order):
    mesh = sector(2, order, n=3, angle=1)
    problem = fd_qi.Diffusion(dirichlet=[3, 4], boundary_value="theta")
    u_h = problem.galerkin(CG(mesh, 3))
    assert (u_h.dat.data_ro.min(), u_h.dat.data_ro.max()) == pytest.approx((0, 1), abs=1e-12)
    if order == 8:
        assert_holds(fd_qi.enclose(fd_qi.Flow(3), u_h, problem), np.log(2), 2e-6)


def test_functions_of_the_first_mesh_as_data():
    """u = x, for A = 1 + x. The Functions are exact, since x is in their space."""
    mesh = dome(2, 1)
    A, g = nodal(CG(mesh, 3), lambda x: 1 + x[0]), nodal(CG(mesh, 3), lambda x: x[0])
    problem = fd_qi.Diffusion(source=g - 1, coefficient=A, reaction=1, boundary_value=g)
    run = fd_qi.solve(problem, mesh, 1, 2e-3, outputs={"mean": fd_qi.Mean()})
    assert len(run.steps) > 1
    assert_holds(run.outputs["mean"], 0.5, 2e-3)


def test_a_floating_part_has_mean_zero_in_the_true_cells():
    mesh = warped_box(2)
    problem = fd_qi.Diffusion(source="pi^2 * cos(pi*x)", dirichlet=None)
    u_h = problem.galerkin(CG(mesh, 4))
    assert np.allclose(
        cell_values(u_h)[:, 0], np.cos(np.pi * node_positions(mesh, 4)[:, 0]), 0, 5e-3
    )
    assert_holds(fd_qi.enclose(fd_qi.Integral("x - 0.5"), u_h, problem), -2 / np.pi**2, 1e-5)
    with pytest.raises(fd_qi.BoundaryError):  # It balances on the straight cells alone.
        fd_qi.Diffusion(1, dirichlet=None, neumann={3: -1}).galerkin(CG(dome(2, 1), 1))


def test_a_discontinuous_function():
    """u = 0, and u_h is 1 on the dome less its bottom: its error is found from the areas."""
    mesh = dome(2)
    u_h = from_cell_values(fd.FunctionSpace(mesh, "DG", 0), np.ones((8, 1, 1)), "u_h")
    found = fd_qi.estimate(u_h, fd_qi.Diffusion(reaction=1, dirichlet=None))
    assert found.lower <= (7 / 6) ** 0.5 <= found.upper < 1.2 * found.lower

    x = node_positions(mesh, 3)[:, :1] * np.arange(8)[:, None, None] / 7  # ∇u_h = (k / 7, 0)
    u_h = from_cell_values(fd.FunctionSpace(mesh, "DG", 3, variant="spectral"), x, "u_h")
    found = fd_qi.estimate(u_h, fd_qi.Diffusion())
    error = fd.assemble(fd.grad(u_h) ** 2 * fd.dx(degree=14)) ** 0.5
    assert 0.3 * error < found.lower <= error <= found.upper


def test_the_flux_is_equilibrated_on_the_curved_cells():
    mesh, problem = dome(2), fd_qi.Diffusion(source=1)
    u_h = problem.galerkin(CG(mesh, 2))
    found = fd_qi.estimate(u_h, problem)
    gap = fd.assemble((fd.grad(u_h) + found.flux) ** 2 * fd.dx(degree=14)) ** 0.5
    assert 0.9 * found.upper < gap <= found.upper
    assert fd.assemble(fd.dot(found.flux, fd.FacetNormal(mesh)) * fd.ds) == pytest.approx(7 / 6)


@pytest.mark.parametrize("seed", range(4))
def test_strongly_bent_cells_among_straight_ones(seed):
    """The left half of the square is straight. The integral of the torsion function is known."""
    a, b = np.random.default_rng(seed).uniform(-1, 1, 2)

    def bend(x, y):
        bump = np.maximum(x - 0.5, 0) * (1 - x)
        return [x + 1.5 * a * bump, y + 12 * b * bump * y * (1 - y)]

    mesh, problem = mapped(fd.UnitSquareMesh(2, 2), bend, 4), fd_qi.Diffusion(source=1)
    run = fd_qi.solve(problem, mesh, 1 + seed, 0, outputs={"J": fd_qi.Mean()}, max_steps=3)
    assert all(0.03514425373878843 in step.outputs["J"] for step in run.steps)
    assert run.outputs["J"].width < 2e-2 / 10**seed
