"""The flux itself, checked by Firedrake's assembly and against UFL solves on patch meshes."""

import firedrake as fd
import numpy as np
import pytest
from manufactured import jittered, known
from samples import CG, coordinates, random_function, unit_box, values

import fd_qi
from fd_qi.diffusion import equilibration, terms


@pytest.mark.parametrize("kind", ["tensor", "reaction", "varying"])
@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 1), (2, 3), (3, 2)])
def test_divergence_continuity_and_neumann_trace(dim, degree, kind, monkeypatch):
    monkeypatch.setattr(terms, "_LEAKY", np.inf)
    mesh = jittered(dim, 4 if dim < 3 else 2)
    exact, n = known(mesh, kind), fd.FacetNormal(mesh)
    problem, dx = exact.problem(mesh), fd.dx(degree=14)
    u_h = problem.galerkin(CG(mesh, degree))
    r = fd_qi.estimate(u_h, problem)
    sigma, q = r.flux, fd.TestFunction(fd.FunctionSpace(mesh, "DG", degree))
    balance = fd.assemble((problem.source - exact.c * u_h - fd.div(sigma)) * q * dx)
    assert np.abs(values(balance)).max() < (1e-7 if dim < 3 else 1e-6)
    assert fd.assemble(fd.jump(sigma, n) ** 2 * fd.dS) < 1e-24
    sides = tuple({*range(1, 2 * dim + 1)} - {exact.dirichlet})
    trace = fd.assemble((problem.neumann + fd.dot(sigma, n)) * q * fd.ds(sides, degree=14))
    assert np.abs(values(trace)).max() < 1e-9

    gap = exact.A * fd.grad(u_h) + sigma
    inverse = fd.inv(exact.A) if kind == "tensor" else 1 / exact.A
    norm = np.sqrt(fd.assemble(fd.dot(inverse * gap, gap) * dx))
    assert norm == pytest.approx(r.parts["flux"], rel=1e-4)


def patch_flux(patch, u, A, f):
    """Solve one patch problem as a mixed problem in UFL. ``u`` and ``f`` take coordinates."""
    mesh, hat, degree = patch.mesh, patch.hat, patch.potential_space.ufl_element().degree()
    W = patch.flux_space * fd.FunctionSpace(mesh, "DG", degree)
    x, solution = fd.SpatialCoordinate(mesh), fd.Function(W)
    (sigma, r), (w, q) = fd.split(solution), fd.TestFunctions(W)
    flow = A * fd.grad(u(patch.potential_space))
    form = fd.dot(fd.inv(A) * (sigma + hat * flow), w) - r * fd.div(w)
    # The last term picks one multiplier where the problem leaves a constant free.
    form += (fd.div(sigma) - hat * f(x) + fd.dot(flow, fd.grad(hat)) + 1e-11 * r) * q
    options = {"snes_type": "ksponly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    condition = fd.DirichletBC(W.sub(0), 0 * x, 1)
    fd.solve(
        form * fd.dx == 0, solution, condition, solver_parameters=options | {"mat_type": "aij"}
    )
    return solution.subfunctions[0]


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
        patch = fd_qi.Patch(V, corner)
        part = patch_flux(
            patch, lambda U: fd.Function(U).interpolate(u_h), A, lambda x: 1 + 3 * x[0]
        )
        total += fd.PointEvaluator(patch.mesh, points).evaluate(part)
    assert fd.PointEvaluator(mesh, points).evaluate(sigma) == pytest.approx(total, abs=1e-6)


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
    traces = np.sqrt(
        values(fd.assemble((gap**2 * fd.TestFunction(C.function_space()))("+") * fd.dS))
    )
    assert 0.002 < (traces / values(C)).max() / fd.norm(fd.grad(u)) <= 1

    l2, h1 = constants.cell_l2(0), constants.cell_h1(0)
    area = fd.FacetArea(mesh) if dim > 1 else 1
    side = area / fd.CellVolume(mesh) * l2 * (l2 + 2 / dim * fd.CellDiameter(mesh) * h1)
    assert fd.assemble(abs(C("+") ** 2 - fd.max_value(side("+"), side("-"))) * fd.dS) < 1e-10
