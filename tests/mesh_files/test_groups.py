"""Groups that a file gives in a roundabout way, and the options of read_mesh."""

import meshio
import numpy as np
import pytest
from test_formats import FOLDER
from test_sides import AREAS, TETRAHEDRON, TRIANGLE, facets

import fd_qi
from fd_qi.meshes.identity import fingerprint, former_fingerprints
from fd_qi.meshes.markers import CELL_LABEL, group_names, label_values

pytestmark = pytest.mark.usefixtures("in_process")

RECTANGLE = "Rectangle(7) = {0, 0, 0, 2, 1}; Transfinite Curve{:} = 2; Transfinite Surface{7};"
SIDES = {1: 2, 2: 1, 3: 2, 4: 1}


@pytest.mark.parametrize(
    ("options", "sizes", "released"),
    [
        ({"MshFileVersion": 2.2}, {0: 6} | SIDES, "14d55c4c914800b3"),
        ({"Binary": 1}, SIDES, "1349c371b37286fe"),
    ],
)
def test_elementary_tags(options, sizes, released, export):
    mesh = fd_qi.read_mesh(*export(RECTANGLE, "a.msh", **options))
    assert facets(mesh) == sizes and label_values(mesh, CELL_LABEL)[-1] == 7
    # Version 0.1 stored the runs from this file under that digest.
    assert released in former_fingerprints(mesh) and released != fingerprint(mesh)


def test_one_physical_group_rules_out_elementary_tags(export):
    (path,) = export(RECTANGLE + "Physical Curve(9) = {2};", "a.msh", SaveAll=1)
    mesh = fd_qi.read_mesh(path)
    assert facets(mesh) == {9: 1} and label_values(mesh, CELL_LABEL) == []


def test_tags_take_the_place_of_elementary_ones(export):
    (plain,) = export(RECTANGLE, "a.msh")
    (tags,) = export(RECTANGLE + "Physical Curve(1) = {2};", "b.msh")
    assert facets(fd_qi.read_mesh(plain, tags=iter([tags]))) == {1: 1}


@pytest.mark.parametrize(
    ("groups", "sizes"),
    [
        ("Physical Curve(1) = {1, 2, -3, -4};", {1: 6}),
        ("Physical Curve(1) = {-1}; Physical Curve(2) = {2, -3};", {1: 2, 2: 3}),
    ],
)
def test_reversed_members(groups, sizes, export):
    script = f"{RECTANGLE} Physical Surface(9) = {{-7}}; {groups}"
    for path in export(script, "a.msh", "a.vtk", "a.mesh", SaveElementTagType=2):
        mesh = fd_qi.read_mesh(path)
        assert facets(mesh) == sizes and label_values(mesh, CELL_LABEL) == [9]


def test_no_group_is_not_a_reversed_one(export):
    (path,) = export(RECTANGLE + "Physical Curve(2) = {1, -2};", "a.vtk", SaveAll=1)
    assert facets(fd_qi.read_mesh(path)) == {2: 3}
    (path,) = export(RECTANGLE + "Physical Curve(1) = {1, -2};", "a.vtk", SaveAll=1)
    with pytest.warns(fd_qi.MeshWarning, match="reversed member"):
        assert facets(fd_qi.read_mesh(path)) == {1: 2}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"file_format": "gmsh"}),
        ("a.msh", {"file_format": "gmsh22"}),
        ("a.msh", {"file_format": "gmsh", "binary": False}),
        ("a.vtu", {}),
        ("a.xdmf", {}),
    ],
)
@pytest.mark.parametrize(
    ("kind", "points", "sizes"),
    [
        ("triangle", TRIANGLE, {2: 3, 3: 4 + 5}),
        ("tetra", TETRAHEDRON, {2: 1, 3: 1.5 + AREAS["134"]}),
    ],
)
def test_scikit_fem(name, options, kind, points, sizes, tmp_path):
    data = {"skfem:s:all": [[1]], "skfem:b:first": [[0b001]], "skfem:b:next:two": [[0b110]]}
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    written = meshio.Mesh(points, {kind: [range(len(points))]}, cell_data=data)
    meshio.write(tmp_path / name, written, **options)
    mesh = fd_qi.read_mesh(tmp_path / name)
    assert facets(mesh) == sizes and group_names(mesh) == {"first": (2,), "next:two": (3,)}
    assert group_names(mesh, CELL_LABEL) == {"all": (1,)}


@pytest.mark.parametrize(
    "options",
    [
        *({"tags": tags} for tags in ({"a.xdmf": 1}, 3, [1, 2], b"a.xdmf")),
        *({"order": order} for order in (0, 11, 2.5, True, "2")),
        *({"size": size} for size in (0, -1, np.nan, "1", 0.1)),
        {"split": "no"},
    ],
)
def test_options_that_make_no_sense(options):
    with pytest.raises(fd_qi.OptionError, match=f"{[*options][0]}="):
        fd_qi.read_mesh(FOLDER / "plate.mesh", **options)
