"""``Minimum`` and ``Maximum`` hold the extremes of the exact solution."""

import json
import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import sector
from manufactured import Known, halves, jittered
from samples import CG, random_function, unit_box
from sampling import Samples, at_points, interpolated

import fd_qi
from fd_qi import Maximum, Minimum
from fd_qi.cli import main
from fd_qi.diffusion.estimate import reconstruction_of
from fd_qi.elements.curved import maps_of
from fd_qi.outputs.extremes.search import least_value

CENTRE = 0.0736713532815138  # of the solution of −Δu = 1 on the unit square, by its Fourier series


@pytest.mark.parametrize(("dim", "degree"), [(1, 7), (2, 1), (2, 3), (2, 6)])
def test_the_least_value_between_the_nodes(dim, degree):
    mesh = jittered(dim, 2)
    u_h = random_function(mesh, degree, seed=degree)
    given = reconstruction_of(u_h, fd_qi.Diffusion(), 0.005).residual
    least = least_value(given.element, given.values, given.form.cells.region, maps_of(mesh), 1e-9)
    points = np.random.default_rng(0).dirichlet(np.full(dim + 1, 0.5), 5000)[None, :, 1:]
    assert least.lower <= Samples(mesh, points)(u_h).min() and least.upper - least.lower < 1e-8
    assert least.lower <= at_points(u_h, np.array([least.point]))[0] <= least.upper
    assert (least.upper < u_h.dat.data_ro.min() - 1e-3) == (degree > 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_peak_at_a_random_place(seed):
    """u = cos 2(x − x₀) + cos 2(y − y₀) has all its extremes in closed form."""
    rng, mesh = np.random.default_rng(seed), halves(jittered(2, 4, seed))
    (x, y), (x0, y0) = fd.SpatialCoordinate(mesh), rng.uniform(0.1, 0.4, 2)

    def u(x, y, cos=np.cos):
        return cos(2 * (x - x0)) + cos(2 * (y - y0))

    walls = [{}, {"dirichlet": None, "alpha": 3.0}, {"dirichlet": 1, "c": 2.0}, {"A": 2 + x}][seed]
    problem = Known(u(x, y, fd.cos), **walls).problem(mesh)
    good = problem.galerkin(CG(mesh, 4))
    poor = random_function(mesh, 1, seed)
    output, point = [
        (Maximum(), (x0, y0)),
        (Minimum(), (1, 1)),
        (Maximum(cells=22), (0.5, y0)),
        (Maximum(facets=3), (x0, 0)),
    ][seed]
    interval = fd_qi.enclose(output, good, problem)
    assert u(*point) in interval and interval.width < 3e-3
    assert interval.point == pytest.approx(point, abs=0.01)
    assert (interval.indicators.dat.data_ro**2).sum() == pytest.approx(interval.width)
    assert u(*point) in fd_qi.enclose(output, poor, problem)


def test_the_inner_side_is_that_of_a_point_value():
    problem = fd_qi.Diffusion(source=1)
    u_h = problem.galerkin(CG(unit_box(2, 8), 3))
    interval = fd_qi.enclose(Maximum(), u_h, problem)
    assert CENTRE in interval and CENTRE - interval.lower < 0.02 * interval.width


def test_a_spike_that_u_h_does_not_have():
    mesh = unit_box(2, 2)
    x, y = fd.SpatialCoordinate(mesh)
    problem = Known(x - 5 * fd.exp(-((x - 0.31) ** 2 + (y - 0.57) ** 2) / 0.01**2)).problem(mesh)
    assert fd_qi.enclose(Minimum(), interpolated(CG(mesh, 2), x), problem).lower < 0.31 - 5


def test_on_curved_cells():
    mesh = sector(2, order=4, n=4)
    x, y = fd.SpatialCoordinate(mesh)
    exact = Known(1 - (x - 1) ** 2 - (y - 1.1) ** 2, dirichlet=None, alpha=2.0)
    outputs = {"peak": Maximum(), "arc": Maximum(facets=2)}
    run = fd_qi.solve(exact.problem(mesh), mesh, 3, 0.02, outputs=outputs)
    assert run.converged and 1 in run.outputs["peak"]
    assert run.outputs["peak"].point == pytest.approx((1, 1.1), abs=0.01)
    # The mesh is within 10⁻⁶ of the circle.
    on_circle = 1 - (2 - np.hypot(1, 1.1)) ** 2
    assert run.outputs["arc"].lower - 1e-6 < on_circle < run.outputs["arc"].upper + 1e-6
    assert np.hypot(*run.outputs["arc"].point) == pytest.approx(2, abs=1e-6)


def test_iso_10211_case_2_within_its_target():
    case = fd_qi.case("iso-10211-2")
    outputs = {"coldest": Minimum(facets="inside")}
    run = fd_qi.solve(case.problem, case.mesh(), 5, 0.05, outputs=outputs)
    assert run.converged and run.steps[-1].dofs < 50_000 and 16.76717 in run.outputs["coldest"]


def test_a_stored_run_goes_on(tmp_path):
    problem, mesh = fd_qi.Diffusion(source="sin(x)"), unit_box(1, 3)
    options = {"checkpoint": tmp_path, "outputs": {"top": Maximum(), "end": Minimum(facets=2)}}
    first = fd_qi.solve(problem, mesh, 2, 1e-2, **options)
    run = fd_qi.solve(problem, mesh, 2, 1e-5, resume=True, **options)
    place = np.arccos(np.sin(1))
    assert len(run.steps) > len(first.steps) and run.converged and 0 in run.outputs["end"]
    assert np.sin(place) - place * np.sin(1) in run.outputs["top"]
    options["outputs"]["top"] = Minimum()
    with pytest.raises(fd_qi.OptionError, match="other outputs"):
        fd_qi.solve(problem, mesh, 2, 1e-5, resume=True, **options)


def test_the_flags(tmp_path, capsys):
    words = ["solve", "nafems-t4", "--degree", "4", "--tolerance", "1", "--output", str(tmp_path)]
    assert main([*words, "--min", "all", "--max", "facets:on_boundary"]) == 0
    stored = json.loads((tmp_path / "outputs.json").read_text())["outputs"]
    least = stored["min all"]
    assert least["lower"] < 0.55413 < least["upper"] and least["point"] == [0.6, 1]
    assert "(0.6, 1)" in capsys.readouterr().out
    assert main(["solve", "iso-10211-4", "--min", "all", "--output", str(tmp_path / "3d")]) != 0
    assert "--point " in capsys.readouterr().err


def test_3d_is_refused_with_the_point_to_ask_for():
    mesh = unit_box(3, 1)
    x, y, z = fd.SpatialCoordinate(mesh)
    u_h = interpolated(CG(mesh, 2), (x - 0.25) ** 2 + (y - 0.5) ** 2 + z)
    with pytest.raises(fd_qi.MeshError, match=r"3D.*PointValue\(\(0.25, 0.5, 0.0\)\).*above"):
        fd_qi.enclose(Minimum(), u_h, fd_qi.Diffusion())


def test_other_refusals():
    u_h = fd.Function(CG(unit_box(2, 1), 1))
    with pytest.raises(fd_qi.BoundaryError, match="free constant"):
        fd_qi.enclose(Maximum(), u_h, fd_qi.Diffusion(dirichlet=None))
    for output in Minimum(facets=9), Minimum(cells=9), Minimum(facets=[]), Minimum(cells=[]):
        with pytest.raises(fd_qi.FdQiError, match="minimum"):
            fd_qi.enclose(output, u_h, fd_qi.Diffusion())
    with pytest.raises(fd_qi.OptionError, match="A Maximum is over cells or over facets"):
        Maximum(1, 2)


def test_a_heated_sheet_is_hottest_on_its_inner_facets():
    """u = (1/2 − |x − 1/2|) / 2 + sinh(π min(x, 1 − x)) cos πy / (2π cosh(π/2))."""
    mesh = jittered(2, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    flags = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    mesh = fd.RelabeledMesh(
        mesh, [flags.interpolate(fd.conditional(abs(x - 0.5) < 1e-9, 1, 0))], [7]
    )
    problem = fd_qi.Diffusion(dirichlet=[1, 2], neumann={7: "1 + cos(pi*y)"})
    outputs = {"hot": Maximum(), "cold": Minimum(facets=7)}
    run = fd_qi.solve(problem, mesh, 3, 0.01, outputs=outputs)
    swing = np.tanh(np.pi / 2) / (2 * np.pi)
    assert run.converged and 0.25 + swing in run.outputs["hot"]
    assert 0.25 - swing in run.outputs["cold"] and run.outputs["cold"].point == (0.5, 1)


def test_the_example_of_the_docs():
    page, names = (Path(__file__).parents[2] / "docs/extremes.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    peak = names["run"].outputs["peak"]
    assert CENTRE in peak and peak.point == (0.5, 0.5) and f"# {peak}" in page
