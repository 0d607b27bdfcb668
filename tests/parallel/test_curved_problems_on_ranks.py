"""The solvers give the same on curved meshes on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import sector
from curved_problems import PIPE_FLOW, dome, warped_box, with_all_data

import fd_qi
from fd_qi.mesh_files.bending import lowered

pytestmark = pytest.mark.parallel(3)


@pytest.mark.parametrize("n", [1, 3])
def test_bounds_and_an_output(n):
    def figures(comm):
        mesh = dome(2, n, comm)
        outputs = {"mean": fd_qi.Mean()}
        run = fd_qi.solve(with_all_data(mesh)[-1], mesh, 2, outputs=outputs, max_steps=1)
        return run.estimate.upper, run.estimate.lower, run.outputs["mean"].width

    assert figures(fd.COMM_WORLD) == pytest.approx(figures(fd.COMM_SELF), rel=1e-4)


def test_the_pipe_and_an_eigenvalue():
    case = fd_qi.case("pipe")
    run = fd_qi.solve(case.problem, case.mesh(), 3, 1e-5, outputs=case.outputs)
    assert run.converged and PIPE_FLOW in run.outputs["flow"]
    run = fd_qi.eigenvalues(fd_qi.Diffusion(), warped_box(2), 1, 4, 1e-3)
    assert run.converged and 2 * np.pi**2 in run.intervals[0]


def test_each_rank_hears_of_a_polygon():
    with pytest.warns(fd_qi.PolygonWarning):
        fd_qi.poincare_constant(lowered(sector(2, 2, n=6), 1), max_steps=1)
