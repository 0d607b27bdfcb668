"""Kelvin, map coordinates, foils and penalties: inputs at which rounding shows."""

import re
from fractions import Fraction
from math import log, pi, tanh

import firedrake as fd
import numpy as np
import pytest
from samples import CG

import fd_qi
from fd_qi import Diffusion, Flow, Integral, Mean, PointValue
from fd_qi.meshes.arrays import build_mesh, mesh_arrays

NORTH = 6e6  # a map coordinate, in metres


def holds(interval, exact):
    return Fraction(interval.lower) <= exact <= Fraction(interval.upper)


def on_the_map(mesh, sides):
    """Stretch a unit box and move it north. Return its sides as they are stored."""
    x = mesh.coordinates.dat.data
    x[:] = x * sides + [4e5, NORTH, 0][: len(sides)]
    return [Fraction(axis.max()) - Fraction(axis.min()) for axis in x.T]


@pytest.mark.parametrize("thickness", [35e-5, 1e-5])
def test_a_flow_along_a_foil(thickness):
    foil = Diffusion(coefficient=200, reaction=1800, dirichlet={1: 50})
    mesh, outputs = fd.RectangleMesh(6, 1, 1, thickness), {"root": Flow(1)}
    run = fd_qi.solve(foil, mesh, 4, 1e-9, 500, outputs=outputs, relative=True)
    assert all(-50 * 200 * 3 * tanh(3) * thickness in step.outputs["root"] for step in run.steps)
    assert run.outputs["root"].relative_width < 1e-12 / thickness**2


def test_a_source_that_is_a_difference_of_temperatures():
    mesh = fd.UnitIntervalMesh(2)
    T = fd.Function(CG(mesh, 1)).interpolate(273 + fd.SpatialCoordinate(mesh)[0] / 4096)
    problem = Diffusion(T - 273)
    flow = fd_qi.enclose(Flow(2), problem.galerkin(CG(mesh, 3)), problem)
    assert holds(flow, Fraction(1, 3 * 4096)) and flow.width < 1e-11


@pytest.mark.parametrize("datum", ["boundary_value", "coefficient", "robin"])
def test_a_constant_that_is_a_difference_of_temperatures(datum):
    """Each of the three rods passes the flow d, or d / (1 + d)."""
    d, exact = fd.Constant(300) + 1e-6 - 300, Fraction(1e-6)
    problem, exact = {
        "boundary_value": (Diffusion(dirichlet={1: 0, 2: d}), exact),
        "coefficient": (Diffusion(coefficient=d, dirichlet={1: 0, 2: 1}), exact),
        "robin": (Diffusion(dirichlet=1, robin={2: d}, ambient=1), exact / (1 + exact)),
    }[datum]
    flow = fd_qi.enclose(Flow(1), problem.galerkin(CG(fd.UnitIntervalMesh(2), 1)), problem)
    assert holds(flow, exact) and flow.width < 1e-11


def test_a_graded_rod_on_the_map():
    mesh, rise = fd.IntervalMesh(3, NORTH, NORTH + 1), f"(1 + 2 * (x - {NORTH}))"
    rod = Diffusion(coefficient=rise, dirichlet={1: 0, 2: 1})
    run = fd_qi.solve(rod, mesh, 6, 1e-12, outputs={"flow": Flow(1)})
    assert run.reason == "rounding" and 2 / log(3) in run.outputs["flow"]
    assert run.outputs["flow"].width < 1e-6

    run = fd_qi.eigenvalues(Diffusion(coefficient=f"{rise}^2"), mesh, 1, 8, 1e-12)
    assert run.reason == "rounding" and 1 + (2 * pi / log(3)) ** 2 in run.intervals[0]
    assert run.intervals[0].relative_width < 1e-6


def test_eigenvalues_on_the_map_are_those_at_the_origin():
    problem = Diffusion(dirichlet=None, robin={1: 40, 2: 5e7})
    near, far = (
        fd_qi.eigenvalues(problem, fd.IntervalMesh(1, x, x + 5), 5, 5, 1e-8) for x in (0, NORTH)
    )
    assert near.converged and far.converged
    assert (np.maximum(near.lower, far.lower) <= np.minimum(near.upper, far.upper)).all()


def test_refinement_rounds_vertices_off_a_slanted_side():
    """The Poincaré constant of a right isosceles triangle is its leg over π √5."""
    mesh, (a, b) = fd.UnitTriangleMesh(), np.round(np.array([0.28, 0.96]) * 2**30) / 2**30
    x = mesh.coordinates.dat.data
    x[:] = x @ [[a, b], [-b, a]] + NORTH
    found = fd_qi.poincare_constant(mesh, tolerance=1e-10, degree=6)
    assert found.reason == "rounding" and np.hypot(a, b) / (pi * 5**0.5) in found
    assert found.width < 1e-6


def test_refinement_rounds_vertices_off_the_rim_of_a_marker():
    """Heat enters through half of the top of a block, up to its diagonal."""
    cube = fd.UnitCubeMesh(1, 1, 1)
    width, depth, _ = on_the_map(cube, [0.7123, 0.9371, 0.8])
    arrays = mesh_arrays(cube)
    arrays.facet_markers[6] = arrays.facet_markers[6][:1]
    problem, outputs = Diffusion(dirichlet=5, neumann={6: 1}), {"out": Flow(5), "mean": Mean()}
    run = fd_qi.solve(
        problem, build_mesh(arrays), 1, 1e-9, outputs=outputs, max_steps=3, marking="uniform"
    )
    assert len(run.steps) == 3
    assert all(holds(step.outputs["out"], width * depth / 2) for step in run.steps)


def test_a_weight_that_balances_on_the_map():
    mesh = fd.SquareMesh(2, 2, 8)
    x = mesh.coordinates.dat.data
    x[(x == 4).all(axis=1)] = 3.7, 4.9
    x += 4e5, NORTH
    floating = Diffusion(dirichlet=None, neumann={3: -1, 4: 1})
    u_h = floating.galerkin(CG(mesh, 2))
    moment = fd_qi.enclose(Integral(f"y - {NORTH + 4}"), u_h, floating)
    assert holds(moment, Fraction(8**4, 12)) and moment.relative_width < 1e-6


def test_a_point_near_a_vertex_of_a_long_cell_stays_where_it_is():
    mesh = fd.RectangleMesh(2, 2, 3000, 0.3)
    mesh.coordinates.dat.data[:, 0] += NORTH
    problem, x = Diffusion(boundary_value=f"x - {NORTH}"), NORTH + 1500.0002
    value = fd_qi.enclose(PointValue((x, 0)), problem.galerkin(CG(mesh, 1)), problem)
    assert x - NORTH in value and value.width < 1e-5


def test_a_point_in_the_middle_of_an_edge_on_the_map():
    mesh = fd.UnitSquareMesh(1, 1)
    on_the_map(mesh, [0.7123, 0.9371])
    problem = Diffusion(source=3, reaction=3, boundary_value=1)
    centre = PointValue(mesh.coordinates.dat.data_ro.mean(axis=0))
    value = fd_qi.enclose(centre, problem.galerkin(CG(mesh, 2)), problem)
    assert 1 in value and value.width < 1e-10


@pytest.mark.parametrize(("cold", "digits"), [(0, 11), (273.15, 9)])
def test_a_penalty_gives_narrow_intervals(cold, digits):
    """A Robin coefficient of 10¹⁰ holds both sides of a wall, in degrees Celsius and in kelvin."""
    warm, alpha = cold + 20, 10**10
    wall = Diffusion(dirichlet=None, robin={1: alpha, 2: alpha}, ambient={1: cold, 2: warm})
    u_h = wall.galerkin(CG(fd.UnitSquareMesh(4, 4), 2))
    flow = (Fraction(warm) - Fraction(cold)) / (1 + Fraction(2, alpha))
    inside = Fraction(cold) + flow * (Fraction(1, alpha) + Fraction(0.2))
    for output, exact in (Flow(1), flow), (Flow(2), -flow):
        found = fd_qi.enclose(output, u_h, wall)
        assert holds(found, exact) and found.relative_width < 10.0**-digits
    found = fd_qi.enclose(PointValue((0.2, 0.45)), u_h, wall)
    assert holds(found, inside) and found.width < 1e-7


def test_an_output_that_is_exact_at_once_has_converged():
    outputs = {"all": Flow("on_boundary"), "centre": Mean()}
    run = fd_qi.solve(Diffusion(3), fd.UnitSquareMesh(3, 3), 2, None, outputs=outputs)
    assert run.converged and 3 in run.outputs["all"] and run.outputs["all"].width < 1e-11


@pytest.mark.parametrize("cells", [3, 5, 6, 7])
def test_a_printed_estimate_holds_the_error(cells):
    """For −u″ = 1 the error is h / √12, and both bounds have it to many more digits than print."""
    problem = Diffusion(1)
    bound = fd_qi.estimate(problem.galerkin(CG(fd.UnitIntervalMesh(cells), 1)), problem)
    assert bound.lower > 0.99 * bound.upper
    numbers = dict(re.findall(r"(\w+)=([-+.\de]+)", repr(bound)))
    assert float(numbers["lower"]) <= 1 / (cells * 12**0.5) <= float(numbers["upper"])
