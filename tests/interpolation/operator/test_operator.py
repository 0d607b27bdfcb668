import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from samples import (
    CG,
    CONDITIONS,
    coordinates,
    random_function,
    random_mesh,
    seeds,
    smooth,
    unit_box,
    values,
)
from sampling import OnCells

import fd_qi

SPACES = [(1, 1), (1, 3), (2, 1), (2, 2), (2, 4), (3, 1), (3, 2)]


@pytest.mark.parametrize("dirichlet", CONDITIONS)
@pytest.mark.parametrize(("dim", "degree"), SPACES)
@given(seed=seeds)
def test_projects_and_keeps_the_boundary_condition(dim, degree, dirichlet, seed):
    mesh = random_mesh(dim, seed)
    J = fd_qi.QuasiInterpolator(CG(mesh, degree), dirichlet=dirichlet)
    member = random_function(mesh, degree, seed, dirichlet)
    assert values(J(member)) == pytest.approx(values(member), abs=1e-11)

    image = values(J(random_function(mesh, degree + 1, seed)))
    fixed = [] if dirichlet is None else J.V.boundary_nodes(dirichlet).tolist()
    assert np.flatnonzero(image == 0).tolist() == sorted(fixed)


def test_is_local():
    mesh = unit_box(2, 8)
    J, x = fd_qi.QuasiInterpolator(CG(mesh, 1)), fd.SpatialCoordinate(mesh)[0]
    change = values(J(smooth(mesh) + fd.max_value(x - 0.75, 0) ** 2)) - values(J(smooth(mesh)))
    reached = np.unique(coordinates(mesh)[np.abs(change) > 1e-13, 0])
    assert reached.tolist() == [0.75, 0.875]


@pytest.mark.parametrize(("dim", "degree"), [(1, 3), (2, 2), (3, 1)])
def test_local_best_meets_its_definition(dim, degree):
    mesh = random_mesh(dim, 1)
    best = fd_qi.local_best(smooth(mesh), CG(mesh, degree))
    error, W, dx = smooth(mesh) - best, best.function_space(), OnCells(mesh, 15)
    means = np.einsum("kq,kqn->kn", dx.weights, dx.basis(W)) / dx.integrals(1)[:, None]
    moments = dx.vector(W, dx.gradients(W), dx(fd.grad(error)))
    for residual in moments, means * dx.integrals(error)[:, None]:
        assert np.abs(residual).max() < {1: 1e-12, 2: 1e-9, 3: 2e-5}[dim]


def test_degree_one_is_a_weighted_mean():
    mesh = random_mesh(2, 5, "delaunay")
    V, u = CG(mesh, 1), random_function(mesh, 3, 5)
    best, cells = fd_qi.local_best(u, V), V.cell_node_list
    corners = coordinates(mesh)[cells]
    opposite = np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1)
    area = np.abs(np.linalg.det(opposite[:, :2]))[:, None]
    weights = (opposite**2).sum(axis=2) / area  # |K| |∇ψ_a|², up to a factor
    weighted = weights * values(best)[best.function_space().cell_node_list]
    mean = np.bincount(cells.ravel(), weighted.ravel()) / np.bincount(
        cells.ravel(), weights.ravel()
    )
    assert values(fd_qi.quasi_interpolate(u, V, dirichlet=None)) == pytest.approx(mean)


@pytest.mark.parametrize("make", [fd.FunctionSpace, fd.VectorFunctionSpace])
@pytest.mark.parametrize(("dim", "degree"), [(1, 3), (2, 3), (3, 2)])
def test_matrix_is_the_operator_and_its_transpose_the_adjoint(dim, degree, make):
    V, rng = make(random_mesh(dim, 2), "CG", degree), np.random.default_rng(2)
    J = fd_qi.QuasiInterpolator(V, dirichlet=1)
    broken, dual = fd.Function(J.broken_space), rng.standard_normal(V.dim())
    broken.dat.data[:] = rng.standard_normal(broken.dat.data.shape)
    x, y = J.matrix.createVecs()
    x.array[:] = values(broken).ravel()
    J.matrix.mult(x, y)
    image = values(J(broken)).ravel()
    assert y.array == pytest.approx(image, abs=1e-11)
    y.array[:] = dual
    J.matrix.multTranspose(y, x)
    assert x.array @ values(broken).ravel() == pytest.approx(dual @ image)


def test_transfers_from_firedrakes_dg():
    mesh = random_mesh(2, 3)
    u = random_function(mesh, 2, 3)
    dg = fd.Function(fd.FunctionSpace(mesh, "DG", 2)).interpolate(u)
    assert values(fd_qi.quasi_interpolate(dg, CG(mesh, 2), dirichlet=None)) == pytest.approx(
        values(u)
    )
    steps = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    steps.dat.data[::2] = 1
    smoothed = values(fd_qi.quasi_interpolate(steps, CG(mesh, 1), dirichlet=None))
    assert smoothed.min() >= 0 and smoothed.max() <= 1 + 1e-14 and 0.3 < smoothed.mean() < 0.7


def test_follows_a_mesh_that_moves():
    mesh = unit_box(2, 4)
    J = fd_qi.QuasiInterpolator(CG(mesh, 1), dirichlet=None)
    before = fd_qi.patch_constants(J.V).c_omega
    mesh.coordinates.dat.data[:, 0] *= 5
    x, y = coordinates(mesh).T
    assert values(J("x + 2*y")) == pytest.approx(x + 2 * y)
    assert fd_qi.patch_constants(J.V).c_omega > 3 * before
