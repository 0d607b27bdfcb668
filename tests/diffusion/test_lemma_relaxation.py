"""The relaxed equilibration, where c and α are strong, checked by integrating the flux itself."""

import firedrake as fd
import numpy as np
import pytest
from manufactured import jittered
from samples import CG, values
from sampling import OnCells, OnFacets

import fd_qi
from fd_qi.diffusion.estimator import flux as equilibration

A = 2


def solved(dim, degree, c, alpha, source, noise=0.0):
    """Return the estimate, and the fields A∇u_h, f − c u_h and h − α u_h."""
    mesh = jittered(dim, 2 if dim == 3 else 3)
    x = fd.SpatialCoordinate(mesh)
    f, h = source(x[0]), 4 * source(x[dim - 1])
    problem = fd_qi.Diffusion(f, A, c, dirichlet=None, neumann=h, robin=alpha)
    u_h = problem.galerkin(CG(mesh, degree))
    u_h.dat.data[:] += noise * np.random.default_rng(0).standard_normal(len(values(u_h)))
    return mesh, fd_qi.estimate(u_h, problem), A * fd.grad(u_h), f - c * u_h, h - alpha * u_h


def projection(rule, V, density):
    """Return the samples of the L² projection on each cell or facet, onto the traces of V."""
    roots = np.sqrt(rule.weights)
    table = rule.basis(V) * roots[..., None]
    samples = (rule(density) * roots)[..., None]
    return (table @ (np.linalg.pinv(table, 1e-10) @ samples))[..., 0] / roots


@pytest.mark.parametrize("noise", [0, 1e-2])
@pytest.mark.parametrize(("c", "alpha"), [(300, 0), (0, 50), (300, 50), (0.01, 50)])
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_the_imbalances_are_what_the_flux_leaves(dim, degree, c, alpha, noise):
    """f − c u_h − div σ = ρ + o + e and h − α u_h + σ·n = τ + o, with o orthogonal to P_p."""
    mesh, bound, _, r, h = solved(dim, degree, c, alpha, lambda t: 1 + 5 * t**3, noise)
    V, dx, ds, fields = CG(mesh, degree), OnCells(mesh, 8), OnFacets(mesh, 8), bound._bound.fields
    left = r - fd.div(bound.flux), h + fd.dot(bound.flux, fd.FacetNormal(mesh))
    domains = fields.form.cells, fields.form.boundary
    for rule, domain, density, k in zip((dx, ds), domains, left, (c, alpha), strict=True):
        samples = projection(rule, V, density)
        own = fields.flux.absorbed.get(domain)
        # A weak c must balance, but for the c δ of an inexact u_h.
        assert (own is not None) == bool(k > 1 or (k and noise))
        expected = [np.bincount(rule.cells, rule.integrals(samples**i), len(dx.x)) for i in (1, 2)]
        integrals = squares = 0
        if own is not None:
            integrals = domain.gather(domain.means(own, degree) * domain.region.measure)
            squares = domain.gather(domain.squares(own, degree))
        assert expected[0] == pytest.approx(integrals, abs=1e-10)
        assert expected[1] == pytest.approx(squares, abs=1e-9)
        assert k < 1 or squares.sum() > 1e-3
    assert fields.flux.imbalances.max() < 1e-10


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_the_indicators_are_the_energy_of_the_three_fields(dim, degree):
    c, alpha = 300, 50
    mesh, bound, G, r, h = solved(dim, degree, c, alpha, lambda t: 1 + 5 * t, 1e-2)
    dx, ds, sigma = OnCells(mesh, 6), OnFacets(mesh, 6), bound.flux
    squares = dx.integrals(fd.dot(G + sigma, G + sigma) / A + (r - fd.div(sigma)) ** 2 / c)
    tau = h + fd.dot(sigma, fd.FacetNormal(mesh))
    squares += np.bincount(ds.cells, ds.integrals(tau**2 / alpha), len(squares))
    assert values(bound.indicators) ** 2 == pytest.approx(squares, rel=1e-7)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_each_patch_minimizes_its_energy(dim, degree, monkeypatch):
    """With no constraint left, a patch problem is one of least squares over a part of RT_p."""
    monkeypatch.setattr(equilibration, "_MAX_PASSES", 0)
    c, alpha = 300, 50
    mesh, bound, G, r, h = solved(dim, degree, c, alpha, lambda t: 1 + 5 * t)
    W, dx, ds = bound.flux.function_space(), OnCells(mesh, 6), OnFacets(mesh, 6)
    w, div = dx.basis(W), dx.divergences(W)
    normal = np.einsum("kqnd,kd->kqn", ds.basis(W), ds.normal)
    matrix = dx.matrix(W, w, W, w) / A + dx.matrix(W, div, W, div) / c
    matrix = (matrix + ds.matrix(W, normal, W, normal) / alpha).toarray()
    hat, total = fd.Function(CG(mesh, 1)), np.zeros(W.dim())
    for unit in np.eye(len(values(hat))):
        hat.dat.data[:] = unit
        load = dx.vector(W, div, dx(hat * r - fd.dot(G, fd.grad(hat)))) / c
        load -= dx.vector(W, w, dx(hat * G)) / A + ds.vector(W, normal, ds(hat * h)) / alpha
        free = np.ones(W.dim(), bool)
        free[W.cell_node_list[dx.integrals(hat) < 1e-12]] = False
        opposite = (ds.integrals(hat) < 1e-12)[:, None] & (np.abs(normal).max(axis=1) > 1e-9)
        free[W.cell_node_list[ds.cells][opposite]] = False
        total[free] += np.linalg.solve(matrix[free][:, free], load[free])
    assert values(bound.flux) == pytest.approx(total, abs=1e-9 * np.abs(total).max())
