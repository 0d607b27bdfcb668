"""No bound is false at any scale, down to the narrowest width that a run can reach.

Each problem of known.py is stretched by up to 10⁶, turned, moved by up to 10⁷, given an offset of
300, and scaled by 2^±40. For a longer search, raise ``SEEDS``.
"""

from itertools import pairwise, product
from zlib import crc32

import firedrake as fd
import numpy as np
import pytest
from boxes import Box, D, Long, Scales, T
from known import OUTPUTS, PROBLEMS, ROUGH, SPECTRA
from true_error import true_error

import fd_qi

pytestmark = [
    pytest.mark.skipif(np.finfo(Long).eps > 1e-18, reason="Exact values need long doubles."),
    # The quadrature may fall short of so small a width. The bounds must hold all the same.
    pytest.mark.filterwarnings("ignore::fd_qi.errors.FdQiWarning"),
]

SEEDS = {1: 2, 2: 2, 3: 1}  # for each problem in each dimension
DEGREES = {1: [8, 10], 2: [6, 8], 3: [3]}
OUTPUTS_AT_ONCE = 3  # beside the mean
MAX_DOFS = {1: 200, 2: 400, 3: 100}
OUT_OF_REACH = 1e-300
# The problems whose solution takes its least or its greatest value in a corner of the box.
IN_A_CORNER = {
    **dict.fromkeys(["heated", "graded", "layers", "cancelling"], (fd_qi.Minimum, min)),
    **dict.fromkeys(["quadratic", "waves", "varying"], (fd_qi.Minimum, min)),
    **dict.fromkeys(["fin", "flux_source"], (fd_qi.Maximum, max)),
}


def cases(names, only_in_1d=()):
    every = ((name, dim, seed) for name in names for dim in SEEDS for seed in range(SEEDS[dim]))
    return [case for case in every if case[1] == 1 or case[0] not in only_in_1d]


def drawn(name, dim, seed):
    rng = np.random.default_rng([crc32(name.encode()), dim, seed])
    return Box(rng, dim, Scales.drawn(rng, dim)), int(rng.choice(DEGREES[dim])), rng


def unless_beyond_doubles(box, start):
    """Return the run, or None if it is refused on a box where doubles hold few digits."""
    try:
        return start()
    except fd_qi.LimitError as error:
        assert box.scales.digits_lost(box.dim) > 10 and "double precision" in str(error), box.scales
        return None


def assert_sound_ending(run, box, widths, rough=False):
    """A run ends at the floor or at its budget. It does not go on once all ``widths`` grow."""
    assert run.reason in ["rounding", *["max_dofs"] * (rough or box.dim > 1)], box.scales
    assert sum((np.array(new) > old).all() for old, new in pairwise(widths)) <= 1, widths


@pytest.mark.parametrize(("name", "dim", "seed"), cases(PROBLEMS, ROUGH))
def test_estimates_and_outputs(name, dim, seed):
    box, degree, rng = drawn(name, dim, seed)
    known = PROBLEMS[name](box, rng)
    keys = "mean", *rng.choice(sorted(OUTPUTS.keys() - {"mean"}), OUTPUTS_AT_ONCE, False).tolist()
    wanted = {key: found for key in keys if (found := OUTPUTS[key](known, rng))}
    outputs = {key: output for key, (output, _) in wanted.items()}

    def check(step, estimate):
        for key, (_, value) in wanted.items():
            assert step.outputs[key].lower <= value <= step.outputs[key].upper, (key, box.scales)

    def start():
        mesh, most = box.mesh(), MAX_DOFS[dim]
        return fd_qi.solve(
            known.problem, mesh, degree, OUT_OF_REACH, most, outputs=outputs, callback=check
        )

    if not (run := unless_beyond_doubles(box, start)):
        return
    widths = [[interval.width for interval in step.outputs.values()] for step in run.steps]
    assert_sound_ending(run, box, widths, name in ROUGH)
    if name not in ROUGH:
        error = true_error(known, run.solution)
        assert run.estimate.lower <= error <= run.estimate.upper, box.scales
    if run.reason == "rounding" and (lost := box.scales.digits_lost(dim)) < 9:
        assert run.outputs["mean"].relative_width < 10 ** (lost - 9), box.scales


@pytest.mark.parametrize(
    ("name", "dim", "seed"), [x for x in cases(IN_A_CORNER) if x[1] + x[2] < 3]
)
def test_extremes(name, dim, seed):
    box, degree, rng = drawn(name, dim, seed)
    known, (kind, pick) = PROBLEMS[name](box, rng), IN_A_CORNER[name]
    value = pick(box.at(known.u, list(x)) for x in product(*([0, end] for end in box.ends[:dim])))

    def check(step, estimate):
        assert step.outputs["extreme"].lower <= value <= step.outputs["extreme"].upper, box.scales

    def start():
        options = {"outputs": {"extreme": kind()}, "callback": check}
        return fd_qi.solve(
            known.problem, box.mesh(), degree, OUT_OF_REACH, MAX_DOFS[dim], **options
        )

    if run := unless_beyond_doubles(box, start):
        assert_sound_ending(run, box, [[step.outputs["extreme"].width] for step in run.steps])


@pytest.mark.parametrize(("name", "dim", "seed"), cases(SPECTRA))
def test_eigenvalues(name, dim, seed):
    box, degree, rng = drawn(name, dim, seed)
    problem, exact = SPECTRA[name](box, rng)

    def start():
        mesh, most = box.mesh(), 3 * MAX_DOFS[dim]
        return fd_qi.eigenvalues(problem, mesh, len(exact), degree, OUT_OF_REACH, max_dofs=most)

    if run := unless_beyond_doubles(box, start):
        for step in run.steps:
            assert (np.array(step.lower) <= exact).all(), box.scales
            assert (np.array(step.upper) >= exact).all(), box.scales
        assert_sound_ending(run, box, [[step.width] for step in run.steps if step.separator])


@pytest.mark.parametrize("shape", [{"skew": 0.999}, {"curved": True}], ids=["obtuse", "curved"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_true_error_of_zero_is_the_energy_of_u(dim, shape):
    """The two quadratures behind the exact values agree, on cells and on facets."""
    rng = np.random.default_rng(3)
    box = Box(rng, dim, Scales(stretch=4, turned=True, distance=1e7, **shape))
    known = PROBLEMS["heated"](box, rng)
    known.problem.robin = {1: 3.0, 2 * dim: 5.0}
    slope = known.u.diff(T[0])
    energy = box.numbers[D[0]] * known.integral(slope**2)
    energy += sum(a * known.integral(known.u**2, side) for side, a in known.problem.robin.items())
    zero = fd.Function(fd.FunctionSpace(box.mesh(), "CG", 2))
    assert true_error(known, zero) ** 2 == pytest.approx(energy, rel=1e-12)
