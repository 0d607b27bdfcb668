"""The largest error and the extreme values do not depend on the ranks."""

import firedrake as fd
import numpy as np
import pytest
from one_rank import alone_and_together
from samples import unit_box

import fd_qi

pytestmark = pytest.mark.parallel(3)


@pytest.mark.parametrize(("dim", "count"), [(1, 2), (2, 1), (2, 3)])
def test_extremes(dim, count):
    walls = {"robin": {2: "40 + x"}, "ambient": {2: "3*x"}, "boundary_value": "exp(x)"}
    if dim == 2:
        walls["boundary_value"] = "exp(x + y)"
    problem = fd_qi.Diffusion("9*sqrt(1 + x)", "1 + x", dirichlet=1, **walls)
    outputs = {"top": fd_qi.Maximum(), "wall": fd_qi.Minimum(facets=2)}

    def measure(comm):
        run = fd_qi.solve(problem, unit_box(dim, count, comm), 2, 0, max_steps=2, outputs=outputs)
        ends = [(i.lower, i.upper, *i.point) for i in run.outputs.values()]
        return [*np.ravel(ends), run.estimate.max_error]

    alone, together = alone_and_together(measure)
    assert together == pytest.approx(alone, rel=1e-3)


@pytest.mark.parametrize(("degree", "reaction"), [(1, 1e8), (6, 0)])
def test_the_enclosures_of_the_data(degree, reaction):
    """A strong reaction takes the oscillation, and a high degree takes the norms of g − u_h."""
    u = "exp(x)*cos(y)"
    problem = fd_qi.Diffusion(f"{reaction}*{u}", reaction=reaction, boundary_value=u)

    def measure(comm):
        u_h = problem.galerkin(fd.FunctionSpace(unit_box(2, 1, comm), "CG", degree))
        return fd_qi.estimate(u_h, problem).max_error

    alone, together = alone_and_together(measure)
    assert together == pytest.approx(alone, rel=0.05)
