"""Weighted quantiles, against sorting."""

import numpy as np
from hypothesis import given, settings, strategies
from mpi4py import MPI
from samples import floats

from fd_qi.runtime.selection import thresholds

_VALUES = floats(allow_nan=False) | strategies.sampled_from([-1.0, 1.0, 1 + 2e-16])
_ITEMS = strategies.tuples(_VALUES, strategies.integers(1, 9), strategies.integers(0, 2))


@settings(max_examples=40)
@given(strategies.lists(_ITEMS, min_size=1), floats(0, 1.1))
def test_thresholds_are_those_of_sorting(items, share):
    values, weights, groups = map(np.array, zip(*items, strict=True))
    goals = np.ceil(share * np.bincount(groups, weights, 3))
    found = thresholds(MPI.COMM_SELF, values, weights, groups, goals)
    for group, goal in enumerate(goals):
        x, w = values[groups == group], weights[groups == group]
        enough = [value for value in x if w[x >= value].sum() >= min(goal, w.sum())]
        np.testing.assert_equal(found[group] + 0.0, max(enough, default=np.nan) + 0.0)
