"""Storing and resuming a run from Python."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import pytest
from samples import smooth, unit_box

import fd_qi
from fd_qi.adaptivity import adapt
from fd_qi.adaptivity.goals import energy
from fd_qi.meshes.markers import set_group_names


def bounds(result):
    return [step.bound_h1 for step in result.steps]


def test_a_run_resumes_from_its_checkpoint_or_from_its_saved_files(tmp_path):
    mesh = unit_box(2, 2)
    whole = fd_qi.adapt(smooth, mesh, tolerance=0, max_steps=4)
    part = fd_qi.adapt(smooth, mesh, tolerance=0, max_steps=2, checkpoint=tmp_path / "each")
    names = "steps.csv checkpoint.h5 convergence.png mesh.png indicators.png lambda.png result.vtu"
    assert [path.name for path in part.save(str(tmp_path / "end"))] == names.split()
    for folder in "each", "end":
        options = {"max_steps": 4, "checkpoint": tmp_path / folder, "resume": True}
        rest = fd_qi.adapt(smooth, unit_box(2, 2), tolerance=0, **options)
        assert bounds(rest) == pytest.approx(bounds(whole))


def test_only_the_same_run_resumes(tmp_path):
    mesh, options = unit_box(2, 2), {"max_steps": 2, "checkpoint": tmp_path}
    fd_qi.adapt(smooth, mesh, **options)
    with pytest.raises(fd_qi.OptionError, match="another function"):
        fd_qi.adapt(lambda mesh: 2 * smooth(mesh), mesh, resume=True, **options)
    with pytest.raises(fd_qi.OptionError, match="another mesh"):
        fd_qi.adapt(smooth, unit_box(2, 3), resume=True, **options)
    with pytest.raises(fd_qi.OptionError, match="checkpoint="):
        fd_qi.adapt(smooth, mesh, resume=True)


def test_a_run_of_the_command_in_format_version_1_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "version-1", tmp_path / "old")
    case = fd_qi.case("circle")
    options = {"max_steps": 3, "checkpoint": tmp_path / "old", "resume": True}
    old = fd_qi.adapt(case.formula, case.mesh(), **options)
    assert [step.dofs for step in old.steps[:2]] == [41, 101] and len(old.steps) == 3
    assert bounds(old)[:2] == pytest.approx([5.8018, 4.875], rel=5e-3)


@dataclass(repr=False, eq=False)
class Extended(fd_qi.Diffusion):
    """A problem of a later release."""

    drift: object = 0


@pytest.mark.parametrize("kind", [fd_qi.Diffusion, Extended])
def test_a_solve_in_format_version_1_resumes(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(energy, "Diffusion", kind)
    shutil.copytree(Path(__file__).parents[1] / "stored" / "version-1-solve", tmp_path / "old")
    data = {"source": "1 + x", "coefficient": [[2, 1], [1, 2]], "reaction": 3, "dirichlet": [1, 3]}
    data |= {"boundary_value": {1: "y"}, "neumann": {2: 1}}

    def resume(**changes):
        options = {"max_steps": 3, "checkpoint": tmp_path / "old", "resume": True}
        return fd_qi.solve(kind(**data | changes), fd.UnitSquareMesh(2, 2), 2, 0, **options)

    for name in ["reaction"] + ["drift"] * (kind is Extended):
        with pytest.raises(fd_qi.OptionError, match=f"another {name}"):
            resume(**{name: 2})
    first, second, third = resume().steps
    assert (first.dofs, first.upper, second.dofs) == (25, 0.11123083946804367, 54)
    assert third.upper < second.upper == pytest.approx(0.05635, rel=0.03)


def test_a_run_that_was_stored_without_group_names_resumes(tmp_path):
    mesh, options = unit_box(2, 2), {"tolerance": 0, "checkpoint": tmp_path}
    fd_qi.adapt(smooth, mesh, max_steps=1, **options)
    set_group_names(mesh, {"left": (1,)}, {})
    assert len(fd_qi.adapt(smooth, mesh, max_steps=2, resume=True, **options).steps) == 2


def test_the_first_mesh_is_certified_once(monkeypatch, tmp_path):
    meshes, original = [], adapt.Approximation

    def spy(u, V, *rest):
        meshes.append(V.mesh())
        return original(u, V, *rest)

    monkeypatch.setattr(adapt, "Approximation", spy)
    mesh = unit_box(2, 2)
    result = fd_qi.adapt(smooth, mesh, tolerance=None)
    result.save(tmp_path, uniform=True)
    assert meshes.count(mesh) == 1 and len(meshes) > len(result.steps)
    assert bounds(result)[-1] <= bounds(result)[0] / 9.5 < 1.1 * bounds(result)[-2]
