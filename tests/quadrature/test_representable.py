"""Layers as thin as the rounding of their coordinates, and data that underflow, are refused."""

import firedrake as fd
import numpy as np
import pytest
from ufl.algorithms import expand_derivatives

import fd_qi

LAYERS = {
    "strip": lambda t, w: fd.conditional(abs(t) < w, 1, 0),
    "square": lambda t, w: fd.conditional(t**2 < w**2, 1, 0),
    "two conditions": lambda t, w: fd.conditional(fd.And(t > -w, t < w), 1, 0),
    "two fronts": lambda t, w: (fd.tanh(t / w + 3) - fd.tanh(t / w - 3)) / 2,
    "gaussian": lambda t, w: fd.exp(-((t / w) ** 2)),
    "tent": lambda t, w: fd.max_value(0, 1 - abs(t) / w),
}


def zero_on(mesh):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1))


def estimate(mesh, **data):
    return fd_qi.estimate(zero_on(mesh), fd_qi.Diffusion(**data))


@pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
@pytest.mark.parametrize(("start", "width"), [(0, 1e-17), (-0.5, 1e-40), (5e6, 1e-9)])
@pytest.mark.parametrize("place", [0.5, 0.3])
def test_thin_layers_are_refused(layer, start, width, place):
    mesh = fd.IntervalMesh(4, start, start + 1)
    bump = layer(fd.SpatialCoordinate(mesh)[0] - (start + place), width)
    where = f"layer at \\({start + place:.9g}\\)"
    for data in {"source": 1 + bump / width}, {"coefficient": 1 / (1 + bump / width)}:
        with pytest.raises(fd_qi.TargetError, match=where):
            estimate(mesh, **data)
    with pytest.raises(fd_qi.TargetError, match=where):
        fd_qi.certify(1 + bump / 100, zero_on(mesh).function_space(), dirichlet=None)


@pytest.mark.parametrize(("start", "width"), [(0, 1e-17), (5e6, 1e-9)])
def test_a_layer_along_the_boundary_is_refused_and_a_step_there_is_not(start, width):
    mesh = fd.IntervalMesh(4, start, start + 1)
    x = fd.SpatialCoordinate(mesh)[0]
    for name, value in ("source", 1 / width), ("coefficient", width):
        with pytest.raises(fd_qi.TargetError, match="as thin as the rounding"):
            estimate(mesh, **{name: fd.conditional(x < start + width, value, 1)})
        assert estimate(mesh, **{"source": 1, name: fd.conditional(x <= start, value, 1)}).upper < 1


def test_each_entry_point_refuses_a_layer():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    ring, slanted, across = (
        LAYERS["strip"](t, 1e-17) * 1e17
        for t in (fd.sqrt((x - 0.4) ** 2 + (y - 0.3) ** 2) - 0.05, 3 * x - y - 1, x - 0.3)
    )
    plain, tensor = fd_qi.Diffusion(source=1), fd.as_matrix([[1 / (1 + slanted), 0], [0, 1]])
    for run in (
        lambda: fd_qi.solve(fd_qi.Diffusion(source=ring), mesh, 1, 0.1),
        lambda: fd_qi.enclose(fd_qi.Integral(weight=slanted), zero_on(mesh), plain),
        lambda: fd_qi.eigenvalues(fd_qi.Diffusion(coefficient=tensor), mesh, 1, 1, 0.1),
        lambda: estimate(mesh, neumann=across, dirichlet=1),
    ):
        with pytest.raises(fd_qi.TargetError, match="as thin as the rounding"):
            run()


@pytest.mark.parametrize("start", [0, 5e6])
def test_steps_and_singularities_are_no_layers(start):
    mesh = fd.IntervalMesh(10, start, start + 1)
    x, edge = fd.SpatialCoordinate(mesh)[0], start + 0.3
    for coefficient in (
        fd.conditional(x < edge, 1e30, 1),
        fd.conditional(x < edge, 1e-9, 0) + fd.conditional(x > edge, 1, 0),
        1 + abs(x - edge) ** 0.5,
    ):
        problem = fd_qi.Diffusion(coefficient=coefficient, source=coefficient)
        assert np.isfinite(fd_qi.estimate(zero_on(mesh), problem).upper)


def test_underflow_is_refused_unless_only_in_the_tails():
    mesh = fd.UnitSquareMesh(3, 3)
    x, tiny = fd.SpatialCoordinate(mesh)[0], fd.Constant(1e-200)
    outside = "exp(-1000 * ((x - 3)^2 + y^2))"
    for lost in "exp(-1000 - x)", "1e-200 * 1e-200 * x", tiny * tiny, tiny * (tiny * x), outside:
        for name in "source", "boundary_value":
            with pytest.raises(fd_qi.TargetError, match=f"{name} underflows"):
                estimate(mesh, **{name: lost})
        with pytest.raises(fd_qi.TargetError, match="weight underflows"):
            fd_qi.enclose(fd_qi.Integral(weight=lost), zero_on(mesh), fd_qi.Diffusion(source=1))
        with pytest.raises(fd_qi.TargetError, match="u underflows"):
            fd_qi.certify(lost, zero_on(mesh).function_space(), dirichlet=None)
    peak = "exp(-1e6 * ((x - 0.4)^2 + (y - 0.47)^2))"
    assert estimate(mesh, source=peak, boundary_value=peak).upper > 0


def test_a_long_smooth_expression_is_not_searched_for_layers(monkeypatch):
    searches = []
    monkeypatch.setattr("fd_qi.quadrature.layers._search", lambda *given: searches.append(given))
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    slope = fd.grad(x * (1 - x) * y * (1 - y) * fd.exp(-30 * ((x - 0.3) ** 2 + (y - 0.3) ** 2)))
    source = expand_derivatives(fd.div(slope + slope / fd.sqrt(1 + fd.dot(slope, slope))))
    problem = fd_qi.Diffusion(source=source)
    problem.galerkin(fd.FunctionSpace(mesh, "CG", 1))
    assert not searches
