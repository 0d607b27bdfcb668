"""J as a matrix from any space, and its adjoint across meshes."""

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from hypothesis import given, settings
from samples import CG, coordinates, random_function, seeds, unit_box, values
from scipy.sparse import csr_array

import fd_qi

SPACES = {
    "continuous": lambda mesh: CG(mesh, 3),
    "averages": lambda mesh: fd.FunctionSpace(mesh, "DG", 0),
    "broken": lambda mesh: fd.FunctionSpace(mesh, "DG", 2),
    "vector": lambda mesh: fd.VectorFunctionSpace(mesh, "CG", 2),
    "tensor": lambda mesh: fd.TensorFunctionSpace(mesh, "DG", 1, shape=(2, 3)),
    "symmetric": lambda mesh: fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True),
    "flux": lambda mesh: fd.FunctionSpace(mesh, "RT", 1),
    "macro": lambda mesh: fd.FunctionSpace(mesh, "CG", 1, variant="iso"),
    "restricted": lambda mesh: fd.RestrictedFunctionSpace(CG(mesh, 2), ["on_boundary"]),
    "component": lambda mesh: fd.VectorFunctionSpace(mesh, "CG", 2).sub(1),
    "mixed": lambda mesh: SPACES["vector"](mesh) * SPACES["averages"](mesh) * real(mesh),
    "mixed of one": lambda mesh: fd.MixedFunctionSpace([CG(mesh, 1)]),
}


def real(mesh):
    return fd.FunctionSpace(mesh, "R", 0)


def sparse(matrix):
    return csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())


def noise(W, seed):
    w = fd.Function(W)
    with w.dat.vec_wo as vector:
        vector.array[:] = np.random.default_rng(seed).standard_normal(vector.local_size)
    return w


def shaken(dim, count, seed):
    mesh = unit_box(dim, count)
    points = mesh.coordinates.dat.data
    inner = (points > 0) & (points < 1)
    points[inner] += np.random.default_rng(seed).uniform(-0.15, 0.15, inner.sum()) / count
    return mesh


def assert_acts_as(J, W, seed=0):
    w = noise(W, seed)
    with w.dat.vec_ro as vector:
        assert (J.matrix_from(W) * vector).array == pytest.approx(values(J(w)).ravel(), abs=1e-11)


@pytest.mark.parametrize("name", SPACES)
def test_any_space_on_the_same_a_nested_or_a_larger_mesh(name):
    mesh = unit_box(2, 2)
    J = fd_qi.QuasiInterpolator(CG(mesh, 2), dirichlet=1)
    for source in mesh, unit_box(2, 4), fd.RectangleMesh(3, 4, 1.2, 1.7, originX=-0.1):
        assert_acts_as(J, SPACES[name](source))


@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=3)
@given(seed=seeds)
def test_unrelated_meshes(dim, seed):
    rng = np.random.default_rng(seed)
    mesh, source = (shaken(dim, count, seed) for count in rng.integers(1, 6 - dim, 2))
    J = fd_qi.QuasiInterpolator(CG(mesh, 2), dirichlet=None)
    for family in "CG", "DG":
        assert_acts_as(J, fd.FunctionSpace(source, family, int(rng.integers(1, 3))), seed)


def test_values_worked_out_by_hand():
    """On one interval J is π: the line with the mean of w, and its rise from end to end."""
    V, W = CG(unit_box(1, 1), 1), CG(unit_box(1, 2), 1)
    rows, columns = (np.argsort(coordinates(space.mesh())[:, 0]) for space in (V, W))
    matrix = sparse(fd_qi.QuasiInterpolator(V, dirichlet=None).matrix_from(W)).toarray()
    assert 4 * matrix[np.ix_(rows, columns)] == pytest.approx(np.array([[3, 2, -1], [-1, 2, 3]]))


def test_it_undoes_the_embedding_and_extends_the_matrix_of_the_broken_space():
    V, W = CG(unit_box(2, 2), 2), CG(unit_box(2, 6), 2)
    J, fine = (fd_qi.QuasiInterpolator(space, dirichlet=None) for space in (V, W))
    there_and_back = sparse(J.matrix_from(W)) @ sparse(fine.matrix_from(V))
    assert there_and_back.toarray() == pytest.approx(np.eye(V.dim()), abs=1e-12)
    assert abs(sparse(J.matrix_from(J.broken_space)) - sparse(J.matrix)).max() < 1e-12


@pytest.mark.parametrize("name", ["continuous", "mixed"])
def test_it_keeps_to_a_rule_that_is_not_exact(name):
    W = SPACES[name](unit_box(2, 3))
    assert_acts_as(fd_qi.QuasiInterpolator(CG(unit_box(2, 2), 1), quadrature_degree=1), W)
    with pytest.warns(fd_qi.QuadratureWarning, match="too low"):
        fd_qi.QuasiInterpolator(CG(unit_box(2, 2), 2), quadrature_degree=1).matrix_from(W)


def test_it_follows_meshes_that_move():
    V, W = CG(unit_box(2, 2), 1), CG(unit_box(2, 3), 1)
    J = fd_qi.QuasiInterpolator(V)
    for space in W, V:
        before = sparse(J.matrix_from(W))
        space.mesh().coordinates.dat.data[:] **= 1.5
        assert abs(sparse(J.matrix_from(W)) - before).max() > 0.01
        assert_acts_as(J, W)


def test_a_row_holds_the_fine_nodes_of_one_patch_whatever_the_domain():
    for count in 3, 9:
        J = fd_qi.QuasiInterpolator(CG(unit_box(2, count), 1))
        lengths = np.diff(sparse(J.matrix_from(CG(unit_box(2, 4 * count), 1))).indptr)
        assert lengths.max() == 1 + 6 * (1 + 2 + 3 + 4)


def test_a_mesh_that_falls_short_is_refused_with_the_place():
    J = fd_qi.QuasiInterpolator(CG(unit_box(2, 2), 1))
    with pytest.raises(fd_qi.TargetError, match=r"from W.*does not cover the point \((1|0\.9)"):
        J.matrix_from(CG(fd.RectangleMesh(3, 3, 0.9, 1), 1))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda mesh: fd.Function(CG(mesh, 1)), fd_qi.SpaceError, "not Function"),
        (lambda mesh: CG(mesh, 1).dual(), fd_qi.SpaceError, "Expected a Firedrake"),
        (lambda mesh: CG(mesh, 1), fd_qi.SpaceError, r"shape \(\), and V of shape \(2,\)"),
        (
            lambda mesh: SPACES["vector"](fd.UnitSquareMesh(2, 2, quadrilateral=True)),
            fd_qi.MeshError,
            "cannot serve",
        ),
        (
            lambda mesh: fd.VectorFunctionSpace(unit_box(1, 2), "CG", 1, dim=2),
            fd_qi.TargetError,
            "lives in 1D",
        ),
        (
            lambda mesh: fd.VectorFunctionSpace(mesh, "HDiv Trace", 0),
            fd_qi.TargetError,
            "cannot evaluate",
        ),
    ],
)
def test_other_refusals(make, error, message):
    mesh = unit_box(2, 2)
    with pytest.raises(error, match=message):
        fd_qi.QuasiInterpolator(fd.VectorFunctionSpace(mesh, "CG", 1)).matrix_from(make(mesh))


def reduced(image_of, control):
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        try:
            functional = fd.assemble(image_of(control) ** 4 * fd.dx)
            return adjoint.ReducedFunctional(functional, adjoint.Control(control))
        finally:
            adjoint.pause_annotation()


def of_mixed(w, g, V):
    flux, _, scale = fd.split(w)
    return fd_qi.quasi_interpolate(scale * fd.div(flux) + flux[0] ** 2, V)


@pytest.mark.parametrize(
    ("name", "apply"),
    [
        ("continuous", lambda w, g, V: fd_qi.quasi_interpolate(w, V)),
        ("continuous", lambda w, g, V: fd_qi.certify(w, V, dirichlet=None).interpolant),
        ("continuous", lambda w, g, V: fd_qi.quasi_interpolate(w**3, V, quadrature_degree=2)),
        ("broken", lambda w, g, V: fd_qi.quasi_interpolate(fd.sin(w) * g + w.dx(0) / 9, V)),
        ("averages", lambda w, g, V: fd_qi.local_best(w * g, V)),
        ("flux", lambda w, g, V: fd_qi.quasi_interpolate(w, V, dirichlet=1)[1]),
        ("mixed", of_mixed),
    ],
)
def test_taylor_remainders_across_meshes(name, apply):
    V, W = CG(unit_box(2, 2), 2), SPACES[name](shaken(2, 3, 0))
    g = random_function(fd.UnitSquareMesh(1, 2, diagonal="right"), 1, 3)
    w, direction = noise(W, 1), noise(W, 2)
    orders = adjoint.taylor_to_dict(reduced(lambda w: apply(w, g, V), w), w, direction)
    assert min(orders["R1"]["Rate"]) > 1.9 and min(orders["R2"]["Rate"]) > 2.85


def test_the_adjoint_is_the_transpose():
    V, W = CG(unit_box(2, 2), 2), CG(shaken(2, 3, 0), 1)
    J, w = fd_qi.QuasiInterpolator(V), noise(W, 1)
    dual = fd.assemble(4 * J(w) ** 3 * fd.TestFunction(V) * fd.dx)
    expected = sparse(J.matrix_from(W)).T @ values(dual)
    assert values(reduced(J, w).derivative()) == pytest.approx(expected, abs=1e-12)
