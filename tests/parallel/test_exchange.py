"""Rows that travel between ranks, against the same sums on one rank."""

import numpy as np
import pytest
from mpi4py import MPI

from fd_qi.runtime.exchange import Halo
from fd_qi.runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel(WORLD.size)


@pytest.mark.parametrize("seed", range(5))
def test_a_halo_sums_over_all_ranks(seed):
    rng = np.random.default_rng(seed)
    counts = rng.permutation([0, 7, 4][: WORLD.size])
    wanted = rng.integers(counts.sum(), size=(WORLD.size, 9))
    halo = Halo(WORLD, counts[WORLD.rank], wanted[WORLD.rank])
    local = halo.localize(wanted[WORLD.rank])
    totals = halo.combine(np.bincount(local, minlength=halo.size))
    assert halo.global_numbers()[local].tolist() == wanted[WORLD.rank].tolist()
    assert totals[local].tolist() == np.bincount(wanted.ravel())[wanted[WORLD.rank]].tolist()


def test_an_error_that_cannot_be_pickled_reaches_all_ranks():
    def fail():
        raise ValueError("no way", lambda: 0)

    with pytest.raises(RuntimeError if WORLD.rank else ValueError, match="no way"):
        on_root(WORLD, fail)
