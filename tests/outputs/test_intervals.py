"""Intervals hold the exact outputs, and close."""

import csv
import json
from fractions import Fraction
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from closed_forms import marked, over_cells, over_sides, rough, smooth
from hypothesis import given, settings, strategies
from samples import CG, floats, mesh_of, seeds, unit_box, values

import fd_qi
from fd_qi import Flow, Integral, Interval, Mean, PointValue
from fd_qi.cli import main

SQUARE_MEAN, SQUARE_CENTRE, CUBE_MEAN = 0.035144253738788, 0.073671353281514, 0.0201685003187


def enclosed(output, problem, mesh, degree=2):
    return fd_qi.enclose(output, problem.galerkin(CG(mesh, degree)), problem)


def widest(u_h, problem, adjoint, degree):
    """Return the width that the errors and g − u_h may cause, √5 η η*, and that of quadrature."""
    z_h = adjoint.galerkin(CG(u_h.function_space().mesh(), degree))
    product = fd_qi.estimate(u_h, problem).upper * fd_qi.estimate(z_h, adjoint).upper
    size = np.abs(values(z_h)).max() * (1 + np.abs(values(u_h)).max())
    return 1.1 * 5**0.5 * product + 1e-4 * size


@pytest.mark.parametrize("degree", [1, 2])
def test_widths_fall_twice_as_fast_as_the_error(degree):
    problem, mesh = fd_qi.Diffusion(1), unit_box(2, 8)
    u_h = problem.galerkin(CG(mesh, degree))
    mean = fd_qi.enclose(Mean(), u_h, problem)
    assert SQUARE_MEAN in mean
    assert mean.width == pytest.approx(fd_qi.estimate(u_h, problem).upper ** 2, rel=1e-4)
    assert (values(mean.indicators) ** 2).sum() == pytest.approx(mean.width)
    assert SQUARE_CENTRE in fd_qi.enclose(PointValue((0.5, 0.5)), u_h, problem)
    flow = fd_qi.enclose(Flow("on_boundary"), u_h, problem)
    assert 1 in flow and flow.width < 1e-11


def test_the_coarsest_meshes_and_the_poorest_functions():
    for dim, mean in (1, 1 / 12), (2, SQUARE_MEAN), (3, CUBE_MEAN):
        for family in "CG", "DG":
            u_h = fd.Function(fd.FunctionSpace(unit_box(dim, 1), family, 1))
            u_h.dat.data[:] = np.random.default_rng(0).standard_normal(len(values(u_h)))
            problem = fd_qi.Diffusion(1)
            interval = fd_qi.enclose(Mean(), u_h, problem)
            assert mean in interval and interval.width < widest(u_h, problem, problem, 1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_wall_of_two_layers(dim):
    """The resistances are 1/4 for the film, and 1/2 and 1/20 for the layers."""
    mesh = marked(
        unit_box(dim, 2), [lambda x: x[0] < 0.5, lambda x: x[0] > 0.5], [lambda x: x[0] == 0.5]
    )
    problem = fd_qi.Diffusion(0, {11: 1, 12: 10}, dirichlet=2, robin={1: 4}, ambient={1: 8})
    u_h = problem.galerkin(CG(mesh, 1))
    for output, exact in [
        (Flow(1), -10),
        (Flow(2), 10),
        (Flow("on_boundary"), 0),
        (Mean(cells=11), 3),
        (Mean(facets=11), 0.5),
        (Mean(facets=[1, 2]), 2.75),
        (Integral({12: 8}, {1: "2*nx"}), -10),
        (PointValue([0.5, 0.5, 0.5][:dim]), 0.5),
        (PointValue([0.5, 0, 1][:dim]), 0.5),
        (PointValue([0.3, 1, 0.4][:dim]), 2.5),
        (PointValue([1, 0.3, 0.4][:dim]), 0),
    ]:
        interval = fd_qi.enclose(output, u_h, problem)
        assert exact in interval and interval.width < 1e-9, output


def test_a_point_in_a_constant_tensor():
    A, u = [[3, 1], [1, 0.5]], "x^2 + x*y^2"
    problem = fd_qi.Diffusion("-(6 + 4*y + x)", A, boundary_value=u)
    interval = enclosed(PointValue((0.4, 0.7)), problem, unit_box(2, 16))
    assert 0.356 in interval and interval.width < 1e-2


@settings(max_examples=25)
@given(seeds, strategies.sampled_from([1, 2]), strategies.sampled_from([1, 2]))
def test_manufactured_solutions(seed, dim, degree):
    rng, mesh = np.random.default_rng(seed), unit_box(dim, 4)
    exact = rough(rng, dim)
    exact.c += 0 if exact.dirichlet or exact.alpha else 1
    problem = exact.problem(mesh)
    u_h = problem.galerkin(CG(mesh, degree))
    u_h.dat.data[:] += rng.choice([0, 0.01]) * rng.standard_normal(len(values(u_h)))
    point = np.where(rng.random(dim) < 0.5, rng.choice([0, 0.5, 1], dim), rng.random(dim))
    moment = over_cells(u_h, lambda x, *_: x[0] * exact.u(x, np))
    moment += over_sides(u_h, lambda x, _: exact.u(x, np), [2])
    for output, value in (PointValue(point), exact.u(point, np)), (Integral("x", {2: 1}), moment):
        interval, slack = fd_qi.enclose(output, u_h, problem), 1e-9 * abs(value)
        assert interval.lower - slack <= value <= interval.upper + slack
    if dim == 1:  # where two more estimates cost little
        weights = {"source": "x", "neumann": {2: 1} if 2 in exact.open_sides(dim) else 0}
        adjoint = exact.problem(mesh, boundary_value=0, ambient=0, **weights)
        assert interval.width < widest(u_h, problem, adjoint, degree)


def test_solve_meets_each_tolerance_and_resumes(tmp_path):
    exact, mesh = smooth(alpha=3, dirichlet=(1,)), unit_box(2, 2)
    outputs, wanted = {"T": PointValue((1, 0.3)), "out": Flow(2)}, {"T": 1e-4, "out": 1e-2}
    options = {"outputs": outputs, "checkpoint": tmp_path}
    problem = exact.problem(mesh)
    first = fd_qi.solve(problem, mesh, 2, wanted, max_steps=2, **options)
    run = fd_qi.solve(problem, mesh, 2, wanted, resume=True, **options)
    assert run.converged and run.steps[0] == first.steps[0] and not first.converged
    truth = {
        "T": np.e * np.cos(1.6),
        "out": np.e / 2 * (np.sin(1) - np.sin(3) + np.cos(1) - np.cos(3)),
    }
    for name, value in truth.items():
        assert all(value in step.outputs[name] for step in run.steps)
        assert run.outputs[name].width <= wanted[name]
    assert run.steps[-2].outputs["T"].width > wanted["T"]
    last = [*csv.DictReader((tmp_path / "steps.csv").read_text().splitlines())][-1]
    assert float(last["T_lower"]) == run.outputs["T"].lower
    with pytest.raises(fd_qi.OptionError, match="has other outputs"):
        fd_qi.solve(problem, mesh, 2, outputs={"T": Mean()}, checkpoint=tmp_path, resume=True)


def test_relative_widths_and_rounding():
    problem, mesh = fd_qi.Diffusion(1e-9), unit_box(2, 2)
    run = fd_qi.solve(problem, mesh, 2, 1e-4, outputs={"mean": Mean()}, relative=True)
    assert (
        1e-9 * SQUARE_MEAN in run.outputs["mean"]
        and 1e-5 < run.outputs["mean"].relative_width < 1e-4
    )
    assert (
        fd_qi.solve(problem, mesh, 2, 0, outputs={"all": Flow("on_boundary")}).reason == "rounding"
    )


@pytest.mark.parametrize(
    ("output", "data", "message"),
    [
        (PointValue((1.01, 0.5)), {}, "outside the domain"),
        (PointValue((0.5,)), {}, "2 coordinates"),
        (PointValue((0.5, 0.5)), {"coefficient": {11: 1, 12: [[2, 0], [0, 1]]}}, "no multiples"),
        (PointValue((1 - 1e-12, 0.5)), {}, "1.0e-12 away"),
        (Flow(1), {}, "touch another"),
        (Flow(11), {}, "no direction"),
        (Flow("lid"), {}, "Unknown flow marker"),
        (Flow([]), {}, "no facet"),
        (Mean(cells=13), {}, "Unknown mean marker"),
        (Mean(), {"dirichlet": None}, "free constant"),
        (PointValue((0.3, 0.4)), {"dirichlet": None}, "free constant"),
        ("mean", {}, "Expected a Flow"),
    ],
)
def test_refusals(output, data, message):
    mesh = marked(
        unit_box(2, 2), [lambda x: x[0] < 0.5, lambda x: x[0] > 0.5], [lambda x: x[0] == 0.5]
    )
    with pytest.raises(fd_qi.FdQiError, match=message):
        enclosed(output, fd_qi.Diffusion(**data), mesh, 1)


def test_points_with_no_value():
    rods = mesh_of([[0], [1], [1], [2]], [[0, 1], [2, 3]])
    with pytest.raises(fd_qi.FdQiError, match="two values"):
        enclosed(PointValue(1), fd_qi.Diffusion(1, reaction=1, dirichlet=None), rods, 1)


def test_an_output_that_ignores_the_free_constant():
    problem = fd_qi.Diffusion("x - 0.5", dirichlet=None)
    interval = enclosed(Integral("x - 0.5"), problem, unit_box(2, 4))
    assert 1 / 120 in interval and interval.width < 1e-5


@settings(max_examples=200)
@given(floats(-1e12, 1e12), floats(1e-20, 1e3))
def test_printing_rounds_outwards_by_less_than_the_width(lower, width):
    interval = Interval(lower, lower + width)
    low, high = map(Fraction, interval.rounded())
    if interval.width:
        exact = Fraction(interval.upper) - Fraction(lower)
        assert low <= lower and interval.upper <= high and high - low <= 3 * exact


def test_commands(tmp_path, capsys):
    assert str(Interval(9.4914477523, 9.4914477598)) == "[9.491447752, 9.491447760]"
    assert str(Interval(1.2345e12, 1.2361e12)) == "[1.234e+12, 1.237e+12]"
    mesh = str(Path(__file__).parents[2] / "meshes" / "square.mesh")
    plain = ["--source", "1", "--output", str(tmp_path)]
    words = [*plain, "--flow", "on_boundary", "--mean", "all", "--integral", "-2"]
    words += ["--point", "-0.0,0"]
    exact = [4, 4 * SQUARE_MEAN, -32 * SQUARE_MEAN, 4 * SQUARE_CENTRE]
    for command in (
        ["solve", mesh, "--degree", "2", "--tolerance", "1e-3", "--relative"],
        ["estimate", str(tmp_path / "checkpoint.h5")],
    ):
        assert main([*command, *words]) == 0
        printed = capsys.readouterr()
        stored = json.loads((tmp_path / "outputs.json").read_text())["outputs"]
        assert "uniformly" not in printed.err
        for (name, ends), value in zip(stored.items(), exact, strict=True):
            (line,) = (x for x in printed.out.splitlines() if x.strip().startswith(name))
            low, high = map(float, line.split()[-3:-1])
            assert low <= ends["lower"] <= value <= ends["upper"] <= high < low + 2e-3 * abs(value)
    assert main(["solve", mesh, "--source", "1", "--point", "a,b"]) == 1
    assert main([*command, *plain]) == 0 and not (tmp_path / "outputs.json").exists()
    assert main([*command, *plain, "--integral", "facets:sin("]) == 1
    assert "In --integral:" in capsys.readouterr().err
