"""Input outside the hypotheses gets the package's own error."""

import firedrake as fd
import numpy as np
import pytest
from samples import CG, fan, mesh_of, random_function, smooth, unit_box

import fd_qi
from fd_qi import BoundaryError, LimitError, MeshError, OptionError, SpaceError, TargetError


@pytest.fixture(scope="module")
def V():
    return CG(unit_box(2, 4), 1)


def curved():
    mesh = unit_box(2, 1)
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates))


def moved(to):
    mesh = unit_box(2, 2)
    points = mesh.coordinates.dat.data
    points[(points == 0.5).all(axis=1)] = to
    return mesh


def hanging():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]]
    return mesh_of(points, [[0, 1, 2], [0, 4, 3], [4, 2, 3]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fd.UnitSquareMesh(1, 1, quadrilateral=True), "quadrilateral"),
        (lambda: fd.UnitCubeMesh(1, 1, 1, hexahedral=True), "hexahedron"),
        (lambda: fd.ExtrudedMesh(unit_box(2, 1), 1), "extruded"),
        (curved, "curved"),
        (lambda: fd.PeriodicUnitIntervalMesh(4), "periodic"),
        (lambda: fd.UnitIcosahedralSphereMesh(), "surface"),
        (lambda: moved([0.5, 0]), r"cell at \(.*degenerate"),
        (lambda: moved([0.9, 0.9]), "tangled"),
        (lambda: moved([np.nan, 0]), "coordinates"),
        (hanging, r"non-conforming.*\(0.5, 0.5\)"),
    ],
)
def test_meshes(make, message):
    with pytest.raises(MeshError, match=message):
        fd_qi.patch_constants(CG(make(), 1))


def test_limits(V):
    with pytest.raises(LimitError, match="from 1 to 12"):
        fd_qi.patch_constants(CG(V.mesh(), 13))
    with pytest.raises(LimitError, match=r"vertex \d+ at \(0, 0\) has 2001 cells"):
        fd_qi.patch_constants(CG(mesh_of(*fan(2001)), 2))


@pytest.mark.parametrize("dirichlet", [7, [1, 7], "top", 1.5, True])
def test_unknown_markers(V, dirichlet):
    with pytest.raises(BoundaryError, match="are: 1, 2, 3, 4"):
        fd_qi.patch_constants(V, dirichlet=dirichlet)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_boundary_values_are_judged_by_the_size_of_u(V, scale):
    factor, offset = fd.Constant(scale), fd.Constant(0)
    u = factor * (smooth(V.mesh()) + offset * fd.SpatialCoordinate(V.mesh())[0])
    assert 0.1 < fd_qi.certify(u, V).error_h1 / scale < 1
    offset.assign(1e-6)
    assert 0.1 < fd_qi.certify(u, V, dirichlet=1).error_h1 / scale < 1
    with pytest.raises(BoundaryError, match=r"reaches 1e.* at \(1, .*dirichlet=None"):
        fd_qi.certify(u, V)


def test_boundary_values_between_the_nodes(V):
    with pytest.raises(BoundaryError):
        fd_qi.certify("sin(4*pi*x)", V)


def test_a_violation_too_small_for_the_traces_is_caught_by_the_error(V):
    u = random_function(V.mesh(), 1, 0, "on_boundary")
    u.dat.data[:] += 5e-10
    with pytest.raises(TargetError, match="exceeds its bound"):
        fd_qi.certify(u, V)


@pytest.mark.parametrize("u", ["sqrt(x - 0.5)", float("nan"), lambda x: 1 / (0 * x[0])])
def test_values_that_are_not_finite(V, u):
    with pytest.raises(TargetError, match="finite"):
        fd_qi.quasi_interpolate(u, V)


def test_nan_in_a_function(V):
    u = fd.Function(V)
    u.dat.data[7] = np.nan
    with pytest.raises(TargetError, match=r"NaN or infinite in the cell at \("):
        fd_qi.certify(u, V)


def test_jumps(V):
    steps = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0))
    steps.dat.data[3] = 1
    position = fd.Constant(0.5)
    step = fd.conditional(fd.SpatialCoordinate(V.mesh())[0] < position, 1, 0)
    for u in steps, step:
        with pytest.raises(TargetError, match="jumps by 1 across the facet"):
            fd_qi.certify(u, V, dirichlet=None)
    for value in 0.4, 0.50001:
        position.assign(value)
        with pytest.raises(TargetError, match=r"jumps near \(0.(4|39|5)"):
            fd_qi.certify(step, V, dirichlet=None)


def test_a_continuous_function_in_a_broken_space_is_certified(V):
    u = random_function(V.mesh(), 2, 0, "on_boundary")
    broken = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 2)).interpolate(u)
    assert fd_qi.certify(broken, V).bound_h1 == pytest.approx(fd_qi.certify(u, V).bound_h1)


@pytest.mark.parametrize(("dim", "formula"), [(1, "sqrt(x)"), (2, "ln(r)"), (2, "1/x")])
def test_infinite_energy(dim, formula):
    with pytest.raises(TargetError, match=r"diverges near \((0|1e-05)[,)]"):
        fd_qi.certify(formula, CG(unit_box(dim, 4), 1), dirichlet=None)


def test_callables(V):
    with pytest.raises(TargetError, match="Pass gradient="):
        fd_qi.certify(lambda x: x[0], V)
    with pytest.raises(TargetError, match="true gradient"):
        fd_qi.certify(lambda x: x[0] ** 2, V, dirichlet=None, gradient=lambda x: (x[0], 0))
    with pytest.raises(TargetError, match=r"Return shape \(2,\)"):
        fd_qi.certify(lambda x: x[0], V, gradient=lambda x: x[0])
    for bad in (lambda x: x[:, 0]), (lambda x: 1j * x[0]), (lambda x: x[0] if x[0] > 0 else 0):
        with pytest.raises(TargetError, match="must take x of shape"):
            fd_qi.local_best(bad, V)


def test_other_targets(V):
    for bad in None, fd.TestFunction(V), np.ones(3), smooth(V.mesh()) * fd.dx:
        with pytest.raises(TargetError, match="not a function to approximate"):
            fd_qi.local_best(bad, V)
    with pytest.raises(TargetError, match="does not cover"):
        fd_qi.local_best(fd.Function(CG(fd.RectangleMesh(2, 2, 0.9, 1), 1)), V)
    with pytest.raises(SpaceError, match="shape"):
        fd_qi.local_best("x", fd.VectorFunctionSpace(V.mesh(), "CG", 1))


@pytest.mark.parametrize(
    "call",
    [
        lambda V: fd_qi.certify(0, V, bound="best"),
        lambda V: fd_qi.certify(0, V, quadrature_degree=-1),
        lambda V: fd_qi.certify(0, V, quadrature_tolerance=0),
        lambda V: fd_qi.patch_constants(V, method="fast"),
        lambda V: fd_qi.Patch(V, 25),
        lambda V: fd_qi.Patch(V, (0, 0, 0)),
        lambda V: fd_qi.worst_case(V, extra_degree=0),
        lambda V: fd_qi.adapt(0, V.mesh(), tolerance=float("nan")),
        lambda V: fd_qi.adapt(0, V.mesh(), fraction=0),
        lambda V: fd_qi.adapt(0, V.mesh(), norm="max"),
        lambda V: fd_qi.adapt(0, unit_box(1, 2), strategy="mmg"),
        lambda V: fd_qi.study("rough"),
        lambda V: fd_qi.study("smooth", levels=0),
    ],
)
def test_options(V, call):
    with pytest.raises(OptionError):
        call(V)
