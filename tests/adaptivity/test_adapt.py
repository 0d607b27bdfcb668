import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from samples import CG, assert_bounds_hold, random_function, smooth, unit_box, values
from sampling import interpolated

import fd_qi
from fd_qi.adaptivity.marking import TIE, bulk, maximum
from fd_qi.meshes.arrays import build_mesh, mesh_arrays
from fd_qi.meshes.simplices import Simplices


def run(name, degree=1, **options):
    case = fd_qi.case(name)
    options = {"tolerance": 0, "dirichlet": case.dirichlet} | options
    return fd_qi.adapt(case.function, case.mesh(), degree, **options)


def slope(steps, name="error_h1"):
    dofs, errors = ([getattr(step, key) for step in steps] for key in ("dofs", name))
    return np.polyfit(np.log(dofs), np.log(errors), 1)[0]


@pytest.mark.parametrize(
    ("name", "dim", "degree", "start", "end"),
    [
        ("lshape-corner", 2, 1, 300, 4000),
        ("lshape-corner", 2, 2, 500, 4000),
        ("lshape-corner", 2, 3, 500, 4000),
        ("circle", 2, 1, 2000, 20000),
        ("root-3d", 3, 2, 300, 4000),
        ("root-1d", 1, 2, 100, 300),
    ],
)
def test_optimal_slopes(name, dim, degree, start, end):
    def watch(step, certificate):
        assert_bounds_hold(certificate)
        return step.dofs >= end

    steps = run(name, degree, callback=watch).steps
    assert steps[-1].dofs >= end
    assert slope([step for step in steps if step.dofs >= start]) <= -0.9 * degree / dim


@pytest.mark.parametrize("bound", ["uniform", "localized", "sharp"])
@pytest.mark.parametrize(("norm", "tolerance"), [("h1", 1.5), ("l2", 0.2)])
def test_stops_at_the_tolerance(norm, tolerance, bound):
    tolerance /= 6 if bound == "sharp" else 1
    result = run("lshape-corner", tolerance=tolerance, norm=norm, bound=bound)
    before, last = (getattr(step, f"bound_{norm}") for step in result.steps[-2:])
    assert result.converged and last <= tolerance < before
    assert last > 0.7 * tolerance  # the last step is a small one
    V = result.interpolant.function_space()
    assert V.mesh() is result.mesh and V.dim() == result.steps[-1].dofs
    again = fd_qi.certify(fd_qi.case("lshape-corner").formula, V, bound)
    assert getattr(again, f"bound_{norm}") == last


@pytest.mark.parametrize("norm", ["h1", "l2"])
def test_marking_follows_the_norm(norm):
    totals = []

    def everything(indicators):
        totals.append(np.linalg.norm(values(indicators)))
        return values(indicators) >= 0

    first = run("circle", norm=norm, max_steps=2, marking=everything).steps[0]
    assert totals == pytest.approx([getattr(first, f"bound_{norm}")])


def test_other_endings():
    limited = run("smooth", max_steps=2)
    assert (limited.reason, limited.converged, len(limited.steps)) == ("max_steps", False, 2)
    full = run("smooth", max_dofs=500)
    assert (full.reason, full.converged) == ("max_dofs", False) and 125 < full.steps[-1].dofs <= 500
    stopped = run("smooth", callback=lambda step, _: step.dofs > 100)
    assert (stopped.reason, stopped.converged) == ("callback", False)
    assert stopped.steps[-2].dofs <= 100 < stopped.steps[-1].dofs

    u = random_function(unit_box(2, 3), 2, 0, "on_boundary")
    for tolerance, reason in (1e-10, "tolerance"), (0, "rounding"):
        result = fd_qi.adapt(u, u.function_space().mesh(), 2, tolerance)
        assert (result.reason, len(result.steps)) == (reason, 1)


@settings(max_examples=100)
@given(
    eta=strategies.lists(strategies.integers(0, 30), min_size=1).filter(any),
    fraction=strategies.floats(0.01, 1),
)
def test_bulk_marking_is_minimal_up_to_ties(eta, fraction):
    eta = np.array(eta) * (1 + TIE / 100 * np.sin(np.arange(len(eta))))
    marked, goal = bulk(eta, fraction, fd.COMM_SELF), fraction * (eta**2).sum()
    least = eta[marked].min()
    assert (eta[marked] ** 2).sum() >= goal * (1 - 1e-12)
    assert (eta[eta > least + 0.5] ** 2).sum() < goal
    assert (eta[~marked] < least - 0.5).all()


def test_other_markings():
    assert maximum(np.array([1.0, 2, 4]), 0.5, fd.COMM_SELF).tolist() == [False, True, True]
    cells = [step.cells for step in run("circle", marking="uniform", max_steps=3).steps]
    assert cells == [64, 256, 1024]

    def left(indicators):
        x = fd.SpatialCoordinate(indicators.function_space().mesh())[0]
        return interpolated(indicators.function_space(), fd.conditional(x < -0.5, 1, 0))

    x = run("circle", marking=left, max_steps=2).mesh.coordinates.dat.data_ro[:, 0]
    assert (x < 0).sum() > 2 * (x > 0).sum()
    for bad in (lambda eta: values(eta) < 0), (lambda eta: [0, 5]):
        with pytest.raises(fd_qi.OptionError, match="marking function"):
            run("circle", marking=bad)


@pytest.mark.parametrize(
    ("dim", "strategy"), [(1, "refine"), (2, "refine"), (3, "refine"), (2, "mmg"), (3, "mmg")]
)
def test_markers_and_moved_vertices_survive(dim, strategy):
    arrays = mesh_arrays(unit_box(dim, 2))
    arrays.cell_markers = {5: np.flatnonzero(arrays.points[arrays.cells, 0].mean(axis=1) < 0.5)}
    arrays.facet_markers[9] = np.vstack([arrays.facet_markers[1], arrays.facet_markers[2]])
    arrays.groups = {"left": (1,)}
    mesh = build_mesh(arrays)
    mesh.coordinates.dat.data[:] *= 2
    result = fd_qi.adapt("x * exp(r)", mesh, 1, 0, dirichlet="left", max_steps=3, strategy=strategy)
    assert result.steps[-1].error_h1 < 0.8 * result.steps[0].error_h1

    final = mesh_arrays(result.mesh)
    volume = Simplices(final.points, final.cells).volume
    assert (volume.sum(), volume[final.cell_markers[5]].sum()) == pytest.approx(
        (2**dim, 2**dim / 2)
    )
    for marker, sides in (1, 1), (9, 2):
        assert fd.assemble(1 * fd.ds(marker, domain=result.mesh)) == pytest.approx(
            sides * 2 ** (dim - 1)
        )
    on_left = final.points[:, 0] == 0
    assert ((values(result.interpolant) == 0) == on_left).all() and final.groups == {"left": (1,)}


def test_remeshing_reaches_the_optimal_slope():
    steps = run("lshape-corner", strategy="mmg", max_dofs=8000).steps
    assert slope(steps[-4:]) <= -0.45 and all(step.error_h1 <= step.bound_h1 for step in steps)


def test_remeshing_keeps_a_polygon():
    disc = fd.UnitDiskMesh(2)
    mesh = fd_qi.adapt("exp(x)", disc, 1, 0, dirichlet=None, strategy="mmg", max_steps=3).mesh
    assert mesh.num_cells() > 2 * disc.num_cells()
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(fd.assemble(1 * fd.dx(disc)), rel=1e-12)


def test_simulation_output_gets_a_small_mesh():
    fine = unit_box(2, 64)
    x, y = fd.SpatialCoordinate(fine)
    u = interpolated(CG(fine, 2), fd.exp(-100 * ((x - 0.3) ** 2 + (y - 0.6) ** 2)))
    result = fd_qi.adapt(u, unit_box(2, 2), 2, 0.2, bound="sharp", dirichlet=None)
    assert result.converged and result.steps[-1].dofs < u.function_space().dim() / 10
    assert_bounds_hold(result.certificate)


def test_callable_of_points_needs_its_gradient():
    mesh = unit_box(1, 2)
    assert fd_qi.adapt(np.exp, mesh, dirichlet=None, gradient=np.exp).converged
    with pytest.raises(fd_qi.TargetError, match="gradient="):
        fd_qi.adapt(np.exp, mesh)


def test_old_meshes_are_freed_and_nothing_is_compiled_again(monkeypatch):
    meshes = []

    def watch(step, certificate):
        meshes.append(weakref.ref(certificate.interpolant.function_space().mesh()))
        monkeypatch.setattr("pyop2.compilation.load", None)

    result = fd_qi.adapt(smooth, unit_box(2, 2), tolerance=0, max_steps=5, callback=watch)
    gc.collect()
    assert [mesh() for mesh in meshes[1:]] == [None, None, None, result.mesh]


def test_adapt_matches_the_papers_graded_meshes():
    steps = run("lshape", tolerance=0.06, bound="sharp", fraction=0.5).steps
    graded = fd_qi.study("lshape-graded")
    assert steps[0].bound_h1 / steps[0].error_h1 == pytest.approx(2, abs=0.2)
    assert slope(steps[-4:]) == pytest.approx(-0.5, abs=0.05)
    by_hand = graded["error_h1"][-1] * graded["dofs"][-1] ** 0.5
    assert steps[-1].error_h1 * steps[-1].dofs ** 0.5 == pytest.approx(by_hand, rel=0.05)


def test_a_sharp_peak_is_found_from_four_squares():
    result = fd_qi.adapt("exp(-1e5 * ((x - 0.51)^2 + (y - 0.117)^2))", unit_box(2, 2), 2, 1.0)
    assert result.steps[0].error_h1 == pytest.approx(np.sqrt(np.pi), rel=5e-3)
    assert result.converged and result.steps[-1].error_h1 < 0.2


def test_unresolved_quadrature_gives_one_warning_and_no_convergence():
    with pytest.warns(fd_qi.QuadratureWarning, match="On 2 of 2 meshes") as caught:
        result = fd_qi.adapt(
            "exp(-((x - 0.3) / 1e-9)^2)", unit_box(2, 2), max_steps=2, dirichlet=None
        )
    assert len(caught) == 1 and not result.converged


def test_converged_allows_for_the_quadrature_error():
    first = run("circle", max_steps=1).steps[0]
    assert not run("circle", max_steps=1, tolerance=first.bound_h1).converged
    assert run("circle", max_steps=1, tolerance=1.01 * first.bound_h1).converged


def test_an_error_keeps_the_finished_steps():
    def target(mesh):
        return smooth(mesh) + (mesh.num_cells() > 60)

    with pytest.raises(fd_qi.BoundaryError) as caught:
        fd_qi.adapt(target, unit_box(2, 2))
    partial = caught.value.partial
    assert (partial.reason, partial.converged) == ("error", False) and len(partial.steps) > 1
    assert partial.mesh.num_cells() == partial.steps[-1].cells <= 60
