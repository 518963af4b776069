"""Ctrl-C, SIGTERM and SIGHUP, made to stop a run only where what it has measured can still be saved.

Inside `held()` a signal is only noted. Inside an `interruptible()` block within that, it raises KeyboardInterrupt.
Python hears signals in the main thread alone, so in any other thread neither does anything.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import FrameType


@dataclass
class StopHandler:
    """The handler of all three signals, which remembers whether one came."""

    received: bool = False
    raising: bool = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.received = True
        if self.raising:
            # Only once: a closing terminal and `timeout` both signal twice, and the clean-up must still happen.
            self.raising = False
            raise KeyboardInterrupt


_installed: StopHandler | None = None


@contextmanager
def held() -> Iterator[StopHandler]:
    """A block that no stop signal cuts short. The outermost one puts the process's own handlers back."""
    if threading.current_thread() is not threading.main_thread():
        yield StopHandler()
    elif _installed is None:
        with _installing(StopHandler()) as handler:
            yield handler
    else:
        with _raising(_installed, False):
            yield _installed


@contextmanager
def interruptible(*, only_by_new_signals: bool = False) -> Iterator[None]:
    """A part of a `held()` block in which a stop signal raises KeyboardInterrupt, at once if one has come already."""
    if _installed is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    with _raising(_installed, True):
        if _installed.received and not only_by_new_signals:
            raise KeyboardInterrupt
        yield


@contextmanager
def _raising(handler: StopHandler, raising: bool) -> Iterator[None]:
    before, handler.raising = handler.raising, raising
    try:
        yield
    finally:
        handler.raising = before


@contextmanager
def _installing(handler: StopHandler) -> Iterator[StopHandler]:
    global _installed
    with ExitStack() as restore:
        for number in _stop_signals():
            restore.callback(signal.signal, number, signal.signal(number, handler))
        _installed = handler
        try:
            yield handler
        finally:
            _installed = None


def _stop_signals() -> list[signal.Signals]:
    # An ignored signal stays ignored. None is a handler set outside Python, which we could not put back.
    numbers = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) not in (signal.SIG_IGN, None)
    ]
    # Under nohup SIGHUP is ignored, and to a program with a handler of its own it usually means "reload".
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        numbers.append(signal.SIGHUP)
    return numbers
