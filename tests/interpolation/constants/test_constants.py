import mpmath
import numpy as np
import pytest
from exact import exact_lambda
from firedrake.petsc import PETSc
from hypothesis import given, settings
from samples import (
    CG,
    HEXAGON,
    OCTAHEDRON,
    mesh_of,
    random_arrays,
    seeds,
    smooth,
    unit_box,
    values,
    vertex_numbers,
)
from scipy.stats import ortho_group

import fd_qi
from fd_qi.elements.layout import star_space
from fd_qi.meshes.simplices import Simplices
from fd_qi.patches.batched import BatchedEngine


@pytest.mark.parametrize(("dim", "degree"), [(1, 3), (2, 1), (2, 3), (3, 2)])
@given(seed=seeds)
def test_invariant_under_renumbering_and_similarity(dim, degree, seed):
    rng, arrays = np.random.default_rng(seed), random_arrays(dim, seed)
    rotation = ortho_group.rvs(dim, random_state=rng) if dim > 1 else -np.eye(1)
    order = rng.permutation(len(arrays.points))
    shuffled = rng.permuted(rng.permutation(np.argsort(order)[arrays.cells]), axis=1)

    def constants(points, cells, scale):
        mesh = mesh_of(points[order] if cells is shuffled else points, cells)
        c, k = fd_qi.patch_constants(CG(mesh, degree)), fd_qi.sharp_constants(CG(mesh, degree))
        fields = [values(c.lambda_), values(c.rho), values(c.h) / scale]
        fields += [values(k.h1), values(k.l2) / scale]
        return np.array(fields)[:, vertex_numbers(mesh, points)]

    expected = constants(arrays.points, arrays.cells, 1)
    for scale in 1e-6, 1e6:
        moved = scale * (arrays.points @ rotation + rng.uniform(-100, 100, dim))
        assert constants(moved, shuffled, scale) == pytest.approx(expected, rel=1e-8)


HALF_HEXAGON = HEXAGON[0][:5], HEXAGON[1][:3]


@pytest.mark.parametrize(
    ("patch", "stretch", "degree", "dirichlet"),
    [
        (HEXAGON, [1e5, 1], 1, True),
        (HEXAGON, [1, 1e5], 2, True),
        (HALF_HEXAGON, [1e5, 1], 3, True),
        (HALF_HEXAGON, [1, 1e5], 1, False),
        (HALF_HEXAGON, [1, 1e5], 2, False),
        (OCTAHEDRON, [1e5, 1, 1], 1, True),
        (OCTAHEDRON, [1e5, 1e5, 1], 1, True),
    ],
)
@settings(max_examples=2)
@given(seed=seeds)
def test_stretched_cells_against_exact_arithmetic(patch, stretch, degree, dirichlet, seed):
    points = (patch[0] * stretch) @ ortho_group.rvs(len(stretch), random_state=seed)
    mesh = mesh_of(points, patch[1])
    V = CG(mesh, degree, "equispaced")
    # Only the centre is asked for, since a rim vertex may be refused.
    space = star_space(V, "on_boundary" if dirichlet else None)
    engine = BatchedEngine(space).padded()
    lambda_ = engine.constants(vertex_numbers(mesh, points[:1]), sharp=False)[0, 0]
    assert -1e-9 < lambda_ / exact_lambda(points, patch[1], degree, dirichlet) - 1 < 1e-4


@given(seed=seeds)
def test_the_volume_of_a_needle_keeps_its_digits(seed):
    points = (OCTAHEDRON[0][:4] * [1e6, 1, 1]) @ ortho_group.rvs(3, random_state=seed)
    needle = Simplices(points, np.array([[1, 0, 2, 3]]))
    with mpmath.workdps(60):
        exact = mpmath.det(mpmath.matrix(points[1:].tolist()))
    assert abs(needle.determinant[0]) == pytest.approx(abs(float(exact)), rel=1e-9)


def test_stretched_cells_are_right_or_refused():
    def centre(stretch, **options):
        points = HALF_HEXAGON[0] * [1, stretch]
        mesh = mesh_of(points, HALF_HEXAGON[1])
        lambdas = fd_qi.patch_constants(CG(mesh, 1), dirichlet=None, **options).lambda_
        computed = values(lambdas)[vertex_numbers(mesh, points[:1])[0]]
        return computed / exact_lambda(points, HALF_HEXAGON[1], 1, dirichlet=False)

    assert 1 <= centre(1e5) < 1 + 1e-4
    with pytest.raises(fd_qi.LimitError, match=r"uncertain .* vertex \d+ at \("):
        centre(1e8)
    with pytest.raises(fd_qi.LimitError, match=r"vertex \d+ at .* stretched"):
        centre(1e5, method="patch_mesh")


def test_constants_are_computed_once(monkeypatch):
    mesh = unit_box(2, 3)
    first = fd_qi.certify(smooth(mesh), CG(mesh, 1))
    fd_qi.patch_constants(CG(mesh, 1)).lambda_.assign(0)
    monkeypatch.delattr(BatchedEngine, "constants")
    assert fd_qi.certify(2 * smooth(mesh), CG(mesh, 1)).bound_h1 == pytest.approx(
        2 * first.bound_h1
    )


def test_phases_are_logged():
    PETSc.Log.begin()
    mesh = unit_box(2, 2)
    fd_qi.certify(smooth(mesh), CG(mesh, 1))
    for phase in "stars", "quadrature", "potentials", "constants", "bounds":
        assert PETSc.Log.Event(f"fd_qi.{phase}").getPerfInfo()["count"] > 0
