"""Bisection against Firedrake's refinement, and what a new mesh keeps of the old one."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from manufactured import halves
from netgen.geom2d import SplineGeometry
from netgen.occ import Box, Glue, OCCGeometry, Sphere, WorkPlane, X
from plexes import assert_sound, labels, with_own_labels
from samples import CG, arrays_of, random_mesh, seeds, unit_box, values

import fd_qi
from fd_qi.meshes.arrays import build_mesh
from fd_qi.meshes.identity import fingerprint
from fd_qi.meshes.measures import measures_of
from fd_qi.meshes.stars import stars_of
from fd_qi.refinement import mmg
from fd_qi.refinement.refine import Refinement, refine

PEAK = "exp(-30 * ((x - 0.5)^2 + (y - 0.4)^2))"


def with_line(mesh, length=1.0):
    """Give the marker 15 to the facets at x = 1/2, up to y = ``length``."""
    x = fd.SpatialCoordinate(mesh)
    line = fd.conditional(fd.And(abs(x[0] - 0.5) < 1e-9, x[1] < length), 1, 0)
    flag = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(line)
    return fd.RelabeledMesh(mesh, [flag], [15])


def disk(comm=fd.COMM_WORLD):
    geometry = SplineGeometry()
    geometry.AddCircle((0, 0), 1, bc="rim")
    return fd.Mesh(geometry.GenerateMesh(maxh=0.5), comm=comm)


def volume(mesh):
    return fd.assemble(1 * fd.dx(mesh))


def hollow_cube():
    box = unit_box(3, 3)
    points, cells = values(box.coordinates), box.coordinates.function_space().cell_node_list
    return build_mesh(arrays_of(points, cells[abs(points[cells].mean(1) - 0.5).max(1) > 1 / 6]))


def compare_with_firedrake(mesh, seed, steps, share):
    rng = np.random.default_rng(seed)
    for _ in range(steps):
        marked = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        marked.dat.data[:] = rng.random(mesh.num_cells()) < share
        plan, theirs = Refinement(mesh, values(marked) > 0), mesh.refine_marked_elements(marked)
        mesh = assert_sound(plan)
        assert fingerprint(mesh) == fingerprint(theirs)


@settings(max_examples=9)
@given(seeds, strategies.sampled_from(["delaunay", "ties", "markers"]))
def test_bisection_is_firedrakes(seed, kind):
    mesh = {
        "delaunay": lambda: random_mesh(2, seed, "delaunay", 5),
        "ties": lambda: fd.RectangleMesh(3, 3, 1, 4, diagonal="crossed"),
        "markers": lambda: with_line(halves(unit_box(2, 4))),
    }[kind]()
    compare_with_firedrake(mesh, seed, 3, 0.15)


@pytest.mark.parametrize("kind", ["interval", "jittered", "stretched", "ties", "markers", "hollow"])
@settings(max_examples=2)
@given(seed=seeds)
def test_bisection_is_firedrakes_in_1d_and_3d(kind, seed):
    mesh = {
        "interval": lambda: halves(random_mesh(1, seed, count=40)),
        "ties": lambda: unit_box(3, 2),
        "markers": lambda: with_line(halves(unit_box(3, 2)), 0.5),
        "hollow": hollow_cube,
    }.get(kind, lambda: random_mesh(3, seed, kind))()
    compare_with_firedrake(mesh, seed, 2, 0.03)


@pytest.mark.parametrize("kind", ["line", "square", "cube", "netgen"])
def test_every_label_is_carried_as_by_firedrake(kind):
    if kind == "netgen":
        mesh = fd.Mesh(OCCGeometry(Box((0, 0, 0), (1, 2, 1))).GenerateMesh(maxh=2))
    else:
        dim = ["line", "square", "cube"].index(kind) + 1
        mesh = with_own_labels(random_mesh(dim, 0, count=7 - 2 * dim))
    marked = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marked.dat.data[::4] = 1
    ours, theirs = refine(mesh, values(marked) > 0), mesh.refine_marked_elements(marked)
    assert labels(ours) == labels(theirs)
    assert ("Edge Sets" if kind == "netgen" else "mine") in {name for name, *_ in labels(ours)}


def test_firedrake_refines_our_meshes_further():
    for dim in 2, 3:
        mesh = refine(random_mesh(dim, 1, count=1), np.arange(4 * dim - 6) == 0)
        finer = fd.MeshHierarchy(mesh, 1)[-1]
        assert measures_of(finer) == pytest.approx(measures_of(mesh))


def test_only_a_mesh_that_was_checked_passes_for_conforming():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]]
    hanging = build_mesh(arrays_of(points, [[0, 1, 2], [0, 4, 3], [4, 2, 3]]))
    with pytest.raises(fd_qi.MeshError, match="non-conforming"):
        stars_of(refine(hanging, False)).check_conforming()
    stars_of(mesh := unit_box(2, 2)).check_conforming()
    assert stars_of(new := refine(mesh)).conforming
    new.coordinates.dat.data[:] *= 2
    assert not stars_of(new).conforming


def test_shapes_stay_regular():
    def worst(mesh):
        return (stars_of(mesh).diameter / stars_of(mesh).least_height).max()

    mesh = random_mesh(2, 3)
    first, rng = worst(mesh), np.random.default_rng(0)
    for _ in range(25):
        mesh = refine(
            mesh,
            np.argsort(np.argsort(stars_of(mesh).volume * rng.uniform(1, 9, mesh.num_cells()))) < 3,
        )
    assert stars_of(mesh).diameter.min() < 1e-4 and worst(mesh) < 3 * first


def test_no_mesh_is_built_to_be_thrown_away(monkeypatch):
    built, build = [], Refinement.build
    monkeypatch.setattr(Refinement, "build", lambda self: built.append(1) or build(self))
    run = fd_qi.adapt(PEAK, unit_box(2, 2), 2, 0, 700, dirichlet=None)
    assert run.reason == "max_dofs" and len(built) == len(run.steps) - 1


def test_the_tolerance_survives():
    mesh = unit_box(2, 2)
    mesh.tolerance = 0.01
    assert refine(mesh).tolerance == 0.01


@pytest.mark.parametrize("strategy", ["refine", "mmg"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: with_line(unit_box(2, 4)),
        lambda: with_line(unit_box(2, 4), 0.5),
        lambda: with_line(halves(unit_box(2, 4)), 0.5),
        lambda: halves(unit_box(3, 2)),
        lambda: with_line(unit_box(3, 2), 0.5),
        lambda: with_line(halves(unit_box(3, 2)), 0.5),
    ],
)
def test_markers_keep_their_measure(make, strategy):
    mesh = make()
    new = fd_qi.adapt(PEAK, mesh, 1, 0, dirichlet=None, strategy=strategy, max_steps=4).mesh
    assert measures_of(new) == pytest.approx(measures_of(mesh), rel=1e-12)
    if "the facet marker 15" in measures_of(mesh):
        counts = [fd.assemble(1 / fd.avg(fd.FacetArea(m)) * fd.dS(15)) for m in (mesh, new)]
        assert counts[1] > 1.9 * counts[0]


def test_a_lost_marker_is_refused(monkeypatch):
    monkeypatch.setattr(mmg, "_loose", lambda arrays, cells: np.zeros(cells.across.size, bool))
    with pytest.raises(fd_qi.MeshError, match="facet marker 15 from 1 to") as refusal:
        fd_qi.adapt(PEAK, with_line(unit_box(2, 4)), dirichlet=None, strategy="mmg")
    assert len(refusal.value.partial.steps) == 1


@pytest.mark.parametrize("strategy", ["refine", "mmg"])
def test_a_netgen_mesh_follows_its_geometry(strategy, tmp_path):
    options = {"strategy": strategy, "checkpoint": tmp_path, "tolerance": 0}
    problem, mesh = fd_qi.Diffusion(source=4), disk()
    part = fd_qi.solve(problem, mesh, max_steps=2, **options).mesh
    run = fd_qi.solve(problem, mesh, max_steps=6, resume=True, **options)
    assert np.pi - volume(run.mesh) < (np.pi - volume(part)) / 4
    rim = values(run.mesh.coordinates)[CG(run.mesh, 1).boundary_nodes("on_boundary")]
    assert np.hypot(*rim.T) == pytest.approx(1, abs=1e-7)
    assert volume(refine(mesh)) == pytest.approx(volume(mesh))
    assert volume(
        run.mesh.refine_marked_elements(fd_qi.mark(run.estimate.indicators, "uniform"))
    ) > volume(run.mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_names_of_a_netgen_mesh_are_group_names(dim):
    if dim == 2:
        soft, stiff = (WorkPlane().MoveTo(x, 0).Rectangle(1, 1).Face() for x in (0, 1))
        soft.edges.Min(X).name, stiff.edges.Max(X).name = "wall", "inlet"
    else:
        soft, stiff = (Box((x, 0, 0), (x + 1, 1, 1)) for x in (0, 1))
        soft.faces.Min(X).name, stiff.faces.Max(X).name = "wall", "inlet"
    soft.name, stiff.name = "air", "steel"
    mesh = fd.Mesh(OCCGeometry(Glue([stiff, soft]), dim=dim).GenerateMesh(maxh=0.7))
    problem = fd_qi.Diffusion(0, {"air": 1, "steel": 4}, dirichlet="wall", neumann={"inlet": 1})
    for each in mesh, refine(mesh):
        x = values(each.coordinates)[:, 0]
        assert values(problem.galerkin(CG(each, 1))) == pytest.approx(np.minimum(x, 0.75 + x / 4))


def test_a_netgen_ball():
    mesh = fd.Mesh(OCCGeometry(Sphere((0, 0, 0), 1)).GenerateMesh(maxh=0.8))
    new = fd_qi.adapt("x^2", mesh, dirichlet=None, marking="uniform", max_steps=2).mesh
    assert 0 < 4 * np.pi / 3 - volume(new) < (4 * np.pi / 3 - volume(mesh)) / 3


def test_a_netgen_domain_stays_if_it_was_moved_or_carries_data():
    mesh, options = disk(), {"marking": "uniform", "max_steps": 3, "tolerance": 0}
    f = fd.Function(CG(mesh, 2)).interpolate(fd.SpatialCoordinate(mesh) ** 2)
    runs = (
        fd_qi.adapt(f, mesh, dirichlet=None, **options),
        fd_qi.solve(fd_qi.Diffusion(f), mesh, **options),
    )
    assert [volume(run.mesh) for run in runs] == pytest.approx([volume(mesh)] * 2)
    assert len(fd_qi.study(f, mesh, levels=2, dirichlet=None)["N"]) == 2
    mesh.coordinates.dat.data[:, 0] *= 1.05
    assert volume(fd_qi.adapt("x^2", mesh, dirichlet=None, **options).mesh) == pytest.approx(
        volume(mesh)
    )
