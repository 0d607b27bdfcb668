"""Estimates and their refusals do not depend on the ranks."""

import firedrake as fd
import pytest
from manufactured import Known, jittered
from one_rank import alone_and_together
from samples import CG, unit_box

import fd_qi

pytestmark = pytest.mark.parallel(fd.COMM_WORLD.size)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cones_with_a_varying_tensor_and_robin_coefficient(dim):
    def measure(comm):
        mesh = jittered(dim, 2, comm=comm)
        x = fd.SpatialCoordinate(mesh)
        u, A = fd.sin(2 * x[0] + x[dim - 1] + 1), fd.Identity(dim) + fd.outer(x, x)
        exact = Known(u, A, dirichlet=1, alpha=1 + x[dim - 1])
        inside = fd.conditional(x[dim - 1] ** 2 < 0.3, fd.conditional(x[0] > 0, 1, 0), 0)
        problem = exact.problem(mesh, boundary_value=u + inside)
        r = fd_qi.estimate(problem.galerkin(CG(mesh, 1)), problem)
        return r.lower, r.upper

    alone, together = alone_and_together(measure)
    assert together == pytest.approx(alone, rel=1e-3)


def test_a_jump_along_an_edge_is_refused_on_all_ranks():
    mesh = unit_box(3, 2)
    x, y, _ = fd.SpatialCoordinate(mesh)
    g = fd.conditional(x**3 > 0.125, fd.max_value(0.01 - abs(y - 0.33), 0) ** 2, 0)
    with pytest.raises(fd_qi.BoundaryError, match="across the edge"):
        fd_qi.estimate(fd.Function(CG(mesh, 1)), fd_qi.Diffusion(dirichlet=5, boundary_value=g))
