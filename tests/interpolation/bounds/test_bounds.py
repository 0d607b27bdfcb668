"""Attempts to break the bounds."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from samples import (
    CG,
    CONDITIONS,
    assert_bounds_hold,
    cell_norms,
    random_function,
    random_mesh,
    seeds,
    smooth,
    unit_box,
    values,
)
from sampling import diameters, l2_norm

import fd_qi

BOUNDS = ["uniform", "localized", "sharp"]
KINDS = ["jittered", "graded", "stretched"]
SPACES = [(1, 1), (1, 3), (2, 1), (2, 2), (2, 3), (3, 1), (3, 2)]


@pytest.mark.parametrize("dirichlet", CONDITIONS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dim", "degree"), SPACES)
@settings(max_examples=3)
@given(seed=seeds)
def test_random_functions(dim, degree, kind, dirichlet, seed):
    mesh = random_mesh(dim, seed, kind)
    u = random_function(mesh, degree + (1 if seed % 2 else 4), seed, dirichlet)
    sharp, localized, uniform = (
        fd_qi.certify(u, CG(mesh, degree), bound, dirichlet=dirichlet) for bound in BOUNDS[::-1]
    )
    for r in sharp, localized, uniform:
        assert_bounds_hold(r)
    assert sharp.local_best_h1 <= sharp.error_h1
    for name in "bound_h1", "bound_l2":
        assert (
            getattr(sharp, name) <= getattr(localized, name) <= getattr(uniform, name) * (1 + 1e-12)
        )
    for r in sharp, localized:
        assert np.linalg.norm(values(r.indicators)) == pytest.approx(r.bound_h1)
        assert np.linalg.norm(values(r.indicators_l2)) == pytest.approx(r.bound_l2)


@pytest.mark.parametrize("dirichlet", CONDITIONS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 3), (2, 1), (2, 2), (3, 1)])
@settings(max_examples=2)
@given(seed=seeds)
def test_worst_cases(dim, degree, kind, dirichlet, seed):
    V = CG(random_mesh(dim, seed, kind, count=1 if dim == 3 else None), degree)
    k = fd_qi.sharp_constants(V, dirichlet=dirichlet)
    assert (values(k.h1_lower) <= values(k.h1) * (1 + 1e-7)).all()
    assert (values(k.l2_lower) <= values(k.l2) * (1 + 1e-7)).all()

    worst = fd_qi.worst_case(V, dirichlet=dirichlet)
    r = fd_qi.certify(worst.function, V, "sharp", dirichlet=dirichlet)
    assert_bounds_hold(r)
    assert (r.local_best_h1, r.error_h1) == pytest.approx((1, worst.ratio))
    assert worst.ratio <= fd_qi.a_priori(V, "sharp", dirichlet=dirichlet).best_approximation
    other = random_function(V.mesh(), degree + 4, seed, dirichlet)
    other = fd_qi.certify(other, V, dirichlet=dirichlet)
    assert other.error_h1 / other.local_best_h1 <= worst.ratio * (1 + 1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 1), (2, 2), (3, 1)])
@settings(max_examples=3)
@given(seed=seeds)
def test_extremal_functions_of_patches(dim, degree, kind, seed):
    """Integration and the patch-mesh engine measure what the function attains."""
    V = CG(random_mesh(dim, seed, kind), degree)
    vertex = seed % V.mesh().num_vertices()
    patch, k = fd_qi.Patch(V, vertex), fd_qi.sharp_constants(V)
    for norm in "h1", "l2":
        ratio, u = patch.attained(norm)
        best = fd_qi.local_best(u, patch.potential_space)
        defect = fd.Function(patch.broken_space)
        defect.dat.data[:] = patch.D @ values(best)
        measured = l2_norm(fd.grad(defect) if norm == "h1" else defect) / l2_norm(fd.grad(u - best))
        assert measured == pytest.approx(ratio, rel=1e-5)
        share = measured / values(getattr(k, norm))[vertex]
        assert (0.5 if kind == "jittered" else 0) < share <= 1 + 1e-7


@pytest.mark.parametrize(("dim", "degree"), [(1, 3), (2, 2), (3, 1)])
def test_reported_errors_are_the_integrals(dim, degree):
    mesh = random_mesh(dim, 7)
    u = random_function(mesh, degree + 1, 7)
    r = fd_qi.certify(u, CG(mesh, degree), dirichlet=None)
    error = u - r.interpolant
    assert values(r.cell_error_h1) == pytest.approx(cell_norms(fd.grad(error), mesh, 8), rel=1e-10)
    assert values(r.cell_error_l2) == pytest.approx(cell_norms(error, mesh, 8), rel=1e-10)


def test_formulas():
    mesh = random_mesh(2, 8, "delaunay")
    V, u = CG(mesh, 2), random_function(mesh, 3, 8, "on_boundary")
    constants, cells = fd_qi.patch_constants(V), CG(mesh, 1).cell_node_list
    e = cell_norms(fd.grad(u - fd_qi.local_best(u, V)), mesh, 4)
    E = np.sqrt(np.bincount(cells.ravel(), e.repeat(3) ** 2))
    c, h = values(constants.rho) * values(constants.lambda_), values(constants.h)
    h_K = diameters(mesh)
    c_K = c[cells].max(axis=1)
    assert values(constants.c_cell) == pytest.approx(c_K)

    r = fd_qi.certify(u, V)
    assert values(r.indicators) == pytest.approx(e * np.sqrt(1 + 3 * (c[cells] ** 2).sum(axis=1)))
    assert r.bound_l2 == pytest.approx(
        np.linalg.norm(h_K * e) / np.pi + 3**0.5 * np.linalg.norm(h * c * E)
    )
    assert values(r.cell_bound_h1) == pytest.approx(np.hypot(e, (c * E)[cells].sum(axis=1)))
    assert values(r.cell_bound_l2) == pytest.approx(
        h_K * e / np.pi + (h * c * E)[cells].sum(axis=1)
    )

    r = fd_qi.certify(u, V, "uniform")
    assert values(r.cell_bound_h1) ** 2 == pytest.approx(
        (1 / 3 + 3 * c_K**2) * (E[cells] ** 2).sum(axis=1)
    )
    assert values(r.cell_bound_l2) == pytest.approx((1 / np.pi + c_K) * (h * E)[cells].sum(axis=1))


@pytest.mark.parametrize("bound", BOUNDS)
def test_a_priori_estimates(bound):
    mesh = unit_box(2, 6)
    V, u = CG(mesh, 2), smooth(mesh)
    r, constants = fd_qi.certify(u, V, bound), fd_qi.a_priori(V, bound)
    cells = CG(mesh, 1).cell_node_list
    touching = (cells[:, None, :, None] == cells[None, :, None, :]).any(axis=(2, 3))
    assert r.error_h1 <= r.bound_h1 <= constants.best_approximation * r.local_best_h1 * (1 + 1e-12)
    assert l2_norm(fd.grad(r.interpolant)) <= constants.stability * l2_norm(fd.grad(u))

    for s in range(3):
        partials = [u.dx(*[0] * i, *[1] * (s + 1 - i)) for i in range(s + 2)]
        seminorm = cell_norms(fd.as_vector(partials), mesh, 8)
        around = np.sqrt(touching @ seminorm**2)
        assert r.bound_h1 <= constants.h1(s) * np.linalg.norm(seminorm)
        assert r.bound_l2 <= constants.l2(s) * np.linalg.norm(seminorm)
        assert (values(r.cell_bound_h1) <= values(constants.cell_h1(s)) * around).all()
        assert (values(r.cell_bound_l2) <= values(constants.cell_l2(s)) * around).all()


def test_a_priori_constants_of_the_paper():
    V = CG(unit_box(2, 4), 2)
    constants, c, h = fd_qi.a_priori(V, "uniform"), fd_qi.patch_constants(V).c_omega, 2**0.5 / 4
    for s, factorial in enumerate([1, 2, 6]):
        poincare = factorial**0.5 * (h / np.pi) ** s
        assert constants.h1(s) == pytest.approx((1 + 9 * c**2) ** 0.5 * poincare)
        assert constants.l2(s) == pytest.approx((1 / np.pi + 3 * c) * h * poincare)
    with pytest.raises(fd_qi.OptionError, match="from 0 to the degree"):
        constants.h1(3)
