"""Cutting cells along other meshes, and the places at which those are refused."""

import re

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, strategies
from samples import CG, coordinates, mesh_of, unit_box, values

import fd_qi

counts = strategies.integers(1, 6)


@given(first=counts, second=counts)
@pytest.mark.parametrize("diagonal", ["left", "right"])
def test_two_other_meshes_give_what_the_formula_does(diagonal, first, second):
    V = CG(unit_box(2, 2), 1)
    meshes = [fd.UnitSquareMesh(count, count, diagonal=diagonal) for count in (first, second + 2)]
    x, y = (fd.Function(CG(m, 1), val=coordinates(m)[:, i].copy()) for i, m in enumerate(meshes))
    ours, expected = (fd_qi.quasi_interpolate(u, V, dirichlet=None) for u in (x * y, "x * y"))
    assert values(ours) == pytest.approx(values(expected), abs=1e-12)


def refused_place(source, cause):
    with pytest.raises(fd_qi.TargetError, match=cause) as refusal:
        fd_qi.quasi_interpolate(fd.Function(CG(source, 1)), CG(unit_box(2, 1), 1))
    return np.array(re.search(r"\((.*?)\)", str(refusal.value))[1].split(","), float)


@pytest.mark.parametrize("width", [0.5, 0.999])
def test_a_mesh_that_falls_short_is_refused_at_a_point_beyond_it(width):
    assert width < refused_place(fd.RectangleMesh(3, 3, width, 1), "does not cover")[0] <= 1


def test_a_hole_within_one_cell_is_refused_at_a_point_in_it():
    full = unit_box(2, 10)
    points, cells = coordinates(full), full.coordinates.function_space().cell_node_list
    hole = np.abs(points[cells].mean(axis=1) - [0.15, 0.25]).max(axis=1) < 0.05
    place = refused_place(mesh_of(points, cells[~hole]), "does not cover")
    assert place == pytest.approx([0.15, 0.25], abs=0.05)


def test_cells_that_overlap_are_refused_at_a_point_in_both():
    square, patch = [[0, 0], [1, 0], [0, 1], [1, 1]], [[0.1, 0.2], [0.2, 0.2], [0.1, 0.3]]
    source = mesh_of(square + patch, [[0, 1, 2], [1, 2, 3], [4, 5, 6]])
    assert refused_place(source, "overlap") == pytest.approx([0.15, 0.25], abs=0.05)
