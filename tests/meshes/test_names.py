"""Group names follow a mesh through what Firedrake makes of it, and markers are never misread."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from netgen import occ

import fd_qi
from fd_qi.meshes.markers import CELL_LABEL, group_names, resolve_markers
from fd_qi.meshes.measures import measures_of

PLATE = Path(__file__).parents[1] / "mesh_files" / "files" / "plate-41.msh"


def marked_everywhere(mesh):
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data[:] = 1
    return mesh.refine_marked_elements(marks)


def finest_level(mesh):
    return fd.MeshHierarchy(mesh, 2)[-1]


def two_squares():
    air, steel = (occ.WorkPlane().MoveTo(x, 0).Rectangle(1, 1).Face() for x in (0, 1))
    air.name, steel.name = "air", "steel"
    air.edges.Min(occ.X).name, steel.edges.Max(occ.X).name = "wall", "inlet"
    return fd.Mesh(occ.OCCGeometry(occ.Glue([air, steel]), dim=2).GenerateMesh(maxh=2))


def sizes(mesh):
    measures = measures_of(mesh)
    groups = {"facet": group_names(mesh), "cell": group_names(mesh, CELL_LABEL)}
    return {
        name: sum(measures[f"the {kind} marker {marker}"] for marker in markers)
        for kind, names in groups.items()
        for name, markers in names.items()
    }


@pytest.mark.parametrize(
    "steps",
    [
        [marked_everywhere, marked_everywhere],
        [finest_level, marked_everywhere],
        [marked_everywhere, finest_level],
    ],
)
def test_refined_meshes(steps):
    plate, squares = fd_qi.read_mesh(PLATE), two_squares()
    for step in steps:
        plate, squares = step(plate), step(squares)
    assert sizes(plate) == pytest.approx({"entrée #1": 1, "both ends": 2})
    assert sizes(squares) == pytest.approx({"wall": 1, "inlet": 1, "air": 1, "steel": 1})


def test_a_submesh_has_the_names_of_what_it_holds():
    mesh = two_squares()
    (steel,) = group_names(mesh, CELL_LABEL)["steel"]
    assert sizes(fd.Submesh(mesh, 2, steel)) == pytest.approx({"inlet": 1, "steel": 1})


def test_a_relabeled_mesh_has_the_names_that_still_mean_the_same():
    plate = fd_qi.read_mesh(PLATE)
    everywhere = fd.Function(fd.FunctionSpace(plate, "HDiv Trace", 0))
    everywhere.dat.data[:] = 1
    more, other = (fd.RelabeledMesh(plate, [everywhere], [marker]) for marker in (9, 1))
    assert sizes(marked_everywhere(more)) == pytest.approx({"entrée #1": 1, "both ends": 2})
    assert group_names(other) == {"both ends": (2,)}


def test_markers_are_never_misread():
    plate = fd_qi.read_mesh(PLATE)
    for given in np.int8(2), np.array(2), np.array([2]), np.array(["both ends"]), {2: 0}.keys():
        assert resolve_markers(plate, given) == (2,)
    once = map(int, "21")
    assert resolve_markers(plate, once) == (1, 2)
    for given, cause in [
        (once, "read before"),
        ({1: 20.0}, r"dirichlet=\[1\].*boundary_value="),
        (np.array([True]), "Unknown"),
        (b"\1", "Unknown"),
    ]:
        with pytest.raises(fd_qi.BoundaryError, match=cause):
            resolve_markers(plate, given)
