"""J among Firedrake's other features."""

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from samples import CG, coordinates, random_function, random_mesh, smooth, unit_box, values

import fd_qi


@pytest.fixture
def tape():
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        yield
        adjoint.pause_annotation()


@pytest.mark.parametrize(
    "apply",
    [
        lambda f, V: fd_qi.quasi_interpolate(f, V),
        lambda f, V: fd_qi.quasi_interpolate(fd.as_vector([f, f * f]), V, dirichlet=1)[1],
        lambda f, V: fd_qi.local_best(f, V),
        lambda f, V: fd_qi.certify(f, V, dirichlet=None).interpolant,
    ],
)
def test_taylor_remainders(tape, apply):
    mesh = random_mesh(2, 4)
    f, direction = random_function(mesh, 3, 1), random_function(mesh, 3, 3)
    functional = fd.assemble(apply(f, CG(mesh, 2)) ** 4 * fd.dx)
    reduced = adjoint.ReducedFunctional(functional, adjoint.Control(f))
    adjoint.pause_annotation()
    orders = adjoint.taylor_to_dict(reduced, f, direction)
    assert min(orders["R1"]["Rate"]) > 1.9 and min(orders["R2"]["Rate"]) > 2.85


def test_a_function_on_another_mesh_replays(tape):
    f = fd.Function(CG(unit_box(2, 3), 1), val=np.ones(16))
    image = fd_qi.quasi_interpolate(f, CG(unit_box(2, 2), 1), dirichlet=None)
    reduced = adjoint.ReducedFunctional(fd.assemble(image**2 * fd.dx), adjoint.Control(f))
    adjoint.pause_annotation()
    assert reduced(fd.Function(f.function_space()).assign(2)) == pytest.approx(4)


def test_parts_of_vector_and_mixed_spaces():
    mesh = unit_box(2, 3)
    expected, W = fd_qi.certify(smooth(mesh), CG(mesh, 2)), fd.VectorFunctionSpace(mesh, "CG", 2)
    for V in W.sub(1), (CG(mesh, 1) * CG(mesh, 2)).sub(1), (CG(mesh, 1) * W).sub(1).sub(0):
        assert values(fd_qi.certify(smooth(mesh), V).interpolant) == pytest.approx(
            values(expected.interpolant)
        )
        assert fd_qi.QuasiInterpolator(V).matrix.getSize()[0] == 49


def test_a_marker_that_gains_facets():
    mesh = unit_box(2, 4)
    x, V, traces = (
        fd.SpatialCoordinate(mesh)[0],
        CG(mesh, 1),
        fd.FunctionSpace(mesh, "HDiv Trace", 0),
    )
    mesh.mark_entities(fd.Function(traces).interpolate(fd.conditional(x < 1e-9, 1, 0)), 9)
    J = fd_qi.QuasiInterpolator(V, dirichlet=9)
    fd_qi.patch_constants(V, dirichlet=9)
    mesh.mark_entities(fd.Function(traces).interpolate(fd.conditional(x * (1 - x) < 1e-9, 1, 0)), 9)
    assert values(J(1)) == pytest.approx(1.0 * (coordinates(mesh)[:, 0] % 1 > 0))
    ours, expected = (fd_qi.patch_constants(V, dirichlet=d).lambda_ for d in (9, [1, 2]))
    assert values(ours) == pytest.approx(values(expected))


def test_a_real_parameter_follows_the_mesh():
    mesh = unit_box(2, 3)
    first, second = (
        fd_qi.adapt(lambda m, t=t: t * smooth(m), mesh, max_steps=2).steps
        for t in (fd.Constant(2), fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(2))
    )
    assert first == second
