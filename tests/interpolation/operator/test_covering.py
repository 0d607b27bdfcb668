"""J from a mesh that only just covers the domain, or only just fails to."""

import re

import firedrake as fd
import numpy as np
import pytest
from samples import CG, coordinates, mesh_of, values

import fd_qi


def grid(xs, ys, without=None, slit=False):
    """Return triangles between the lines ``xs`` and ``ys``, less the box ``without``.

    The ``slit`` runs from (1/2, 1/2) to the right.
    """
    points, n = np.array([(x, y) for x in xs for y in ys], float), len(ys)
    firsts = (n * np.arange(len(xs) - 1)[:, None] + np.arange(n - 1)).reshape(-1, 1, 1)
    cells = (firsts + np.array([[0, n, n + 1], [0, 1, n + 1]])).reshape(-1, 3)
    centres = points[cells].mean(axis=1)
    if slit:
        on_slit = (points[:, 0] > 0.5) & (points[:, 1] == 0.5)
        cells = cells + len(points) * (on_slit[cells] & (centres[:, 1:] > 0.5))
    if without is not None:
        cells = cells[~((centres > without[0]) & (centres < without[1])).all(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    return mesh_of(points[used % len(points)], cells.reshape(-1, 3))


@pytest.mark.parametrize("slit", [False, True])
@pytest.mark.parametrize("short", [1e-9, 1e-7])
def test_the_lips_of_a_slit_are_not_extended_over_each_other(short, slit):
    V = CG(grid([0, 0.5, 1], [0, 0.5 if slit else 0.4, 1], slit=slit), 1)
    W = CG(grid([0, 0.5, 0.7, 1 - short], [0, 0.5, 0.8, 1], slit=True), 1)
    w = fd.Function(W, val=1 + coordinates(W.mesh())[:, 0])
    image = fd_qi.quasi_interpolate(w, V, dirichlet=None)
    assert values(image) == pytest.approx(1 + coordinates(V.mesh())[:, 0], abs=1e-11)


def test_a_jump_across_the_slit_of_a_mesh_that_falls_short_is_seen():
    W = CG(grid([0, 0.5, 0.7, 1 - 1e-9], [0, 0.5, 0.8, 1], slit=True), 1)
    w = fd.Function(W, val=np.random.default_rng(0).random(W.dim()))
    with pytest.raises(fd_qi.TargetError, match="u jumps"):
        fd_qi.certify(w, CG(grid([0, 1], [0, 1]), 1), dirichlet=None)


@pytest.mark.parametrize(
    ("low", "high"),
    [
        ((0.3, 0.4), (0.3003, 0.4003)),
        ((0.3, 0.4), (0.30002, 0.40002)),
        ((0.3, 0), (0.30001, 1)),
        ((0.3, 0), (0.3 + 1e-8, 1)),
        ((1 - 1e-7, 0), (1, 1)),
    ],
    ids=["hole", "pinhole", "channel", "crack", "layer"],
)
def test_a_small_gap_is_refused_with_the_place(low, high):
    xs = np.unique([0, 2 * low[0] - high[0], low[0], high[0], 1])
    source = grid(xs, np.unique([0, low[1], high[1], 1]), without=(low, high))
    J = fd_qi.QuasiInterpolator(CG(grid([0, 0.5, 1], [0, 0.5, 1]), 1))
    with pytest.raises(fd_qi.TargetError, match="does not cover") as refusal:
        J.matrix_from(CG(source, 1))
    point = np.array(re.search(r"\((.*?)\)", str(refusal.value))[1].split(","), float)
    assert point.clip(low, high) == pytest.approx(point, abs=1e-7)


def test_a_gap_that_two_cells_would_both_fill_is_refused():
    notched = grid([0, 0.49999, 1], [0, 0.49999, 1], without=((0.5, 0.5), (1, 1)))
    corner = grid([0.4999, 0.5], [0.4999, 0.5])
    with pytest.raises(fd_qi.TargetError, match=r"does not cover the point \(0\.49999"):
        fd_qi.QuasiInterpolator(CG(corner, 1)).matrix_from(CG(notched, 1))
