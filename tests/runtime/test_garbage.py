"""What old steps and calls leave behind is freed, and so is the caller's own garbage."""

import gc
import weakref
from itertools import count

from mpi4py import MPI
from samples import unit_box

import fd_qi
from fd_qi.runtime import garbage


def test_a_run_lets_old_meshes_go_and_freezes_nothing(monkeypatch):
    monkeypatch.setattr(garbage, "_SHARE", 1e9)
    meshes, alive, frozen = [weakref.ref(unit_box(2, 1))], [], gc.get_freeze_count()

    def note(step, certificate):
        meshes.append(weakref.ref(certificate.indicators.function_space().mesh()))
        alive.append(sum(mesh() is not None for mesh in meshes))
        assert gc.get_freeze_count() <= frozen

    fd_qi.adapt("exp(-9*r^2)", unit_box(2, 2), 1, 0, dirichlet=None, max_steps=4, callback=note)
    assert alive == [1, 2, 2, 2]  # the first mesh and the newest


def test_collecting_takes_its_share_of_our_time(monkeypatch):
    clock, passes = [0.0], count()

    def collect():
        next(passes)
        clock[0] += 0.2

    monkeypatch.setattr(garbage, "process_time", lambda: clock[0])
    monkeypatch.setattr(garbage.gc, "collect", collect)
    collector = garbage._Collector()
    for _ in range(1000):
        clock[0] += 7  # in the user's own code
        collector.start_work()
        clock[0] += 0.1
        collector.collect(MPI.COMM_SELF)
    assert 0.015 < 0.2 * next(passes) / 100 < 0.0225
