"""What Diffusion.from_form reads, and what it refuses."""

import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import DirichletBC, avg, div, dot, dS, ds, dx, grad, inner, jump
from marked_box import marked_box, on
from samples import CG, unit_box

import fd_qi
from fd_qi.diffusion.variational import integrands

read = fd_qi.Diffusion.from_form


@pytest.fixture
def s():
    return on(marked_box(2))


def test_the_page(capsys):
    page = (Path(__file__).parents[2] / "docs/forms.md").read_text()
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.S))
    exec(code, {})
    _, *bounds = printed = capsys.readouterr().out.splitlines()
    assert printed == re.findall(r"^print\(.*\) +# (.*)$", code, re.M) and len(bounds) == 3
    for line in bounds:
        assert (np.diff([*map(float, line.split("<="))]) > 0).all()


def test_repr(s):
    u, v, w, (x, y), c = s.u, s.v, s.w, s.x, fd.Constant(2)
    k = fd.Function(s.V, name="k", val=np.ones(s.V.dim()))
    left, everywhere = (DirichletBC(s.V, 0, marker) for marker in (1, "on_boundary"))
    energy = (k * dot(grad(w), grad(w)) / 2 - fd.exp(-(x**2)) * w) * dx
    for arguments, text in [
        ([-s.a == -v * dx, w, left], "source=1, dirichlet=[1]"),
        ([s.a + u * v * dx == 0], "reaction=1, dirichlet=None"),
        ([s.a + u * v * dx(scheme="vertex", degree=1) == 0], "reaction=1, dirichlet=None"),
        ([fd.adjoint(s.a + u.dx(0) * v * dx) == 0, w, everywhere], "velocity=[-1, 0]"),
        (
            [fd.derivative(energy, w) == 0, w, [left]],
            "source=exp(-x**2), coefficient=k, dirichlet=[1]",
        ),
        (
            [c * s.a + dot(grad(u), grad(v)) * dx(1) == dot(s.x, s.n) * v * ds, w, left],
            "coefficient={<not 1>: Constant(2.0), 1: 1 + Constant(2.0)}, dirichlet=[1], "
            "neumann=x*n[0] + y*n[1]",
        ),
        (
            [s.a - dot(grad(u), s.n) * v * ds(1) == v * ds(9) + y * v.dx(1) * dx, w, left],
            "dirichlet=[1], neumann={<9 and 'on_boundary' and not 1>: 1}, flux_source=[0, -y]",
        ),
        (
            [s.a == x * v * dx(1) + fd.conditional(y < 0.5, v, 0) * dx("otherwise"), w, left],
            "source={<not 1>: conditional(y < 0.5, 1, 0), 1: x}, dirichlet=[1]",
        ),
    ]:
        assert repr(read(*arguments)) == f"Diffusion({text})"
    assert repr(read(s.a == 0, w, bcs=left, solver_parameters={})) == "Diffusion(dirichlet=[1])"


def test_conditions_keep_their_expressions_and_their_order(s):
    x, y = s.x
    first, second = DirichletBC(s.V, y**3, "on_boundary"), DirichletBC(s.V, y**2, 9)
    assert repr(read(s.a == 0, s.w, [second, first]).boundary_value) == repr(y**3)
    u_h = read(s.a == 0, s.w, [first, second]).galerkin(CG(s.mesh, 3))
    assert fd_qi.enclose(
        fd_qi.Mean(facets=1), u_h, read(s.a == 0, s.w, [first, second])
    ).midpoint == pytest.approx(1 / 3)
    second.homogenize()
    assert read(s.a == 0, s.w, second).boundary_value == 0
    second.set_value(2)
    assert read(s.a == 0, s.w, second).boundary_value == 2
    first.function_arg = y**2
    second.nodes = second.nodes[:1]
    for bc, match in (first, "set_value"), (second, "other nodes"):
        with pytest.raises(fd_qi.BoundaryError, match=match):
            read(s.a == 0, s.w, bc)


def test_constants_are_read_late_and_the_unknown_is_copied(s):
    c = fd.Constant(1)
    s.w.dat.data[:] = 3
    a, L = s.a + s.u * s.v * dx, c * s.w * s.v * dx
    for arguments in [a == L, s.w], [fd.LinearVariationalProblem(a, L, s.w)]:
        with pytest.warns(fd_qi.FdQiWarning, match="solve overwrites"):
            problem = read(*arguments)
        s.w.dat.data[:] = 100
        c.assign(2)
        assert problem.galerkin(s.V).dat.data_ro == pytest.approx(6)
        s.w.dat.data[:] = 3


def test_a_conservative_form_needs_a_normal_component_that_does_not_jump(s):
    """The solution is u = x, for which −∇·(∇u − b u) = 1, and (∇u − b u)·n = 0 at x = 1."""
    b = fd.Function(fd.VectorFunctionSpace(s.mesh, "DG", 0), name="b")
    b.dat.data[:, 0] = 1
    a = s.a - s.u * dot(b, grad(s.v)) * dx + s.u * s.v * ds(2)
    problem = read(a == s.v * dx + s.v * ds(2), s.w, DirichletBC(s.V, 0, 1))
    assert "velocity=b" in repr(problem)
    assert fd_qi.enclose(fd_qi.Mean(), problem.galerkin(s.V), problem).midpoint == pytest.approx(
        0.5
    )
    stream = fd.Function(CG(s.mesh, 2), name="psi", val=np.linspace(0, 0.1, 25))
    swirl = read(
        s.a - s.u * dot(fd.curl(stream), grad(s.v)) * dx == 0,
        bcs=DirichletBC(s.V, 0, "on_boundary"),
    )
    assert repr(swirl) == "Diffusion(velocity=[psi.dx(1), -psi.dx(0)])"
    b.dat.data[0] *= 1.01
    with pytest.raises(fd_qi.TargetError, match="normal component does not jump"):
        problem.galerkin(s.V)


def test_a_constant_cannot_bring_a_jump_into_a_conservative_form():
    s, kink = on(unit_box(1, 2)), fd.Constant(2)
    d = abs(s.x[0] - kink).dx(0)
    problem = read(s.a + d * (s.u * s.v).dx(0) * dx == 0, bcs=DirichletBC(s.V, 0, "on_boundary"))
    kink.assign(0.5)
    with pytest.raises(fd_qi.TargetError, match="normal component does not jump"):
        problem.galerkin(s.V)


def test_a_measure_over_no_facet_draws_a_warning(s):
    for L in s.v * ds(7), avg(s.v) * dS(2):
        with pytest.warns(fd_qi.FdQiWarning, match="over no facet"):
            assert repr(read(s.a == L, bcs=DirichletBC(s.V, 0, 1))) == "Diffusion(dirichlet=[1])"


def test_terms_that_are_refused(s):
    u, v, w, a, n, L = s.u, s.v, s.w, s.a, s.n, s.v * dx
    stiffness = inner(grad(w), grad(v))
    cells = fd.Function(fd.FunctionSpace(s.mesh, "DG", 0), val=np.arange(8.0))
    vector = fd.VectorFunctionSpace(s.mesh, "CG", 1)
    for equation, match in [
        ((1 + w**2) * stiffness * dx == 0, r"\(u\)\*\*2 is nonlinear in u"),
        (w * stiffness * dx == 0, "nonlinear in u"),
        (stiffness / (1 + w) * dx == 0, "nonlinear in u"),
        ((stiffness + fd.conditional(w > 0, v, 0)) * dx == 0, "nonlinear in u"),
        ((stiffness + fd.interpolate(w, s.V) * v) * dx == 0, "Interpolate"),
        (a == fd.interpolate(fd.Constant(1) * s.x[0], s.V) * v * dx, "later changes"),
        ((stiffness + fd.max_value(w, 0) * v) * dx == 0, r"max_value\(u, 0\) is nonlinear"),
        (-div(grad(u)) * v * dx == L, "second derivative"),
        (a + jump(u) * jump(v) * dS == L, "u on inner facets"),
        (a + avg(u) * avg(v) * dS(7) == L, "u on inner facets"),
        (a == jump(v) * dS(7), "jump of v"),
        (a == avg(v) * dS, "all inner facets"),
        (a == cells("+") * v("+") * dS(7), "which side"),
        (a == jump(grad(w.copy()), n) * avg(v) * dS(7), "normal"),
        (a - dot(grad(v), n) * u * ds(1) == L, "Nitsche"),
        (a - dot(grad(u), n) * v * ds == L, "Nitsche"),
        (a + u.dx(0) * v.dx(1) * dx == L, "not symmetric"),
        (a - u * v * dx == L, "reaction is negative"),
        (a - 2 * inner(grad(u), grad(v)) * dx(1) == L, "not positive definite"),
        (a - cells * u * v.dx(0) * dx == L, "normal component"),
        (a - u * v.dx(0) * dx(1) == L, "normal component"),
        (u * v * dx == L, "no term like"),
        (inner(grad(u), grad(v)) * dx(1) == L, "in the cells <not 1>"),
        (a + u * v / fd.FacetArea(s.mesh) * ds == L, "FacetArea"),
        (a == v * dx(subdomain_data=object()), "subdomain_data"),
        (a == L + fd.Cofunction(s.V.dual()), "Cofunction"),
        (a == v * fd.dP, "integral of the type"),
        (inner(fd.TrialFunction(vector), fd.TestFunction(vector)) * dx == 0, "vector"),
    ]:
        with pytest.raises(fd_qi.FdQiError, match=f"{match}.*dual_norm"):
            read(equation, w, DirichletBC(s.V, 0, 1))


def test_arguments_that_are_refused(s):
    equation, bc = s.a == s.v * dx, DirichletBC(s.V, 0, 1)
    restricted = fd.RestrictedFunctionSpace(s.V, boundary_set=[1])
    cube, broken = on(unit_box(3, 1)), fd.FunctionSpace(s.mesh, "DG", 1)
    for arguments, keywords, match in [
        ([equation, s.w], {"bc": bc}, "bc= is no argument"),
        ([equation, bc], {}, "second argument"),
        ([s.a, s.w], {}, "Expected an equation"),
        ([s.w * s.v * dx == 0], {}, "Function to solve for"),
        ([fd.LinearVariationalProblem(s.a, 0, s.w), s.w, bc], {}, "Pass it alone"),
        (
            [equation, s.w, fd.EquationBC(s.u * s.v * ds(1) == s.v * ds(1), s.w, 1)],
            {},
            "EquationBC",
        ),
        ([equation, s.w, DirichletBC(cube.V, 0, 1)], {}, "another space"),
        ([cube.a == 0, cube.w, DirichletBC(cube.V, 0, [(1, 3)])], {}, "edges or vertices"),
        ([equation, s.w, DirichletBC(broken, 0, 1)], {}, "no nodes"),
        ([equation, fd.Function(restricted)], {}, "restricted"),
        ([equation, cube.w], {}, "different meshes"),
        ([s.a == s.v * dx(5), s.w, bc], {}, "Unknown measure marker 5"),
    ]:
        with pytest.raises(fd_qi.FdQiError, match=match):
            read(*arguments, **keywords)


def test_a_wrong_reading_is_noticed(s, monkeypatch):
    monkeypatch.setattr(integrands, "_varies_along", lambda factor, axis: False)
    with pytest.raises(fd_qi.TargetError, match="has other values"):
        read(s.a == (s.x[0] * s.v).dx(0) * dx)


def test_a_stored_run_knows_what_was_read(s, tmp_path):
    def run(alpha, steps):
        problem = read(s.a + s.u * s.v * ds + alpha * s.u * s.v * ds(2) == s.v * dx)
        return fd_qi.solve(
            problem, s.mesh, 1, 0, max_steps=steps, checkpoint=tmp_path, resume=steps > 1
        )

    run(1, 1)
    assert len(run(1, 2).steps) == 2
    with pytest.raises(fd_qi.OptionError, match="another robin"):
        run(2, 3)
