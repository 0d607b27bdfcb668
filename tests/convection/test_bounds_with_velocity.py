"""The bracket and the intervals hold with any velocity that is accepted, and with a flux source."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import bulge, mapped
from manufactured import halves, jittered
from sampling import interpolated
from transported import Transported, holds

import fd_qi


def case(name, dim):
    mesh = jittered(dim, {1: 6, 2: 4, 3: 2}[dim])
    X = fd.SpatialCoordinate(mesh)
    x, y, along = X[0], X[dim - 1], fd.as_vector([1.0, 0.0, 0.0][:dim])
    u = fd.exp(x) * (fd.cos(2 * y) if dim < 3 else 1 + y * y)
    sides = tuple(range(1, 2 * dim + 1))
    data = {
        "outflow": {"b": along * (1 + y * (1 - y)), "A": 0.1},
        "robin inflow": {"b": along, "A": 0.2, "alpha": 0.6, "dirichlet": ()},
        "weak inflow": {"b": -0.8 * along, "c": 0.1},
        "converging": {"b": along * (3 - 2 * x), "A": 0.05, "dirichlet": sides},
        "diverging": {"b": 3 * X, "A": 0.3, "c": 1 + x, "dirichlet": sides},
        "negative c": {"b": along * (3 - 2 * x), "A": 0.4, "c": -2 * x},
        "kinked": {
            "b": along * fd.conditional(x < 0.5, 0.5 - x, x - 0.5),
            "A": 0.3 + x,
            "alpha": 0.1,
        },
        "with a flux": {"b": along, "A": 0.3, "c": 2.0, "F": along * fd.sin(3 * y)},
    }[name]
    return Transported(mesh, u, **data)


def spoiled(u_h, kind):
    """Return u_h with wrong boundary values, or with jumps."""
    mesh, degree = u_h.function_space().mesh(), u_h.ufl_element().degree()
    v = interpolated(fd.FunctionSpace(mesh, "DG" if kind == "jumps" else "CG", degree), u_h)
    noise = np.random.default_rng(0).standard_normal(v.dat.data.shape)
    v.dat.data[:] += 0.5 if kind == "offset" else 0.02 * noise
    return v


@pytest.mark.parametrize(
    ("name", "dim", "effectivity", "width"),
    [
        ("outflow", 2, 4, 0.05),
        ("outflow", 3, 4, 10),
        ("robin inflow", 1, 4, 0.05),
        ("weak inflow", 1, 4, 0.05),
        ("converging", 1, 4, 0.05),
        ("diverging", 2, 11, 0.5),  # The boundary values are carried in, which costs a factor Λ.
        ("negative c", 1, 4, 0.05),
        ("kinked", 1, 4, 0.05),
        ("with a flux", 2, 4, 0.05),
    ],
)
def test_bracket_and_outputs(name, dim, effectivity, width):
    known = case(name, dim)
    problem, mesh, u = known.problem, known.mesh, known.u
    u_h = problem.galerkin(fd.FunctionSpace(mesh, "CG", 2 if dim < 3 else 1))
    X, point = fd.SpatialCoordinate(mesh), [0.4, 0.55, 0.3][:dim]
    outputs = [
        (fd_qi.Mean(), known.cells.total(u)),
        (fd_qi.Integral(0, gradient_weight=X), known.cells.total(fd.dot(X, fd.grad(u)))),
    ]
    if known.natural or dim == 1:
        outputs += [(fd_qi.Flow(side), known.outflow(side)) for side in (1, 2)]
    if name != "kinked" and dim < 3:
        outputs.append((fd_qi.PointValue(point), float(u(tuple(point)))))
    for number, kind in enumerate([None, "offset", "noise", "jumps"] if dim < 3 else [None]):
        v_h = spoiled(u_h, kind) if kind else u_h
        found, error = fd_qi.estimate(v_h, problem), known.error(v_h)
        assert 0 < found.lower <= error <= found.upper
        # The norm may not see an offset, whose effect the bound must still allow for.
        assert kind == "offset" or found.upper <= (40 if kind else effectivity) * error
        assert found.upper <= sum(found.parts.values()) * (1 + 1e-9)
        for output, value in outputs[number - 1 :: 3] if kind else outputs:
            assert holds(interval := fd_qi.enclose(output, v_h, problem), value)
            assert kind or interval.width < width


@pytest.mark.parametrize("speeds", [(3, 1), (1, 1.5)])
def test_velocity_that_jumps(speeds):
    """The flux u′ is exp(∫b), and the first pair of speeds only helps the coercivity."""
    left, right = speeds
    mesh = halves(fd.UnitIntervalMesh(8))
    (x,) = fd.SpatialCoordinate(mesh)
    middle = np.exp(left / 2)
    beyond = (middle - 1) / left + middle * (fd.exp(right * (x - 0.5)) - 1) / right
    u = fd.conditional(x < 0.5, (fd.exp(left * x) - 1) / left, beyond)
    known = Transported(
        mesh, u, fd.as_vector([fd.conditional(x < 0.5, left, right)]), dirichlet=(1, 2)
    )
    problem = fd_qi.Diffusion(boundary_value=u, velocity={21: left, 22: right})
    u_h = problem.galerkin(fd.FunctionSpace(mesh, "CG", 1))
    found = fd_qi.estimate(u_h, problem)
    assert found.lower <= known.error(u_h) <= found.upper <= 1.3 * known.error(u_h)
    assert holds(fd_qi.enclose(fd_qi.Mean(), u_h, problem), known.cells.total(u))


@pytest.mark.parametrize(("shift", "height", "offset"), [(5e6, 1, 0), (0, 1e-3, 0), (0, 1, 1e6)])
def test_map_coordinates_stretched_cells_and_offsets(shift, height, offset):
    """u is in the space, so that the widths are all rounding."""
    mesh = jittered(2, 3)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data * [1, height] + shift
    x, y = (z - shift for z in fd.SpatialCoordinate(mesh))
    b = fd.as_vector([2 - x, height * y])
    u = offset + x * (2 - x)
    source = 2e-3 + (2 - x) * (2 - 2 * x)
    problem = fd_qi.Diffusion(source, 1e-3, dirichlet=1, boundary_value=offset, velocity=b)
    u_h = interpolated(fd.FunctionSpace(mesh, "CG", 2), u)
    assert fd_qi.estimate(u_h, problem).lower < 1e-8
    for output, value in (fd_qi.Mean(), offset + 2 / 3), (fd_qi.Flow(1), 2e-3 * height):
        assert holds(interval := fd_qi.enclose(output, u_h, problem), value)
        assert interval.width < 1e-4


def test_curved_cells():
    """Under y = 1 + x (1 − x), u = x² has the integral 1/3 + 1/20, and ∂u/∂x has 7/6."""
    mesh = mapped(fd.UnitSquareMesh(3, 3), bulge, 3)
    data = {"dirichlet": [1, 2, 3], "boundary_value": "x^2", "neumann": "2*x*nx"}
    problem = fd_qi.Diffusion("2*x^2*y - 2", velocity=["x*y", "1 + y"], **data)
    u_h = problem.galerkin(fd.FunctionSpace(mesh, "CG", 1))
    for output, value in [
        (fd_qi.Integral(), 1 / 3 + 1 / 20),
        (fd_qi.Integral(0, gradient_weight=[1, 0]), 7 / 6),
        (fd_qi.PointValue([0.5, 0.6]), 0.25),
    ]:
        assert holds(interval := fd_qi.enclose(output, u_h, problem), value)
        assert interval.width < 0.3


@pytest.mark.parametrize(("dim", "by_marker"), [(1, False), (2, True)])
def test_flux_source_that_jumps(dim, by_marker):
    """With F = 1 left of x = a, the flux u′ + F is the constant a."""
    mesh, a = halves(jittered(dim, 4)), 0.5 if by_marker else 0.4
    x, along = fd.SpatialCoordinate(mesh)[0], [1, 0][:dim]
    F = {21: along} if by_marker else fd.conditional(x < a, 1, 0) * fd.as_vector(along)
    problem = fd_qi.Diffusion(dirichlet=[1, 2], flux_source=F)
    u_h = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    found, error = fd_qi.estimate(u_h, problem), np.sqrt(a * (1 - a))
    assert 0.9 * error <= found.lower <= error <= found.upper <= 1.4 * error
    for output, value in [
        (fd_qi.Flow(1), a),
        (fd_qi.Flow(2), -a),
        (fd_qi.Integral(0, gradient_weight=F), a * (a - 1)),
        *((fd_qi.PointValue([z, 0.4][:dim]), z * (a - 1)) for z in (0.3, a)),
    ]:
        for v_h in u_h, problem.galerkin(u_h.function_space()):
            assert holds(fd_qi.enclose(output, v_h, problem), value)


def test_eriksson_and_johnson():
    A, k = 1e-2, np.pi
    fast, slow = ((1 + sign * np.sqrt(1 + (2 * A * k) ** 2)) / (2 * A) for sign in (1, -1))
    along = (1 - np.exp(-slow)) / slow - (1 - np.exp(-fast)) / fast
    mean = 2 / k * along / (np.exp(-slow) - np.exp(-fast))
    problem = fd_qi.Diffusion(0, A, boundary_value={1: "sin(pi*y)"}, velocity=[1, 0])
    run = fd_qi.solve(problem, fd.UnitSquareMesh(4, 4), 3, 1e-3, outputs={"mean": fd_qi.Mean()})
    assert all(holds(step.outputs["mean"], mean) for step in run.steps)
    assert run.outputs["mean"].width <= 1e-3 and run.steps[-1].dofs < 4000
