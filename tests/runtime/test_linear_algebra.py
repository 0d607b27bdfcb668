"""Sparse matrices and eigenvalues, against closed forms and dense arithmetic."""

import numpy as np
import pytest
from hypothesis import given
from mpi4py import MPI
from samples import seeds

from fd_qi.runtime.eigenvalues import dominant_eigenpair, exceeds_all
from fd_qi.runtime.exchange import Halo
from fd_qi.runtime.matrices import assembled, cellwise_matrix


def on_a_chain(block, count, fixed=()):
    """Add up a 2 × 2 ``block`` over ``count`` intervals in a row."""
    nodes = np.arange(count)[:, None] + [0, 1]
    halo, flags = Halo(MPI.COMM_SELF, count + 1, nodes), np.isin(range(count + 1), fixed)
    blocks = np.tile(np.array(block, float), (count, 1, 1))
    return assembled(blocks, nodes, halo, flags, MPI.COMM_SELF)


def test_a_fixed_node_keeps_its_diagonal_alone():
    matrix = on_a_chain([[1, -1], [-1, 1]], 3, fixed=[1])
    assert matrix[:, :].tolist() == [[1, 0, 0, 0], [0, 2, 0, 0], [0, 0, 2, -1], [0, 0, -1, 1]]


@given(seed=seeds)
def test_cellwise_matrix_leaves_out_negative_nodes(seed):
    rng = np.random.default_rng(seed)
    blocks, x = rng.standard_normal((4, 2, 3)), rng.standard_normal(5)
    nodes = np.array([rng.permutation(6)[:3] - 1 for _ in blocks])
    expected = np.einsum("krn,kn->kr", blocks, np.append(x, 0)[nodes])
    matrix = cellwise_matrix(blocks, nodes, 5, MPI.COMM_SELF)
    assert matrix[:, :] @ x == pytest.approx(expected.ravel())


@pytest.mark.parametrize("count", [1, 7, 40])
def test_the_fastest_mode_of_a_free_string(count):
    """Linear elements of length one have the largest eigenvalue 12, with alternating signs."""
    stiffness = on_a_chain([[1, -1], [-1, 1]], count)
    mass = on_a_chain(np.array([[2, 1], [1, 2]]) / 6, count)
    value, mode = dominant_eigenpair(stiffness, mass, 1e-10, absolute=False)
    assert value == pytest.approx(12, rel=1e-9)
    assert mode / mode[0] == pytest.approx((-1.0) ** np.arange(count + 1), abs=1e-6)
    assert exceeds_all(12 + 1e-6, stiffness, mass) and not exceeds_all(12 - 1e-6, stiffness, mass)


def test_a_zero_matrix_has_the_eigenvalue_zero():
    zero, definite = on_a_chain(np.zeros((2, 2)), 3), on_a_chain(np.eye(2), 3)
    assert dominant_eigenpair(zero, definite, 1e-8, absolute=True)[0] == 0
