"""The three bounds M on Σ m_K |v̄_K| / |||v|||, against the supremum from a solve of high degree.

That solve gives a little less than the supremum. Each case is one in which its bound is nearly
sharp, so that a wrong constant shows.
"""

from itertools import combinations

import firedrake as fd
import numpy as np
import pytest
from closed_forms import marked
from samples import CG, mesh_of, unit_box
from sampling import OnCells, OnFacets
from scipy.sparse.linalg import spsolve

import fd_qi
from fd_qi.diffusion.estimator.means import mean_bounds
from fd_qi.diffusion.estimator.reconstruction import least_mean_term
from fd_qi.diffusion.forms.bilinear import BilinearForm


def form_of(mesh, A, c=0, alpha=0, dirichlet=None):
    return BilinearForm(fd_qi.Diffusion(0, A, c, dirichlet=dirichlet, robin=alpha), mesh)


def supremum(imbalances, mesh, A, c=0, alpha=0, dirichlet=None):
    """Return the dual norm of the source m_K / |K| over the continuous P_3."""
    V, dx, ds = CG(mesh, 3), OnCells(mesh, 8), OnFacets(mesh, 6)
    v, slopes = dx.basis(V), dx.gradients(V)
    matrix = dx.matrix(V, slopes * dx(A)[..., None, None], V, slopes) + c * dx.matrix(V, v, V, v)
    matrix += alpha * ds.matrix(V, ds.basis(V), V, ds.basis(V))
    load = dx.vector(V, v, (imbalances / dx.integrals(1))[:, None] * dx(1))
    free = np.setdiff1d(np.arange(V.dim()), V.boundary_nodes(dirichlet) if dirichlet else [])
    return np.sqrt(load[free] @ spsolve(matrix[free][:, free], load[free]))


@pytest.mark.parametrize("c", [0, 40])
def test_in_l2_for_the_first_mode_of_a_box(c):
    mesh, data = fd.RectangleMesh(10, 10, 1, 2), (3, c, 0, "on_boundary")
    x, y = fd.SpatialCoordinate(mesh)
    imbalances = OnCells(mesh, 4).integrals(fd.sin(np.pi * x) * fd.sin(np.pi * y / 2))
    squares = mean_bounds(form_of(mesh, *data).energy).bound(imbalances, target=np.inf)
    assert 1 <= np.sqrt(squares.sum()) / supremum(imbalances, mesh, *data) < 1.01


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_resistance_of_a_cell(dim):
    points = np.random.default_rng(dim).standard_normal((dim + 1, dim))
    mesh = mesh_of(points, [range(dim + 1)])
    V, dx, ds = CG(mesh, 3), OnCells(mesh, 6), OnFacets(mesh, 6)
    means = [
        np.einsum("kq,kqn->kn", rule.weights, rule.basis(V)) / rule.integrals(1)[:, None]
        for rule in (dx, ds)
    ]
    slopes = dx.gradients(V)[0]
    inverse = np.linalg.pinv(5 * np.einsum("q,qid,qjd->ij", dx.weights[0], slopes, slopes), 1e-12)
    worst = max((a - b) @ inverse @ (a - b) for a, b in combinations(np.vstack(means), 2))
    (resistance,) = mean_bounds(form_of(mesh, 5, 1).energy).resistance
    # The proof joins two facets through the mean on the cell, which loses this factor.
    assert resistance / worst == pytest.approx(4 * dim / (dim + 2))


@pytest.mark.parametrize(
    ("held", "most"),
    [({"dirichlet": 1}, 1.2), ({"alpha": 1e-3}, 1.43), ({"c": 1e-3}, 3.5)],
)
def test_by_paths_along_a_rod(held, most):
    """A path ends at one of the two Robin facets, or at one of the twelve cells that react."""
    mesh = unit_box(1, 12)
    A = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1.0, 20.0)
    last = np.arange(12) == OnCells(mesh, 0).x.argmax()
    bound = mean_bounds(form_of(mesh, A, **held).energy).by_paths[last]
    assert 1 <= bound / supremum(1.0 * last, mesh, A, **held) < most


@pytest.mark.parametrize("c", [1e-3, 1, 30])
def test_by_paths_where_one_cell_holds_a_rod(c):
    """In the other cell the flux is one or falls to zero, which adds ⅓ to the resistance."""
    mesh = marked(fd.IntervalMesh(2, 2), [lambda x: x[0] < 1, lambda x: x[0] > 1])
    form = BilinearForm(fd_qi.Diffusion(reaction={11: c, 12: 0}, dirichlet=None), mesh)
    exact = 1 / (np.sqrt(c) * np.tanh(np.sqrt(c))) + 1 / 3
    assert 1 <= mean_bounds(form.energy).by_paths.max() ** 2 / exact < 1 + 4 / exact


@pytest.mark.parametrize(
    ("varying", "data", "most"),
    [
        (False, {"dirichlet": 1}, 1.01),
        (False, {"c": 30, "dirichlet": 1}, 1.01),
        (False, {"alpha": 2}, 1.01),
        (True, {"dirichlet": 1}, 1.2),
    ],
)
def test_as_a_source(varying, data, most):
    mesh = unit_box(2, 4)
    A = fd.exp(2 * fd.SpatialCoordinate(mesh)[0]) if varying else 2
    form, imbalances = form_of(mesh, A, **data), np.random.default_rng(0).random(32) ** 4
    bound = np.sqrt(least_mean_term(form, imbalances, 0).sum())
    assert bound < 0.99 * np.sqrt(mean_bounds(form.energy).bound(imbalances).sum())
    assert 1 <= bound / supremum(imbalances, mesh, A, **data) < most
