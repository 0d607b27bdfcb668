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
    """A PATH with the basic tools, and with no Python and no apt."""
    folder = tmp_path / "bin"
    folder.mkdir()
    for tool in "bash", "env", "dirname", "cmp", "mkdir", "flock", "tail", "touch":
        (folder / tool).symlink_to(shutil.which(tool) or tool)
    return folder


def test_run_without_apt_points_to_firedrake(bare_system, tmp_path):
    done = call(ROOT / "run", "true", PATH=bare_system, FD_QI_HOME=tmp_path / "home")
    assert done.returncode == 1 and "firedrakeproject.org/install" in done.stderr


@pytest.mark.skipif(not shutil.which("flock"), reason="the build is for Linux")
def test_a_failed_build_resumes_at_its_stage(bare_system, tmp_path):
    for tool, body in {"apt-get": "exit 1", "dpkg-query": "echo installed"}.items():
        (bare_system / tool).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (bare_system / tool).chmod(0o755)
    first, second = (
        call(ROOT / "run", "true", PATH=bare_system, FD_QI_HOME=tmp_path) for _ in "12"
    )
    assert "[1/7] system" in first.stderr and "[1/7]" not in second.stderr
    assert "The stage 'tools' failed" in second.stderr and second.returncode != 0
    assert (tmp_path / "build.log").read_text().count("python3") == 2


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
