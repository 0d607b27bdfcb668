"""Geometries are meshed with curved cells that have their true measures."""

import sys

import numpy as np
import pytest

import fd_qi
from fd_qi.elements.curved import curved_cells
from fd_qi.meshes.checks import order_of
from fd_qi.meshes.identity import fingerprint, origin_of
from fd_qi.meshes.roundness import seems_round
from fd_qi.meshes.stars import stars_of
from fd_qi.reporting.markers import Survey

OCC = 'SetFactory("OpenCASCADE");\n'
DISC = OCC + "Disk(1) = {0, 0, 0, 1};"
HOLLOW = "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }"
PIPE = f"""{DISC} Disk(2) = {{0, 0, 0, 1.02}}; Disk(3) = {{0, 0, 0, 2}};
BooleanFragments{{ Surface{{1:3}}; Delete; }}{{}}
Physical Surface("steel", 5) = {{2}}; Physical Surface("wool", 6) = {{3}};
Physical Curve("bore", 8) = Boundary{{ Surface{{1}}; }};
Physical Curve("both", 9) = Boundary{{ Surface{{3}}; }};"""
QUARTER = """Point(1) = {0, 0, 0, h}; Point(2) = {1, 0, 0, h}; Point(3) = {0, 1, 0, h};
Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Line(3) = {3, 1};
Curve Loop(1) = {-3, -2, -1}; Plane Surface(4) = {1};"""

SQUARE = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""


@pytest.fixture
def read(tmp_path, in_process):
    def through_file(script, **options):
        (tmp_path / "a b.geo").write_text(script)
        return fd_qi.read_mesh(tmp_path / "a b.geo", **options)

    return through_file


def measures(mesh):
    return {(g.kind, g.marker, *g.names): g.measure for g in Survey(mesh).groups}


def test_a_pipe_with_a_thin_wall(read):
    with pytest.warns(fd_qi.MeshWarning, match="surface 1 is in no physical group"):
        mesh = read(PIPE)
    expected = {("cells", 5, "steel"): 1.02**2 - 1, ("cells", 6, "wool"): 4 - 1.02**2}
    expected |= {("facets", 8, "bore"): 2, ("facets", 9, "both"): 6.04}
    assert measures(mesh) == pytest.approx({k: np.pi * v for k, v in expected.items()}, rel=1e-11)
    assert order_of(mesh) == 8 and origin_of(mesh).distance < 1e-11 and not seems_round(mesh)


def test_a_spherical_shell(read):
    spheres = "Sphere(1) = {0, 0, 0, 2}; Sphere(2) = {0, 0, 0, 1};"
    mesh = read(OCC + spheres + HOLLOW.replace("Surface", "Volume"))
    assert sorted(measures(mesh).values()) == pytest.approx(np.pi * np.array([4, 28 / 3, 16]), 1e-4)
    assert order_of(mesh) == 5 and 0 < origin_of(mesh).distance < 1e-3


def test_an_ellipse_is_refined_until_it_fits(read):
    mesh = read(OCC + "Disk(1) = {0, 0, 0, 3, 0.5};")
    assert Survey(mesh).domain == pytest.approx(1.5 * np.pi, rel=1e-9)


def test_the_slightest_bend_is_kept(read):
    points = "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};"
    curves = (
        "Point(4) = {0.5, -3e-5, 0}; Bezier(1) = {1, 4, 2}; Line(2) = {2, 3}; Line(3) = {3, 1};"
    )
    mesh = read(f"{OCC}{points}{curves} Curve Loop(1) = {{1:3}}; Plane Surface(1) = {{1}};")
    assert Survey(mesh).domain == pytest.approx(0.5 + 1e-5, abs=1e-11)


def test_sizes_order_and_distance(read):
    coarse, own, asked = (
        read(f"h = {h};{QUARTER}", size=size) for h, size in ((1, None), (0.1, 1), (1, 0.1))
    )
    assert stars_of(coarse).diameter.max() > 0.5 and fingerprint(own) == fingerprint(asked)
    assert 0.1 < stars_of(own).diameter.max() < 0.14 and curved_cells(own).is_curved.sum() == 16
    expected = {("cells", 4): np.pi / 4, ("facets", 1): 1, ("facets", 2): np.pi / 2}
    assert measures(coarse) == pytest.approx(expected | {("facets", 3): 1}, rel=1e-9)

    polygon = read(f"h = 1;{QUARTER} Transfinite Curve{{2}} = 4; Mesh.ScalingFactor = 10;", order=1)
    assert origin_of(polygon).distance == pytest.approx(10 * (1 - np.cos(np.pi / 12)))
    assert order_of(polygon) == 1 and seems_round(polygon)
    recombined = read(f"h = 0.3;{QUARTER} Recombine Surface{{4}};")
    assert Survey(recombined).domain == pytest.approx(np.pi / 4, rel=1e-9)


@pytest.mark.usefixtures("in_process")
def test_touching_solids_are_joined_and_stay_straight(export):
    boxes = "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 2, 1, 1}; Mesh.MeshSizeMin = 2;"
    for path in export(boxes, "a.step", "a.brep"):
        mesh = fd_qi.read_mesh(path.rename(path.with_suffix(path.suffix.title())), size=2)
        survey = Survey(mesh)
        assert (order_of(mesh), origin_of(mesh).distance) == (1, 0)
        assert [survey.boundary, *(g.measure for g in survey.groups[:2])] == pytest.approx(
            [14, 1, 2]
        )
        assert [g.where for g in survey.groups].count("inside") == 1


@pytest.mark.parametrize(
    ("script", "options", "cause"),
    [
        (DISC + "\nDisk(2) = {0, 0;\nLine(7) = {8, 9};", {}, "line 3.*syntax"),
        (DISC + '\nInclude "hole.geo";\n', {}, "hole.geo"),
        (DISC + '\nMerge "hole.step";\n', {}, "hole.step"),
        (DISC + "\nDisk(2) = {0, 0,", {}, "syntax"),
        (DISC + "Disk(2) = {0, 0, 0, 0.5};", {"order": 2}, "overlap.*BooleanFragments"),
        ("Point(1) = {0, 0, 0};", {}, "no curve"),
        (DISC + "Disk(2) = {0.5, 0, 0, 0.5};" + HOLLOW, {"order": 3}, r"near \(0.99.*zero angle"),
        (DISC, {"size": 1e-9}, "too many.*size="),
        (OCC + "Box(1) = {0, 0, 0, 1, 1, 1};", {"order": 7}, "at most 6"),
        (
            f"h = 1;{QUARTER} Extrude {{0, 0, 1}} {{ Surface{{4}}; Layers{{1}}; Recombine; }}",
            {},
            "Recombine",
        ),
        (SQUARE + "Mesh 2;\nDilate {{0, 0, 0}, 2} { Surface{1}; }", {}, "point 2 is not where"),
        (SQUARE.replace("Plane Surface(1) = {1};", ""), {}, "a curve.*Plane Surface"),
    ],
    ids=[
        "syntax",
        "include",
        "merge",
        "cut",
        "overlap",
        "empty",
        "cusp",
        "size",
        "order",
        "prisms",
        "moved",
        "outline",
    ],
)
def test_one_clear_error(script, options, cause, read):
    with pytest.raises(fd_qi.FdQiError, match=cause) as refusal:
        read(script, **options)
    assert "\n" not in str(refusal.value)


def test_a_script_as_an_editor_may_save_it(read, tmp_path):
    (tmp_path / "hole.geo").write_text("Disk(2) = {0, 0, 0, 0.5};\n")
    mesh = read(f'\ufeff{DISC}\r\nInclude "hole.geo";\r\nx = 1; {HOLLOW}')
    assert Survey(mesh).domain == pytest.approx(0.75 * np.pi)


@pytest.mark.usefixtures("in_process")
def test_all_of_an_included_file_is_read_wherever_it_lies(tmp_path):
    groups = 'Physical Curve("a", 5) = {1}; Physical Curve("b", 6) = {2, 3};'
    (tmp_path / "square.geo").write_text(SQUARE + groups)
    (script := tmp_path / "my jobs" / "job.geo").parent.mkdir()
    script.write_text('Include "../square.geo";')
    expected = {("cells", 1): 1, ("facets", 5, "a"): 1, ("facets", 6, "b"): 2}
    assert measures(fd_qi.read_mesh(script)) == pytest.approx(expected)


def test_a_part_that_follows_the_scripts_own_mesh_is_meshed_too(read):
    mesh = read(OCC + "Rectangle(1) = {0, 0, 0, 1, 1};\nMesh 2;\nRectangle(2) = {3, 0, 0, 2, 1};")
    assert Survey(mesh).domain == pytest.approx(3)


@pytest.mark.parametrize("factory", ["", OCC], ids=["built-in", "OpenCASCADE"])
def test_an_empty_group_lends_its_name_to_nothing(factory, read):
    with pytest.warns(fd_qi.MeshWarning, match="55"):
        mesh = read(factory + SQUARE + 'Physical Curve("hot") = {55};')
    assert not any(group.names for group in Survey(mesh).groups)


def test_a_size_is_kept_or_warned_of(read):
    mesh = read(SQUARE + "Mesh.MeshSizeFactor = 5;", size=0.2)
    assert 0.2 <= stars_of(mesh).diameter.max() < 0.3
    with pytest.warns(fd_qi.MeshWarning, match="transfinite.*length 0.5"):
        read(SQUARE + "Transfinite Curve{1:4} = 3; Transfinite Surface{1};", size=0.2)


def test_without_gmsh(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(fd_qi.FileError, match="pip install gmsh"):
        read(DISC)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.geo", DISC + "Exit;\n", "command Exit"),
        ("a.STEP", "ISO-10303-21;\nHEADER;", "truncated"),
    ],
)
def test_refusals_from_gmshs_own_process(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(fd_qi.FileError, match=cause):
        fd_qi.read_mesh(tmp_path / name)
