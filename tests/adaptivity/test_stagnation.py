"""A run that rounding holds up says so, and stops."""

import firedrake as fd
import numpy as np
import pytest
from samples import unit_box

import fd_qi
from fd_qi.adaptivity.goals.base import Criterion
from fd_qi.adaptivity.stagnation import Stagnation


@pytest.mark.parametrize(
    ("steps", "tolerance", "held_up"),
    [
        ([(10, 1), (4, 1.9)], 0, False),
        ([(10, 1), (4, 2.1)], 0, True),
        ([(10, 1), (4, 2.1)], 3, False),  # the rest may still fall enough
        ([(4, 1), (4.5, 1.9)], 3, True),
        ([(4, 1), (5, 1.1), (4.5, 1.9)], 3, True),
        ([(4, 1), (6, 1.1)], 0, False),  # it has risen for another reason
        ([(4, 0.01), (4.01, 0.02)], 0, False),
        ([(4, 1), (np.inf, np.inf)], 0, False),
    ],
)
def test_an_allowance_that_dominates_or_grows_ends_the_run(steps, tolerance, held_up):
    stagnation = Stagnation()
    for size, rounding in steps:
        bound = Criterion(size=size, indicators=None, at_rounding=False, rounding=rounding)
        stagnation.note({"width": bound})
    assert stagnation.holds_up("width", tolerance) == held_up


@pytest.mark.filterwarnings("ignore::fd_qi.QuadratureWarning")
@pytest.mark.parametrize("marking", ["bulk", "uniform", lambda eta: eta.dat.data_ro >= 0])
def test_no_cell_comes_near_the_rounding_of_its_coordinates(marking):
    start = 2.0**33
    mesh, target = fd.IntervalMesh(2, start, start + 1), f"abs(x - {start})^0.75"
    run = fd_qi.adapt(target, mesh, 1, 0, dirichlet=None, marking=marking)
    shortest = np.diff(np.sort(run.mesh.coordinates.dat.data_ro)).min()
    assert run.reason == "rounding" and 2**12 <= shortest / np.spacing(start) < 2**15


def test_with_no_tolerance_what_is_exact_at_once_has_converged():
    outputs = {"loss": fd_qi.Flow("on_boundary"), "mean": fd_qi.Mean()}
    run = fd_qi.solve(fd_qi.Diffusion(1), unit_box(1, 2), 1, None, outputs=outputs)
    assert run.converged and 1 in run.outputs["loss"]
    assert run.outputs["mean"].width <= 0.105 * run.steps[0].outputs["mean"].width
    balanced, zero = fd_qi.Diffusion("x - 0.5"), {"loss": outputs["loss"]}
    assert fd_qi.solve(balanced, unit_box(1, 2), 1, None, outputs=zero, relative=True).converged
    exact = fd_qi.adapt("x*(1-x)", unit_box(1, 2), 2, None)
    assert exact.converged and len(exact.steps) == 1
    assert fd_qi.adapt("x*(1-x)", unit_box(1, 2), 2, 0).reason == "rounding"
