"""The needles of an ungraded mesh give way to better cells, and boundary layers stay."""

import firedrake as fd
import numpy as np
import pytest
from samples import mesh_of

import fd_qi
from fd_qi.meshes.stars import stars_of
from fd_qi.refinement.needles import thin_parts_of_needles
from fd_qi.refinement.refine import Refinement


def fan(count=64):
    """The unit square, whose finely divided bottom is joined to the middle of its top."""
    points = [*[(i / count, 0) for i in range(count + 1)], (0.5, 1), (0, 1), (1, 1)]
    cells = [(i, i + 1, count + 1) for i in range(count)]
    return mesh_of(points, [*cells, (0, count + 1, count + 2), (count, count + 3, count + 1)])


def test_shapes_improve_where_needles_are_refined():
    first = mesh = fan()
    assert thin_parts_of_needles(first, first).sum() == 64
    for _ in range(9):
        stars = stars_of(mesh)
        marked = stars.points[stars.cells, 1].min(axis=1) == 0
        marked &= stars.diameter > 0.03
        mesh = Refinement(mesh, marked, thin_parts_of_needles(first, mesh)).build()
    stars = stars_of(mesh)
    bottom = (stars.points[stars.cells, 1] == 0).sum(axis=1) == 2
    assert (stars.diameter / stars.least_height)[bottom].max() < 8


def test_the_adaptive_loop_lets_them_improve():
    first = fan()
    run = fd_qi.adapt("exp(-30 * y)", first, dirichlet=None, tolerance=0, max_steps=2)
    # Quartering would have cut the bottom.
    assert (stars_of(run.mesh).points[:, 1] == 0).sum() == 65
    assert run.mesh.cell_set.size > first.cell_set.size


@pytest.mark.parametrize("dim", [2, 3])
def test_a_boundary_layer_has_no_needles(dim):
    mesh = fd.UnitSquareMesh(2, 6) if dim == 2 else fd.UnitCubeMesh(2, 6, 2)
    heights = mesh.coordinates.dat.data[:, 1]
    heights[:] = np.where(heights > 0, 1e-6 ** (1 - heights), 0)
    assert not thin_parts_of_needles(mesh, mesh).any()
