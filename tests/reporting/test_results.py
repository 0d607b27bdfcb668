"""Every result shows and stores itself."""

import json

import firedrake as fd
import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure
from samples import CG, smooth, unit_box, values

import fd_qi

RESULTS = {
    "Certificate": lambda V: fd_qi.certify(smooth(V.mesh()), V),
    "PatchConstants": fd_qi.patch_constants,
    "SharpConstants": fd_qi.sharp_constants,
    "APrioriConstants": fd_qi.a_priori,
    "Adaptation": lambda V: fd_qi.adapt(smooth, V.mesh(), max_steps=2),
    "Study": lambda V: fd_qi.study(smooth, V.mesh(), levels=2),
}


@pytest.mark.parametrize(("name", "dim"), [*zip(RESULTS, [1, 3, 2, 2, 3, 1], strict=True)])
def test_results_plot_and_save(name, dim, tmp_path):
    result = RESULTS[name](CG(unit_box(dim, 2), 1))
    assert type(result) is getattr(fd_qi, name) and isinstance(result.plot(), Figure)
    assert repr(result).startswith(f"{name}(") and len(repr(result)) < 120
    paths = result.save(tmp_path / "new")
    assert sorted(paths) == sorted((tmp_path / "new").iterdir())
    assert all(path.stat().st_size for path in paths)


def test_a_saved_certificate_holds_its_numbers(tmp_path):
    mesh = unit_box(2, 3)
    r = fd_qi.certify(fd.as_vector([1, 2]) * smooth(mesh), CG(mesh, 1))
    r.save(tmp_path, norm="l2")
    assert json.loads((tmp_path / "certificate.json").read_text())["bound_l2"] == r.bound_l2
    grid = meshio.read(tmp_path / "result.vtu")
    assert np.linalg.norm(grid.cell_data["indicators"]) == pytest.approx(r.bound_l2)
    assert grid.point_data["interpolant"] == pytest.approx(values(r.interpolant))
