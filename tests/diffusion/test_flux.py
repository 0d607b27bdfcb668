"""The flux itself, checked by integration and against mixed problems on patch meshes."""

import firedrake as fd
import numpy as np
import pytest
from manufactured import jittered, known, mixed_solve
from samples import CG, coordinates, random_function, unit_box, values
from sampling import OnCells, OnFacets, at_points, diameters, interpolated, l2_norm

import fd_qi
from fd_qi.diffusion.estimator import flux as equilibration
from fd_qi.diffusion.forms import terms


@pytest.mark.parametrize("kind", ["tensor", "reaction", "varying"])
@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 1), (2, 3), (3, 2)])
def test_divergence_continuity_and_neumann_trace(dim, degree, kind, monkeypatch):
    monkeypatch.setattr(terms, "_STRONG", np.inf)
    mesh = jittered(dim, 4 if dim < 3 else 2)
    exact, n = known(mesh, kind), fd.FacetNormal(mesh)
    problem, dx = exact.problem(mesh), OnCells(mesh, 14)
    u_h = problem.galerkin(CG(mesh, degree))
    r = fd_qi.estimate(u_h, problem)
    sigma, Q = r.flux, fd.FunctionSpace(mesh, "DG", degree)
    balance = dx.vector(Q, dx.basis(Q), dx(problem.source - exact.c * u_h - fd.div(sigma)))
    assert np.abs(balance).max() < (1e-7 if dim < 3 else 1e-6)
    here, there = (OnFacets(mesh, 2 * degree + 2, side=side) for side in (0, 1))
    assert here.total((here(fd.dot(sigma, n)) + there(fd.dot(sigma, n))) ** 2) < 1e-24
    ds = OnFacets(mesh, 14, exact.free_sides(mesh))
    trace = ds.vector(Q, ds.basis(Q), ds(problem.neumann + fd.dot(sigma, n)))
    assert np.abs(trace).max() < 1e-9

    gap = exact.A * fd.grad(u_h) + sigma
    inverse = fd.inv(exact.A) if kind == "tensor" else 1 / exact.A
    norm = np.sqrt(dx.total(fd.dot(inverse * gap, gap)))
    assert norm == pytest.approx(r.parts["flux"], rel=3e-4)


def patch_flux(patch, u_h, A):
    """Solve one patch problem for f = 1 + 3x as a mixed problem."""
    x, hat, u = fd.SpatialCoordinate(patch.mesh), patch.hat, fd.Function(patch.potential_space)
    nodes = np.column_stack([values(interpolated(patch.potential_space, axis)) for axis in x])
    u.dat.data[:] = at_points(u_h, nodes)
    flow = A * fd.grad(u)
    source = hat * (1 + 3 * x[0]) - fd.dot(flow, fd.grad(hat))
    # The small reaction picks one multiplier where the problem leaves a constant free.
    return mixed_solve(patch.flux_space, A, hat * flow, source, 1e-11, walls=(1,))[0]


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_against_patch_meshes(dim, degree, monkeypatch):
    monkeypatch.setattr(equilibration, "_MAX_PASSES", 0)
    mesh, A = jittered(dim, 3 if dim == 2 else 2), fd.Constant(np.eye(dim) + 0.4)
    problem, V = fd_qi.Diffusion("1 + 3*x", A), CG(mesh, degree)
    u_h = problem.galerkin(V)
    sigma = fd_qi.estimate(u_h, problem).flux

    corners = coordinates(mesh)[mesh.coordinates.function_space().cell_node_list[0]]
    points = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 5) @ corners
    total = np.zeros(points.shape)
    for corner in corners:
        total += at_points(patch_flux(fd_qi.Patch(V, corner), u_h, A), points)
    assert at_points(sigma, points) == pytest.approx(total, abs=1e-6)


def test_the_flux_may_jump_across_an_inner_dirichlet_line():
    mesh = unit_box(2, 4)
    line = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 1e-9, 1, 0)
    flag = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(line)
    mesh = fd.RelabeledMesh(mesh, [flag], [9])
    problem = fd_qi.Diffusion(source=1, dirichlet=9)
    r = fd_qi.estimate(problem.galerkin(CG(mesh, 2)), problem)
    assert r.upper < 1e-12
    assert fd.assemble(fd.jump(r.flux, fd.FacetNormal(mesh)) * fd.dS(9)) == pytest.approx(1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_facet_constants(dim):
    mesh = jittered(dim, 2)
    V, u = CG(mesh, 1), random_function(mesh, 3, 0, "on_boundary")
    constants = fd_qi.a_priori(V, "sharp")
    C, gap = constants.facet_l2(0), u - fd_qi.quasi_interpolate(u, V)
    here, there = (OnFacets(mesh, 6, side=side) for side in (0, 1))
    on_facets = values(C)[C.function_space().cell_node_list[here.cells, here.numbers]]
    traces = np.sqrt(here.integrals(gap**2))
    assert 0.002 < (traces / on_facets).max() / l2_norm(fd.grad(u)) <= 1

    l2, h1 = values(constants.cell_l2(0)), values(constants.cell_h1(0))
    per_area = l2 * (l2 + 2 / dim * diameters(mesh) * h1) / OnCells(mesh, 0).integrals(1)
    expected = here.integrals(1) * np.maximum(per_area[here.cells], per_area[there.cells])
    assert here.integrals(1) @ np.abs(on_facets**2 - expected) < 1e-10
