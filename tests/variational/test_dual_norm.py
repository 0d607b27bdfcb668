"""dual_norm against dual norms that are known in closed form."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import sector
from firedrake import avg, cos, div, dot, dS, ds, dx, grad, inner, jump, pi, sin
from marked_box import marked_box, on
from samples import CG, cell_norms, coordinates, random_function, smooth, unit_box

import fd_qi

NEUMANN = fd_qi.Diffusion(dirichlet=None)


def assert_brackets(r, exact, within=0.1):
    assert (1 - within) * exact <= r.lower <= exact <= r.upper <= (1 + within) * exact
    assert np.linalg.norm(r.indicators.dat.data_ro) == pytest.approx(r.upper)


def h1_norm(expression, mesh):
    return np.linalg.norm(cell_norms(grad(expression), mesh, 12))


@pytest.mark.parametrize(
    "dim, degree, count",
    [(1, 1, 2), (1, 4, 2), (2, 1, 2), (2, 1, 32), (2, 3, 16), (3, 1, 2), (3, 1, 6), (3, 2, 2)],
)
def test_a_galerkin_residual(dim, degree, count):
    mesh = unit_box(dim, count)
    V, f = CG(mesh, degree), dim * pi**2 * smooth(mesh)
    u_h, v = fd_qi.Diffusion(source=f).galerkin(V), fd.TestFunction(V)
    r = fd_qi.dual_norm((inner(grad(u_h), grad(v)) - f * v) * dx)
    assert_brackets(r, h1_norm(smooth(mesh) - u_h, mesh))


def test_the_strong_form_and_a_test_function_of_lower_degree():
    mesh = unit_box(2, 4)
    f, n, v = 2 * pi**2 * smooth(mesh), fd.FacetNormal(mesh), fd.TestFunction(CG(mesh, 1))
    u_h = fd_qi.Diffusion(source=f).galerkin(CG(mesh, 2))
    error = h1_norm(smooth(mesh) - u_h, mesh)
    assert_brackets(fd_qi.dual_norm((inner(grad(u_h), grad(v)) - f * v) * dx), error)
    strong = (f + div(grad(u_h))) * v * dx - jump(grad(u_h), n) * avg(v) * dS
    vanishing = dot(avg(grad(u_h)), jump(v, n)) * dS + jump(u_h) * jump(v) * dS
    assert_brackets(fd_qi.dual_norm(strong + vanishing, degree=2), error)
    too_low = fd_qi.dual_norm(strong, degree=1)
    assert too_low.lower < 0.1 * error < error <= too_low.upper


def test_components_add_up():
    mesh = unit_box(2, 4)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * CG(mesh, 1)
    (v, q), s = fd.TestFunctions(W), smooth(mesh)
    r = fd_qi.dual_norm(
        inner(grad(fd.as_vector([s, 2 * s])), grad(v)) * dx + 4 * pi**2 * s * q * dx
    )
    assert_brackets(r, 3 * pi / np.sqrt(2), 0.01)
    assert fd_qi.mark(r.indicators).dat.data_ro.any()
    assert (
        repr(r)
        == f"DualNorm(lower={np.floor(r.lower * 1e3) / 1e3}, upper={np.ceil(r.upper * 1e3) / 1e3})"
    )


def test_a_norm_with_coefficients_and_a_residual_on_facets():
    """The representative is w = 1 + x, with the energy 2 + 3·7/3 + 5·4."""
    mesh = marked_box(2)
    w, v = 1 + fd.SpatialCoordinate(mesh)[0], fd.TestFunction(CG(mesh, 1))
    norm = fd_qi.Diffusion(coefficient=2, reaction=3, robin={2: 5}, dirichlet=None)
    residual = 3 * w * v * dx - 2 * v * ds(1) + (2 + 5 * w) * v * ds(8)
    assert_brackets(fd_qi.dual_norm(residual, norm), np.sqrt(29), 1e-6)


def test_sheets_and_subdomains():
    """The representatives are a hat of height ¼, and min(x, ½)."""
    mesh = marked_box(2)
    v = fd.TestFunction(CG(mesh, 1))
    both, left = (fd_qi.Diffusion(dirichlet=markers) for markers in ({9: 0}, 1))
    assert_brackets(fd_qi.dual_norm(v("+") * dS(8), both), 0.5, 1e-6)
    assert_brackets(fd_qi.dual_norm(v.dx(0) * dx(1), left), np.sqrt(0.5), 1e-6)


def test_a_curved_mesh():
    """The representative is w = x² + y², on the domain that the mesh fills."""
    mesh = sector(2, 3, n=3)
    x, n, v = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh), fd.TestFunction(CG(mesh, 2))
    r = fd_qi.dual_norm(-4 * v * dx + 2 * dot(x, n) * v * ds, NEUMANN)
    assert_brackets(r, np.sqrt(fd.assemble(4 * dot(x, x) * dx(degree=12))), 0.01)


def test_a_floating_part():
    mesh = unit_box(2, 4)
    x, v = fd.SpatialCoordinate(mesh)[0], fd.TestFunction(CG(mesh, 1))
    assert_brackets(fd_qi.dual_norm(cos(pi * x) * v * dx, NEUMANN), 1 / (pi * np.sqrt(2)))
    for imbalance in 1, 1e-8:
        with pytest.raises(fd_qi.BoundaryError, match="infinite"):
            fd_qi.dual_norm((sin(2 * pi * x) + imbalance) * v * dx, NEUMANN)
    w = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1))
    with pytest.raises(fd_qi.BoundaryError, match="of component 1"):
        fd_qi.dual_norm(div(w) * dx + w[1] * ds(2), NEUMANN)


def test_later_changes_do_not_reach_the_lower_bound():
    mesh = unit_box(1, 4)
    u_h, c = random_function(mesh, 1, 0, "on_boundary"), fd.Constant(2)
    exact = 2 * h1_norm(u_h, mesh)
    r = fd_qi.dual_norm(c * u_h.dx(0) * fd.TestFunction(CG(mesh, 1)).dx(0) * dx)
    u_h.dat.data[:] *= 10
    c.assign(50)
    assert_brackets(r, exact, 1e-6)


def test_a_term_on_dirichlet_facets_alone_draws_a_warning():
    v = fd.TestFunction(CG(unit_box(1, 2), 1))
    for norm in [], [fd_qi.Diffusion(reaction=1)], [fd_qi.Diffusion(dirichlet=2)]:
        with pytest.warns(fd_qi.FdQiWarning, match="terms in ds have no effect"):
            assert fd_qi.dual_norm(v * ds(2), *norm).upper == 0


def test_a_residual_that_is_all_rounding():
    s = on(unit_box(2, 2))
    s.w.dat.data[:] = coordinates(s.mesh) @ [1 / 3, 1 / 7]
    residual = (s.w - s.x[0] / 3 - s.x[1] / 7) * s.v * dx
    for norm in fd_qi.Diffusion(), NEUMANN:
        r = fd_qi.dual_norm(residual, norm)
        assert r.lower <= r.upper < 1e-13


def test_components_with_their_own_dirichlet_facets():
    """The representatives are x − x²/2, which is held at x = 0, and y, which is held at y = 0."""
    s = on(unit_box(2, 2))
    v = fd.TestFunction(fd.VectorFunctionSpace(s.mesh, "CG", 1))
    residual = v[0] * dx + v[1] * ds(4)
    for part, held, exact in ([s.v, 0], 1, 1 / np.sqrt(3)), ([0, s.v], 3, 1):
        own = fd.replace(residual, {v: fd.as_vector(part)})
        assert_brackets(fd_qi.dual_norm(own, fd_qi.Diffusion(dirichlet=held)), exact, 0.01)


def test_refusals():
    mesh = marked_box(2)
    V, n = CG(mesh, 2), fd.FacetNormal(mesh)
    v, x, q = (
        fd.TestFunction(V),
        fd.SpatialCoordinate(mesh),
        fd.Function(fd.FunctionSpace(mesh, "DG", 0)),
    )
    line = on(unit_box(1, 2))
    symmetric = fd.TestFunction(fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True))
    for arguments, match in [
        ([div(grad(v)) * dx], "second derivative"),
        ([dot(grad(v), n) * ds], "derivative on facets"),
        ([jump(grad(v), n) * dS], "derivative on facets"),
        ([q("+") * avg(v) * dS], "which side"),
        ([q("+") * q("-") * avg(v) * dS], "mixes the two sides"),
        ([q * avg(v) * dS], "lacks a"),
        ([v("+") * dx], "one side"),
        ([abs(v) * dx], "nonlinear in v"),
        ([(v + x[0]) * dx], "no test function"),
        ([line.v / line.x[0] * dx], "residual is read as"),
        ([fd.TrialFunction(V) * v * dx], "has a TrialFunction"),
        ([x[0] * dx], "no TestFunction"),
        ([fd.Cofunction(V.dual())], "Cofunction"),
        ([v], "must be a UFL form"),
        ([fd.tr(symmetric) * dx], "all of H¹"),
        ([sum(fd.TestFunctions(V * fd.FunctionSpace(mesh, "R", 0))) * dx], "all of H¹"),
        ([v * dx, fd_qi.Diffusion(source=1)], "source="),
        ([v * dx, fd_qi.Diffusion(velocity=[1, 0])], "velocity="),
        ([v * dx, fd_qi.Diffusion(dirichlet={1: 2})], "boundary_value="),
        ([v * dx, "H1"], "Expected a fd_qi.Diffusion"),
        ([v * dx, NEUMANN, 0], "out of range"),
        ([v * dx, NEUMANN, 1.5], "whole number"),
    ]:
        with pytest.raises(fd_qi.FdQiError, match=match):
            fd_qi.dual_norm(*arguments)
