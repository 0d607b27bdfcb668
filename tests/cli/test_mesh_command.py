"""``fd-qi mesh``, and the flags with which all commands read a mesh."""

import re

import pytest

from fd_qi.cli import main

BORE = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {0.5, 0.5, 0, 0.25};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }
Physical Surface("$plate_$") = {1}; Physical Curve("bore", 7) = {5};
"""
QUAD = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element, type=CPS4\n1,1,2,3,4\n"


def test_markers_are_listed_and_drawn(tmp_path, capsys):
    (tmp_path / "a.geo").write_text(BORE)
    (tmp_path / "markers-2.png").write_bytes(b"fd_qi, format version 1")  # from another mesh
    assert main(["mesh", str(tmp_path / "a.geo"), "--size", "0.5", "--output", str(tmp_path)]) == 0
    text = capsys.readouterr().out
    assert re.search(r"facets +7 +bore +1.570796327 +boundary", text)
    assert re.search(r"cells +1 +\$plate_\$ +1.803650459", text)
    assert "of order 8" in text and re.search(r"e-1\d from the geometry.*sampled", text)
    assert {path.name for path in tmp_path.glob("*.png")} == {"mesh.png", "markers.png"}


@pytest.mark.parametrize(
    ("flags", "status", "said"),
    [([], 1, "Pass --split"), (["--split"], 0, "2 cells"), (["--size", "1"], 1, "out --size")],
)
def test_flags_for_a_mesh_file(flags, status, said, tmp_path, capsys):
    (tmp_path / "a.inp").write_text(QUAD)
    command = ["certify", str(tmp_path / "a.inp"), "--function", "x", "--dirichlet", "none"]
    assert main([*command, *flags]) == status
    assert said in "".join(capsys.readouterr())


def test_a_case_takes_none_of_them(capsys):
    assert main(["mesh", "smooth", "--order", "2"]) == 1
    assert "--order can only go with a mesh file" in capsys.readouterr().err
