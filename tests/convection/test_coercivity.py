"""The constants δ, ν and Λ hold, are close, and a form that lacks them is refused."""

import firedrake as fd
import numpy as np
import pytest
from manufactured import halves, jittered
from sampling import OnCells, interpolated
from scipy.linalg import eigh
from scipy.sparse import block_array, eye_array
from scipy.sparse.linalg import spsolve

import fd_qi
from fd_qi.adaptivity.goals import energy
from fd_qi.diffusion.estimator.coercivity import peclet_bound, stability_of
from fd_qi.diffusion.forms.bilinear import BilinearForm


def stokes(mesh, given, is_free):
    """Return the Taylor–Hood velocity, with the values ``given`` where the nodes are not free."""
    V, Q = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
    S, rule = fd.FunctionSpace(mesh, "CG", 2), OnCells(mesh, 4)
    slopes, b = rule.gradients(S), fd.Function(V)
    K = rule.matrix(S, slopes, S, slopes)
    X, Y = (rule.matrix(Q, rule.basis(Q), S, slopes[..., k]) for k in (0, 1))
    matrix = block_array(
        [[K, None, X.T], [None, K, Y.T], [X, Y, -1e-10 * eye_array(Q.dim())]]
    ).tocsr()
    x, y = (interpolated(S, z).dat.data_ro.round(12) for z in fd.SpatialCoordinate(mesh))
    free = np.concatenate([is_free(x, y), is_free(x, y), np.ones(Q.dim(), bool)])
    values = np.concatenate([given(x, y), np.zeros(S.dim() + Q.dim())]) * ~free
    values[free] = spsolve(matrix[free][:, free], -(matrix @ values)[free])
    b.dat.data[:] = values[: 2 * S.dim()].reshape(2, -1).T
    return b


def cavity(count):
    def inside(x, y):
        return (x * (1 - x) > 0) & (y * (1 - y) > 0)

    return stokes(fd.UnitSquareMesh(count, count), lambda x, y: 1.0 * (y == 1), inside)


def largest_quotient(mesh, weight, A, dirichlet):
    """Return the maximum of (weight v, v) / (A∇v, ∇v) in degree two."""
    V, rule = fd.FunctionSpace(mesh, "CG", 2), OnCells(mesh, 8)
    free = np.setdiff1d(np.arange(V.dim()), fd.DirichletBC(V, 0, dirichlet).nodes)
    basis, slopes = rule.basis(V), rule.gradients(V)
    matrices = (
        rule.matrix(V, basis * rule(weight)[..., None], V, basis),
        rule.matrix(V, slopes, V, slopes),
    )
    return eigh(*(m[free][:, free].toarray() for m in matrices), eigvals_only=True)[-1] / A


@pytest.mark.parametrize("dirichlet", [(1, 2), (1, 2, 3, 4)])
def test_constants_of_a_computed_flow(dirichlet):
    b, A = cavity(6), 0.05
    mesh, half = b.function_space().mesh(), fd.div(b) / 2
    form = BilinearForm(fd_qi.Diffusion(1, A, dirichlet=dirichlet, velocity=b), mesh)
    loss, negative = stability_of(form)
    assert largest_quotient(mesh, half, A, dirichlet) <= loss <= negative
    assert largest_quotient(mesh, (half + abs(half)) / 2, A, dirichlet) <= negative
    peclet = largest_quotient(mesh, fd.dot(b, b) / A, A, dirichlet) ** 0.5
    assert peclet <= peclet_bound(form, 0) <= 4 * peclet


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_loss_of_a_constant_divergence(dim):
    """With ∇·b = 2k and one Dirichlet side, δ is 4k / π². The flow leaves through all others."""
    mesh = jittered(dim, 4)

    def loss(exact):
        b = [f"{exact * np.pi**2 / 2} * (x - 1)", 0, 0][:dim]
        return stability_of(BilinearForm(fd_qi.Diffusion(dirichlet=1, velocity=b), mesh)).loss

    for exact in 0.1, 0.5:
        assert exact <= loss(exact) <= 1.6 * exact
    with pytest.raises(fd_qi.FdQiError, match="is too negative"):
        loss(1.001)


def test_oscillating_divergence_up_to_the_limit():
    """No velocity is accepted beyond the loss of coercivity, however its divergence cancels."""
    mesh, accepted = fd.UnitIntervalMesh(12), 0
    b = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    for seed in range(4):
        b.dat.data[:] = np.random.default_rng(seed).standard_normal(b.dat.data.shape)
        b.dat.data[fd.DirichletBC(b.function_space(), 0, "on_boundary").nodes] = 0
        limit = largest_quotient(mesh, fd.div(b) / 2, 1, 1)
        for exact in 0.05, 0.2, 0.4, 0.95:
            form = BilinearForm(fd_qi.Diffusion(0, limit / exact, dirichlet=1, velocity=b), mesh)
            try:
                assert stability_of(form).loss >= exact
                accepted += 1
            except fd_qi.FdQiError:
                assert exact > 0.05
    assert accepted >= 8


def test_cavity_at_peclet_100_on_finer_meshes():
    b = cavity(16)
    problem = fd_qi.Diffusion(0, 1e-2, dirichlet={1: 1, 2: 0}, velocity=b)
    run = fd_qi.solve(problem, b.function_space().mesh(), 1, 0, max_steps=3)
    assert 0 < run.estimate.lower <= run.steps[-1].upper < run.steps[0].upper


def test_computed_flow_in_conservative_form():
    b = cavity(6)
    problem = fd_qi.Diffusion(1, 0.1, fd.div(b), velocity=b)
    u_h = problem.galerkin(fd.FunctionSpace(b.function_space().mesh(), "CG", 2))
    found = fd_qi.estimate(u_h, problem)
    assert 0 < found.lower <= found.upper <= 3 * found.lower


@pytest.mark.parametrize(
    "velocity",
    [
        ["sin(pi*x) * cos(pi*y)", "-cos(pi*x) * sin(pi*y)"],
        ["x^2 * (1 - x)^2 * (1 - 2*y)", "-2*x * (1 - x) * (1 - 2*x) * y * (1 - y)"],
        ["-y / (1 + x^2 + y^2)", "x / (1 + x^2 + y^2)"],
    ],
)
def test_no_loss_without_divergence(velocity):
    form = BilinearForm(fd_qi.Diffusion(1, 1e-4, velocity=velocity), jittered(2, 3))
    assert stability_of(form).negative < 1e-6


def test_no_loss_for_the_curl_of_a_function():
    V = fd.FunctionSpace(mesh := jittered(2, 4), "CG", 3)
    stream = fd.Function(V, np.random.default_rng(0).standard_normal(V.dim()))
    form = BilinearForm(fd_qi.Diffusion(1, 1e-2, velocity=fd.curl(stream)), mesh)
    assert stability_of(form).negative < 1e-5


@pytest.mark.parametrize("dim", [2, 3])
def test_tangential_jumps_cost_nothing(dim):
    mesh = jittered(dim, 2)
    b = fd.Function(fd.FunctionSpace(mesh, "RT", 2))
    b.dat.data[:] = np.random.default_rng(0).standard_normal(b.dat.data.shape)
    assert BilinearForm(fd_qi.Diffusion(velocity=b), mesh).normal_jumps[1].max() < 1e-9


def test_large_meshes_take_the_proof_of_the_first(monkeypatch):
    monkeypatch.setattr(energy, "_FACTORIZED", 0)
    problem = fd_qi.Diffusion(1, dirichlet=1, velocity=["2 * (x - 1)", 0, 0])
    mesh = jittered(3, 2)
    run = fd_qi.solve(problem, mesh, 1, 0, max_steps=2)
    loss = stability_of(run.estimate._bound.fields.form).loss
    assert 4 / np.pi**2 <= loss == pytest.approx(stability_of(BilinearForm(problem, mesh)).loss)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"velocity": [9, 0], "dirichlet": 2}, r"enters through the boundary beside .* \(0\.\d"),
        ({"velocity": ["y*(1-y)*x*(1-x)", 0], "dirichlet": None}, "coercive"),
        ({"velocity": {21: [-20, 0], 22: [20, 0]}}, "normal component"),
        ({"velocity": ["40 * abs(x - 0.3)", 0]}, "too negative"),
        ({"velocity": ["sign(x - 0.3)", 0]}, "jumps near"),
        ({"velocity": ["sign(x - 0.5)", 0]}, "jumps"),
        ({"velocity": ["(x - 0.3) / abs(x - 0.3)", 0]}, "velocity"),
        ({"velocity": ["r^0.9", 0]}, "bounded"),
        ({"velocity": ["-x", 0], "reaction": -21}, "too negative"),
        ({"velocity": [1, 0], "dirichlet": 1, "robin": -0.1}, "robin is negative"),
        ({"velocity": 1}, "shape"),
    ],
)
def test_refusals(data, message):
    u_h = fd.Function(fd.FunctionSpace(halves(jittered(2, 4)), "CG", 1))
    with pytest.raises(fd_qi.FdQiError, match=message):
        fd_qi.estimate(u_h, fd_qi.Diffusion(1, **data))


def test_jumps_of_a_function_on_another_mesh():
    """They are seen on a finer mesh, and refused on one whose cells they cut."""
    first = fd.UnitSquareMesh(2, 2)
    x, _ = fd.SpatialCoordinate(first)
    speed = interpolated(fd.FunctionSpace(first, "DG", 0), fd.conditional(x < 0.5, 1, 3))
    problem = fd_qi.Diffusion(velocity=fd.as_vector([speed, 0]))
    sides, weights = BilinearForm(problem, fd.UnitSquareMesh(4, 4), refined=True).normal_jumps
    assert weights @ sides.region.measure == pytest.approx(1)
    with pytest.raises(fd_qi.FdQiError, match="jumps"):
        BilinearForm(problem, fd.UnitSquareMesh(3, 3), refined=True)
