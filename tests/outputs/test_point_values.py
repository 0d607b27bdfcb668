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
