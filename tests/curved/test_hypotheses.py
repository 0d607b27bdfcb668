"""The bounds hold for the domain that the first mesh fills, or that mesh is refused."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import mapped, polar
from samples import mesh_of

import fd_qi
from fd_qi.elements.curved import curved_cells
from fd_qi.meshes.stars import forget
from fd_qi.refinement.refine import refine

pytestmark = pytest.mark.filterwarnings("ignore::fd_qi.errors.FdQiWarning")

FAR = 2.0**22  # map coordinates
ULP = np.spacing(FAR)
OUT_OF_REACH = 1e-300
ACROSS = fd_qi.Diffusion(dirichlet={3: 0, 4: 1})


def bulging(height, bend=0.0):
    """Return a far unit square whose side x = 1 bulges by ``height``, and the flow along it.

    To first order, the flow grows with the area. A ``bend`` curves the cells inside the square.
    """

    def mapping(x, y):
        arch = 4 * y * (1 - y)
        return [FAR + x + arch * (height * (x > 0.999) + bend * x * (1 - x)), FAR + y]

    return mapped(fd.UnitSquareMesh(1, 1), mapping, 2), 1 + 2 * height / 3


@pytest.mark.parametrize("bend", [0, 0.25])
def test_a_bulge_within_the_rounding_of_the_nodes_counts(bend):
    mesh, exact = bulging(12 * ULP, bend)
    assert (curved_cells(mesh) is None) == (bend == 0)
    flow = fd_qi.solve(ACROSS, mesh, 2, outputs={"flow": fd_qi.Flow(3)}).outputs["flow"]
    assert exact in flow and flow.width < 1e-4


def test_that_bulge_counts_after_refinement_and_after_a_checkpoint(tmp_path):
    """The first mode is sin πy. A bulge ε 4y(1 − y) changes its eigenvalue by ∫ ε (u_y² − λu²)."""
    mesh, _ = bulging(12 * ULP)
    exact, problem = np.pi**2 - 4 * 12 * ULP, fd_qi.Diffusion(dirichlet=[3, 4])
    for steps, resume in (3, False), (4, True):
        options = {"max_steps": steps, "checkpoint": tmp_path, "resume": resume}
        run = fd_qi.eigenvalues(problem, mesh, 1, 6, OUT_OF_REACH, marking="uniform", **options)
        assert len(run.steps) > 1
        assert all(step.lower[0] <= exact <= step.upper[0] for step in run.steps)
    assert run.upper[0] - run.lower[0] < 1e-3


def test_an_exact_function_on_noisy_nodes_has_no_error():
    """The middle of the diagonal is off by 12 roundings, and x is in the space all the same."""
    mesh = mapped(
        fd.UnitSquareMesh(1, 1),
        lambda x, y: [FAR + x + 192 * ULP * x * (1 - x) * y * (1 - y), FAR + y],
        2,
    )
    u_h = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    u_h.dat.data[:] = mesh.coordinates.dat.data_ro[:, 0] - FAR
    assert fd_qi.estimate(u_h, fd_qi.Diffusion(dirichlet={1: 0, 2: 1})).lower == 0


def test_a_ring_at_map_coordinates_keeps_six_digits():
    mesh = mapped(fd.UnitSquareMesh(1, 4), lambda *x: [FAR + y for y in polar(1)(*x)], 6)
    problem = fd_qi.Diffusion(dirichlet={1: 0, 2: 1})
    flow = fd_qi.solve(problem, mesh, 6, OUT_OF_REACH, outputs={"flow": fd_qi.Flow(1)})
    assert 1 / np.log(2) in flow.outputs["flow"] and flow.outputs["flow"].relative_width < 2e-6


def x_on_a_twin(shift):
    """Return a far square, and x as a Function on a twin whose middle node has a ``shift``."""

    def square(shift):
        bend = lambda x, y: x * (1 - x) * (0.25 + 16 * shift * y * (1 - y))  # noqa: E731
        return mapped(fd.UnitSquareMesh(1, 1), lambda x, y: [FAR + x + bend(x, y), FAR + y], 2)

    twin = square(shift)
    x = fd.Function(fd.FunctionSpace(twin, "CG", 2), val=twin.coordinates.dat.data_ro[:, 0] - FAR)
    return square(0), fd_qi.Diffusion(source=x, dirichlet=[1])


def test_a_function_on_a_mesh_that_is_a_micron_off_is_refused():
    mesh, problem = x_on_a_twin(1e-6)
    with pytest.raises(fd_qi.TargetError, match="another mesh"):
        fd_qi.solve(problem, mesh, 2)


def test_a_function_on_a_mesh_that_is_some_roundings_off_is_allowed_for():
    mesh, problem = x_on_a_twin(32 * ULP)
    flow = fd_qi.solve(problem, mesh, 4, outputs={"flow": fd_qi.Flow(1)}).outputs["flow"]
    assert 0.5 in flow and flow.width < 1e-4


def test_a_stored_mesh_with_tiny_cells_is_not_tangled():
    mesh = mapped(fd.UnitSquareMesh(1, 2), lambda *x: [FAR + y for y in polar(1)(*x)], 4)
    for _ in range(16):
        centres = curved_cells(mesh).corners.mean(axis=1) - FAR
        distances = np.linalg.norm(centres - [np.cos(0.3), np.sin(0.3)], axis=1)
        mesh = refine(mesh, distances == distances.min())
    volume = curved_cells(mesh).measures.sum()
    forget(mesh)
    assert curved_cells(mesh).measures.sum() == pytest.approx(volume, rel=1e-7)


def needles(dim, gap):
    """Return two long thin cells. They cross between all samples, unless a ``gap`` parts them."""
    first = np.array([[0, 0, 0], [1, 0, 0], [0, 1e-3, 0], [0, 0, 1e-3]])[: dim + 1, :dim]
    second = first[:, [1, 0, 2][:dim]] + [0.297, gap - 0.297, 1e-4][:dim]
    cells = np.arange(2 * dim + 2).reshape(2, -1)
    bend = lambda x, y, *z: [x + 1e-4 * y * y, y + 1e-4 * x * x, *z]  # noqa: E731
    return mapped(mesh_of(np.vstack([first, second]), cells), bend, 2)


def cap(dim, depth):
    """Return a cell whose top bulges by ``depth`` into the bottom of another, between samples."""
    base, peak = np.eye(dim)[:, 1:], {2: [31 / 64], 3: [0.31, 0.31]}[dim]

    def simplex(base, height, apex):
        return np.vstack([np.c_[base, np.full(dim, height)], [*base.mean(axis=0), apex]])

    def lift(*x):
        rise = 1 + depth - sum((s - at) ** 2 for s, at in zip(x, peak, strict=False))
        return [*x[:-1], x[-1] + rise * (x[-1] < 0.5)]

    points = np.vstack([simplex(base, 0, -1), simplex(5 * base - 1.1, 1, 1.3)])
    return mapped(mesh_of(points, np.arange(2 * dim + 2).reshape(2, -1)), lift, 2)


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_that_overlap_between_the_samples_are_refused(dim):
    for mesh in needles(dim, 0), cap(dim, 1.5e-4):
        with pytest.raises(fd_qi.MeshError, match="curved cells overlap"):
            curved_cells(mesh)
    for mesh in needles(dim, 0.3), cap(dim, 0):
        assert curved_cells(mesh).is_curved.any()


@pytest.mark.parametrize("bend", [0.8, 0.99])
def test_all_data_on_strongly_bent_cells(bend):
    """The cells fill the unit square, and det J varies up to 600-fold in each. u is exp x."""
    squeeze = lambda x, y: [x + bend * x * (1 - x), y - bend / 2 * y * (1 - y)]  # noqa: E731
    mesh = mapped(fd.UnitSquareMesh(1, 1), squeeze, 2)
    x, n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    u, A = fd.exp(x[0]), fd.as_matrix([[2, 0.9], [0.9, 0.5]])
    problem = fd_qi.Diffusion(
        u, A, 3, dirichlet={1: u}, neumann=fd.dot(A * fd.grad(u), n), robin={2: 5}, ambient={2: u}
    )
    wanted = {
        "mean": (fd_qi.Mean(facets=4), np.e - 1),
        "flow": (fd_qi.Flow(2), -2 * np.e),
        "slope": (fd_qi.Integral(0, gradient_weight=fd.as_vector([x[0], x[1]])), 1),
    }
    outputs = {name: output for name, (output, _) in wanted.items()}
    found = fd_qi.solve(problem, mesh, 4, outputs=outputs, max_steps=1).outputs
    for name, (_, value) in wanted.items():
        assert value in found[name] and found[name].width < 1
