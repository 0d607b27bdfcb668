"""Boundary data on a mesh whose lines run within a hair of the boundary."""

import firedrake as fd
import numpy as np
import pytest
from samples import CG, coordinates, unit_box, values

import fd_qi


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("hair", [1e-14, 1e-12, 1e-10, 1e-9, 1e-7])
def test_a_flux_counts_once(dim, hair):
    mesh, source = unit_box(dim, 1), unit_box(dim, 3)
    points = source.coordinates.dat.data
    points[:] = 1.5 * points + hair * (points > 0) * np.random.default_rng(0).normal(
        size=points.shape
    )
    flux = fd.Function(CG(source, 1)).assign(1)
    u_h = fd_qi.Diffusion(0, dirichlet=1, neumann={2: flux}).galerkin(CG(mesh, 1))
    assert values(u_h) == pytest.approx(coordinates(mesh).reshape(-1, dim)[:, 0], abs=1e-8)
