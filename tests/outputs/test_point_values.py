"""Point values in 3D for a u_h that is wrong at the point, so that R(G) has to correct it."""

import firedrake as fd
import numpy as np
import pytest
from closed_forms import marked
from samples import CG, unit_box
from sampling import at_points, interpolated

import fd_qi


@pytest.mark.parametrize(
    ("point", "count", "share"),
    [
        pytest.param((0.53, 0.49, 0.51), 2, 0.25, id="within a cell"),
        pytest.param((0.5, 0.5, 0.5), 2, 0.15, id="at a vertex between two materials"),
        pytest.param((1, 0.5, 0.5), 2, 0.15, id="on a side"),
        pytest.param((1, 1, 0.5), 3, 0.15, id="within an edge of the cube"),
        pytest.param((1, 1, 1), 2, 0.02, id="in a corner"),
    ],
)
def test_a_spike_in_u_h_is_taken_back(point, count, share):
    """u is linear, and two materials may meet in the plane y = 1/2.

    The width is a small ``share`` of the spike, so a wrong G or a wrong solid angle would show.
    """
    mesh = marked(unit_box(3, count), [lambda x: x[1] < 0.5, lambda x: x[1] >= 0.5])
    x, V = fd.SpatialCoordinate(mesh), CG(mesh, 3)
    A = {11: 1, 12: 3 if point[1] == 0.5 else 1}
    u, flux = 2 + x[0], {2: fd.conditional(x[1] < 0.5, A[11], A[12])}
    problem = fd_qi.Diffusion(0, A, dirichlet=1, boundary_value=2, neumann=flux)
    squared_distance = sum((x[i] - point[i]) ** 2 for i in range(3))
    u_h = interpolated(V, u + x[0] * fd.exp(-60 * squared_distance))
    exact, (computed,) = 2 + point[0], at_points(u_h, np.array([point], float))
    interval = fd_qi.enclose(fd_qi.PointValue(point), u_h, problem)
    assert exact in interval and interval.width < share * abs(computed - exact)


def test_a_narrow_spike_of_the_neumann_datum_at_the_point():
    """u = −ln(R + z + d) is harmonic, for the distance R from (0, 0, −d). Its datum is 1 / R."""
    mesh, d = fd.UnitCubeMesh(4, 4, 4), 3e-12
    mesh.coordinates.dat.data[:] -= 0.5, 0.5, 0
    x, y, z = fd.SpatialCoordinate(mesh)
    R = fd.sqrt(x**2 + y**2 + (z + d) ** 2)
    data = {"boundary_value": -fd.ln(R + z + d), "neumann": {5: 1 / fd.max_value(R, d)}}
    problem = fd_qi.Diffusion(dirichlet=(1, 2, 3, 4, 6), **data)
    interval = fd_qi.enclose(fd_qi.PointValue((0, 0, 0)), problem.galerkin(CG(mesh, 3)), problem)
    assert -np.log(2 * d) in interval and interval.width < 1e3


def test_a_step_onto_a_side_is_reported_in_map_coordinates():
    mesh, north = fd.UnitSquareMesh(2, 2), 5e6
    mesh.coordinates.dat.data[:, 1] += north
    u_h, step = fd.Function(CG(mesh, 1)), 10 * np.spacing(north)
    for gap in 0, step:
        interval = fd_qi.enclose(fd_qi.PointValue((0.4, north + gap)), u_h, fd_qi.Diffusion(1))
        assert interval.distance == pytest.approx(gap, rel=0.2, abs=0)
