"""Files whose syntax is fine, and whose geometry may not be."""

import meshio
import numpy as np
import pytest
from samples import CG, HEXAGON, assert_bounds_hold, unit_box

import fd_qi
from fd_qi.meshes.arrays import mesh_arrays

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]
PYRAMIDS = [[0, 0, 0], [1, 0, 0], [1.2, 1.5, 0], [0, 1, 0], [0.5, 0.5, 1], [0.5, 0.5, -1]]


@pytest.fixture
def read(tmp_path):
    def through_file(points, **cells):
        points = np.pad(np.array(points, float), [(0, 0), (0, 3 - len(points[0]))])
        meshio.write(tmp_path / "mesh.vtu", meshio.Mesh(points, cells))
        return fd_qi.read_mesh(tmp_path / "mesh.vtu")

    return through_file


def second_order(offset):
    return [[0, 0], [1, 0], [0, 1], [0.5, 0], [0.5, 0.5] + np.array(offset), [0, 0.5]]


@pytest.mark.parametrize(
    ("message", "points", "cells"),
    [
        ("mixed cells", [*SQUARE, [2, 0]], {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]}),
        ("quadrilateral", SQUARE, {"quad": [[0, 1, 2, 3]]}),
        ("folded", second_order([-0.4, -0.4]), {"triangle6": [range(6)]}),
        ("nearly folded", second_order([0.25, -0.25]), {"triangle6": [range(6)]}),
        ("surface in 3D", np.eye(3), {"triangle": [[0, 1, 2]]}),
        ("curve in 3D", SQUARE, {"line": [[0, 1], [1, 2]]}),
        ("flat", [*SQUARE, [0.5, 0]], {"triangle": [*HALVES, [0, 4, 1]]}),
        ("tangled", SQUARE, {"triangle": [[0, 1, 2], [0, 1, 3]]}),
        ("tangled", SQUARE, {"triangle": [*HALVES, [0, 1, 2]]}),
        (
            "overlap",
            [*SQUARE, [0.6, 0.1], [0.8, 0.1], [0.8, 0.3]],
            {"triangle": [*HALVES, [4, 5, 6]]},
        ),
        ("hanging", [*SQUARE, [1 / 3, 0.333334]], {"triangle": [[0, 1, 2], [0, 4, 3], [4, 2, 3]]}),
        (
            "mismatched",
            PYRAMIDS,
            {"tetra": [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5]]},
        ),
        ("Duplicate", [*SQUARE, [0, 0], [1, 1]], {"triangle": [[0, 1, 2], [4, 5, 3]]}),
        ("Duplicate", [*SQUARE, [0, 0]], {"triangle": [[0, 1, 2], [4, 2, 3]]}),
        ("Duplicate", [[0], [1], [1], [2]], {"line": [[0, 1], [2, 3]]}),
        (
            "non-conforming",
            [*SQUARE, [1, 0.2], [2, 0.5], [1, 0.9]],
            {"triangle": [*HALVES, [4, 5, 6]]},
        ),
    ],
)
def test_refused_with_a_cause_and_a_place(read, message, points, cells):
    with pytest.raises(fd_qi.MeshError, match=message) as refusal:
        read(points, **cells)
    assert refusal.match(r"\(-?\d")


def test_one_hanging_node_deep_inside(read):
    arrays = mesh_arrays(unit_box(2, 12))
    centre = np.linalg.norm(arrays.points[arrays.cells].mean(axis=1) - 0.5, axis=1).argmin()
    (a, b, c), new = arrays.cells[centre], len(arrays.points)
    cells = [*np.delete(arrays.cells, centre, axis=0), [a, new, c], [new, b, c]]
    with pytest.raises(fd_qi.MeshError, match="hanging"):
        read([*arrays.points, arrays.points[[a, b]].mean(axis=0)], triangle=cells)


def test_valid_oddities(read):
    assert read(second_order([0, 0]), triangle6=[range(6)]).num_vertices() == 3
    assert read([[0], [3], [1]], line=[[0, 2], [1, 2]]).geometric_dimension == 1
    apart = read([*SQUARE, [1.01, 0], [2, 0], [1.01, 1]], triangle=[*HALVES, [4, 5, 6]])
    assert_bounds_hold(fd_qi.certify("x^2", CG(apart, 1), dirichlet=None))
    with pytest.warns(fd_qi.MeshWarning, match=r"constant last coordinates \(2\)"):
        read(np.column_stack([SQUARE, [2] * 4]), triangle=HALVES)
    with pytest.warns(fd_qi.MeshWarning, match="1 of its 1D elements are no facet"):
        read(SQUARE, triangle=HALVES, line=[[1, 3], [0, 1]])


def test_a_slit_is_a_domain(read):
    points, cells = np.vstack([HEXAGON[0], [1, 0]]), HEXAGON[1].copy()
    cells[5, 2] = 7
    result = fd_qi.adapt(
        "sqrt(r) * cos(theta/2) + y^2", read(points, triangle=cells), 1, 0, 400, dirichlet=None
    )
    assert_bounds_hold(result.certificate)
    assert result.steps[-1].error_h1 < result.steps[0].error_h1 / 2

    with pytest.warns(fd_qi.MeshWarning, match="slit whose lips do not match"):
        uneven = read([*points, [0.5, 0]], triangle=[*cells[:5], [0, 6, 8], [8, 6, 7]])
    assert_bounds_hold(fd_qi.certify("sqrt(r) * cos(theta/2)", CG(uneven, 1), dirichlet=None))


def test_periodicity_is_ignored_aloud(tmp_path):
    nodes = "".join(f"{i + 1} {x} {y} 0\n" for i, (x, y) in enumerate(SQUARE))
    sections = {
        "MeshFormat": "2.2 0 8\n",
        "Nodes": f"4\n{nodes}",
        "Elements": "2\n1 2 0 1 2 3\n2 2 0 1 3 4\n",
        "Periodic": "1\n1 2 4\n2\n2 1\n3 4\n",
    }
    path = tmp_path / "periodic.msh"
    path.write_text("".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items()))
    with pytest.warns(fd_qi.MeshWarning, match="periodicity is ignored"):
        assert fd_qi.read_mesh(path).num_vertices() == 4
