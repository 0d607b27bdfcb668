"""Arguments, Ctrl-C and warnings at the public functions."""

import signal
import threading
import warnings
from contextlib import suppress

import firedrake as fd
import numpy as np
import pytest
from samples import unit_box

import fd_qi
from fd_qi.diffusion.forms import system
from fd_qi.runtime.calls import entry_point, user_level
from fd_qi.runtime.interrupts import uninterrupted


@pytest.fixture(autouse=True)
def default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def test_numpy_scalars_and_iterators_arrive_plain():
    given = entry_point(lambda *args, **kwargs: (*args, *kwargs.values()))(
        np.uint8(2), np.array(3), np.float32(0.5), markers=map(int, "12")
    )
    assert given == (2, 3, 0.5, (1, 2)) and [*map(type, given)] == [int, int, float, tuple]


def test_every_public_function_is_an_entry_point():
    wrapper = entry_point(print).__code__
    functions = {name: getattr(fd_qi, name) for name in fd_qi.__all__ if name.islower()}
    bare = {name for name, f in functions.items() if getattr(f, "__code__", 0) is not wrapper}
    assert bare <= {"case"}


def test_a_sweep_over_numpy_integers(tmp_path):
    degree, limit = np.array([1, 2], np.int8)
    options = {"max_steps": limit, "checkpoint": tmp_path, "verbose": np.True_}
    assert len(fd_qi.solve(fd_qi.Diffusion(1), unit_box(1, 2), degree, 0, **options).steps) == 2
    assert fd_qi.adapt("x*(1-x)", unit_box(1, 2), degree, 0, limit).reason == "max_dofs"


@pytest.mark.parametrize(
    "option",
    [
        *({name: 3} for name in ("callback", "checkpoint", "error", "marking", "strategy")),
        {"callback": fd.Constant(1)},
        {"checkpoint": "a\0b"},
        {"resume": "folder"},
        {"error": lambda u_h: None},
    ],
)
def test_an_option_of_the_wrong_kind_is_named(option):
    with pytest.raises(fd_qi.OptionError, match=f"{next(iter(option))}="):
        fd_qi.solve(fd_qi.Diffusion(1), unit_box(1, 2), **option)


def swallowed():
    with suppress(KeyboardInterrupt):
        ctrl_c()


def disguised():
    try:
        ctrl_c()
    except KeyboardInterrupt:
        raise RuntimeError("the compiler has failed") from None


@pytest.mark.parametrize("library", [ctrl_c, swallowed, disguised])
def test_ctrl_c_is_a_keyboard_interrupt_whatever_a_library_makes_of_it(library):
    with pytest.raises(KeyboardInterrupt) as caught:
        entry_point(library)()
    assert caught.value.partial is None

    def callback(step, estimate):
        if step.cells > 2:
            library()

    with pytest.raises(KeyboardInterrupt) as caught:
        fd_qi.solve(fd_qi.Diffusion(1), unit_box(1, 2), tolerance=0, callback=callback)
    assert [step.cells for step in caught.value.partial.steps] == [2, 4]


def test_ctrl_c_waits_for_the_end_of_an_uninterrupted_block():
    done = []

    @entry_point
    def work():
        with uninterrupted():
            ctrl_c()
            ctrl_c()
            done.append("block")
        done.append("rest")

    with pytest.raises(KeyboardInterrupt):
        work()
    assert done == ["block"]


def test_ctrl_c_while_petsc_calls_python(monkeypatch):
    apply = system._Borrowed.apply
    monkeypatch.setattr(system._Borrowed, "apply", lambda *args: (ctrl_c(), apply(*args)))
    monkeypatch.setitem(system._DIRECT, 1, 0)
    with pytest.raises(KeyboardInterrupt) as caught:
        fd_qi.solve(fd_qi.Diffusion(1), unit_box(1, 8), 2)
    assert caught.value.__context__ is None


def test_the_handler_of_a_program_and_other_threads_are_left_alone():
    seen = []
    signal.signal(signal.SIGINT, lambda *_: seen.append("signal"))
    entry_point(ctrl_c)()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    (thread := threading.Thread(target=entry_point(seen.append), args=["thread"])).start()
    thread.join()
    assert seen == ["signal", "thread"]


def test_a_warning_points_at_the_line_of_the_user():
    scope = {"__name__": "fd_qi.sample", "warnings": warnings, "user_level": user_level}
    inside = eval("lambda: warnings.warn('note', stacklevel=user_level())", scope)
    with pytest.warns(UserWarning) as seen:
        entry_point(inside)()
    assert seen[0].filename == __file__
