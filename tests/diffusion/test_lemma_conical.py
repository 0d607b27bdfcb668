"""The bound on the conical lifting, against the energy of the lifting itself.

Functions take barycentric coordinates (corners, points), and are differentiated by a complex step.
Each simplex is flat in such a way that one term of the bound is nearly sharp.
"""

from math import factorial

import firedrake as fd
import numpy as np
import pytest
from samples import mesh_of

import fd_qi
from fd_qi.diffusion.dirichlet import conical
from fd_qi.diffusion.dirichlet.values import boundary_values_of
from fd_qi.diffusion.forms.bilinear import BilinearForm


def rule(dim):
    """Return Gauss's product rule for the mean over a simplex, collapsed at its last corner."""
    t, w = np.polynomial.legendre.leggauss(24 if dim == 3 else 120)
    t, hats, weights = (t + 1) / 2, np.ones((1, 1)), np.ones(1)
    for k in range(1, dim + 1):
        hats = np.vstack([np.kron(hats, t), np.tile(1 - t, len(weights))])
        weights = np.kron(weights, k * t ** (k - 1) * w / 2)
    return hats, weights


def root_mean_squares(function, corners):
    """Return those of a function and of its gradient, along the simplex with these corners."""
    hats, weights = rule(len(corners) - 1)
    gradients = np.linalg.pinv(corners[1:] - corners[0])
    gradients = np.column_stack([-gradients.sum(axis=1), gradients])
    slopes = [function(hats + 1e-30j * row[:, None]).imag * 1e30 for row in gradients]
    return np.sqrt([weights @ function(hats) ** 2, weights @ np.square(slopes).sum(axis=0)])


def lifted(e, chosen, n):
    """Return μⁿ e(ξ), where e takes the coordinates on the simplex of the ``chosen`` corners."""

    def z(hats):
        mu = hats[list(chosen)].sum(axis=0)
        return mu**n * e(hats[list(chosen)] / mu)

    return z


def bubble(hats):
    return hats.prod(axis=0)


def ripple(hats):
    return hats[1] ** 12 * np.sin(30 * np.pi * hats[1])


@pytest.mark.parametrize(
    ("corners", "inner_dim", "e", "n", "most"),
    [
        ([[0, 0], [1, 0], [0.5, 0.01]], 1, bubble, 40, 1.1),
        ([[0, 0], [1, 0], [0, 0.01]], 1, ripple, 1, 1.07),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.3, 0.3, 0.01]], 2, bubble, 60, 1.2),
        ([[-1, 0, 0], [1, 0, 0], [0, -1, 0.01], [0, 1, 0.01]], 1, bubble, 30, 1.07),
        ([[0, 0, 0], [1, 0, 0], [0.4, 1, 0], [0.3, 0.3, 1]], 1, bubble, 1.5, 4),
    ],
)
def test_the_sizes_of_one_lifting(corners, inner_dim, e, n, most):
    corners = np.array(corners, float)
    gradients = np.linalg.inv(np.column_stack([corners, np.ones(len(corners))]))[:-1]
    height = 1 / np.linalg.norm(gradients, axis=0).max()
    diameter = np.linalg.norm(corners - corners[:, None], axis=2).max()
    on_S = conical.Sizes(*root_mean_squares(e, corners[: inner_dim + 1]))
    bound = conical.lifted_sizes(on_S, n, diameter, height, inner_dim, len(corners) - 1)
    value, slope = root_mean_squares(lifted(e, range(inner_dim + 1), n), corners)
    assert bound.value == pytest.approx(value, rel=1e-3)
    assert 1 <= bound.slope / slope < most


@pytest.mark.parametrize(
    ("dim", "A", "c", "most"),
    [(2, 3, 0, 1.1), (2, 1e-12, 5, 1.01), (3, 1e-12, 5, 2), (3, 3, 0, 50)],
)
def test_the_energy_on_a_cell(dim, A, c, most, monkeypatch):
    """g is given on the facet x = 0, and in 3D it does not vanish on the edge z = 0.

    There the gradient is bounded twice, from the edge to the facet and then to the cell, each time
    with the cell's least height. On a flat cell that is far from sharp.
    """
    n = 40
    monkeypatch.setattr(conical._CellBounds, "exponent", lambda _, s, cells: n + 0.0 * cells)
    corners = np.vstack([np.zeros(dim), np.eye(dim)[1:], [0.01] + [0.3] * (dim - 1)])
    mesh = mesh_of(corners, [range(dim + 1)])
    x = fd.SpatialCoordinate(mesh)
    g = x[1] * (1 - sum(x[i] for i in range(1, dim)))
    problem = fd_qi.Diffusion(0, A, c, dirichlet=1, boundary_value=g)
    form = BilinearForm(problem, mesh)
    (bound,) = conical.conical_energies(form, boundary_values_of(form, problem).parts, 0.0)

    def e(hats):
        return hats[0] * hats[1]

    from_edge = lifted(e, (0, 1), n)
    from_facet = lifted(lambda hats: e(hats) - from_edge(hats), range(dim), n)
    value, slope = root_mean_squares(lambda hats: from_edge(hats) + from_facet(hats), corners)
    volume = abs(np.linalg.det(corners[1:])) / factorial(dim)
    assert 1 - 1e-9 <= np.sqrt(bound / (volume * (A * slope**2 + c * value**2))) < most


def test_a_cell_that_has_only_an_edge_of_the_facet(monkeypatch):
    monkeypatch.setattr(conical._CellBounds, "exponent", lambda _, s, cells: 3 + 0.0 * cells)
    corners = np.array([[0, 0, 0], [0, 1, 0], [1, 0.3, 0], [0.5, 0.4, -1], [0, 0, 1]])
    mesh = mesh_of(corners, [[0, 1, 2, 3], [0, 1, 2, 4]])
    problem = fd_qi.Diffusion(0, 1e-12, 5, dirichlet=1, boundary_value="y*(1 - y - z)")
    form = BilinearForm(problem, mesh)
    energies = conical.conical_energies(form, boundary_values_of(form, problem).parts, 0.0)
    (bound,) = energies[~form.frozen.dirichlet.any(axis=1)]
    value, _ = root_mean_squares(lifted(bubble, (0, 1), 3), corners[:4])
    assert 1 - 1e-4 <= bound / (5 * value**2 / 6) < 1.01
