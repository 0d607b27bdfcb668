"""Storing and resuming a run from Python."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from samples import smooth, unit_box

import fd_qi
from fd_qi.adaptivity import adapt, store
from fd_qi.adaptivity.goals import settings
from fd_qi.diffusion.forms import system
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
    monkeypatch.setattr(settings, "Diffusion", kind)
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


def released(name, tmp_path):
    """The options that resume a copy of a run of two steps, which release 0.1.0 has stored."""
    shutil.copytree(Path(__file__).parents[1] / "stored" / name, tmp_path, dirs_exist_ok=True)
    return {"tolerance": 0, "max_steps": 3, "checkpoint": tmp_path, "resume": True}


def test_a_released_solve_with_outputs_resumes(tmp_path):
    problem = fd_qi.Diffusion(source=1, dirichlet=1, robin={2: 5})
    outputs = {"loss": fd_qi.Flow(2), "mean": fd_qi.Mean(), "T": fd_qi.PointValue([0.3, 0.4])}
    options = released("version-1-outputs", tmp_path)
    steps = fd_qi.solve(problem, fd.UnitSquareMesh(2, 2), outputs=outputs, **options).steps
    assert [step.dofs for step in steps[:2]] == [9, 21] and len(steps) == 3
    assert steps[0].outputs["mean"] == fd_qi.Interval(0.10467479674792432, 0.12504771666253672)
    for step in steps:  # u = 7x/12 − x²/2
        assert 5 / 12 in step.outputs["loss"] and 1 / 8 in step.outputs["mean"]
        assert 0.13 in step.outputs["T"]


def test_an_output_that_has_gained_a_field_is_stored_as_the_release_did(tmp_path):
    def run(output, **options):
        options |= {"outputs": {"a": output}, "max_steps": 1, "checkpoint": tmp_path}
        return fd_qi.solve(fd_qi.Diffusion(1), unit_box(1, 2), **options)

    run(fd_qi.Integral("x"))
    stored = store._read_record(tmp_path / "checkpoint.h5")["settings"]["outputs"]
    assert stored == '[["a", ["Integral", "x", 0.0]]]'
    with pytest.raises(fd_qi.OptionError, match="other outputs"):
        run(fd_qi.Integral("x", gradient_weight=[1]), resume=True)


def test_a_released_run_for_eigenvalues_resumes(tmp_path):
    options = released("version-1-eigenvalues", tmp_path)
    steps = fd_qi.eigenvalues(fd_qi.Diffusion(), fd.UnitSquareMesh(3, 3), 2, **options).steps
    assert [step.dofs for step in steps[:2]] == [49, 169] and len(steps) == 3
    assert steps[0].lower == (14.09565717305545, 27.571275864277652)
    assert steps[2].width < steps[1].width == pytest.approx(0.03215, rel=0.03)
    for step in steps:
        assert 2 * np.pi**2 in step.intervals[0] and 5 * np.pi**2 in step.intervals[1]


@pytest.mark.filterwarnings("error::fd_qi.FdQiWarning")
def test_a_released_run_keeps_only_the_steps_that_are_for_our_data(tmp_path):
    def resume(source):
        problem = fd_qi.Diffusion(source=fd.Constant(source))
        options = released("version-1-constant", tmp_path)
        return fd_qi.solve(problem, fd.UnitIntervalMesh(2), **options).steps

    assert resume(1.0)[0].upper == 0.14433756729755234
    with pytest.warns(fd_qi.FdQiWarning, match="slightly other data"):
        steps = resume(1.001)
    assert [step.cells for step in steps] == [2, 4, 8]
    assert all(step.upper >= 1.001 / (step.cells * np.sqrt(12)) for step in steps)
    with pytest.raises(fd_qi.OptionError, match="other data"):
        resume(1.1)


@pytest.mark.filterwarnings("error::fd_qi.FdQiWarning")
@pytest.mark.parametrize("outputs", [None, {"mean": fd_qi.Mean()}])
def test_a_repeated_step_decides_where_signatures_cannot(outputs, tmp_path, monkeypatch):
    monkeypatch.setitem(system._DIRECT, 2, 0)  # so that the solver's errors differ

    def run(on_finer_meshes, **options):
        def source(mesh):
            value = 1 if mesh.num_cells() == 128 else on_finer_meshes
            return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(value)

        options |= {"outputs": outputs, "max_steps": 3, "checkpoint": tmp_path}
        return fd_qi.solve(fd_qi.Diffusion(source), fd.UnitSquareMesh(8, 8), 1, 0, **options).steps

    assert run(1)[:2] == run(1, resume=True)[:2]
    with pytest.warns(fd_qi.FdQiWarning, match="without the 2 earlier steps"):
        run(1.0001, resume=True)


def test_data_are_stored_as_they_were_during_the_run(tmp_path):
    mesh, source, weight = unit_box(1, 2), fd.Constant(1.0), fd.Constant(2.0)

    def run(**options):
        outputs = {"total": fd_qi.Integral(weight)}
        return fd_qi.solve(fd_qi.Diffusion(source), mesh, outputs=outputs, max_steps=2, **options)

    first = run()
    for name, datum in ("source", source), ("outputs", weight):
        before = float(datum)
        datum.assign(before * (1 + 1e-15))
        first.save(tmp_path)
        with pytest.raises(fd_qi.OptionError, match=f"{name} had other values"):
            run(checkpoint=tmp_path, resume=True)
        datum.assign(before)
    assert run(checkpoint=tmp_path, resume=True).steps[0] == first.steps[0]


@pytest.mark.filterwarnings("error::fd_qi.FdQiWarning")
def test_the_weight_of_eigenvalues_is_recognized(tmp_path):
    def run(weight, **options):
        options |= {"weight": fd.Constant(weight), "checkpoint": tmp_path, "max_steps": 2}
        return fd_qi.eigenvalues(fd_qi.Diffusion(), unit_box(1, 4), tolerance=0, **options)

    first = run(2)
    assert run(2, resume=True).steps[0] == first.steps[0]
    with pytest.raises(fd_qi.OptionError, match="weight had other values"):
        run(2 + 1e-12, resume=True)


def test_no_result_of_another_run_or_of_an_earlier_step_stays(tmp_path):
    def run(source, **options):
        problem, outputs = fd_qi.Diffusion(source), {"=mean": fd_qi.Mean()}
        return fd_qi.solve(problem, unit_box(1, 2), 1, 0, outputs=outputs, **options)

    def names():
        return {path.name for path in tmp_path.iterdir()} - {"checkpoint.h5", "steps.csv"}

    saved = {path.name for path in run(1, max_steps=1).save(tmp_path)}
    assert "'=mean_lower" in (tmp_path / "steps.csv").read_text()
    (tmp_path / "mesh.png").write_text("the user's own")
    shutil.copytree(tmp_path, tmp_path.with_name("copy"))
    run(1, max_steps=1, checkpoint=tmp_path, resume=True)
    assert "outputs.json" in names() and names() < saved
    run(1, max_steps=2, checkpoint=tmp_path, resume=True)
    assert names() == {"mesh.png"}
    shutil.copytree(tmp_path.with_name("copy"), tmp_path, dirs_exist_ok=True)
    run(100, max_steps=1, checkpoint=tmp_path)
    assert names() == {"mesh.png"}
    (lone := tmp_path / "of an estimate").mkdir()
    shutil.copy(tmp_path.with_name("copy") / "outputs.json", lone)
    run(100, max_steps=1, checkpoint=lone)
    assert not (lone / "outputs.json").exists()


@pytest.mark.parametrize(("dim", "size", "degree"), [(1, 3000, 4), (2, 40, 1), (3, 8, 2)])
def test_the_room_that_is_asked_for_holds_the_checkpoint(dim, size, degree, tmp_path):
    V = fd.FunctionSpace(unit_box(dim, size), "CG", degree)
    functions = {f"mode_{k}": fd.Function(V) for k in range(dim**2)}
    store._write_checkpoint(tmp_path / "file.h5", functions, "{}")
    assert 1.1 < store._most_bytes(functions) / (tmp_path / "file.h5").stat().st_size < 2.5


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
