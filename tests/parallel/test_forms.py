"""What is read off a form does not depend on the ranks, some of which lack a marker."""

import firedrake as fd
import pytest
from firedrake import avg, dot, dS, ds, dx, grad, jump
from marked_box import marked_box
from one_rank import alone_and_together
from samples import CG

import fd_qi

pytestmark = pytest.mark.parallel(3)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_problem_and_its_residual(dim):
    def measure(comm):
        mesh = marked_box(dim, 4, comm)
        V, x, n = CG(mesh, 1), fd.SpatialCoordinate(mesh)[0], fd.FacetNormal(mesh)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        a = (
            dot(grad(u), grad(v)) * (dx + dx(1))
            + u * v * ds(8)
            + u * (9 * v - (dim - 1) * v.dx(0)) * dx
            + u * v * ds
        )
        L = x * v * dx(2) + v * ds + avg(v) * dS(8)
        problem = fd_qi.Diffusion.from_form(-a == -L, bcs=fd.DirichletBC(V, 0, 1))
        u_h = problem.galerkin(V)
        r = fd_qi.dual_norm(L - jump(grad(u_h), n) * avg(v) * dS, fd_qi.Diffusion(dirichlet=1))
        return repr(problem), [fd_qi.estimate(u_h, problem).upper, r.lower, r.upper]

    alone, together = alone_and_together(measure)
    assert together[0] == alone[0] and together[1] == pytest.approx(alone[1], rel=1e-3)


def test_an_infinite_dual_norm_is_refused_on_all_ranks():
    v = fd.TestFunction(CG(marked_box(2, 4), 1))
    with pytest.raises(fd_qi.BoundaryError, match="infinite"):
        fd_qi.dual_norm(v * ds(1), fd_qi.Diffusion(dirichlet=None))
