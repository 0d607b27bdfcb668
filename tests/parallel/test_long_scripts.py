"""A failure or a Ctrl-C on one rank ends the call on all, and calls leave nothing behind."""

import resource
import signal

import firedrake as fd
import pytest
from firedrake.petsc import PETSc
from one_rank import alone_and_together
from samples import unit_box

import fd_qi
from fd_qi.adaptivity.signatures import signature_of
from fd_qi.runtime import garbage

comm = fd.COMM_WORLD
pytestmark = pytest.mark.parallel(comm.size)
is_last = comm.rank == comm.size - 1


def solve(source=1, **options):
    return fd_qi.solve(fd_qi.Diffusion(source), unit_box(1, 6), 1, 0, max_steps=3, **options)


@pytest.mark.parametrize("kind", [FileNotFoundError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("name", ["error", "callback", "marking", "source"])
def test_a_function_of_the_user_fails_on_one_rank(name, kind):
    def function(first, *_):
        if is_last:
            raise kind
        return first.dat.data_ro >= 0 if name == "marking" else 0.0

    with pytest.raises(kind):
        solve(**{name: function})


def test_a_callable_of_points_fails_on_one_rank():
    def function(x):
        if is_last and x.shape[1] > 20:
            raise KeyError
        return x[0]

    with pytest.raises(fd_qi.TargetError, match="KeyError"):
        fd_qi.adapt(function, unit_box(1, 6), dirichlet=None, gradient=lambda x: 1 + 0 * x)


def test_ctrl_c_on_one_rank_reaches_all():
    def mark_all(indicators):
        if is_last:
            signal.raise_signal(signal.SIGINT)
        comm.barrier()  # which a rank that left at once would miss
        return indicators.dat.data_ro >= 0

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(marking=mark_all)
    signal.signal(signal.SIGINT, before)
    assert len(caught.value.partial.steps) == 1


def test_the_folder_of_rank_zero_holds_and_a_full_disk_ends_all_ranks(tmp_path):
    solve(checkpoint=tmp_path / str(comm.rank))
    run = solve(checkpoint=tmp_path / str(comm.rank), resume=True)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(fd_qi.FileError, match="Cannot write"):
            run.save(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_signature_does_not_depend_on_the_ranks():
    def measure(comm):
        mesh = unit_box(2, 4, comm)
        x, y = fd.SpatialCoordinate(mesh)
        return signature_of(
            2 * fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x * y), mesh
        )

    alone, together = alone_and_together(measure)
    assert together.matches(alone)


def test_a_call_destroys_the_petsc_objects_that_wait(monkeypatch):
    monkeypatch.setattr(garbage, "_SHARE", 1e9)
    witness = PETSc.Vec().createMPI(comm.size, comm=comm)
    holder = PETSc.Vec().createMPI(comm.size, comm=comm)
    holder.compose("witness", witness)
    del holder
    assert witness.getRefCount() == 2
    solve()
    assert witness.getRefCount() == 1
