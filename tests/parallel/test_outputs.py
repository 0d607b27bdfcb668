"""Robin conditions, sheets and outputs do not depend on the ranks."""

import firedrake as fd
import numpy as np
import pytest
from one_rank import alone_and_together
from samples import unit_box

import fd_qi
from fd_qi.meshes.identity import fingerprint

pytestmark = pytest.mark.parallel(fd.COMM_WORLD.size)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_solve_for_outputs(dim):
    walls = {"robin": {2: "40 + x"}, "ambient": {2: "3*nx"}, "boundary_value": "exp(x)"}
    problem = fd_qi.Diffusion("sqrt(1 + x)", reaction=30, dirichlet=1, **walls)
    outputs = {"in": fd_qi.Flow(1), "out": fd_qi.Flow(2), "T": fd_qi.PointValue([0.5] * dim)}
    if dim == 3:  # The quadrature around a point follows the order of a tetrahedron's vertices.
        point = outputs.pop("T")

        def enclosed(comm):
            u_h = problem.galerkin(fd.FunctionSpace(unit_box(3, 2, comm), "CG", 1))
            interval = fd_qi.enclose(point, u_h, problem)
            return (interval.lower + interval.upper) / 2, interval.width

        (middle, width), together = alone_and_together(enclosed)
        assert together[0] == pytest.approx(middle, abs=1e-3 * width)
        assert together[1] == pytest.approx(width, rel=0.05)

    def measure(comm):
        run = fd_qi.solve(problem, unit_box(dim, 2, comm), 1, 0, max_steps=3, outputs=outputs)
        ends = [(interval.lower, interval.upper) for interval in run.outputs.values()]
        return fingerprint(run.mesh), [*np.ravel(ends), run.estimate.lower, run.estimate.upper]

    (mesh, alone), (same_mesh, together) = alone_and_together(measure)
    assert same_mesh == mesh and together == pytest.approx(alone, rel=1e-5)
