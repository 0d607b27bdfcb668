"""What reads markers reads them once, and knows the runs that were stored with fewer of them."""

from dataclasses import replace

import pytest
from samples import CG, unit_box
from test_groups import RECTANGLE

import fd_qi
from fd_qi.meshes.arrays import build_mesh, mesh_arrays


def test_a_run_from_before_the_elementary_tags_resumes(export, tmp_path):
    mesh = fd_qi.read_mesh(*export(RECTANGLE, "a.msh"))
    bare = build_mesh(replace(mesh_arrays(mesh), facet_markers={}, cell_markers={}))
    options = {"dirichlet": None, "checkpoint": tmp_path / "run"}
    fd_qi.adapt("x^2", bare, 1, 0, max_steps=2, **options)
    assert len(fd_qi.adapt("x^2", mesh, 1, 0, max_steps=3, resume=True, **options).steps) == 3
    other = fd_qi.read_mesh(*export(RECTANGLE + "Physical Surface(7) = {7};", "b.msh"))
    with pytest.raises(fd_qi.OptionError, match="another mesh"):
        fd_qi.adapt("x^2", other, 1, 0, max_steps=4, resume=True, **options)


def test_an_iterator_of_markers_serves_a_whole_call():
    V, u = CG(unit_box(2, 2), 1), "x * (1 - x)"
    once, listed = (
        fd_qi.certify(u, V, dirichlet=d, bound="optimal") for d in (iter([1, 2]), [1, 2])
    )
    assert once.bound_h1 == pytest.approx(listed.bound_h1)
    once, listed = (
        fd_qi.study(u, mesh=V.mesh(), levels=2, dirichlet=d) for d in (iter([1, 2]), [1, 2])
    )
    assert str(once) == str(listed)
