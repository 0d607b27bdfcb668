"""Outputs that are read off forms, and problems that are, on refined and on curved meshes."""

import firedrake as fd
import pytest
from curved_meshes import sector
from firedrake import DirichletBC, avg, div, dot, dS, ds, dx, grad, inner
from marked_box import marked_box, on

import fd_qi

read = fd_qi.Diffusion.from_form


@pytest.fixture
def s():
    return on(marked_box(2))


def test_refined_meshes(s):
    """−(k u′)′ = h² and a sheet of strength 1, with k = 2 and 1, and h² = ½ on the first mesh.

    With u(0) = 0 and u′(1) = 1, the flux is 2.5 − x/2 and 1.5 − x/2, so u(1) = 19/32 + 9/16.
    """
    a = s.a + inner(grad(s.u), grad(s.v)) * dx(1)
    L = fd.CellDiameter(s.mesh) ** 2 * s.v * dx + s.n[0] * s.v * ds + avg(s.v) * dS(8)
    with pytest.warns(fd_qi.FdQiWarning, match="CellDiameter, as a stabilization"):
        problem = read(a == L, s.w, DirichletBC(s.V, 0, 1))
    u_h = fd_qi.solve(problem, s.mesh, 1, 0, max_steps=3).solution
    assert u_h.function_space().dim() > 2 * s.V.dim()
    for form in s.v * ds(8), s.v.dx(0) * dx:
        interval = fd_qi.enclose(fd_qi.Integral.from_form(form), u_h, problem)
        assert 37 / 32 in interval and interval.width < 1e-2


def test_a_curved_mesh_and_its_refinements():
    """The solution is x + 2y, with the mean gradient (1, 2) on any domain."""
    s = on(sector(2, 2))
    exact = s.x[0] + 2 * s.x[1]
    L = (dot(grad(exact), s.n) + exact) * s.v * ds
    problem = read(-s.a - s.u * s.v * ds == -L, s.w, DirichletBC(s.V, exact, 1))
    output = fd_qi.Integral.from_form((2 * s.v.dx(0) - s.v.dx(1)) * dx)
    run = fd_qi.solve(problem, s.mesh, 1, 0, outputs={"zero": output}, max_steps=3)
    first, *_, last = (step.outputs["zero"] for step in run.steps)
    assert 0 in first and 0 in last and last.width < 0.7 * first.width


def test_outputs_that_are_refused(s):
    for form, match in [
        (s.w * dx, "no TestFunction"),
        (s.u * dx, "TrialFunction"),
        (dot(grad(s.v), s.n) * ds(1), "use Flow"),
        (avg(s.v) * dS, "all inner facets"),
        (fd.interpolate(s.w**2, s.V) * s.v * dx, "later changes"),
        (div(fd.TestFunction(fd.VectorFunctionSpace(s.mesh, "CG", 1))) * dx, "scalar"),
    ]:
        with pytest.raises(fd_qi.FdQiError, match=match):
            fd_qi.Integral.from_form(form)
