"""The patch problems on intervals, where they can be solved by hand."""

import numpy as np
import pytest
from hypothesis import given
from samples import CG, mesh_of, seeds, vertex_numbers

from fd_qi.elements.layout import star_space
from fd_qi.patches.batched import BatchedEngine
from fd_qi.patches.patch_mesh import Patch


def two_intervals(seed):
    """Return linear elements on two cells that meet at 0, the cells' lengths, and that vertex."""
    left, right = 10 ** np.random.default_rng(seed).uniform(-1, 1, 2)
    mesh = mesh_of([[-left], [0], [right]], [[0, 1], [1, 2]])
    return CG(mesh, 1), left, right, vertex_numbers(mesh, [[0]])


@given(seed=seeds)
def test_lambda_is_one(seed):
    """A unit jump leaves a defect and a constant flux, each of energy 1 / (left + right)."""
    V, _, _, centre = two_intervals(seed)
    batched = BatchedEngine(star_space(V, None)).constants(centre, sharp=False)[0, 0]
    assert [batched, Patch(V, centre[0], dirichlet=None).lambda_] == pytest.approx([1, 1])


@given(seed=seeds)
def test_the_potential_weights_each_side_by_its_inverse_length(seed):
    V, left, right, centre = two_intervals(seed)
    on_right = V.mesh().coordinates.dat.data_ro[V.cell_node_list].sum(axis=1) > 0
    step = np.ones((2, 1, 2)) * on_right[:, None, None]
    potential = BatchedEngine(star_space(V, None)).sum_potentials(step, centre.astype(np.int32))
    assert potential.ravel() == pytest.approx(np.eye(3)[centre[0]] * left / (left + right))
