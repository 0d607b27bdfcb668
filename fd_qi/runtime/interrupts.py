"""Making Ctrl-C a KeyboardInterrupt, at any moment and on every rank.

Python raises the exception in whatever code is running. PETSc does not survive that in a function
which it has called, a destructor swallows it, and some libraries turn it into an error of their
own. Under MPI the ranks would leave at different places, and some would wait for the others for
ever. So the signal is first noted, and then raised where that is safe.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _State(threading.local):
    """Signals reach the main thread alone, so in any other nothing is ever pending."""

    pending = False  # a signal has come during the present call
    parallel = False  # the ranks must agree on when to raise
    shields = 0  # the number of open ``uninterrupted`` blocks
    signals: tuple[signal.Signals, ...] = ()  # those whose handler is ours


_state = _State()


def _note(*_: object) -> None:
    """Handle the signal. A second one does not wait for the other ranks."""
    again, _state.pending = _state.pending, True
    if not _state.shields and (again or not _state.parallel):
        _restore()  # here too, since the exception may strike the very code that would do it
        raise KeyboardInterrupt


def _restore() -> None:
    for number in _state.signals:
        if signal.getsignal(number) is _note:
            signal.signal(number, signal.default_int_handler)


@contextmanager
def interruptible(parallel: bool) -> Iterator[None]:
    """End the block with a KeyboardInterrupt if Ctrl-C is pressed during it. Blocks may be nested.

    If it is ``parallel``, the next ``collective`` block raises that on all ranks. A signal handler
    that the program has set for itself stays in charge.
    """
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    taken = tuple(n for n in numbers if signal.getsignal(n) is signal.default_int_handler)
    try:
        if taken:
            _state.pending, _state.parallel, _state.signals = False, parallel, taken
            for number in taken:
                signal.signal(number, _note)
        yield
    except Exception:
        if not _state.pending:
            raise
        raise KeyboardInterrupt from None
    else:
        if _state.pending and (taken or is_due(1)):
            raise KeyboardInterrupt
    finally:
        if taken:
            _restore()
            _state.pending = False


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Within ``interruptible``, put Ctrl-C off until this block has finished."""
    _state.shields += 1
    try:
        yield
    finally:
        _state.shields -= 1
    if is_due(1):
        raise KeyboardInterrupt


def is_due(ranks: int) -> bool:
    """Tell whether a KeyboardInterrupt is to be raised at a place where so many ``ranks`` meet."""
    return _state.pending and not _state.shields and (ranks > 1 or not _state.parallel)
