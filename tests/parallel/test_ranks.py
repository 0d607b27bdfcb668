"""Each test compares all ranks together with one rank alone."""

import csv
import json
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from manufactured import jittered, known
from one_rank import alone_and_together
from samples import CG, arrays_of, coordinates, random_arrays, random_mesh, smooth, unit_box, values
from sampling import l2_norm

import fd_qi
from fd_qi.cli import main
from fd_qi.meshes.arrays import build_mesh

WORLD = fd.COMM_WORLD
pytestmark = pytest.mark.parallel(WORLD.size)
SCALARS = ["local_best_h1", "error_h1", "error_l2", "bound_h1", "bound_l2", "c_omega"]


def by_place(function):
    """Return all values of a Function, in an order that the partition does not affect."""
    V = function.function_space()
    points = np.empty((V.node_set.total_size, V.mesh().geometric_dimension))
    nodes = [[*dual.pt_dict][0] for dual in V.finat_element.fiat_equivalent.dual_basis()]
    geometry = V.mesh().coordinates
    corners = geometry.dat.data_ro_with_halos.reshape(-1, points.shape[1])
    corners = corners[geometry.function_space().cell_node_list]
    points[V.cell_node_list] = corners[:, :1] + nodes @ (corners[:, 1:] - corners[:, :1])
    keys = points[: V.node_set.size] @ np.sqrt([2, 3, 5])[: points.shape[1]]
    keys, data = (np.concatenate(V.comm.allgather(array)) for array in (keys, values(function)))
    return data[np.argsort(keys)]


def numbers(result):
    """Return the Functions and the SCALARS of a result, by name."""
    return {
        name: by_place(value) if isinstance(value, fd.Function) else value
        for name, value in vars(result).items()
        if isinstance(value, fd.Function) or name in SCALARS
    }


def assert_same(compute):
    """Compare the result of ``compute(comm)`` on all ranks with that on one."""
    alone, together = alone_and_together(lambda comm: numbers(compute(comm)))
    for name, value in alone.items():
        assert together[name] == pytest.approx(value, rel=1e-10, abs=1e-12), name


def space_on(arrays, degree):
    """Return a function from COMM_SELF or WORLD to the space on it."""
    alone, together = (CG(build_mesh(arrays, comm), degree) for comm in (fd.COMM_SELF, WORLD))
    return lambda comm: together if comm is WORLD else alone


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path)


@pytest.mark.parametrize("dirichlet", [1, None])
@pytest.mark.parametrize(("dim", "degree", "count"), [(1, 3, 7), (2, 1, 6), (2, 3, 4), (3, 2, 3)])
def test_certificates(dim, degree, count, dirichlet):
    V = space_on(random_arrays(dim, 1, count=count), degree)
    u = "x * sqrt(r)"  # singular, so that cells are subdivided
    assert_same(lambda comm: fd_qi.certify(u, V(comm), "sharp", dirichlet=dirichlet))
    assert_same(lambda comm: fd_qi.patch_constants(V(comm)))
    alone, together = alone_and_together(lambda comm: by_place(fd_qi.quasi_interpolate(u, V(comm))))
    assert together == pytest.approx(alone, abs=1e-12)


def test_ranks_that_own_nothing():
    V = space_on(arrays_of([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]), 2)
    assert min(WORLD.allgather(V(WORLD).mesh().cell_set.size)) == 0
    assert_same(lambda comm: fd_qi.certify("x * exp(y)", V(comm), "sharp", dirichlet=1))
    gradient = {"gradient": lambda x: (3 * x[0] ** 2, 0), "dirichlet": 1}
    assert_same(lambda comm: fd_qi.certify(lambda x: x[0] ** 3, V(comm), **gradient))
    assert_same(lambda comm: fd_qi.patch_constants(V(comm), "patch_mesh"))
    assert fd_qi.QuasiInterpolator(V(WORLD)).matrix.getSize() == (6, 6)
    assert fd_qi.adapt("x * exp(y)", V(WORLD).mesh(), 1, 0.5, dirichlet=1).converged


def test_matrix_patches_and_worst_case():
    V = space_on(random_arrays(2, 2, count=4), 2)
    J, u = fd_qi.QuasiInterpolator(V(WORLD)), smooth(V(WORLD).mesh())
    image = fd.Function(J.V)
    with fd_qi.local_best(u, J.V).dat.vec_ro as x, image.dat.vec_wo as y:
        J.matrix.mult(x, y)
    assert by_place(image) == pytest.approx(by_place(J(u)), abs=1e-12)

    for measure in (
        lambda comm: fd_qi.Patch(V(comm), (0.5, 0.5)).lambda_,
        lambda comm: fd_qi.a_priori(V(comm)).l2(1),
        lambda comm: by_place(fd_qi.sharp_constants(V(comm)).h1_lower),
        lambda comm: fd_qi.worst_case(V(comm), tolerance=1e-8).ratio,
    ):
        alone, together = alone_and_together(measure)
        assert together == pytest.approx(alone, rel=1e-10)


@pytest.mark.parametrize(("dim", "degree", "count"), [(1, 1, 2), (2, 2, 4), (3, 1, 2)])
def test_best_constant(dim, degree, count):
    def measure(comm):
        V = CG(random_mesh(dim, 2, count=count, comm=comm), degree)
        best = fd_qi.best_constant(V, dirichlet=1)
        return [best.lower, best.upper, fd_qi.a_priori(V, "optimal").l2(0)]

    alone, together = alone_and_together(measure)
    assert together == pytest.approx(alone, rel=5e-3)


def test_source_on_another_mesh():
    def certificate(comm):
        source = unit_box(2, 10, comm)
        u = fd.Function(CG(source, 1)).interpolate(smooth(source))
        return fd_qi.certify(u, CG(fd.UnitSquareMesh(3, 3, diagonal="right", comm=comm), 1))

    assert_same(certificate)


@pytest.mark.parametrize(
    ("dim", "count", "kind", "family", "degree"),
    [
        (1, 5, "neumann", "CG", 2),
        (2, 6, "varying", "CG", 1),
        (2, 6, "neumann", "DG", 2),
        (2, 1, "tensor", "CR", 1),
        (3, 3, "dirichlet", "CG", 1),
    ],
)
def test_estimates(dim, count, kind, family, degree):
    def measure(comm):
        mesh = jittered(dim, count, comm=comm)
        exact = known(mesh, kind)
        problem, V = exact.problem(mesh), fd.FunctionSpace(mesh, family, degree)
        u_h = problem.galerkin(V) if family == "CG" else fd.Function(V).project(exact.u)
        r = fd_qi.estimate(u_h, problem)
        facets = fd_qi.a_priori(CG(mesh, 1)).facet_l2(0)
        return [
            r.upper,
            r.lower,
            l2_norm(r.flux),
            l2_norm(u_h),
            *by_place(r.indicators),
            mesh.comm.allreduce(values(facets).sum()),
        ]

    alone, together = alone_and_together(measure)
    assert together == pytest.approx(alone, rel=1e-6)


def test_multigrid_and_refusals_of_data():
    problem = fd_qi.Diffusion(source="x - 0.5", dirichlet=None)
    alone, together = alone_and_together(
        lambda comm: by_place(problem.galerkin(CG(unit_box(2, 75, comm), 2)))
    )
    assert together == pytest.approx(alone, abs=1e-11)
    u_h = fd.Function(CG(unit_box(2, 6), 1))
    for data in {"coefficient": "x + y - 0.1"}, {"source": "1/r"}, {"boundary_value": {1: "y^9"}}:
        with pytest.raises(fd_qi.FdQiError):
            fd_qi.estimate(u_h, fd_qi.Diffusion(**data))


def test_an_error_on_one_rank_is_raised_on_all(folder):
    mesh = unit_box(2, 6)
    V = CG(mesh, 1)
    poisoned, steps = fd.Function(V), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    poisoned.dat.data[:1] = np.nan if WORLD.rank == 1 else 0
    steps.dat.data[:1] = WORLD.rank == 1

    def fail(*_):
        return 1 // (WORLD.rank - 1) == 5

    for u in poisoned, steps:
        with pytest.raises(fd_qi.TargetError):
            fd_qi.certify(u, V, dirichlet=None)
    with pytest.raises(fd_qi.TargetError, match="ZeroDivisionError"):
        fd_qi.local_best(fail, V)
    with pytest.raises(fd_qi.BoundaryError):
        fd_qi.certify("max(0.1 - x - y, 0)", V)
    with pytest.raises(ZeroDivisionError):
        fd_qi.adapt(smooth, mesh, callback=fail)
    with pytest.raises(fd_qi.FileError):
        fd_qi.read_mesh(folder / "absent.msh")

    hanging = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]]
    bow_tie = [[0, 0], [1, -1], [1, 1], [-1, 1], [-1, -1]], [[0, 1, 2], [0, 3, 4]]
    mesh.coordinates.dat.data[(coordinates(mesh) == 1).all(axis=1)] = 0.9
    for bad in mesh, build_mesh(arrays_of(*hanging)), build_mesh(arrays_of(*bow_tie)):
        with pytest.raises(fd_qi.MeshError):
            fd_qi.patch_constants(CG(bad, 1), dirichlet=None)


@pytest.mark.parametrize("marking", ["bulk", "maximum"])
def test_the_same_cells_are_marked(marking):
    def marked(comm):
        mesh = unit_box(2, 8, comm)  # symmetric, so there are ties
        flags = fd_qi.certify(smooth(mesh), CG(mesh, 1)).indicators
        return by_place(fd_qi.mark(flags, marking, 0.6)).tolist()

    alone, together = alone_and_together(marked)
    assert together == alone


@pytest.mark.parametrize(("dim", "dofs"), [(1, 200), (2, 1500), (3, 800)])
def test_adapt_stays_balanced(dim, dofs):
    loads = []

    def watch(step, certificate):
        loads.append(WORLD.allgather(len(values(certificate.indicators))))

    u = "x * exp(-30 * r^2)"
    result = fd_qi.adapt(u, unit_box(dim, 4), 1, 0, dofs, dirichlet=1, callback=watch)
    assert all(max(load) <= 1.3 * np.mean(load) for load in loads[1:]) and len(loads) > 2
    assert all(step.error_h1 <= step.bound_h1 for step in result.steps)
    for side, area in (1, 1), ("everywhere", 2 * dim):
        assert fd.assemble(1 * fd.ds(side, domain=result.mesh)) == pytest.approx(area)
    everywhere = fd_qi.patch_constants(CG(result.mesh, 1)).lambda_
    by_marker = fd_qi.patch_constants(CG(result.mesh, 1), dirichlet=range(1, 2 * dim + 1)).lambda_
    assert (by_place(everywhere) == by_place(by_marker)).all()


def test_commands_write_once(folder, capsys):
    path = str(Path(__file__).parents[2] / "meshes" / "lshape-graded.mesh")
    V = CG(fd_qi.read_mesh(path, comm=fd.COMM_SELF), 1)
    expected = fd_qi.patch_constants(V, dirichlet=[3, 4])
    assert main(["constants", path, "--dirichlet", "3", "4", "--output", str(folder)]) == 0
    assert capsys.readouterr().out.count("c_Ω =") == (WORLD.rank == 0)

    summary = json.loads((folder / "constants.json").read_text())
    assert summary["c_omega"] == pytest.approx(expected.c_omega, rel=1e-10)
    rows = list(csv.DictReader((folder / "constants.csv").read_text().splitlines()))
    for column in (
        [float(row["lambda"]) for row in rows],
        meshio.read(folder / "constants.vtu").point_data["lambda"],
    ):
        assert np.sort(column) == pytest.approx(np.sort(values(expected.lambda_)), rel=1e-10)
    assert fd.assemble(1 * fd.dx(fd_qi.read_mesh(folder / "constants.vtu"))) == pytest.approx(3)


@pytest.mark.skipif(WORLD.size > 2, reason="drawing is slow, and a third rank adds nothing to it")
def test_runs_and_studies_write_once(folder):
    adapt = ["adapt", "lshape-corner", "--output", str(folder), "--max-steps"]
    assert main([*adapt, "2"]) == main([*adapt, "4", "--resume"]) == 0
    assert len((folder / "steps.csv").read_text().splitlines()) == 5
    assert main(["study", "smooth", "--levels", "2", "--output", str(folder)]) == 0
    assert len((folder / "study.csv").read_text().splitlines()) == 3
