"""Boundary values that tie, meet, jump, or have no use inside the cells."""

import firedrake as fd
import numpy as np
import pytest
from closed_forms import marked
from manufactured import Known, jittered
from samples import CG, coordinates, mesh_of, unit_box
from sampling import interpolated

import fd_qi

ONE_SINE = np.sqrt(np.pi / 2 / np.tanh(np.pi))  # the norm of u, for sin πx on top of a square


def bracket(mesh, degree=1, u_h=0, **data):
    r = fd_qi.estimate(fd.Function(CG(mesh, degree)).assign(u_h), fd_qi.Diffusion(**data))
    return r.lower, r.upper


def slanted(roundings):
    """Return a triangle whose vertices on x + y = 1 are off it by so many ``roundings``."""
    t, count = np.linspace(0, 1, len(roundings)), len(roundings)
    side = np.column_stack([t, 1 - t]) * (1 + np.array(roundings)[:, None] * np.finfo(float).eps)
    return mesh_of([*side, [0, 0]], [[i, i + 1, count] for i in range(count - 1)])


def test_a_condition_that_switches_on_a_slanted_side():
    def upper(roundings, g):
        mesh = slanted(roundings)
        return bracket(mesh, boundary_value=g(*fd.SpatialCoordinate(mesh)))[1]

    def on_side(x, y):
        return fd.conditional(x + y >= 1, x * y, 0)

    # DirichletBC reads some of these vertices as inside, and one whole facet.
    expected = upper([0] * 5, lambda x, y: x * y)
    assert upper([0, -1, -1, 1, 0], on_side) == pytest.approx(expected, rel=1e-6)
    assert upper([-1] * 5, on_side) == 0
    with pytest.raises(fd_qi.TargetError, match="Rounding decides"):
        upper([-1, -1, 0, -1, -1], on_side)
    harmless = upper([-1, -1, 0, -1, -1], lambda x, y: fd.conditional(x + y >= 1, 0, 1 - x - y))
    assert harmless == pytest.approx(upper([0] * 5, lambda x, y: 1 - x - y))


@pytest.mark.parametrize("mismatch", [0, 9e-4])
def test_joined_markers_keep_their_detail(mismatch):
    g = {(1, 2, 3): 1e6 + mismatch, 4: "1e6 + 1e-3 * sin(24*pi*x)"}
    lower, upper = bracket(unit_box(2, 4), u_h=1e6, boundary_value=g)
    error = 1e-3 * np.sqrt(12 * np.pi)
    assert lower <= error <= upper < 2 * error


def test_values_that_are_wild_or_missing_inside():
    mesh = unit_box(2, 4)
    g = "y * sin(pi*x) + 1e4 * x * y * (1 - x) * (1 - y) * sin(40*x)"
    lower, upper = bracket(mesh, 2, boundary_value=g)
    assert lower <= ONE_SINE <= upper < 1.01 * lower
    with pytest.raises(fd_qi.TargetError, match="boundary_value is NaN"):
        bracket(unit_box(2, 1), boundary_value={4: "sin(2*pi*x) + sqrt(y - 1)"})


def test_a_limit_at_the_end_of_an_interval():
    assert bracket(unit_box(1, 3), boundary_value="sin(x) / x") == pytest.approx(
        [1 - np.sin(1)] * 2
    )


@pytest.mark.parametrize("reaction", [0, 1e3])
def test_cones_on_the_edges_and_faces_of_a_cube(reaction):
    mesh = jittered(3, 2)
    x, y, z = fd.SpatialCoordinate(mesh)
    exact = Known(fd.sin(2 * x + y - z), c=reaction, dirichlet=1, alpha=3.0)
    problem = exact.problem(mesh, boundary_value=fd.conditional(x <= 0, exact.u, 7))
    problem.boundary_value += fd.conditional(y + z < 0.7 + x, fd.conditional(x > 0, 1, 0), 0)
    u_h = problem.galerkin(CG(mesh, 2))
    r = fd_qi.estimate(u_h, problem)
    assert r.lower <= exact.error(u_h) <= r.upper < 3 * r.lower


def test_a_curved_condition_that_jumps_along_an_edge():
    mesh = unit_box(3, 2)
    x, y, _ = fd.SpatialCoordinate(mesh)
    bump = fd.max_value(0.01 - abs(y - 0.33), 0) ** 2
    with pytest.raises(fd_qi.BoundaryError, match=r"jumps .* across the edge at \(0.5, 0.3"):
        bracket(mesh, dirichlet=5, boundary_value=fd.conditional(x**3 > 0.125, bump, 0))


def test_two_values_on_an_inner_facet():
    mesh = marked(unit_box(2, 2), facets=[lambda x: x[0] == 0.5])
    x, y = fd.SpatialCoordinate(mesh)
    left = interpolated(fd.FunctionSpace(mesh, "DG", 0), fd.conditional(x < 0.5, 1.0, 0.0))
    with pytest.raises(fd_qi.TargetError, match="boundary_value jumps"):
        bracket(mesh, dirichlet=11, boundary_value=left * fd.max_value(0.01 - abs(y - 0.31), 0))


def test_a_curved_condition_that_switches_on_a_ray():
    mesh, angle = unit_box(2, 3), 0.6
    radius, share = (coordinates(mesh) + np.array([1, 0])).T
    ray = np.array([np.cos(angle), np.sin(angle)])
    mesh.coordinates.dat.data[:] = np.outer(radius * share, ray)
    mesh.coordinates.dat.data[:, 0] += radius * (1 - share)
    x, y = fd.SpatialCoordinate(mesh)
    g = (x / ray[0] - 1) * (2 - x / ray[0])
    found, by_marker = (
        bracket(mesh, dirichlet=(3, 4), boundary_value=value)
        for value in (fd.conditional(fd.atan2(y, x) >= angle, g, 0), {4: g})
    )
    assert found == pytest.approx(by_marker, rel=1e-3)
