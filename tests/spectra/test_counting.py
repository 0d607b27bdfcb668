"""The count by itself: it misses no eigenvalue, and on a fine mesh it finds few too many."""

import numpy as np
import pytest
from exact_spectra import robin, sines, steklov_square, sums
from samples import unit_box

from fd_qi import Diffusion
from fd_qi.spectra.counting import Counter
from fd_qi.spectra.pencil import Eigenproblem, Pencil

FLOATING = Diffusion(dirichlet=None)
WAVES = np.sqrt(sums(sines(first=0), sines(first=0)))  # of the water in a cubic tank


@pytest.mark.parametrize(
    "dim, data, exact",
    [
        (1, (Diffusion(dirichlet=None, robin=3, reaction=40), 2, 0), (robin(3, 1) + 40) / 2),
        (1, (Diffusion(), "1/(1+x)^2", 0), 0.25 + sines(np.log(2))),
        (2, (Diffusion(coefficient=[[3, 0], [0, 1]]), 1, 0), sums(3 * sines(), sines())),
        (2, (FLOATING, 0, 1), steklov_square()),
        (3, (Diffusion(dirichlet=None, robin=1), 1, 0), sums(*[robin(1, 1)] * 3)),
        (3, (FLOATING, 0, {6: 1}), WAVES * np.tanh(WAVES)),
    ],
)
def test_the_count_rises_just_before_each_eigenvalue(dim, data, exact):
    exact = np.array(exact)
    for size in 1, 3, {1: 40, 2: 24, 3: 8}[dim]:
        counter = Counter(Pencil(Eigenproblem(*data), unit_box(dim, size)))
        for rho in exact[:4] * (1 + 1e-9) + 1e-9:
            assert counter.at_most(rho) >= (exact < rho).sum()
    rho = {1: 0.95, 2: 0.85, 3: 0.6}[dim] * exact[1]
    assert counter.at_most(rho) == 1
