"""Functions on other meshes, and in other elements."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from samples import CG, mesh_of, random_function, random_mesh, seeds, smooth, unit_box, values
from sampling import integral, interpolated, l2_norm

import fd_qi


@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=2)
@given(seed=seeds)
def test_unrelated_meshes_keep_the_energy(dim, seed):
    source, V = unit_box(dim, 3), CG(unit_box(dim, 2), 2)
    points = source.coordinates.dat.data
    inner = (points > 0) & (points < 1)
    points[inner] += np.random.default_rng(seed).uniform(-0.06, 0.06, inner.sum())
    u = random_function(source, 2, seed)
    error = fd_qi.certify(u, V, dirichlet=None).local_best_h1
    assert np.hypot(error, l2_norm(fd.grad(fd_qi.local_best(u, V)))) == pytest.approx(
        l2_norm(fd.grad(u)), rel=1e-11
    )


def test_a_band_of_thin_cells():
    source = unit_box(2, 4)
    x = source.coordinates.dat.data[:, 0]
    x[:] = np.array([0, 0.3 - 1e-6, 0.3, 0.3 + 1e-6, 1])[np.rint(4 * x).astype(int)]
    u, V = fd.Function(CG(source, 1)), CG(unit_box(2, 3), 1)
    u.dat.data[:] = x == 0.3
    assert fd_qi.certify(u, V, dirichlet=None).error_h1 ** 2 == pytest.approx(2e6, rel=1e-4)
    squared = fd_qi.certify(fd.exp(u), V, dirichlet=None).error_h1 ** 2
    assert squared == pytest.approx(1e6 * (np.e**2 - 1), rel=1e-4)


def test_cell_averages_give_better_results_as_they_get_finer():
    V, errors = CG(unit_box(2, 4), 2), []
    for fine in unit_box(2, 16), unit_box(2, 64):
        data = interpolated(fd.FunctionSpace(fine, "DG", 0), fd.SpatialCoordinate(fine)[0])
        image = fd_qi.quasi_interpolate(data, V, dirichlet=None)
        errors.append(l2_norm(fd.SpatialCoordinate(V.mesh())[0] - image))
    assert errors[1] < errors[0] / 3.5 and errors[1] < 0.004


def test_jumps_and_slits_of_the_source_are_refused():
    V, source = CG(unit_box(2, 3), 1), unit_box(2, 4)
    broken = interpolated(
        fd.FunctionSpace(source, "DG", 1), interpolated(CG(source, 1), smooth(source))
    )
    assert fd_qi.certify(broken, V).error_h1 < 1.5
    broken.dat.data[40] += 1e-3
    halves = mesh_of([[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [3, 4, 5]])
    torn = fd.Function(CG(halves, 1))
    torn.dat.data[torn.function_space().cell_node_list[0]] = 1
    for u, W in (broken, V), (torn, V), (torn, CG(fd.UnitSquareMesh(2, 2, diagonal="right"), 1)):
        with pytest.raises(fd_qi.TargetError, match="jumps by"):
            fd_qi.certify(u, W, dirichlet=None)


def test_a_source_that_falls_short_by_rounding_is_extended():
    source, V = fd.RectangleMesh(5, 5, 1 - 1e-7, 1), CG(unit_box(2, 3), 1)
    u = interpolated(CG(source, 1), 1 + fd.SpatialCoordinate(source)[0])
    assert fd_qi.certify(u, V, dirichlet=None).bound_h1 < 1e-9


def test_several_meshes_in_one_expression():
    first, second, V = unit_box(2, 2), unit_box(2, 3), CG(unit_box(2, 1), 2)
    f, g = (interpolated(CG(m, 1), fd.SpatialCoordinate(m)[0]) for m in (first, second))
    image = fd_qi.quasi_interpolate(f * g, V, dirichlet=None)
    assert integral(image) == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("family", "degree", "variant"), [("CG", 1, "iso"), ("HCT", 3, None), ("Hermite", 3, None)]
)
def test_other_elements(family, degree, variant):
    mesh = random_mesh(2, 1)
    u, V = fd.Function(fd.FunctionSpace(mesh, family, degree, variant=variant)), CG(mesh, 1)
    u.dat.data[:] = np.random.default_rng(1).standard_normal(len(values(u)))
    r = fd_qi.certify(u, V, dirichlet=None)
    assert r.error_h1 == pytest.approx(fd.norm(fd.grad(u - r.interpolant)), rel=1e-9)
