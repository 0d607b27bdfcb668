"""Eigenvalues on several ranks, some of which start with no cell."""

import firedrake as fd
import numpy as np
import pytest
from exact_spectra import assert_encloses, sines, steklov_square, sums
from samples import mesh_of, unit_box

import fd_qi

pytestmark = pytest.mark.parallel(fd.COMM_WORLD.size)


@pytest.mark.parametrize(
    "dirichlet, weights, exact",
    [("on_boundary", (1, 0), sums(sines(), sines())), (None, (0, 1), steklov_square())],
)
def test_ranks_agree_with_one(dirichlet, weights, exact):
    problem = fd_qi.Diffusion(dirichlet=dirichlet)
    shared, alone = (
        fd_qi.eigenvalues(problem, unit_box(2, 1, comm), 3, 2, 1e-2, *weights)
        for comm in (fd.COMM_WORLD, fd.COMM_SELF)
    )
    assert_encloses(shared, exact)
    assert shared.converged and shared.steps[0].lower == pytest.approx(alone.steps[0].lower)
    assert all(step == shared.steps[-1] for step in fd.COMM_WORLD.allgather(shared.steps[-1]))


def test_a_multiple_eigenvalue_is_found_in_full():
    points = [[10 * k + x] for k in range(9) for x in np.linspace(0, 1, 9)]
    mesh = mesh_of(points, [[k, k + 1] for k in range(80) if k % 9 < 8])
    run = fd_qi.eigenvalues(fd_qi.Diffusion(), mesh, 2, 2, 1e-3, max_steps=1)
    assert_encloses(run, [np.pi**2] * 2)
    assert run.converged


def test_varying_data():
    problem = fd_qi.Diffusion(coefficient="1+x", dirichlet=None)
    run = fd_qi.eigenvalues(problem, unit_box(1, 2), 2, 2, 1e-4, weight="1/(1+x)")
    assert_encloses(run, sines(0.6931471805599453, first=0))
    assert run.converged


def test_a_refusal_reaches_every_rank():
    with pytest.raises(fd_qi.TargetError, match="weight is negative"):
        fd_qi.eigenvalues(fd_qi.Diffusion(), unit_box(2, 3), weight="x+y-0.1")
