"""Intervals hold where rounding, the units or an exact u_h could make them fail."""

import firedrake as fd
import numpy as np
import pytest
from samples import CG, coordinates, mesh_of, unit_box

import fd_qi
from fd_qi import Diffusion, Flow, Integral, Mean, PointValue


def far_square(offset):
    square = unit_box(2, 3)
    return mesh_of(coordinates(square) + offset, square.coordinates.function_space().cell_node_list)


@pytest.mark.parametrize("dim", [1, 2])
def test_an_error_that_is_constant_and_has_no_energy(dim):
    zero = fd.Function(CG(unit_box(dim, 1), 1))
    for output in Mean(), PointValue([0.3] * dim):
        assert 300 in fd_qi.enclose(output, zero, Diffusion(boundary_value=300))


def test_a_point_that_only_one_of_two_cells_rounds_onto_their_facet():
    problem = Diffusion(boundary_value="1 + x")
    u_h = problem.galerkin(CG(mesh_of([[0], [0.5], [10]], [[0, 1], [1, 2]]), 1))
    for x in 0.5 + np.array([-1e-14, 0, 1e-14, 1e-12]):
        interval = fd_qi.enclose(PointValue(x), u_h, problem)
        assert 1 + x in interval and interval.width < 1e-9


@pytest.mark.parametrize("dim", [1, 2])
def test_a_ball_that_is_tiny_beside_its_cell(dim):
    problem = Diffusion(2, dirichlet=1)
    u_h = problem.galerkin(CG(unit_box(dim, 2), 1))
    for x in 1e-8, 1 - 1e-8:
        assert 2 * x - x**2 in fd_qi.enclose(PointValue([x, 0.3][:dim]), u_h, problem)
    with pytest.raises(fd_qi.TargetError, match="1.0e-12 away"):
        fd_qi.enclose(PointValue([1e-12, 0][:dim]), u_h, problem)


def test_data_that_are_read_far_from_the_origin():
    square, V = "(x - 1e6)^2", CG(far_square(1e6), 1)
    one = fd.Function(V).assign(1)
    for output, problem, exact in [
        (Integral(square), Diffusion(boundary_value=1), 1 / 3),
        (Integral(0, square), Diffusion(boundary_value=1), 5 / 3),
        (Flow("on_boundary"), Diffusion(square, boundary_value=1), 1 / 3),
    ]:
        interval = fd_qi.enclose(output, one, problem)
        assert exact in interval and interval.width < 1e-8


@pytest.mark.parametrize(("source", "weight"), [(1e-170, 1), (1, 1e-170)])
def test_sizes_whose_squares_underflow(source, weight):
    with pytest.raises(fd_qi.LimitError, match="underflow"):
        fd_qi.enclose(Integral(weight), fd.Function(CG(unit_box(1, 2), 1)), Diffusion(source))


def test_data_whose_squares_underflow_beside_a_small_coefficient():
    """The bound would be 1e-130, which is in range, but would lack the oscillation."""
    zero = fd.Function(CG(unit_box(1, 2), 1))
    wave = 1e-170 * fd.cos(16 * fd.pi * fd.SpatialCoordinate(zero.function_space().mesh())[0])
    problem = Diffusion(coefficient=1e-80, flux_source=fd.as_vector([wave]))
    with pytest.raises(fd_qi.LimitError, match="underflow"):
        fd_qi.estimate(zero, problem)
    with pytest.raises(fd_qi.LimitError, match="underflow"):
        fd_qi.enclose(Mean(), zero, problem)


def test_an_offset_does_not_widen_a_point_value():
    V, widths = CG(unit_box(2, 4), 3), []
    for offset in 0, 1e6:
        problem = Diffusion(boundary_value=f"{offset} + exp(x) * cos(y)")
        interval = fd_qi.enclose(PointValue((0.4, 0.5)), problem.galerkin(V), problem)
        assert offset + np.exp(0.4) * np.cos(0.5) in interval
        widths.append(interval.width)
    assert widths[1] == pytest.approx(widths[0], rel=0.05)


def test_an_exact_solution_with_a_rough_weight():
    """It gives no warning, and a run still closes the interval."""
    problem, mesh = Diffusion(dirichlet=1, neumann={2: 1}), unit_box(1, 2)
    outputs = {"moment": Integral("sqrt(x)")}
    run = fd_qi.solve(problem, mesh, 1, 1e-10, outputs=outputs, max_steps=6)
    assert run.converged and all(0.4 in step.outputs["moment"] for step in run.steps)
    assert 1e-10 < run.steps[0].outputs["moment"].width < 1e-5


def test_a_boundary_value_that_is_only_a_limit():
    problem = Diffusion(boundary_value="1 + x*ln(x)")
    u_h = problem.galerkin(CG(unit_box(1, 2), 1))
    for output in Mean(facets=1), Mean():
        assert 1 in fd_qi.enclose(output, u_h, problem)
