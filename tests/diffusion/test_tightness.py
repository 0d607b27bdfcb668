"""The bracket for any reaction and any Robin condition, and for rough data."""

import firedrake as fd
import numpy as np
import pytest
from closed_forms import Exact, rough, smooth
from hypothesis import given, settings, strategies
from samples import CG, seeds, unit_box

import fd_qi


def effectivity(exact, degree, levels=1, **changes):
    mesh = unit_box(2, 8)
    problem = exact.problem(mesh, **changes)
    u_h = problem.galerkin(CG(mesh, degree))
    r, error = fd_qi.estimate(u_h, problem), exact.error(u_h, levels)
    assert 0.6 * error < r.lower <= error * (1 + 1e-6) and r.upper <= sum(r.parts.values()) * 1.0001
    return r.upper / error


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("c", [0, 1e2, 1e4, 1e6, 1e8])
def test_reactions(c, degree):
    assert 1 <= effectivity(smooth(c=c), degree) < 1.06
    k = np.sqrt(c or 1)
    layers = Exact(
        lambda x, m: m.exp(-k * x[0]) + m.exp(-k * x[1]),
        lambda x, m: [-k * m.exp(-k * x[0]), -k * m.exp(-k * x[1])],
        c=k**2,
    )
    assert 1 <= effectivity(layers, degree, levels=5, source=0) < 1.16


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("alpha", [1e-3, 5, 1e4, 1e7])
def test_robin_conditions(alpha, degree):
    assert 1 <= effectivity(smooth(alpha=alpha, dirichlet=()), degree) < 1.03


@settings(max_examples=40)
@given(
    seeds, strategies.sampled_from([1, 2]), strategies.sampled_from([1, 2]), strategies.booleans()
)
def test_rough_data_with_any_contrast_reaction_and_boundary(seed, dim, degree, spoilt):
    rng, mesh = np.random.default_rng(seed), unit_box(dim, 4)
    exact = rough(rng, dim)
    problem = exact.problem(mesh)
    u_h = problem.galerkin(CG(mesh, degree))
    if spoilt:
        values = u_h.dat.data_ro[u_h.function_space().cell_node_list]
        u_h = fd.Function(fd_qi.QuasiInterpolator(u_h.function_space()).broken_space)
        noise = 10 ** rng.uniform(-4, 0) * rng.standard_normal(values.shape)
        u_h.dat.data[u_h.function_space().cell_node_list] = values + noise
    r, error = fd_qi.estimate(u_h, problem), exact.error(u_h)
    assert r.lower <= error * (1 + 1e-4) and error * (1 - 1e-4) <= r.upper < 10 * error
