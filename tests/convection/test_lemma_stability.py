"""What δ and ν prove, on small matrices: the factor S, and the δ′ that serves on other meshes."""

import firedrake as fd
import numpy as np
import pytest
from scipy.linalg import eigvalsh

import fd_qi
from fd_qi.diffusion.estimator.coercivity import Stability, prove_on_coarser_mesh
from fd_qi.diffusion.forms.bilinear import BilinearForm


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_factor_and_the_loss_in_the_norm(size):
    """E is the identity. Both constants hold for any matrices, and are attained by scalars."""
    rng, E = np.random.default_rng(size), np.eye(size)
    for _ in range(100):
        X, Y, Z = rng.standard_normal((3, size, size))
        dropped = X @ X.T
        dropped *= rng.uniform(0, 3) / eigvalsh(dropped)[-1]
        negative = dropped + rng.uniform(0, 0.9) * Y @ Y.T / eigvalsh(Y @ Y.T)[-1]
        norm, symmetric = E + dropped, E + dropped - negative
        found = Stability(1 - eigvalsh(symmetric)[0], eigvalsh(negative)[-1])

        solution = np.linalg.inv(symmetric + Z - Z.T)  # from a residual to its error
        factor = eigvalsh(solution.T @ norm @ solution)[-1] ** 0.5
        loss = 1 - eigvalsh(symmetric, norm)[0]
        assert factor <= found.factor * (1 + 1e-12)
        assert loss <= found.loss_in_norm + 1e-12
        if size == 1:
            assert (factor, loss) == pytest.approx((found.factor, found.loss_in_norm))


def test_a_coarser_mesh_proves_nothing_for_an_energy_that_floats():
    mesh, b = fd.UnitIntervalMesh(2), ["1e-3 * x * (1 - x)"]
    held, floating = (
        BilinearForm(fd_qi.Diffusion(reaction=c, dirichlet=None, velocity=b), mesh) for c in (1, 0)
    )
    with pytest.raises(fd_qi.FdQiError, match="not coercive"):
        prove_on_coarser_mesh(floating, held)
