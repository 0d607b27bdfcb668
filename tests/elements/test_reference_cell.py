"""Elements and their cell matrices, against closed forms for the powers of linear functions."""

from itertools import product
from math import factorial, prod

import numpy as np
import pytest
from hypothesis import given
from samples import seeds

from fd_qi.elements import cell_problems
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import polynomials, quadrature_rule, reference_vertices
from fd_qi.meshes.simplices import Simplices

ELEMENTS = [(1, 3), (2, 1), (2, 3), (3, 2)]
FIRST = np.array([0])


def mean_of_power(at_corners, power):
    """Return the mean of ℓ^power on a simplex, from the values of the linear ℓ at its corners."""
    dim = len(at_corners) - 1
    exponents = [e for e in product(range(power + 1), repeat=dim + 1) if sum(e) == power]
    total = np.prod(at_corners ** np.array(exponents), axis=1).sum()
    return total * factorial(dim) * factorial(power) / factorial(dim + power)


class Power:
    """A random cell, and v = ℓ^p on it for a random linear ℓ."""

    def __init__(self, dim, degree, seed):
        rng, self.element = np.random.default_rng(seed), polynomials(dim, degree)
        self.corners = reference_vertices(dim) + rng.uniform(-0.15, 0.15, (dim + 1, dim))
        self.metric = Simplices(self.corners, np.arange(dim + 1)[None]).metric
        self.determinant = abs(np.linalg.det(self.corners[1:] - self.corners[0]))
        self.volume = self.determinant / factorial(dim)
        self.slope = rng.standard_normal(dim)
        self.linear = 1 + self.corners @ self.slope
        self.nodal = (self.element.hat @ self.linear) ** degree
        steepness = degree**2 * self.slope @ self.slope
        self.energy = steepness * self.volume * mean_of_power(self.linear, 2 * degree - 2)


@pytest.mark.parametrize("degree", range(1, 9))
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_rules_are_exact_with_positive_weights(dim, degree):
    points, weights = quadrature_rule(dim, degree)
    assert weights.min() > 0 and points.min() > 0 and points.sum(axis=1).max() < 1
    for powers in product(range(degree + 1), repeat=dim):
        if sum(powers) <= degree:
            exact = prod(map(factorial, powers)) / factorial(sum(powers) + dim)
            assert weights @ np.prod(points**powers, axis=1) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize(("dim", "degree"), [*ELEMENTS, (2, 5)])
@given(seed=seeds)
def test_the_basis_reproduces_polynomials(dim, degree, seed):
    v, points = Power(dim, degree, seed), np.random.default_rng(seed).dirichlet([1] * (dim + 1), 4)
    linear, table = points @ v.linear, v.element.tabulate(points[:, 1:]) @ v.nodal
    assert v.element.values(points) @ v.nodal == pytest.approx(linear**degree, abs=1e-11)
    slopes = np.outer(v.linear[1:] - v.linear[0], degree * linear ** (degree - 1))
    assert table == pytest.approx(np.vstack([linear**degree, slopes]), abs=1e-10)
    assert v.element.means @ v.nodal == pytest.approx(mean_of_power(v.linear, degree))


@pytest.mark.parametrize(("dim", "degree"), ELEMENTS)
@given(seed=seeds)
def test_reference_tensors_give_the_norms_on_any_cell(dim, degree, seed):
    v = Power(dim, degree, seed)
    energy = cell_problems.squared_gradients(v.element, v.metric, v.nodal[None, None])
    square = cell_problems.squared_values(v.element, v.determinant, v.nodal[None, None])
    assert energy == pytest.approx([v.energy], rel=1e-10)
    assert square == pytest.approx([v.volume * mean_of_power(v.linear, 2 * degree)], rel=1e-10)


@pytest.mark.parametrize(("dim", "degree"), ELEMENTS)
@given(seed=seeds)
def test_the_neumann_problem_recovers_a_polynomial(dim, degree, seed):
    v = Power(dim, degree, seed)
    moments = cell_problems.stiffness_matrices(v.element, v.metric) @ v.nodal
    mean = np.array([[mean_of_power(v.linear, degree)]])
    found = cell_problems.solve_neumann(v.element, v.metric, FIRST, moments[None], mean)
    assert found.ravel() == pytest.approx(v.nodal, abs=1e-10)


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 1), (2, 2), (3, 1)])
@given(seed=seeds)
def test_a_gradient_is_the_least_flux_with_its_moments(dim, degree, seed):
    """It is orthogonal to the fields that have no divergence and no normal trace."""
    v = Power(dim, degree, seed)
    fluxes = flux_moments(v.element)
    moments = fluxes.gradients(v.metric, v.element, v.nodal[None])
    assert -moments @ fluxes.to_nodes @ v.nodal == pytest.approx([v.energy], rel=1e-9)
    least = fluxes.energy.products(v.metric, moments, moments)
    assert least == pytest.approx(v.energy, rel=1e-9)

    field = (v.corners[1:] - v.corners[0]).T @ fluxes.fields(v.metric, moments)[0] / v.determinant
    gradient = np.outer(v.slope, degree * (fluxes.higher.hat @ v.linear) ** (degree - 1))
    assert field == pytest.approx(gradient, abs=1e-9)
