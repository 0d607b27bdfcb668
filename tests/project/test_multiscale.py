"""The multiscale experiment, against dense linear algebra on the kernel of J."""

import multiscale
import numpy as np
import pytest
from scipy.linalg import eigh, null_space

import fd_qi


@pytest.fixture(scope="module")
def fine():
    return multiscale.FineProblem(squares=16, tiles=8)


def test_the_errors_lie_below_their_bounds(fine, tmp_path):
    rows = multiscale.main(fine, [2, 4], tmp_path / "multiscale.png")
    for row in rows:
        assert row.multiscale < row.worst < row.optimal_bound < row.default_bound
    assert rows[1].multiscale < min(rows[0].multiscale, rows[1].coarse) / 1.5
    assert (tmp_path / "multiscale.png").exists()


def test_each_step_of_the_proof(fine):
    method = multiscale.Multiscale(fine, 4)
    kernel = null_space(method.J.toarray())
    assert (method.J @ method.hats).toarray() == pytest.approx(np.eye(9), abs=1e-12)
    laplace = multiscale.FineProblem(squares=16, tiles=1)
    stiffness, mass, slopes = (
        kernel.T @ matrix @ kernel
        for matrix in (fine.stiffness, fine.mass, laplace.stiffness / laplace.tiles.item())
    )

    def onto_kernel(load):
        return kernel @ np.linalg.solve(stiffness, kernel.T @ load)

    assert method.error(fine.load) == pytest.approx(onto_kernel(fine.load), abs=1e-10)
    assert method.worst_error() ** 2 == pytest.approx(eigh(mass, stiffness)[0][-1], rel=1e-6)
    attained = np.sqrt(eigh(mass, slopes)[0][-1])
    assert attained < fd_qi.a_priori(method.V, "optimal").l2(0) < 3 * attained

    points = fine.W.mesh().coordinates.dat.data_ro[multiscale.free_nodes(fine.W)]
    x, y = 4 * (points - 0.5).T
    hat = np.maximum(1 - np.abs([x, y, x + y]).max(axis=0), 0)
    assert method.central_corrector() == pytest.approx(onto_kernel(fine.stiffness @ hat), abs=1e-10)


def test_the_corrector_decays(fine):
    decay = multiscale.Multiscale(fine, 8).decay()
    assert len(decay) == 4 and (decay[1:] < decay[:-1] / 2).all()
