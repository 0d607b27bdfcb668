"""Values and derivatives at points hold, and are about as narrow, on any number of ranks."""

import numpy as np
import pytest
from curved_meshes import sector
from manufactured import halves, jittered
from one_rank import alone_and_together
from samples import CG

import fd_qi
from fd_qi import Derivative, PointValue

pytestmark = pytest.mark.parallel(3)


def compare(make, problem, expected):
    def measure(comm):
        u_h = problem.galerkin(CG(make(comm), 2))
        found = [fd_qi.enclose(output, u_h, problem) for output in expected]
        return [(interval.lower, interval.upper, interval.distance) for interval in found]

    alone, together = map(np.array, alone_and_together(measure))
    for (lower, upper, _), value in zip(together, expected.values(), strict=True):
        assert lower <= value <= upper
    assert np.diff(together[:, :2]) == pytest.approx(np.diff(alone[:, :2]), rel=0.1)
    assert together[:, 2] == pytest.approx(alone[:, 2], abs=1e-12)


def test_points_at_and_beside_an_interface():
    """u = cosh(π(x − 1/2)) cos(πy) has no flux through the interface."""
    g = "cosh(pi*(x - 0.5)) * cos(pi*y)"
    problem = fd_qi.Diffusion(0, {21: 1, 22: 5}, dirichlet=(1, 2), boundary_value=g)
    points = (0.5, 0.25), (0.5 - 1e-6, 0.3), (0.3, 1e-6), (0.5, -1e-9)
    expected = {PointValue(x): np.cosh(np.pi * (x[0] - 0.5)) * np.cos(np.pi * x[1]) for x in points}
    expected[Derivative((0.25, 0.5), (0, 1))] = -np.pi * np.cosh(np.pi / 4)
    compare(lambda comm: halves(jittered(2, 4, comm=comm)), problem, expected)


def test_points_at_a_curved_side_with_a_varying_coefficient():
    problem = fd_qi.Diffusion(-1, "1 + x", dirichlet=1, boundary_value="x", neumann="(1 + x)*nx")
    expected = {PointValue((r * np.cos(0.6), r * np.sin(0.6))): 2 * np.cos(0.6) for r in (2.0005,)}
    expected |= {PointValue((1.2, 1.59)): 1.2, Derivative((1, 1), (1, 1)): 1}
    compare(lambda comm: sector(2, 3, 3, comm=comm), problem, expected)
