"""Refusals, results, checkpoints and the command."""

import json
import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from exact_spectra import assert_encloses, sines, steklov_square, sums
from samples import mesh_of, unit_box

import fd_qi
from fd_qi import Diffusion
from fd_qi.cli import main
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import cell_values

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "data, options, error, words",
    [
        ({"source": 1}, {}, fd_qi.OptionError, "source is not zero"),
        ({"boundary_value": {1: "x+1"}}, {}, fd_qi.OptionError, "boundary_value is not zero"),
        ({"neumann": "nx", "dirichlet": 1}, {}, fd_qi.OptionError, "neumann is not zero"),
        ({"robin": 1, "ambient": 2, "dirichlet": 1}, {}, fd_qi.OptionError, "ambient is not"),
        ({}, {"weight": "x-0.3"}, fd_qi.TargetError, "weight is negative"),
        ({"dirichlet": 1}, {"facet_weight": -1}, fd_qi.TargetError, "facet_weight is negative"),
        ({}, {"weight": "x^(-0.25)"}, fd_qi.TargetError, "weight cannot be shown to be bounded"),
        ({}, {"weight": "-log(abs(x-0.3))"}, fd_qi.TargetError, r"bounded in the cell at \(0.16"),
        ({}, {"weight": "1e-170*(1+x)"}, fd_qi.LimitError, "weight is only .* units"),
        ({}, {"weight": 1e300}, fd_qi.LimitError, "eigenvalues of about 1e-300"),
        ({}, {"weight": 0}, fd_qi.OptionError, "vanish everywhere"),
        ({}, {"weight": 0, "facet_weight": 1}, fd_qi.OptionError, "vanish everywhere"),
        ({}, {"count": 101}, fd_qi.LimitError, "limit of 100"),
        ({}, {"count": 0}, fd_qi.OptionError, "whole number"),
        ({}, {"count": 1.5}, fd_qi.OptionError, "whole number"),
        ({"dirichlet": 1}, {"count": 2, "weight": 0, "facet_weight": 1}, fd_qi.OptionError, "is 1"),
    ],
)
def test_refusals(data, options, error, words):
    with pytest.raises(error, match=words):
        fd_qi.eigenvalues(Diffusion(**data), unit_box(1, 3), **options)


def test_a_zero_that_rests_on_rounding_is_refused():
    apart = mesh_of([[0], [1], [10], [12]], [[0, 1], [2, 3]])
    x = fd.SpatialCoordinate(apart)[0]
    weight = fd.conditional(x < 5, 1, abs(fd.sin(x) ** 2 + fd.cos(x) ** 2 - 1))
    with pytest.raises(fd_qi.TargetError, match=r"whether the weight vanishes .* \(11\)"):
        fd_qi.eigenvalues(Diffusion(dirichlet=None), apart, 2, weight=weight)


def test_a_weight_with_no_effect_gets_a_warning():
    with pytest.warns(fd_qi.FdQiWarning, match="facet_weight has no effect"):
        fd_qi.eigenvalues(Diffusion(), unit_box(1, 3), facet_weight=1, max_steps=1)


def test_a_run_that_stops_short_has_true_bounds(tmp_path):
    run = fd_qi.eigenvalues(Diffusion(), unit_box(2, 1), 3, max_dofs=10)
    assert (run.converged, run.reason) == (False, "max_dofs")
    assert_encloses(run, sums(sines(), sines()))
    assert (run.lower > 0).all() and np.isinf(run.upper[1:]).all()
    assert all(path.exists() for path in run.save(tmp_path))
    assert json.loads((tmp_path / "eigenvalues.json").read_text())["upper"][1:] == [None, None]


def test_functions_are_the_normalized_modes():
    run = fd_qi.eigenvalues(Diffusion(dirichlet=None), unit_box(1, 4), 3, 2, weight=2)
    x = cell_values(run.mesh.coordinates)[:, 0] @ polynomials(1, 2).hat.T
    exact = 0.5**0.5 + 0 * x, np.cos(np.pi * x), np.cos(2 * np.pi * x)
    for mode, values in zip(run.functions, exact, strict=True):
        assert np.abs(cell_values(mode)[:, 0]) == pytest.approx(np.abs(values), abs=1e-4)


@pytest.mark.parametrize("size", [3, 4, 50])
def test_the_ground_state_is_positive(size):
    (mode,) = fd_qi.eigenvalues(Diffusion(dirichlet=1), unit_box(1, size), max_steps=1).functions
    assert mode.dat.data_ro.min() == 0


def test_resuming(tmp_path):
    def run(weight=1, **options):
        given = Diffusion(), unit_box(1, 2), 2, 2, 1e-5, fd.Constant(weight)
        return fd_qi.eigenvalues(*given, **options)

    run(max_steps=3, checkpoint=tmp_path)
    with pytest.raises(fd_qi.OptionError, match="other data"):
        run(weight=2, checkpoint=tmp_path, resume=True)
    resumed, whole = run(checkpoint=tmp_path, resume=True), run()
    assert [step.dofs for step in resumed.steps] == [step.dofs for step in whole.steps]
    assert resumed.steps[:2] == whole.steps[:2] and resumed.lower == pytest.approx(whole.lower)


def test_command(tmp_path, capsys):
    words = f"eigenvalues {ROOT / 'meshes/square.mesh'} --count 2 --dirichlet none --degree 3"
    assert main(f"{words} --weight 0 --facet-weight 1 --output {tmp_path}".split()) == 0
    lower, upper = re.search(
        r"^ +1 +(\S+) +(\S+) +\S+\n\nConv", capsys.readouterr().out, re.M
    ).groups()
    stored = json.loads((tmp_path / "eigenvalues.json").read_text())
    exact = steklov_square()[1] / 2  # the sides have length two
    assert float(lower) <= stored["lower"][1] <= exact <= stored["upper"][1] <= float(upper)
    assert float(upper) - float(lower) < 1e-5 and (tmp_path / "modes.png").exists()
    assert main(f"{words} --source 1 --output {tmp_path}".split()) == 1
    assert "source is not zero" in capsys.readouterr().err


def test_the_page_of_the_docs(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/eigenvalues.md").read_text(), re.S)
    exec(code, {})
    printed = capsys.readouterr().out.splitlines()
    assert len(printed) == 3 and all(f"# {line}\n" in code for line in printed)
    exact = 5 * np.pi**2, 1 / np.pi, steklov_square()[1] ** -0.5
    for (lower, upper), value in zip(map(json.loads, printed), exact, strict=True):
        assert lower <= value <= upper
