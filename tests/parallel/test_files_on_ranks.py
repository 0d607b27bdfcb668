"""Curved cells, names and the look for round shapes do not depend on the number of ranks."""

import firedrake as fd
import numpy as np
import pytest

import fd_qi
from fd_qi.mesh_files.bending import lowered
from fd_qi.meshes.identity import fingerprint, origin_of
from fd_qi.meshes.markers import group_names
from fd_qi.meshes.roundness import seems_round
from fd_qi.reporting.markers import Survey
from fd_qi.runtime.parallel import on_root

WORLD = fd.COMM_WORLD
pytestmark = pytest.mark.parallel(WORLD.size)

ROD = """SetFactory("OpenCASCADE");
Box(1) = {-2, -2, 0, 4, 4, 1}; Cylinder(2) = {0, 0, 0, 0, 0, 1, 1}; Coherence;
Physical Volume("rod") = {2}; Physical Volume("block") = {3}; Physical Surface("end") = {9};
"""


def test_a_geometry(tmp_path):
    path = WORLD.bcast(tmp_path) / "a.geo"
    on_root(WORLD, lambda: path.write_text(ROD))

    def facts(comm):
        mesh = fd_qi.read_mesh(path, comm=comm, order=3, size=2)
        survey, straight = Survey(mesh), lowered(mesh, 1)
        assert survey.groups[0].measure == pytest.approx(np.pi, rel=1e-3)
        assert len(survey.figures()) == 1 and seems_round(mesh) is None
        return fingerprint(mesh), group_names(mesh), origin_of(mesh), seems_round(straight)

    alone = on_root(WORLD, lambda: facts(fd.COMM_SELF))
    assert facts(WORLD) == alone and all(alone)


def test_a_broken_geometry_fails_on_all_ranks(tmp_path):
    path = WORLD.bcast(tmp_path) / "a.geo"
    on_root(WORLD, lambda: path.write_text("Line(1) = {;\n"))
    with pytest.raises(fd_qi.FileError, match="syntax"):
        fd_qi.read_mesh(path)
