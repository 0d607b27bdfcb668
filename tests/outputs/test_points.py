"""Values and derivatives at points, against manufactured solutions."""

import firedrake as fd
import numpy as np
import pytest
from closed_forms import marked
from curved_meshes import mapped, polar, sector
from manufactured import Known, halves, jittered
from samples import CG, mesh_of, unit_box
from sampling import interpolated

import fd_qi
from fd_qi import Derivative, Diffusion, PointValue

WAVE = np.array([1.0, 1.5, -0.7])


def exact(x, module=np):
    return module.exp(x[0] / 2) * module.cos(sum(k * x[i] for i, k in enumerate(WAVE[: len(x)])))


def slope(x, direction):
    """The derivative by a complex step, which is exact to rounding."""
    return exact(np.asarray(x) + 1e-30j * np.asarray(direction)).imag * 1e30


def problem_of(mesh, kind):
    x, dim = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    u, tensor = exact(x, fd), fd.as_matrix((np.diag(np.arange(1.0, dim + 1)) + 0.6).tolist())
    a, b = 1 + x[0] + x[dim - 1] ** 2, fd.as_vector([2 + x[dim - 1] * (dim > 1), 1, 0][:dim])
    known = {
        "scalar": Known(u, a, dirichlet=1),
        "tensor": Known(u, a * tensor, dirichlet=1),
        "turning": Known(u, tensor + fd.outer(x, x), dirichlet=1),
        "reaction": Known(u, 2.0, 3.0, dirichlet=1, alpha=2.0),
        "cooled": Known(u, 2.0, dirichlet=1, alpha=0.5),
        "velocity": Known(u),
    }.get(kind, Known(u, dirichlet=1))
    if kind == "velocity":
        return known.problem(mesh, velocity=b, source=fd.dot(b, fd.grad(u)) - fd.div(fd.grad(u)))
    if kind == "flux":
        return Diffusion(flux_source=-fd.grad(u), dirichlet=1, boundary_value=u)
    return known.problem(mesh)


def spoiled(u_h, point, direction=None):
    """Add a spike at the point, or a step across it, which the interval has to take back."""
    V = u_h.function_space()
    y = fd.SpatialCoordinate(V.mesh()) - fd.as_vector(list(point))
    shape = 1 if direction is None else fd.dot(y, fd.as_vector(list(direction)))
    return interpolated(V, u_h + 0.3 * shape * fd.exp(-30 * fd.dot(y, y)))


@pytest.mark.parametrize(
    ("dim", "kind"),
    [
        *((1, kind) for kind in ("scalar", "reaction")),
        *((2, kind) for kind in ("scalar", "tensor", "turning", "reaction", "velocity", "flux")),
    ],
)
def test_values_and_derivatives(dim, kind):
    rng, mesh = np.random.default_rng(len(kind) + dim), jittered(dim, 6)
    problem = problem_of(mesh, kind)
    u_h = problem.galerkin(CG(mesh, 3))
    inside, m = rng.uniform(0.4, 0.6, dim), rng.normal(size=dim)
    outputs = [(PointValue(inside), exact(inside), None)]
    if kind != "velocity":
        outputs.append((PointValue(np.ones(dim)), exact(np.ones(dim)), None))
    if kind != "turning":  # The centre is a vertex, where the gradient of u_h jumps.
        outputs += [(Derivative(x, m), slope(x, m), m) for x in (inside, np.full(dim, 0.5))]
    for index, (output, value, direction) in enumerate(outputs):
        interval = fd_qi.enclose(output, u_h, problem)
        assert value in interval and interval.width < (2e-5 if direction is None else 1e-4)
        if index == 0 or (index == 2 and kind != "tensor"):
            poor = fd_qi.enclose(output, spoiled(u_h, output.point, direction), problem)
            assert value in poor and poor.width < 0.05


def test_a_discontinuous_u_h():
    mesh = unit_box(2, 6)
    problem, x = problem_of(mesh, "plain"), (0.5, 0.4)
    u_h = interpolated(fd.FunctionSpace(mesh, "DG", 3), exact(fd.SpatialCoordinate(mesh), fd))
    u_h.dat.data[:] += 1e-6 * np.random.default_rng(0).normal(size=u_h.dat.data.shape)
    for output, value in (PointValue(x), exact(x)), (Derivative(x, (1, 2)), slope(x, (1, 2))):
        interval = fd_qi.enclose(output, u_h, problem)
        assert value in interval and interval.width < 1e-2


def test_a_cooled_surface_and_a_gradient_in_3d():
    mesh = unit_box(3, 2)
    problem = problem_of(mesh, "cooled")
    u_h = problem.galerkin(CG(mesh, 3))
    for point in (1, 1, 1), (1, 0.4, 0.3):
        for v_h, width in (u_h, 0.03), (spoiled(u_h, point), 0.3):
            interval = fd_qi.enclose(PointValue(point), v_h, problem)
            assert exact(point) in interval and interval.width < width
    x, m = (0.5, 0.5, 0.5), (1, -1, 2)
    interval = fd_qi.enclose(Derivative(x, m), u_h, problem)
    assert slope(x, m) in interval and interval.width < 0.03


@pytest.mark.parametrize("right", [1e-3, 5, 1e3])
def test_the_width_does_not_grow_beside_an_interface_or_a_side(right):
    """u = cos(πy) times cosh on the left and the matching combination on the right."""

    def u(x, y, module=np):
        s, flat = np.pi * (x - 0.5), module.cosh(np.pi * (x - 0.5))
        factor = fd.conditional(x < 0.5, 1, 1 / right) if module is fd else right ** -float(x > 0.5)
        return module.cos(np.pi * y) * (flat + min(right, 1) * factor * module.sinh(s))

    mesh = halves(jittered(2, 8))
    values = u(*fd.SpatialCoordinate(mesh), fd)
    problem = Diffusion(0, {21: 1, 22: right}, dirichlet=(1, 2), boundary_value=values)
    u_h, widths = problem.galerkin(CG(mesh, 3)), []
    for x in (0.5, 0.3), (0.5 - 1e-3, 0.3), (0.5 - 1e-12, 0.3), (0.5 + 1e-7, 0), (0.25, 1e-9):
        interval = fd_qi.enclose(PointValue(x), u_h, problem)
        assert u(*x) in interval
        widths.append(interval.width)
    assert max(widths[1:4]) < 5 * widths[0]
    assert widths[4] < 2 * fd_qi.enclose(PointValue((0.25, 0)), u_h, problem).width


def test_a_slit_and_a_reentrant_corner_within_the_ball():
    """u = 1 + x has no flux through a slit along the positive x axis."""
    angles = np.linspace(0, 2 * np.pi, 5)
    points = [[0, 0], *np.column_stack([np.cos(angles), np.sin(angles)]).round()]
    mesh = mesh_of(points, [[0, k, k + 1] for k in range(1, 5)])
    mesh = marked(mesh, facets=[lambda x: np.abs(x[0] * x[1]) > 0.1])
    problem = Diffusion(dirichlet=11, boundary_value="1 + x")
    places = {"above": (0.1, 1e-6), "tip": (0, 0), "behind": (-0.01, 0.02)}
    outputs = {name: PointValue(x) for name, x in places.items()}
    run = fd_qi.solve(problem, mesh, 2, 1e-3, outputs=outputs, max_steps=3)
    poor = interpolated(CG(run.mesh, 3), 1 + fd.SpatialCoordinate(run.mesh)[0] * 1.01)
    for name, x in places.items():
        assert 1 + x[0] in run.outputs[name] and 1 + x[0] in fd_qi.enclose(
            outputs[name], poor, problem
        )


def test_points_on_a_curved_boundary():
    """The mesh is within 1e-6 of the circle of radius 2."""
    mesh = sector(2, 4, 4)
    problem = problem_of(mesh, "cooled")
    u_h, ray = problem.galerkin(CG(mesh, 4)), np.array([np.cos(0.6), np.sin(0.6)])
    for radius, distance in (2 + 1e-3, 1e-3), (2 - 1e-4, 0):
        interval = fd_qi.enclose(PointValue(radius * ray), u_h, problem)
        assert interval.distance == pytest.approx(distance, abs=1e-6)
        assert exact(min(radius, 2) * ray) in interval and interval.width < 2e-3
    interval = fd_qi.enclose(Derivative(1.5 * ray, ray), u_h, problem)
    assert slope(1.5 * ray, ray) in interval and interval.width < 0.2
    with pytest.raises(fd_qi.TargetError, match="outside the domain, by 1.0e-02"):
        fd_qi.enclose(PointValue(2.01 * ray), u_h, problem)


def test_a_point_on_a_curved_interface():
    """Two rings in series, whose resistances are ln(r₂/r₁) over their coefficients."""
    mesh = mapped(fd.UnitSquareMesh(2, 3), polar(np.pi / 2), 8)
    x, inner = fd.SpatialCoordinate(mesh), np.log(1.5)
    A = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    A.interpolate(fd.conditional(fd.dot(x, x) < 2.25, 1, 4))
    problem = Diffusion(0, A, dirichlet=(1, 2), boundary_value={1: 0, 2: 1})
    point = PointValue(1.5 * np.array([np.cos(0.9), np.sin(0.9)]))
    interval = fd_qi.enclose(point, problem.galerkin(CG(mesh, 3)), problem)
    assert inner / (inner + np.log(2 / 1.5) / 4) in interval
    assert interval.width < 1e-3 and interval.distance < 1e-10


@pytest.mark.parametrize(
    ("output", "data", "message"),
    [
        (PointValue([1e308, 1e308]), {}, "outside the domain"),
        (PointValue([1 + 1e-5, 0.5]), {}, "outside the domain"),
        (PointValue([0.3, 0.4]), {"coefficient": "1 + sqrt(abs(x - 0.3))"}, "unbounded gradient"),
        (PointValue([0.3, 0.4]), {"coefficient": lambda m: step(m, 0.3)}, "may jump"),
        (Derivative([1, 0.4], [1, 0]), {}, "on the boundary"),
        (Derivative([0.5, 0.4], [1, 0]), {"coefficient": {21: 1, 22: 2}}, "interface"),
        (Derivative([0.5, 0.4], [1, 0]), {"coefficient": {21: 1, 22: 1 + 1e-6}}, "jumps"),
        (Derivative([0.5, 0.4], [1, 0]), {"flux_source": {21: [1, 0]}}, "jumps"),
        (Derivative([0.3, 0.4], [1, 0]), {"source": "abs(x - 0.3)^-0.1"}, "may be unbounded"),
        (Derivative([0.3, 0.4], [1, 0]), {"coefficient": lambda m: turning(m)}, "anisotropy"),
        (Derivative([0.3, 0.4], [0, 0]), {}, "is zero"),
        (Derivative([0.3, 0.4], 1), {}, "direction of this mesh has 2"),
    ],
)
def test_refusals(output, data, message):
    u_h = fd.Function(CG(halves(unit_box(2, 2)), 1))
    with pytest.raises(fd_qi.FdQiError, match=message):
        fd_qi.enclose(output, u_h, Diffusion(**{"source": 1} | data))


def step(mesh, where):
    return fd.conditional(fd.SpatialCoordinate(mesh)[0] < where, 1, 2)


def turning(mesh):
    return fd.as_matrix([[1 + fd.SpatialCoordinate(mesh)[0], 0], [0, 1]])
