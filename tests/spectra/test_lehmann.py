"""The bounds from small matrices, on dense pencils whose spectra are known."""

import numpy as np
import pytest
from hypothesis import given
from samples import seeds

from fd_qi.arithmetic.intervals import around
from fd_qi.spectra import lehmann

SPECTRUM = np.array([1.0, 2.5, 2.5, 4.0, 7.0])  # the last is the separator


def small_matrices(spectrum, modes, ritz, shift, radius=0.0):
    """Return those of the rows of ``modes``, for a = diag(spectrum) and b = I."""
    residuals = (ritz[:, None] - spectrum) * modes
    exact = (modes * spectrum) @ modes.T, modes @ modes.T
    products = (residuals / (spectrum + shift)) @ residuals.T
    a, b, r = (around(x, radius * np.abs(x)) for x in (*exact, products))
    return lehmann.SmallMatrices(a, b, lehmann.above(r), ritz, shift)


def mixed_upwards(rng):
    """Return four modes, of which u_k, ..., u_3 hold nothing of the eigenvectors below k.

    Their span then has a vector in the plane of the k-th eigenvector and the separator's, on which
    Temple's inequality is an equality.
    """
    return np.eye(4, 5) + np.triu(rng.uniform(0.1, 0.3, (4, 5)), 1)


@pytest.mark.parametrize("shift", [0, 0.7, 50])
def test_the_lower_bounds_are_attained(shift):
    rng = np.random.default_rng(0)
    ritz = SPECTRUM[:4] * rng.uniform(0.7, 1.3, 4)  # any numbers will do
    small = small_matrices(SPECTRUM, mixed_upwards(rng), ritz, shift)
    lower = lehmann.lower_bounds(small, SPECTRUM[-1], range(4))
    assert lower == pytest.approx(SPECTRUM[:4], rel=1e-11) and (lower <= SPECTRUM[:4]).all()


def test_an_eigenvalue_far_below_the_shift_keeps_its_digits():
    spectrum, modes = np.array([1e-14, 1, 3]), np.array([[1, 0, 1e-7], [0, 1, 0.1]])
    small = small_matrices(spectrum, modes, np.array([4e-14, 1.02]), 0.1)
    assert lehmann.lower_bounds(small, 3, range(2)) / spectrum[:2] == pytest.approx(1, rel=1e-12)


def test_the_upper_bounds_are_attained():
    modes = np.tril(np.random.default_rng(0).uniform(0.5, 1, (4, 5)))
    small = small_matrices(SPECTRUM, modes, SPECTRUM[:4], 0)
    upper = lehmann.upper_bounds(small.a, small.b, range(4))
    assert upper == pytest.approx(SPECTRUM[:4], rel=1e-11) and (upper >= SPECTRUM[:4]).all()


@pytest.mark.parametrize("shift", [0, 3])
@pytest.mark.parametrize("wrong", ["a", "b"])
def test_the_bounds_hold_for_any_matrix_in_the_intervals(wrong, shift):
    rng = np.random.default_rng(1)
    for modes in mixed_upwards(rng), np.eye(4, 5) + 0.1 * np.tri(4, 5, -1):
        small = small_matrices(SPECTRUM, modes, 1.1 * SPECTRUM[:4], shift)
        exact = getattr(small, wrong).midpoint
        for signs in np.ones((4, 4)), -np.ones((4, 4)), 1 - np.eye(4), np.eye(4) - 1:
            moved = small._replace(**{wrong: around(exact + 1e-4 * signs, 1e-4 * np.abs(signs))})
            for form, sign in (lehmann.numerator, 1), (lehmann.denominator, -1):
                gain = sign * (form(moved, SPECTRUM[-1]) - form(small, SPECTRUM[-1]))
                assert np.linalg.eigvalsh(gain).min() > -1e-12
            lower = lehmann.lower_bounds(moved, SPECTRUM[-1], range(4))
            assert (lower <= SPECTRUM[:4]).all() and (lower > 0.9 * SPECTRUM[:4]).all()
            assert (lehmann.upper_bounds(moved.a, moved.b, range(4)) >= SPECTRUM[:4]).all()


@given(seeds)
def test_any_modes_give_true_bounds(seed):
    rng = np.random.default_rng(seed)
    spectrum = np.sort(10 ** rng.uniform(-1, 1, 8))
    modes = np.eye(3, 8) + 10 ** rng.uniform(-4, 0) * rng.standard_normal((3, 8))
    ritz = spectrum[:3] * rng.uniform(0.9, 1.1, 3)
    small = small_matrices(spectrum, modes, ritz, rng.choice([0, 2]), radius=1e-14)
    assert (lehmann.lower_bounds(small, spectrum[3], range(3)) <= spectrum[:3]).all()
    assert (lehmann.upper_bounds(small.a, small.b, range(3)) >= spectrum[:3]).all()


def test_a_mode_beyond_the_separator_proves_nothing():
    small = small_matrices(SPECTRUM, np.eye(5)[[0, 4]], SPECTRUM[[0, 4]], 0)
    assert lehmann.lower_bounds(small, 2.5, range(2)).tolist() == [0, 0]
