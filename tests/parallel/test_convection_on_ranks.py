"""The constants of a velocity, and the bounds with it, do not depend on the ranks."""

import firedrake as fd
import pytest
from manufactured import halves
from one_rank import alone_and_together
from samples import unit_box

import fd_qi
from fd_qi.diffusion.estimator.coercivity import stability_of
from fd_qi.diffusion.forms import system

pytestmark = pytest.mark.parallel(3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_bounds_by_gmres(dim, monkeypatch):
    """The velocity jumps, and its divergence changes sign."""
    monkeypatch.setattr(system, "_DIRECT", {dim: 0})
    b = {21: ["1 + 12*x*(0.5 - x)", 0, 0][:dim], 22: [1.1, 0, 0][:dim]}
    data = {"boundary_value": "exp(y)" if dim > 1 else 1, "flux_source": {21: [1, 1, 1][:dim]}}
    problem = fd_qi.Diffusion(1, 0.3, dirichlet=1, velocity=b, **data)

    def measure(comm):
        mesh = halves(unit_box(dim, 4 if dim == 3 else 8, comm))
        u_h = problem.galerkin(fd.FunctionSpace(mesh, "CG", 1 if dim == 3 else 2))
        found, mean = fd_qi.estimate(u_h, problem), fd_qi.enclose(fd_qi.Mean(), u_h, problem)
        constants = stability_of(found._bound.fields.form)
        return [*constants, found.lower, found.upper, mean.lower, mean.upper]

    alone, together = alone_and_together(measure)
    assert together == pytest.approx(alone, rel=1e-3) and 0.1 <= alone[0] < alone[1]


def test_all_ranks_refuse_an_inflow():
    V = fd.FunctionSpace(unit_box(2, 4), "CG", 1)
    with pytest.raises(fd_qi.FdQiError, match="enters through the boundary"):
        fd_qi.Diffusion(1, dirichlet=2, velocity=[9, 0]).galerkin(V)
