"""The run script and the wheel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def call(*command, cwd=None, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


def test_run_uses_the_active_environment_and_this_checkout(tmp_path):
    code = "import fd_qi, sys; print(fd_qi.__file__, sys.prefix); sys.exit(7)"
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = call(
        ROOT / "run",
        "python3",
        "-c",
        code,
        cwd=tmp_path,
        PATH=path,
        PYTHONPATH="",
        FD_QI_HOME=tmp_path,
    )
    assert done.stdout.split() == [str(ROOT / "fd_qi" / "__init__.py"), sys.prefix]
    assert done.returncode == 7 and not os.listdir(tmp_path)


@pytest.fixture
def bare_system(tmp_path):
    """A PATH with the basic tools, and with no Python and no package manager."""
    if not shutil.which("flock"):
        pytest.skip("the build is for Linux")
    folder = tmp_path / "bin"
    folder.mkdir()
    for tool in "bash", "env", "dirname", "cmp", "cp", "mkdir", "flock", "tail", "touch", "rm":
        (folder / tool).symlink_to(shutil.which(tool))
    return folder


def add_tools(folder, **bodies):
    """Add commands that note how they were called, in the file ``calls``."""
    for name, body in bodies.items():
        tool = folder / name.replace("_", "-")
        tool.write_text(f'#!/usr/bin/env bash\necho {tool.name} "$@" >>{folder}/calls\n{body}\n')
        tool.chmod(0o755)


def build(folder, *command, route="", run=ROOT / "run", **more):
    """Call ./run on the bare system, and return its outcome with the calls that it made."""
    (folder / "calls").write_text("")
    variables = {"PATH": folder, "FD_QI_HOME": folder.parent / "home", "FD_QI_BUILD": route}
    done = call(run, *command or ["bash", "-c", ":"], **variables | more)
    return done, (folder / "calls").read_text()


def test_run_without_a_package_manager_points_to_firedrake(bare_system):
    done, _ = build(bare_system)
    assert done.returncode == 1 and "firedrakeproject.org/install" in done.stderr
    assert "needs micromamba" in build(bare_system, route="conda")[0].stderr
    assert "conda or apt, not 'brew'" in build(bare_system, route="brew")[0].stderr


@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_the_conda_route_needs_no_root_and_resumes(bare_system, manager):
    add_tools(bare_system, python="", pip='[[ "$*" != *h5py* ]]', apt_get="", sudo="")
    add_tools(bare_system, **{manager: 'mkdir "$4"'})
    done, calls = build(bare_system)
    assert done.returncode and "The stage 'h5py' failed" in done.stderr
    assert "--override-channels --channel conda-forge python" in calls and "petsc4py" in calls
    assert "apt-get" not in calls and "sudo" not in calls

    add_tools(bare_system, pip="")
    done, calls = build(bare_system, "bash", "-c", "echo $PETSC_DIR $OMPI_CC")
    assert done.stdout.split() == [str(bare_system.parent / "home" / "conda"), "gcc"]
    assert "h5py" in calls and "petsc4py" not in calls and "create" not in calls
    assert calls.index("slepc4py") < calls.index("requirements.txt")
    assert build(bare_system)[1] == ""
    assert "is from the conda route" in build(bare_system, route="apt")[0].stderr


@pytest.mark.parametrize("name", ["my envs", "a:b", "it's", "link/below"])
def test_a_folder_that_mpi_cannot_work_in_is_refused_at_once(bare_system, name):
    add_tools(bare_system, micromamba="")
    (bare_system.parent / "some place").mkdir()
    (bare_system.parent / "link").symlink_to(bare_system.parent / "some place")
    done, calls = build(bare_system, FD_QI_HOME=bare_system.parent / name)
    assert done.returncode and "Set FD_QI_HOME" in done.stderr and not calls
    assert not (bare_system.parent / name).exists()


@pytest.mark.parametrize("adds_packages", [False, True])
def test_settings_for_other_environments_stay_out_of_the_build(bare_system, adds_packages):
    checkout = bare_system.parent / "my checkout"
    shutil.copytree(ROOT / "tools", checkout / "tools")
    for name in "run", "setup.cfg":
        shutil.copy(ROOT / name, checkout)
    manager = f'[ "$2" != --help ] || echo {"--no-default-packages" * adds_packages}'
    pip = '[ "$PIP_REQUIRE_VIRTUALENV $PIP_USER $PIP_TARGET $PIP_PROXY" = "false false  mine" ]'
    add_tools(bare_system, conda=manager, python="", pip=pip)
    settings = {"PIP_REQUIRE_VIRTUALENV": 1, "PIP_USER": 1, "PIP_TARGET": "x", "PIP_PROXY": "mine"}
    command = "bash", "-c", "echo $PIP_REQUIRE_VIRTUALENV"
    done, calls = build(bare_system, *command, run=checkout / "run", **settings)
    assert done.stdout == "1\n", done.stderr
    assert "--no-pin" in calls and ("--no-default-packages" in calls) == adds_packages


def test_the_apt_route_can_be_chosen_and_resumes(bare_system):
    add_tools(bare_system, micromamba="", apt_get="", dpkg_query="echo installed", python="exit 1")
    add_tools(bare_system, python3='[ "$1" = -m ] && mkdir "$3"')
    (first, first_calls), (second, calls) = build(bare_system, route="apt"), build(bare_system)
    assert " system" in first.stderr and " system" not in second.stderr
    assert "The stage 'tools' failed" in second.stderr and second.returncode
    assert "-m venv" in first_calls and "-m venv" not in calls
    assert "micromamba" not in first_calls + calls


def test_an_environment_of_a_release_is_kept(bare_system):
    home = bare_system.parent / "home"
    for folder in "venv", "done":
        (home / folder).mkdir(parents=True)
    for stamp in "system", "tools", "petsc", "slepc", "bindings", "firedrake":
        (home / "done" / stamp).touch()
    add_tools(
        bare_system, micromamba="", apt_get="", dpkg_query="echo installed", python="", pip=""
    )
    done, calls = build(bare_system, "bash", "-c", "echo $VIRTUAL_ENV")
    assert done.stdout.strip() == str(home / "venv")
    assert "micromamba" not in calls and "petsc==" not in calls and "requirements.txt" in calls


def test_the_wheel_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "fd_qi", source / "fd_qi")
    for name in "setup.cfg", "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    options = "--no-deps", "--no-build-isolation", "--no-index", "--target", site
    done = call(sys.executable, "-m", "pip", "install", *options, source, PYTHONPATH="")
    assert done.returncode == 0, done.stderr
    shutil.rmtree(source)
    done = call(
        site / "bin" / "fd-qi", "study", "circle", "--levels", "2", cwd=tmp_path, PYTHONPATH=site
    )
    assert "4.78" in done.stdout, done.stderr
    assert (tmp_path / "results" / "study-circle" / "study.png").exists()
