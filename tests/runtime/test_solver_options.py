"""PETSc's options reach our solvers by their prefix alone, and a lack of memory is named."""

import numpy as np
import pytest
from firedrake.petsc import PETSc
from mpi4py import MPI
from samples import unit_box

import fd_qi
from fd_qi.diffusion.forms import system
from fd_qi.runtime import factorization, memory


@pytest.fixture
def options():
    database, names = PETSc.Options(), []

    def insert(**given):
        names.extend(given)
        for name, value in given.items():
            database[name] = value

    yield insert
    for name in names:
        del database[name]


def solve(size=4, degree=2):
    return fd_qi.solve(fd_qi.Diffusion(source=1), unit_box(2, size), degree, max_steps=1).steps[0]


def eigenvalue(size=6):
    return fd_qi.eigenvalues(fd_qi.Diffusion(), unit_box(2, size), max_steps=1).intervals[0]


def test_options_for_other_solvers_are_not_read(options, monkeypatch, capfd):
    expected = solve().upper
    methods = "pc_type", "mg_levels_pc_type", "mg_coarse_pc_type", "eps_type", "st_pc_type"
    options(**dict.fromkeys(methods, "unknown"), mat_mumps_icntl_4=2, mat_mumps_icntl_3=6)
    options(ksp_view="", eps_view="")
    assert 2 * np.pi**2 in eigenvalue()
    monkeypatch.setitem(system._DIRECT, 2, 0)
    assert solve().upper == pytest.approx(expected, rel=1e-6)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    "method", [{"fd_qi_pc_type": "jacobi"}, {"fd_qi_ksp_type": "preonly", "fd_qi_pc_type": "lu"}]
)
def test_options_with_our_prefix_choose_the_method(method, options, capfd):
    expected = solve().upper
    options(**method, fd_qi_ksp_view="", fd_qi_eps_converged_reason="")
    assert solve().upper == pytest.approx(expected, rel=1e-6) and 2 * np.pi**2 in eigenvalue()
    printed = capfd.readouterr().out
    assert f"type: {method['fd_qi_pc_type']}" in printed and "eigensolve converged" in printed


def test_no_option_can_falsify_a_count(options):
    options(fd_qi_count_mat_mumps_icntl_14=200)
    assert 2 * np.pi**2 in eigenvalue()
    options(fd_qi_count_mat_mumps_cntl_4=1)
    with pytest.raises(fd_qi.OptionError, match="-fd_qi_count_mat_mumps_cntl_4 could"):
        eigenvalue()


@pytest.mark.parametrize("work", [solve, eigenvalue])
def test_a_factorization_that_does_not_fit_says_so(work, monkeypatch):
    monkeypatch.setattr(factorization, "_USABLE", 1e-9)
    monkeypatch.setattr(factorization, "_MOST_FILL", 1e12)
    with pytest.raises(fd_qi.LimitError, match="too little memory to factorize"):
        work(40)


def test_modes_that_do_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "available", lambda comm: 1e4)
    with pytest.raises(fd_qi.LimitError, match="4 modes on this mesh needs about"):
        eigenvalue()


@pytest.mark.parametrize(("prefix", "work"), [("fd_qi_", solve), ("fd_qi_st_", eigenvalue)])
def test_mumps_takes_a_limit_under_our_prefix(prefix, work, options):
    options(**{f"{prefix}mat_mumps_icntl_23": 1})
    with pytest.raises(fd_qi.LimitError, match="too little memory to factorize"):
        work(40)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_batch_job_counts(line, folder, limit, used, tmp_path, monkeypatch):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(memory, "_SYSTEM", tmp_path)
    monkeypatch.setattr(memory.resource, "getrlimit", lambda _: [memory.resource.RLIM_INFINITY])
    assert memory.available(MPI.COMM_SELF) == np.inf
    write("proc/meminfo", "MemFree:  1 kB\nMemAvailable:   8000000 kB")
    assert memory.available(MPI.COMM_SELF) == 8_192_000_000
    write("proc/self/cgroup", line)
    write(f"sys/fs/cgroup/{folder}/step/{limit}", "max")
    write(f"sys/fs/cgroup/{folder}/{limit}", "3000000000")
    write(f"sys/fs/cgroup/{folder}/memory.stat", f"{used}_huge 5\n{used} 1000000000\nfile 7")
    memory.require(1.9e9, MPI.COMM_SELF, "This", "")
    with pytest.raises(fd_qi.LimitError, match="This needs about 2.1 GB of memory, and 2 GB are"):
        memory.require(2.1e9, MPI.COMM_SELF, "This", "")
